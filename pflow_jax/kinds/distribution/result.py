"""The keys of a distribution study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import Enumeration, Quantity, StudyResult


class Histogram(Record):
    low: float
    high: float
    probabilities: list[float]


class Output(Quantity):
    bus: int | None
    branch: int | None
    above: float | None
    below: float | None
    probability: Estimate
    mean: Estimate
    std: Estimate
    quantiles: Named[Estimate]
    histogram: Histogram | None


class Result(StudyResult):
    method: str
    unsolved: Estimate
    unseen_bound: float | None
    outputs: list[Output]
    events: list[Output]
    enumeration: Enumeration
