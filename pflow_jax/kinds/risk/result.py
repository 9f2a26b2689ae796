"""The keys of a risk study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import Bound, Contingency, Enumeration, Quantity, Scenario, StudyResult


class Diagnostics(Record):
    hits: int
    effective_samples: float
    largest_share: float
    degenerate: bool


class Driver(Record):
    name: str
    kind: str
    measure: str
    usual: float
    in_event: Estimate
    shift: float
    clear: bool


class Element(Record):
    name: str
    side: str
    bus: int | None
    branch: int | None
    share: Estimate
    involved: Estimate
    probability: Estimate | None


class ConditionalMean(Record):
    name: str
    unit: str
    usually: Estimate
    in_the_event: Estimate
    is_output: bool


class Histogram(Record):
    of: str
    limit: float
    edges: list[float]
    true: list[float]
    sampled: list[float]


class Risk(Record):
    name: str
    probability: Estimate
    expected_excess: Estimate


class Sensitivity(Risk):
    parameter: str
    bus: int | None
    unit: str
    at: float


class Ranking(Record):
    family: str
    name: str
    shift: float
    shift_rank: int
    gradient: Estimate
    gradient_rank: int
    disagree: bool


class Estimated(Quantity):
    probability: Estimate
    unsolved: Estimate
    diagnostics: Diagnostics
    evaluations: int
    reached_target: bool


class Event(Estimated):
    above: float | None
    below: float | None
    limits_watched: int
    expected_excess: Estimate
    conditional_excess: Estimate
    unsolved_samples: int
    samples: int
    upper_bound: float | None
    lower_bound: float | None
    unexamined: float
    statement: str | None
    contingencies: list[Contingency]
    scenarios: list[Scenario]
    drivers: list[Driver]
    conditional_means: list[ConditionalMean]
    elements: list[Element]
    floor: float | None
    convergence: Named[list[float]]
    histogram: Histogram | None
    exceedance: Named[list[float]] | None
    sensitivities: list[Sensitivity]
    rankings: list[Ranking]
    bounds: Named[Bound]


class Limit(Estimated):
    side: str
    asked: float
    limit: Estimate


class Control(Record):
    quantity: str
    bus: int
    before: float
    after: float
    min: float
    max: float


class DesignedEvent(Risk):
    before: Estimate
    unsolved: Estimate
    upper_bound: float | None


class Design(Record):
    controls: list[Control]
    events: list[DesignedEvent]
    history: list[float]
    evaluations: int
    reached_target: bool


class Result(StudyResult):
    events: list[Event]
    limits: list[Limit]
    design: Design
    enumeration: Enumeration
