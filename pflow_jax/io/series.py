"""Read columns of numbers over time: measured series, and load profiles."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.correlation import read_correlation
from pflow_jax.io.errors import ErrorList, quoted
from pflow_jax.io.sheets.cells import TableSource
from pflow_jax.io.sheets.header import find_table, is_number
from pflow_jax.io.sheets.numbers import Percent
from pflow_jax.io.sheets.repeats import gap_warnings, repeated_rows
from pflow_jax.io.sheets.sheet import Sheet, words
from pflow_jax.io.sheets.steps import timing_of
from pflow_jax.io.sheets.times import Times, read_times, time_columns
from pflow_jax.io.sheets.totals import drop_totals
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import Floats
from pflow_jax.network.timing import Timing

__all__ = ["Profile", "Series", "read_correlation", "read_profile", "read_series"]

_UNIT_OF_WORD = {
    **dict.fromkeys(("mw", "mwh", "gw", "kw", "kwh"), "MW"),
    **dict.fromkeys(("pct", "percent", "percentage"), "percent"),
    **dict.fromkeys(("pu", "factor", "multiplier", "fraction"), "per unit"),
}
_LOAD_WORDS = {"load", "demand", "factor", "profile", "multiplier", "carga", "demanda"}
_GENERATION_WORDS = {"wind", "solar", "pv", "generation", "gen", "hydro", "price", "forecast"}
# Bare numbers up to the first bound are factors, and above the second they are MW.
_LARGEST_FACTOR, _LARGEST_PERCENTAGE = 3.0, 300.0


@dataclasses.dataclass(frozen=True)
class Series:
    """A table's columns of numbers. Those that only say when a row is are not among them."""

    names: tuple[str, ...]
    values: Floats
    """`[row, column]`. A cell with a percent sign holds the fraction."""
    times: Times | None
    """When each row begins, if the table has dates: in UTC, if they have offsets."""
    timing: Timing


class Profile(NamedTuple):
    factors: Floats
    timing: Timing


def read_series(path: TableSource, warnings: list[str] | None = None) -> Series:
    """Read every column of numbers. A cell that is empty or is not a number is an error.

    `warnings` is told of gaps, and of the totals and repeated rows that were left out.
    """
    sheet, warnings = find_table(path, ("series",), _value_columns), [] if warnings is None else warnings
    warnings += drop_totals(sheet, columns := _value_columns(sheet), is_series=True)
    values, times = _distinct_rows(sheet, columns, warnings, order_matters=True)
    placed, timing = _counted_hours(sheet) if times is None else times, timing_of(sheet, times)
    gaps = [] if placed is None else gap_warnings(sheet, placed, times is not None)
    is_only_out_of_order = placed is not None and len(np.unique(np.diff(np.sort(placed)))) == 1
    if timing.breaks and not gaps and not is_only_out_of_order:
        warnings.append(f"In {sheet.name}, {timing.breaks[0][1]}. Every row counts as one such step.")
    warnings += gaps
    return Series(tuple(sheet.header[column] for column in columns), values, times, timing)


def read_profile(path: TableSource, grid: Grid | None = None, warnings: list[str] | None = None) -> Profile:
    """Return one factor on the case's load for each row. The rows must be evenly spaced.

    Factors are taken as they are, and percentages are divided by 100. MW, summed over regions if there
    are several, are divided by their peak, so that the case's load is the peak; `warnings` is told if
    that rescales them. The header gives the unit. Failing that the size of the numbers does, and an
    ambiguous size is an error.
    """
    sheet = find_table(path, ("profile", "load", "demand"), _load_columns)
    warnings, columns = [] if warnings is None else warnings, _load_columns(sheet)
    warnings += drop_totals(sheet, columns, is_series=True)
    values, times = _distinct_rows(sheet, columns, warnings, order_matters=False)
    _check_even(sheet, timing := timing_of(sheet, times))
    warnings += _empty_hours(sheet)
    units = {_unit(sheet, column, values.sum(axis=1).max()) for column in columns}
    if len(columns) > 1 and units != {"MW"}:
        raise _several_columns(sheet, columns)
    total = values.sum(axis=1)
    if total.max() <= 0:
        raise InputError(sheet.source, f"{sheet.place(sheet.rows[0].line)}: the load is above 0 in no hour")
    if negative := np.compress(total < 0, sheet.lines).tolist():
        warnings.append(
            f"In {sheet.name}, the load is negative at {sheet.places(negative)}. It is taken as a net load "
            "with a surplus, and not as a mark of missing data."
        )
    if units != {"MW"}:
        return Profile(total / 100 if units == {"percent"} else total, timing)
    if not np.isclose(total.max(), case_mw := grid.bus.load_p_mw.sum() if grid else np.nan, rtol=1e-6):
        warnings.append(_rescaling(sheet.name, len(columns), total.max(), case_mw))
    return Profile(total / total.max(), timing)


def _distinct_rows(
    sheet: Sheet, columns: list[int], warnings: list[str], order_matters: bool
) -> tuple[Floats, Times | None]:
    """Return the values and the times, with any repeated rows taken out of them and of the sheet."""
    values, times = _values(sheet, columns), read_times(sheet, time_columns(sheet), order_matters)
    placed = _counted_hours(sheet) if times is None else times
    if placed is None or not (repeats := repeated_rows(sheet, placed, values, times is not None)).any():
        return values, times
    places = sheet.places(np.compress(repeats, sheet.lines).tolist())
    warnings.append(f"In {sheet.name}, the rows at {places} repeat earlier ones, and are left out.")
    sheet.drop(set(np.flatnonzero(repeats).tolist()))
    return values[~repeats], None if times is None else times[~repeats]


def _counted_hours(sheet: Sheet) -> Times | None:
    """Return stand-in times for a table whose only time is an hour that counts on past a day."""
    (column, part), *others = time_columns(sheet).items() or [(0, "")]
    if others or part != "hour":
        return None
    hours = sheet.values(column)
    if not (25 < hours.max() < 1e7 and hours.min() >= 0 and 2 * len(np.unique(hours)) > len(hours) + 1):
        return None
    return np.datetime64("2001-01-01", "s") + (3600 * hours).astype("m8[s]")


def _rescaling(name: str, n_columns: int, peak: float, case_mw: float) -> str:
    summed = f", summed over {n_columns} columns," if n_columns > 1 else ""
    shape = f"The load in {name}{summed} gives only the profile's shape."
    remedy = (
        f" of {case_mw:,.6g} MW; scale.load = {peak / case_mw:.6g} keeps the file's MW" if case_mw > 0 else ""
    )
    return f"{shape} Its peak of {peak:,.6g} stands for the case's load{remedy}."


def _empty_hours(sheet: Sheet) -> list[str]:
    """Warn that empty rows may be missing hours, unless the table has times or a whole number of days."""
    lines = [sheet.header_line, *sheet.lines]
    gaps = np.flatnonzero(np.diff(lines) > 1)
    if time_columns(sheet) or not gaps.size or len(sheet.rows) % 24 == 0:
        return []
    place = sheet.place(lines[gaps[0]] + 1)
    return [f"{sheet.name} has empty rows, first at {place}, which are not counted as hours."]


def _value_columns(sheet: Sheet) -> list[int]:
    """Columns of words, such as a day's name, are passed over, and so are a file's empty ones.

    A frame's column of NaN is kept, to be refused: it often comes of assigning with another index.
    """

    def holds_values(column: int) -> bool:
        cells = sheet.column(column) if sheet.plain_numbers(column) is None else [0.0]
        return any(map(is_number, cells)) or (sheet.page.is_frame and not any(cells))

    timing = time_columns(sheet)
    columns = [c for c in range(len(sheet.header)) if c not in timing and holds_values(c)]
    if not columns:
        raise InputError(
            sheet.source, f"{sheet.place(sheet.header_line)}: no column holds anything but times"
        )
    return columns


def _values(sheet: Sheet, columns: list[int]) -> Floats:
    errors, values = ErrorList(sheet.source), np.empty((len(sheet.rows), len(columns)), order="F")
    for at, column in enumerate(columns):
        if (plain := sheet.plain_numbers(column)) is not None:
            values[:, at] = plain
            continue
        signed = _has_percent_sign(sheet.rows[0].cells[column])
        for number, row in enumerate(sheet.rows):
            with errors.gathering():
                values[number, at] = value = sheet.number(row, column)
                if isinstance(value, Percent) != signed and value:
                    cause = "some cells have a percent sign and some have none"
                    errors.add(f"{sheet.place(row.line)}, {sheet.label(column)}: {cause}")
    errors.check()
    return values


def _has_percent_sign(cell: object) -> bool:
    return isinstance(cell, Percent) or str(cell).endswith("%")


def _load_columns(sheet: Sheet) -> list[int]:
    """Return the one column of load, or the regions whose loads add up to it."""
    columns = _value_columns(sheet)
    named = {column: set(words(sheet.header[column])) for column in columns}
    loads = [column for column in columns if named[column] & _LOAD_WORDS] or columns
    totals = [column for column in loads if named[column] & {"total", "system", "sum"}]
    for chosen in (totals, loads):
        if len(chosen) == 1:
            return chosen
    regions = all(sheet.header[c].isdecimal() or named[c] & {"mw", "load", "demand"} for c in loads)
    hours_of_a_day = len(loads) == 24 and all(sheet.header[c] in map(str, range(25)) for c in loads)
    if totals or not regions or hours_of_a_day or any(named[c] & _GENERATION_WORDS for c in loads):
        raise _several_columns(sheet, loads)
    return loads


def _several_columns(sheet: Sheet, columns: list[int]) -> InputError:
    names = ", ".join(quoted(sheet.header[column]) for column in columns[:6])
    return InputError(
        sheet.source,
        f"{sheet.place(sheet.header_line)}: which of {names} is the load? Give one row per hour with one "
        "column named `load`, or put MW in the name of each region to have them summed",
    )


def _unit(sheet: Sheet, column: int, peak: float) -> str:
    if _has_percent_sign(sheet.rows[0].cells[column]):
        return "per unit"
    named = {_UNIT_OF_WORD.get(word) for word in words(sheet.header[column])}
    unit = next((unit for unit in ("percent", "per unit", "MW") if unit in named), None)
    place = f"{sheet.place(sheet.header_line)}, {sheet.label(column)}"
    fits = {"per unit": peak <= _LARGEST_FACTOR, "percent": _LARGEST_FACTOR < peak <= _LARGEST_PERCENTAGE}
    if unit and not fits.get(unit, True):
        raise InputError(sheet.source, f"{place}: the name says {unit}, but the peak is {peak:g}")
    if not unit and fits["percent"] and peak != 100:
        cause = f"with a peak of {peak:g}, this may be percent or MW; name the column load_pct or load_mw"
        raise InputError(sheet.source, f"{place}: {cause}")
    return unit or next((unit for unit, fitting in fits.items() if fitting), "MW")


def _check_even(sheet: Sheet, timing: Timing) -> None:
    """Indices give every row the same time, so gaps and uneven steps would falsify them."""
    errors, parts = ErrorList(sheet.source), time_columns(sheet) if timing.local_times is None else {}
    for column in (column for column, part in parts.items() if part in ("day", "week", "month")):
        if len(sheet.rows) > 2 and all(a != b for a, b in itertools.pairwise(sheet.column(column))):
            cause = f"each row is another {parts[column]}; give one row for each hour, or give dates"
            errors.add(f"{sheet.place(sheet.rows[1].line)}: {cause}")
    for _, message in timing.breaks[:5]:
        errors.add(f"{message}; a profile has evenly spaced rows")
    errors.check()
