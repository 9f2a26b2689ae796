"""The keys of a distribution study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import Enumeration, Quantity, StudyResult


class Histogram(Record):
    """An output's distribution, in 40 equal bins."""

    low: float
    """The lower edge of the first bin."""
    high: float
    """The upper edge of the last."""
    probabilities: list[float]
    """The probability of each bin. The outer bins include the tails beyond 1e-4."""


class Output(Quantity):
    """The distribution of one value, over the samples that have a solution."""

    bus: int | None
    """The number of its bus."""
    branch: int | None
    """The row of its branch, from 1."""
    above: float | None
    """Its upper limit."""
    below: float | None
    """Its lower limit."""
    probability: Estimate
    """The probability of being beyond a limit, where it has one."""
    mean: Estimate
    """Its mean."""
    std: Estimate
    """Its standard deviation."""
    quantiles: Named[Estimate]
    """Its quantiles, by their probabilities: `quantiles[0.95]`."""
    histogram: Histogram | None
    """Its histogram."""


class Result(StudyResult):
    """The result of a `distribution` study."""

    method: str
    """The method that was used."""
    unsolved: Estimate
    """The probability of no solution. Such samples are left out of the distributions, and
    `operation.unsolved` says how they count for the limits."""
    unseen_bound: float | None
    """A limit that no sample broke has at most this probability, at 95% confidence."""
    outputs: list[Output]
    """One entry for each element of each `[[output]]`."""
    events: list[Output]
    """For each `[[event]]`, the distribution of its worst element."""
    enumeration: Enumeration
    """Only from enumeration."""
