"""The keys of a stability study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import Bound, Contingency, Enumeration, Scenario, StudyResult


class Indices(Record):
    """The probability of each class of state. One that no sample showed is 0, with half its 95% bound as the
    error.
    """

    instability: Estimate
    """The sum of `marginal`, `emergency` and `collapse`."""
    healthy: Estimate
    """1 less `instability`: there is a solution, and every nodal margin is above 0."""
    marginal: Estimate
    """There is a solution, but some nodal margin is 0 or less."""
    emergency: Estimate
    """There is no solution, but controls restore one without shedding."""
    collapse: Estimate
    """There is no solution, and only shedding restores one."""


class Place(Record):
    """How weak a bus is. An area has the means over its buses."""

    id: int
    """The number of the bus or area."""
    base_margin: float
    """Its nodal margin in the base case."""
    expected_margin: Estimate
    """Its mean margin, over the states in which it has one."""
    influence_pct: Estimate
    """The published influence index, 100 (expected / base − 1). The most negative are the most vulnerable by
    this measure, which leaves out the states that have no solution."""
    collapse_share: Estimate | None
    """The share of the instability in which this bus is the weakest. Areas have none."""


class Outage(Record):
    """Equipment that is out in some unstable state."""

    kind: str
    """Its type, such as `unit`, `branch` or `compensator`."""
    number: int
    """Its row, from 1."""
    name: str
    """Its name."""
    out_probability: float
    """The probability that it is out."""
    share: Estimate
    """The share of the unstable states in which it is out."""
    contribution: Estimate
    """The share of the instability that would go if it never failed."""


class PvCurve(Record):
    """The PV curve of the bus that is lowest at the nose."""

    outage: str | None
    """The name of what is out, or None for the base case."""
    loading_margin: float
    """The loading at the nose."""
    bus: int
    """The bus's number."""
    loading: list[float]
    """The share by which all loads and outputs have grown, at each point."""
    vm_pu: list[float]
    """The bus's voltage at each point."""


class Result(StudyResult):
    """The result of a `stability` study."""

    method: str
    """The method that was used."""
    samples: int
    """The number of samples behind the estimates."""
    indices: Indices
    """The probability of each class of state."""
    expected_shed_mw: Estimate
    """What restoration sheds, as a mean over all states."""
    cut_off: Named[Estimate]
    """The `probability` that outages cut load off, and the mean of that load, `expected_mw`."""
    unsolved: Estimate
    """The probability of states that continuation left open, or for which restoration failed. They count as
    unstable, and as collapse unless they were restored."""
    unexamined: float
    """If sampled: a 95% bound on the probability of unstable states that were not looked at."""
    buses: list[Place]
    """One entry for each PQ and PV bus."""
    areas: list[Place]
    """One entry for each area."""
    contingencies: list[Contingency]
    """The sets of outages that make up the instability, largest share first."""
    scenarios: list[Scenario]
    """With `--out`: unstable states, as case files."""
    outages: list[Outage]
    """Single pieces of equipment, ordered by their contribution less two standard errors."""
    base_loading_margin: float
    """The loading margin of the base case."""
    pv_curves: list[PvCurve]
    """For the base case, and for the three outages that contribute most."""
    convergence: Named[list[float]]
    """If sampled: `instability` and its `stderr` after each count of `samples`."""
    enumeration: Enumeration
    """Only from enumeration."""
    bounds: Named[Bound]
    """From enumeration: bounds on each index."""
