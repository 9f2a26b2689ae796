"""The keys of a ranking study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.kinds.reliability import result as reliability
from pflow_jax.report.record import Record
from pflow_jax.report.shared_keys import LossOfLoadIndices


class Component(Record):
    """A station or a branch that can fail."""

    kind: str
    """`station` or `branch`."""
    number: int
    """The station's number, or the branch's row from 1."""
    name: str
    """Its name."""
    relevance: Estimate
    """Its mean score over the failed states. It scores where its repair alone ends the failure."""


class Result(reliability.Result):
    """The result of a `ranking` study.

    Its `indices` come from enumerating the system in which only the ranked components fail, which leaves out
    real risk. Its `bounds` are on the whole system's indices: they count the unranked components as not
    covered.
    """

    ranking: list[Component]
    """The components, most relevant first, down to `method.min_relevance`."""
    unranked: list[Component]
    """The other components that scored."""
    sampled_indices: LossOfLoadIndices
    """The whole system's indices, from the samples behind the ranking."""
