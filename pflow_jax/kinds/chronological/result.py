"""The keys of a chronological study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import LossOfLoadIndices, StudyResult, Yearly


class Indices(LossOfLoadIndices):
    lole_d: Estimate
    neue_ppm: Estimate


class Periods(Record):
    loss_probability: Estimate
    cvar_mwh: Estimate


class CapacityCredit(Record):
    elcc_mw: Estimate
    efc_mw: Estimate
    eens_per_mw: Estimate
    marginal: Estimate


class Timing(Record):
    dated: bool
    by_month: list[Estimate]
    by_hour: list[Estimate]
    by_month_and_hour: list[list[float]]


class StoreCharge(Record):
    name: str
    charge_mwh: list[float]


class Shortfall(Record):
    row: int
    time: str | None
    hours: list[float]
    short_mw: list[float]
    shed_mw: list[float]
    stores: list[StoreCharge]


class Result(StudyResult):
    method: str
    samples: int
    period_h: float
    weather_years: int
    indices: Indices
    yearly: Yearly | None
    durations: Named[Estimate]
    periods: Periods | None
    capacity_credit: CapacityCredit | None
    timing: Timing | None
    typical_shortfall: Shortfall | None
