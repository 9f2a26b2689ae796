"""Rows of a series that stand twice, and times that have none."""

import numpy as np
from numpy.typing import NDArray

from pflow_jax.errors import InputError
from pflow_jax.io.sheets.sheet import Sheet
from pflow_jax.io.sheets.times import Times
from pflow_jax.network.tables import Flags, Floats
from pflow_jax.network.timing import HOUR

_DAY = 24 * HOUR
_MOST_LISTED = 5


def repeated_rows(sheet: Sheet, times: Times, values: Floats, is_dated: bool) -> Flags:
    """Return the rows that repeat an earlier one. Two rows of one time that differ are an error."""
    _, first, group = np.unique(times, return_index=True, return_inverse=True)
    earlier = first[group]
    repeats = earlier != np.arange(len(times))
    days = times.astype("M8[D]")
    for day in np.unique(days[repeats & may_change_clock(times) & is_dated]):
        again = repeats & (days == day)
        if np.ptp(times[again]) < HOUR and len(np.unique(times[again])) == again.sum():
            repeats &= ~again
    rows = np.flatnonzero(repeats)
    if (differing := rows[(values[rows] != values[earlier[rows]]).any(axis=1)]).size:
        places = [
            [sheet.place(sheet.rows[at].line) for at in (row, earlier[row])]
            for row in differing[:_MOST_LISTED]
        ]
        raise InputError(
            sheet.source,
            [
                f"{place}: {other} has the same time but other values; keep one of the two"
                for place, other in places
            ],
        )
    return repeats


def gap_warnings(sheet: Sheet, times: Times, is_dated: bool) -> list[str]:
    """A gap is a step longer than the usual one. Months and years have no usual step."""
    order = np.argsort(times, kind="stable")
    steps, after = np.diff(times[order]), times[order][1:]
    lengths, counts = np.unique(steps[steps > np.timedelta64(0)], return_counts=True)
    if not lengths.size or (step := lengths[counts.argmax()]) > 7 * _DAY:
        return []
    gaps = (steps > 1.5 * step) & ~(skips_by_calendar(after, steps - step) & is_dated)
    if not gaps.any():
        return []
    places = sheet.places(np.take(sheet.lines, order[1:][gaps]).tolist())
    missing_h = (steps - step)[gaps].sum() / HOUR
    return [f"{sheet.name} lacks {missing_h:,.6g} h, before {places}. Only the rows that it has are counted."]


def may_change_clock(times: Times) -> Flags:
    """Clocks change on a night at the weekend, in spring or in autumn. A 25th hour falls on the next day."""
    days = times.astype("M8[D]")
    is_night = (times - days <= 4 * HOUR) | (times - days >= 22 * HOUR)
    is_weekend = ~np.is_busday(days) | ~np.is_busday((times - HOUR).astype("M8[D]"))
    return is_night & is_weekend & np.isin(_month(times), (2, 3, 4, 9, 10, 11))


def skips_by_calendar(times: Times, skipped: NDArray[np.timedelta64]) -> Flags:
    """Tell whether the time skipped before each is a clock change, or a 29 February that was left out."""
    before = (times - _DAY).astype("M8[D]")
    is_leap_day = (_month(before) == 2) & (before - before.astype("M8[M]") == np.timedelta64(28, "D"))
    return ((skipped == HOUR) & may_change_clock(times)) | ((skipped == _DAY) & is_leap_day)


def _month(times: Times) -> NDArray[np.int64]:
    return times.astype("M8[M]").astype(np.int64) % 12 + 1
