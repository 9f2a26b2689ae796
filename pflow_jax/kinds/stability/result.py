"""The keys of a stability study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import Bound, Contingency, Enumeration, Scenario, StudyResult


class Indices(Record):
    instability: Estimate
    healthy: Estimate
    marginal: Estimate
    emergency: Estimate
    collapse: Estimate


class Place(Record):
    id: int
    base_margin: float
    expected_margin: Estimate
    influence_pct: Estimate
    collapse_share: Estimate | None


class Outage(Record):
    kind: str
    number: int
    name: str
    out_probability: float
    share: Estimate
    contribution: Estimate


class PvCurve(Record):
    outage: str | None
    loading_margin: float
    bus: int
    loading: list[float]
    vm_pu: list[float]


class Result(StudyResult):
    method: str
    samples: int
    indices: Indices
    expected_shed_mw: Estimate
    cut_off: Named[Estimate]
    unsolved: Estimate
    unexamined: float
    buses: list[Place]
    areas: list[Place]
    contingencies: list[Contingency]
    scenarios: list[Scenario]
    outages: list[Outage]
    base_loading_margin: float
    pv_curves: list[PvCurve]
    convergence: Named[list[float]]
    enumeration: Enumeration
    bounds: Named[Bound]
