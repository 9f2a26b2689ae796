"""The keys of an adequacy study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import LossOfLoadIndices, StudyResult, Yearly


class FirmUnit(Record):
    """The part of the firm capacity D that is due to one unit of a row."""

    row: int
    """The row among the study's units, from 1."""
    name: str
    """The row's name."""
    count: int
    """The number of units in the row."""
    capacity_mw: float
    """The capacity c of one unit."""
    aumann_shapley_mw: float
    """c ∂D/∂c. Over all units, these sum to D."""
    marginal_mw: float
    """D, less what D would be without the unit."""
    marginal_share_mw: float
    """`marginal_mw`, rescaled so that all units sum to D."""


class FirmCapacity(Record):
    """The constant load that the units can serve with a given expected shortfall."""

    shortfall: float
    """ε, from the study's `firm_capacity.shortfall`."""
    capacity_mw: float
    """The largest constant load D with E[(D − G)⁺] ≤ εD, where G is the available capacity."""
    units: list[FirmUnit]
    """How D is shared among the units."""


class AddedUnit(Record):
    """What an `[[added_unit]]` would bring."""

    name: str
    """Its name."""
    capacity_mw: float
    """Its capacity."""
    lole_h: Estimate
    """The system's LOLE with it."""
    peak_capability_mw: float
    """The further peak load that can be carried at the old LOLP, if the load keeps its shape."""
    flat_capability_mw: float
    """The same, if the load grows by a flat block."""


class Result(StudyResult):
    """The result of an `adequacy` study."""

    method: str
    """The method that was used."""
    period_h: float
    """The hours of the profile or the series, or 8,760 at a constant peak."""
    installed_mw: float
    """The capacity of all units."""
    peak_load_mw: float
    """The highest load in the period."""
    indices: LossOfLoadIndices
    """The loss-of-load indices, over the period."""
    yearly: Yearly | None
    """LOLE, EENS and LOLF for a year."""
    daily_peak_lole_d: Estimate | None
    """The sum of LOLP over each day's worst hour. Days go by the calendar if the rows have dates, and
    otherwise from the first row."""
    firm_capacity: FirmCapacity
    """The firm capacity, and each unit's part of it."""
    added_units: list[AddedUnit]
    """One entry for each `[[added_unit]]`."""
    outage_table: Named[list[float]]
    """The capacity outage table: each `outage_mw`, its `probability`, and the `cumulative` probability of
    that much or more. Past 5,000 rows, neighbours merge."""
