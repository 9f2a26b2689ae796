"""The keys of a chronological study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import LossOfLoadIndices, StudyResult, Yearly


class Indices(LossOfLoadIndices):
    """The indices of a chronological study."""

    lole_d: Estimate
    """The days in a period that have a failure. PRAS calls this LOLD."""
    neue_ppm: Estimate
    """EENS over the energy demanded, in parts per million."""


class Periods(Record):
    """How the loss varies from one period to the next."""

    loss_probability: Estimate
    """The chance of any failure in a period."""
    cvar_mwh: Estimate
    """The mean unserved energy of the worst 5% of periods, those with no failure included."""


class CapacityCredit(Record):
    """What the named stores are worth. The load or capacity that is compared with them is placed in their
    areas, in proportion to their power.
    """

    elcc_mw: Estimate
    """The flat load that brings EENS back to its value without the stores."""
    efc_mw: Estimate
    """The firm capacity that could replace the stores at equal EENS."""
    eens_per_mw: Estimate
    """The EENS that one more MW of flat load adds, as a derivative of the simulation.

    It and `marginal` are taken at 0.001 MW more load, past the kinks that whole MW make.
    """
    marginal: Estimate
    """The firm MW that one more MW of the stores is worth, at the same duration; also a derivative."""


class Timing(Record):
    """When the energy is lost, as shares of EENS."""

    dated: bool
    """Whether the rows have dates. If not, they are taken to start on 1 January at midnight."""
    by_month: list[Estimate]
    """Twelve shares, from January."""
    by_hour: list[Estimate]
    """A share for each hour of the day, from midnight."""
    by_month_and_hour: list[list[float]]
    """For each month, a share for each hour of the day."""


class StoreCharge(Record):
    """One store during the typical shortfall."""

    name: str
    """The store's name."""
    charge_mwh: list[float]
    """The energy that it holds, at each of the shortfall's `hours`."""


class Shortfall(Record):
    """One simulated failure of median energy, with the hours around it."""

    row: int
    """The row in which it starts, from 1."""
    time: str | None
    """That row's time, if the rows have dates."""
    hours: list[float]
    """The time of each row shown, in hours from that start."""
    short_mw: list[float]
    """What would be shed with the stores idle."""
    shed_mw: list[float]
    """What is shed."""
    stores: list[StoreCharge]
    """Each store's charge."""


class Result(StudyResult):
    """The result of a `chronological` study."""

    method: str
    """The method that was used: `monte-carlo` or `short-days`."""
    samples: int
    """The number of periods or days that were simulated."""
    period_h: float
    """The hours of a period."""
    weather_years: int
    """The number of periods that the rows were cut into."""
    indices: Indices
    """The loss-of-load indices, over a period."""
    yearly: Yearly | None
    """LOLE, EENS and LOLF for a year."""
    durations: Named[Estimate]
    """The number of failures in a period that last at least 1, 2, 3, 4, 6, 8, 12 and 24 hours."""
    periods: Periods | None
    """Only from `monte-carlo`."""
    capacity_credit: CapacityCredit | None
    """Only with `[capacity_credit]`."""
    timing: Timing | None
    """When the energy is lost, if any is."""
    typical_shortfall: Shortfall | None
    """One failure, hour by hour, if there is any."""
