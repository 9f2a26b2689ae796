"""The keys of a reliability study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import (
    Bound,
    Contingency,
    Enumeration,
    Loss,
    LossOfLoadIndices,
    Scenario,
    StudyResult,
    Yearly,
)


class Place(Loss):
    """The loss of load at one bus or in one area."""

    id: int
    """The number of the bus or area."""


class Clustering(Record):
    """What the clustering screen did."""

    classes: int
    """The number of classes."""
    safe_classes: int
    """How many of them were taken as safe."""
    training_states: int
    """The number of states that were evaluated to judge the classes."""
    critical_branches: list[int]
    """The rows, from 1, of the branches that counted as critical."""
    evaluated_share: float
    """The share of the samples that were evaluated, and not skipped."""


class Result(StudyResult):
    """The result of a `reliability` study."""

    method: str
    """The method that was used."""
    samples: int
    """The number of samples behind the estimates."""
    period_h: float
    """The hours of the profile or the series, or 8,760 at a constant peak."""
    indices: LossOfLoadIndices
    """The system's loss-of-load indices, over the period."""
    yearly: Yearly | None
    """LOLE, EENS and LOLF for a year."""
    causes: Named[Loss]
    """The loss due to `generation` and to the `network`. A failure is the generation's if it would also be
    one with no network. Any shed beyond that deficit is the network's."""
    contingencies: list[Contingency]
    """The sets of outages that make up LOLP, largest share first."""
    scenarios: list[Scenario]
    """With `--out`: failing states, as case files."""
    buses: list[Place]
    """The loss at each bus."""
    areas: list[Place]
    """The loss in each area."""
    unsolved: Estimate
    """The probability of states for which no shedding was found that meets the limits. `operation.unsolved`
    says how they count."""
    unexamined: float
    """If sampled: a 95% bound on the probability of failing states that were not looked at."""
    settled_by: Named[int]
    """How many states were settled by the `screen`, the `barrier` method and `highs`, and how many by
    `nothing`."""
    convergence: Named[list[float]]
    """If sampled: `lolp`, `lolp_stderr`, `epns_mw` and `epns_stderr_mw` after each count of `samples`."""
    clustering: Clustering
    """Only from clustering."""
    enumeration: Enumeration
    """Only from enumeration."""
    bounds: Named[Bound]
    """From enumeration: bounds on each index."""
