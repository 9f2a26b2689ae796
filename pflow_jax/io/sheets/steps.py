"""The time step of a table's rows, and the rows that break it."""

import numpy as np

from pflow_jax.io.sheets.repeats import may_change_clock, skips_by_calendar
from pflow_jax.io.sheets.sheet import Sheet
from pflow_jax.io.sheets.times import Times, is_time, numbers_in, split_stamp, time_columns, utc_offsets
from pflow_jax.network.tables import Floats
from pflow_jax.network.timing import HOUR, Timing

_MOST_BREAKS = 200
_PERIODS_OF_A_DAY = 48, 96, 144, 288
_TOLERANCE = 0.01  # of a step: a sixth of an hour may be written as 0.167


def timing_of(sheet: Sheet, times: Times | None) -> Timing:
    """A clock change is no break, nor is a 29 February that was left out, nor a clock that starts again."""
    if times is not None:
        steps_h = np.diff(times) / HOUR
        step_h = _usual(np.diff(np.unique(times)) / HOUR)
        repeats = np.isin(steps_h, (0, step_h - 1)) & may_change_clock(times[1:])
        allowed = repeats | skips_by_calendar(times[1:], np.rint(3600 * (steps_h - step_h)).astype("m8[s]"))
        local = times + utc_offsets(sheet)
    else:
        clock_h, any_step = _clock(sheet)
        steps_h, local = np.diff(clock_h), None
        step_h = _usual(steps_h) if any_step else 1.0
        allowed = (clock_h[1:] <= 1) & np.isin((step_h - steps_h).round(2), (24, 168))
    rows = np.flatnonzero((abs(steps_h - step_h) > _TOLERANCE * step_h) & ~allowed)[:_MOST_BREAKS] + 1
    cause = "{}: this row comes {:.4g} h after the one before, where the step is {:.4g} h"
    breaks = ((int(k), cause.format(sheet.place(sheet.lines[k]), steps_h[k - 1], step_h)) for k in rows)
    return Timing(step_h, local, tuple(breaks))


def _usual(steps_h: Floats) -> float:
    """Return the lower median, to a minute if it is that long."""
    steps_h = np.sort(steps_h[steps_h > 0])
    step_h = float(steps_h[(len(steps_h) - 1) // 2]) if steps_h.size else 1.0
    return round(60 * step_h) / 60 or step_h


def _clock(sheet: Sheet) -> tuple[Floats, bool]:
    """Return the hours that a table with no dates shows, and whether their unit is known."""
    parts = {part: column for column, part in reversed(time_columns(sheet).items())}
    minutes = numbers_in(sheet, parts["minute"]) / 60 if "minute" in parts else np.zeros(1)
    part = next((part for part in ("hour", "period", "stamp") if part in parts), None)
    if part is None:
        return (minutes, True) if "minute" in parts else (np.arange(len(sheet.rows), dtype=float), False)
    if is_time(sheet.rows[0].cells[parts[part]]):
        return np.array([(split_stamp(cell)[1] or 0) / 3600 for cell in sheet.column(parts[part])]), True
    count = sheet.values(parts[part])
    if np.isnan(count).all():  # labels, such as "peak" and "night"
        return np.arange(len(count), dtype=float), False
    count = numbers_in(sheet, parts[part])
    if part == "period" and (periods := np.ptp(count) + 1) in _PERIODS_OF_A_DAY and len(count) > periods:
        return count * 24 / periods, True
    # Two rows cannot tell a long step from a gap.
    return count + minutes, part == "hour" and len(count) > 2
