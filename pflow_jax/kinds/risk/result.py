"""The keys of a risk study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import Bound, Contingency, Enumeration, Quantity, Scenario, StudyResult


class Diagnostics(Record):
    """How evenly the samples contribute to a probability."""

    hits: int
    """The number of samples in the event."""
    effective_samples: float
    """The number of equally weighted hits that would be as precise."""
    largest_share: float
    """The heaviest sample's share of the estimate."""
    degenerate: bool
    """Whether a few heavy samples carry the estimate, so that its error may be too small. This also raises a
    warning."""


class Driver(Record):
    """How one random input differs from usual when the event happens."""

    name: str
    """The input's name, such as `load at bus 3`."""
    kind: str
    """Its type, such as `load_p`, `wind`, `unit` or `branch`."""
    measure: str
    """What is compared: a normal input's mean in standard deviations, the chance of one value of a discrete
    input, or an outage rate."""
    usual: float
    """That measure over all states."""
    in_event: Estimate
    """That measure over the states in the event."""
    shift: float
    """The difference, in standard deviations. For a discrete input it is the shift of a normal that would be
    as unusual."""
    clear: bool
    """Whether the difference is over four standard errors."""


class Element(Record):
    """An element that was seen beyond one of its limits."""

    name: str
    """The element's name."""
    side: str
    """Which limit: `above` or `below`."""
    bus: int | None
    """Its number, if it is a bus."""
    branch: int | None
    """Its row from 1, if it is a branch."""
    share: Estimate
    """The share of the event in which it is the worst element. The shares sum to 1, less that of unsolved
    samples."""
    involved: Estimate
    """The share of the event in which it is beyond its limit, whether or not it is the worst."""
    probability: Estimate | None
    """With `each = true`: the probability that it is beyond this limit."""


class ConditionalMean(Record):
    """The mean of a load, of available generation or of an output, usually and in the event."""

    name: str
    """What it is the mean of."""
    unit: str
    """Its unit."""
    usually: Estimate
    """The mean over all states."""
    in_the_event: Estimate
    """The mean over the states in the event."""
    is_output: bool
    """Whether it is an `[[output]]` of the study."""


class Histogram(Record):
    """The distribution of the event's worst element, from the first samples."""

    of: str
    """`value`, or `excess` if the event has two limits."""
    limit: float
    """The limit, on the same axis."""
    edges: list[float]
    """The edges of the bins."""
    true: list[float]
    """The probability of each bin, from the weighted samples."""
    sampled: list[float]
    """The share of the samples that fell in each bin, without their weights."""


class Risk(Record):
    """The two measures of a risk."""

    name: str
    """The name of the event, or of a sensitivity's parameter."""
    probability: Estimate
    """The probability, or in a sensitivity its derivative."""
    expected_excess: Estimate
    """The expected excess, or in a sensitivity its derivative."""


class Sensitivity(Risk):
    """The derivatives of an event's risk by one parameter."""

    parameter: str
    """The type of parameter, such as `load_p_mw` or `outage_rate`."""
    bus: int | None
    """The number of its bus."""
    unit: str
    """The parameter's unit. The derivatives are per one of these."""
    at: float
    """The parameter's value in the study."""


class Ranking(Record):
    """One input's rank by its shift, beside its rank by its gradient."""

    family: str
    """Among which it is ranked: `loads`, `reactive loads` or `outages`."""
    name: str
    """The input's name."""
    shift: float
    """Its shift, as among the `drivers`."""
    shift_rank: int
    """Its rank by the size of that shift, from 1."""
    gradient: Estimate
    """The derivative of the event's probability by it."""
    gradient_rank: int
    """Its rank by the size of that derivative, from 1."""
    disagree: bool
    """Whether it is among the first five in one ranking, and three or more places lower in the other."""


class Estimated(Quantity):
    """The fields that an event and a limit share."""

    probability: Estimate
    """The probability of being beyond the limit."""
    unsolved: Estimate
    """The probability of no solution. The samples aim at the event, so this is rough unless unsolved samples
    count as the event."""
    diagnostics: Diagnostics
    """How evenly the samples contribute."""
    evaluations: int
    """The samples behind the estimate, and all of adaptation. Events that share samples each count them all.
    """
    reached_target: bool
    """Whether the probability is as precise as the study asked."""


class Event(Estimated):
    """The answer for one `[[event]]`."""

    above: float | None
    """The upper limit."""
    below: float | None
    """The lower limit."""
    limits_watched: int
    """The number of elements, times the number of sides that have a limit."""
    expected_excess: Estimate
    """E[max(excess, 0)], in `unit`. An unsolved sample adds nothing to it."""
    conditional_excess: Estimate
    """The mean excess of the solved samples in the event."""
    unsolved_samples: int
    """The number of samples that had no solution."""
    samples: int
    """The number of samples behind the estimate."""
    upper_bound: float | None
    """For an event that was never seen: its probability is below this, at 95% confidence."""
    lower_bound: float | None
    """For an event seen in every sample: its probability is above this, at 95% confidence."""
    unexamined: float
    """A 95% bound on the probability of failing states that were not looked at."""
    statement: str | None
    """A sentence for an event that is certain, was never seen or is out of reach."""
    contingencies: list[Contingency]
    """The sets of outages that make up the event, largest share first."""
    scenarios: list[Scenario]
    """With `--out`: failing states, as case files."""
    drivers: list[Driver]
    """Up to 50 random inputs, the most shifted first."""
    conditional_means: list[ConditionalMean]
    """The loads, the available generation and the outputs, usually and in the event."""
    elements: list[Element]
    """Where the event happens, largest first."""
    floor: float | None
    """With `each = true`: the probability down to which each element meets the target."""
    convergence: Named[list[float]]
    """The `probability` and its standard `error` after each count of `samples`."""
    histogram: Histogram | None
    """The distribution of the worst element. None with too few samples or no spread."""
    exceedance: Named[list[float]] | None
    """The `probability` that the worst element is beyond each of the `levels`, and its standard `error`.
    Levels are in `unit`; with two limits they are excesses. None for an enumeration, or with too few samples
    or no spread."""
    sensitivities: list[Sensitivity]
    """With `[sensitivities]`: the derivatives by each parameter."""
    rankings: list[Ranking]
    """With `[sensitivities]`: the inputs, ranked by shift and by gradient."""
    bounds: Named[Bound]
    """From enumeration: bounds on the `probability`."""


class Limit(Estimated):
    """The answer for one `[[limit]]`."""

    side: str
    """`above` for an upper limit, and `below` for a lower one."""
    asked: float
    """The probability that the study asked for."""
    limit: Estimate
    """The value that is passed with that probability. If the quantity takes only certain values, it is the
    first that is passed with at most that probability."""


class Control(Record):
    """A set point that a design moved."""

    quantity: str
    """`gen_vm_pu` or `gen_p_mw`."""
    bus: int
    """The number of its bus."""
    before: float
    """Its value in the study."""
    after: float
    """Its value in the design."""
    min: float
    """The lowest value that was allowed."""
    max: float
    """The highest."""


class DesignedEvent(Risk):
    """An event's risk at the new set points, from fresh samples."""

    before: Estimate
    """Its probability at the old set points."""
    unsolved: Estimate
    """The probability of no solution at the new ones."""
    upper_bound: float | None
    """If the event was no longer seen: its probability is below this, at 95% confidence."""


class Design(Record):
    """The set points that a `[design]` found, and what they achieve."""

    controls: list[Control]
    """The set points."""
    events: list[DesignedEvent]
    """Each event's risk, before and after."""
    history: list[float]
    """A rough sum of the events' probabilities at each step."""
    evaluations: int
    """The evaluations that the design took."""
    reached_target: bool
    """Whether the new estimates are as precise as the study asked."""


class Result(StudyResult):
    """The result of a `risk` study."""

    events: list[Event]
    """One entry for each `[[event]]`."""
    limits: list[Limit]
    """One entry for each `[[limit]]`."""
    design: Design
    """Only with `[design]`."""
    enumeration: Enumeration
    """Only from enumeration."""
