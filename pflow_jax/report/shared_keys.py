"""The keys that the results of several kinds have."""

from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record


class Seconds(Record):
    """How long the run took."""

    total: float
    """The wall time, in seconds."""
    compile: float
    """The part of it that was spent compiling."""


class Network(Record):
    """What the report's map is drawn from."""

    buses: list[int]
    """The bus numbers."""
    from_bus: list[int]
    """Each branch's from bus."""
    to_bus: list[int]
    """Each branch's to bus."""
    x: list[float] | None
    """Each bus's x or longitude, if the case places at least half of its buses."""
    y: list[float] | None
    """Each bus's y or latitude, likewise."""


class SweptElement(Record):
    """An element at which an event of a sweep happens."""

    event: str
    """The event's name."""
    name: str
    """The element's name, or `no solution`."""
    share: Estimate
    """The share of the event in which this element is the furthest beyond its limit."""


class SweepPoint(Record):
    """One point of a sweep."""

    reached_target: bool
    """Whether this point is as precise as the study asked."""
    elements: list[SweptElement] | None
    """Up to five elements for each event, largest share first, from one block of samples. Only the first and
    the last point of a paired risk sweep have them, and only if some event watches several limits."""
    indices: Named[Estimate]
    """The point's estimates, under names such as `lolp` or `line 1-2: probability`."""

    @property
    def values(self) -> Named[float]:  # type: ignore[override]
        """The swept keys' values. This hides the method of a mapping."""
        return Named(self["values"], float)


class Sweep(Record):
    """The answers of a study with a `[sweep]`."""

    paired: bool
    """Whether the points were sampled on common random numbers, so that the errors of their differences allow
    for their covariance."""
    points: list[SweepPoint]
    """The points, with the first swept key changing fastest."""
    difference_stderr: Named[list[list[float]]]
    """For each index, a matrix of the standard errors of its difference between two points."""


class StudyResult(Record):
    """The fields that results of all kinds share."""

    format: int
    """The version of this layout, which is 1. Later releases open every earlier format."""
    kind: str
    """The study's kind, or `contingency` for a contingency analysis."""
    title: str
    """The study's title."""
    seed: int
    """The study's seed."""
    workers: int
    """The number of processes that sampled."""
    evaluations: int
    """The states put through the network model, adaptation included. A gradient counts as one more, a
    re-solve after curtailment does not, and a state that events share counts once."""
    reached_target: bool
    """Whether the precision was reached. A risk study has this for each event."""
    warnings: list[str]
    """What you should know before you use the numbers."""
    seconds: Seconds
    """How long the run took."""
    network: Network | None
    """What the report's map is drawn from. None for a grid of over 3,000 buses."""
    names: Named[dict[str, str]] | None
    """The case file's names of its `buses`, by number, and of its `generators`, by row from 1."""
    study: dict[str, Any]
    """The study's keys, with the defaults filled in. `pf.run` takes them, with paths from the working folder.
    """
    custom_inputs: list[str]
    """The names of the inputs that were given in Python."""
    hashes: dict[str, str]
    """The SHA-256 of each input file, grid and data frame."""
    versions: dict[str, str]
    """The versions of the packages that were used."""
    sweep: Sweep
    """Only with a `[sweep]`. The kind's own fields are then left out."""


class Enumeration(Record):
    """How much an enumeration visited."""

    contingencies: int
    """The number of sets of outages."""
    states: int
    """The number of states: those sets at each level of the loads and the other inputs."""
    covered: float
    """The total probability of those states."""


class Contingency(Record):
    """A set of outages, without those that the failure does not need."""

    name: str
    """Such as `branch 28 (10-22) + branch 29 (21-22)`, or `no outage`."""
    branches: list[int]
    """The case's branches that are out, by row from 1."""
    units: list[int]
    """Rows of the study's units, from 1. A row of several units appears once for each that is out."""
    compensators: list[int]
    """Rows of the study's compensators, from 1."""
    common_mode: list[int]
    """Rows of the study's common-mode outages, from 1. What they take out is listed too."""
    share: Estimate
    """Its share of the event's probability, of LOLP or of the instability."""


class Scenario(Record):
    """A failing state that was written as a MATPOWER case."""

    file: str
    """Its path, from the output folder."""
    contingency: str
    """The name of its contingency."""


class Bound(Record):
    """An enumeration's bounds on an index, whatever happens in the states that it left out."""

    lower: float
    """The least that the index can be."""
    upper: float
    """The most that it can be."""


class Quantity(Record):
    """What an event, a limit or an output watches."""

    name: str
    """Its name in reports."""
    quantity: str
    """The study's `quantity`, such as `flow_mva`."""
    unit: str
    """The quantity's unit."""


class Loss(Record):
    """How likely a loss of load is, and how much is lost."""

    lolp: Estimate
    """Loss-of-load probability: the chance that load is shed at a random time."""
    epns_mw: Estimate
    """Expected power not supplied: the mean shed."""
    eens_mwh: Estimate
    """Expected energy not supplied: `epns_mw` times the period."""


class LossOfLoadIndices(Loss):
    """The system's indices, over the study's period, `period_h`."""

    lole_h: Estimate
    """Loss-of-load expectation: `lolp` times the period."""
    lolf_per_yr: Estimate | None
    """Loss-of-load frequency: the failures that begin in the period, which need not be a year. None if some
    equipment or input has no transition rates."""
    lold_h: Estimate | None
    """Loss-of-load duration: LOLE / LOLF, the mean length of a failure."""


class Yearly(Record):
    """The indices that add up over time, scaled from the study's period to a year of 8,760 hours."""

    lole_h: Estimate
    """The hours a year with a loss of load."""
    eens_mwh: Estimate
    """The energy not supplied in a year."""
    lolf_per_yr: Estimate | None
    """The failures a year."""
