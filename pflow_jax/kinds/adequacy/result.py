"""The keys of an adequacy study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import LossOfLoadIndices, StudyResult, Yearly


class FirmUnit(Record):
    row: int
    name: str
    count: int
    capacity_mw: float
    aumann_shapley_mw: float
    marginal_mw: float
    marginal_share_mw: float


class FirmCapacity(Record):
    shortfall: float
    capacity_mw: float
    units: list[FirmUnit]


class AddedUnit(Record):
    name: str
    capacity_mw: float
    lole_h: Estimate
    peak_capability_mw: float
    flat_capability_mw: float


class Result(StudyResult):
    method: str
    period_h: float
    installed_mw: float
    peak_load_mw: float
    indices: LossOfLoadIndices
    yearly: Yearly | None
    daily_peak_lole_d: Estimate | None
    firm_capacity: FirmCapacity
    added_units: list[AddedUnit]
    outage_table: Named[list[float]]
