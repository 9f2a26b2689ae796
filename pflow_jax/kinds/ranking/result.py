"""The keys of a ranking study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.kinds.reliability import result as reliability
from pflow_jax.report.record import Record
from pflow_jax.report.shared_keys import LossOfLoadIndices


class Component(Record):
    kind: str
    number: int
    name: str
    relevance: Estimate


class Result(reliability.Result):
    ranking: list[Component]
    unranked: list[Component]
    sampled_indices: LossOfLoadIndices
