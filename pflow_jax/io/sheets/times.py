"""The time stamps of a table's rows, from one column or from several."""

import datetime
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pflow_jax.errors import InputError
from pflow_jax.io.errors import ErrorList, quoted
from pflow_jax.io.sheets.numbers import readings
from pflow_jax.io.sheets.sheet import Sheet, as_text, key_of, words
from pflow_jax.network.timing import HOUR

Times = NDArray[np.datetime64]

_PARTS = {
    "year": "year yr ano",
    "month": "month mes",
    "day": "day dia",
    "hour": "hour hours hr h he hourending hourbeginning hourofday hourofyear hora",
    "period": "period interval",
    "minute": "minute",
    "week": "week semana",
    "count": "weekday dayofweek season daytype index idx row step timestep t n no id",
}
_PART_OF = {header: part for part, headers in _PARTS.items() for header in headers.split()}
_STAMP_WORDS = {"date", "time", "timestamp", "datetime", "utc", "snapshot", "data", "datum", "fecha", "zeit"}
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT]))([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:[.,][0-9]+)?)? ?(?:([AP])\.?M\.?)? ?"
    r"(?:Z|UTC|GMT)? ?(?:([-+])([0-9]{2}):?([0-9]{2})?)?$",
    re.IGNORECASE,
)
_PART = "(?:[0-9]{1,4}|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)"
_DATE = re.compile(rf"(?:[a-z]+,? )?{_PART}[-/. ]+{_PART}[-/., ]+[0-9]{{1,4}}", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"[0-9]+[-/.][0-9]+[-/.][0-9]+")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_FORMATS = ("%Y %m %d", "%Y%m%d", "%Y %b %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y")
_FORMATS_WITH_NAMES = ("%d %b %Y", "%d %b %y", "%b %d %Y", "%d %B %Y", "%B %d %Y")
_EXCEL_EPOCH, _EXCEL_DAYS = np.datetime64("1899-12-30", "s"), (20_000, 80_000)
_UNIX_SECONDS = (1e8, 5e9)
_DAY_S = 86_400
_LONGEST_STAMP = 60


def is_time(cell: Any) -> bool:
    """Tell whether a cell looks like a date, a time of day or both."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
    if len(cell) > _LONGEST_STAMP or readings(cell):
        return False
    date, seconds = split_stamp(cell)
    return (
        bool(_DATE.fullmatch(date) and len(re.findall("[0-9]+", date)) > 1) if date else seconds is not None
    )


def time_columns(sheet: Sheet) -> dict[int, str]:
    """Return the columns that say when a row is, each with its part of a time, or `stamp`."""
    found = {}
    for column, name in enumerate(sheet.header):
        first, part = sheet.rows[0].cells[column], _PART_OF.get(key_of(name))
        if sheet.page.is_frame:  # a first time that is missing must not hide the column
            first = next((cell for cell in sheet.column(column) if cell != ""), "")
        if is_time(first) or (
            not part and _STAMP_WORDS & set(words(name)) and column < len(sheet.header) - 1
        ):
            found[column] = "stamp"
        elif part or _labels_rows(sheet, column):
            found[column] = part or "count"
    return found


def _labels_rows(sheet: Sheet, column: int) -> bool:
    """A frame's index does, and so does a file's first column if it has no name."""
    if sheet.page.is_frame:
        return column < sheet.page.index_width
    return column == 0 and not key_of(sheet.header[0]) and len(sheet.header) > 1


def read_times(sheet: Sheet, columns: dict[int, str], order_matters: bool) -> Times | None:
    """Return when each row begins, or None if the table has no dates.

    Day and month are told apart by which order fits all rows, and then by which gives the evenest steps.
    If that leaves a doubt and the `order_matters`, the table is refused.
    """
    parts = {part: column for column, part in reversed(columns.items())}
    candidates: list[Times] = []
    clock_s = None
    for column in (column for column, part in columns.items() if part == "stamp"):
        dates, seconds = _stamps(sheet, column)
        if dates and candidates:
            break  # a second stamp, such as the interval's end or the local time
        # A spreadsheet's date is a midnight, and the time of day may have a column of its own.
        candidates, clock_s = (
            candidates or dates,
            seconds if clock_s is None or not clock_s.any() else clock_s,
        )
    if not candidates and parts.keys() >= {"year", "month", "day"}:
        candidates = _dates(sheet, [parts[part] for part in ("year", "month", "day")])
    if not candidates:
        return None
    if clock_s is None or (not clock_s.any() and parts.keys() & {"hour", "period"}):
        clock_s = _counted_clock(sheet, parts)
    times = sorted((dates + clock_s.astype("m8[s]") for dates in candidates), key=_unevenness)
    if not clock_s.any():
        times = [_with_hours(days) for days in times]
    if order_matters and len(times) > 1 and _unevenness(times[0]) == _unevenness(times[1]):
        row = int(np.argmax(times[0] != times[1]))
        cause = f"the date may be {times[0][row].astype('M8[D]')} or {times[1][row].astype('M8[D]')}"
        raise InputError(
            sheet.source, f"{sheet.place(sheet.rows[row].line)}: {cause}; write it as year-month-day"
        )
    return times[0]


def _with_hours(days: Times) -> Times:
    """Where a date with no time of day usually has 24 rows, those are its hours."""
    starts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    counts = np.diff(np.append(starts, len(days)))
    rank = np.arange(len(days)) - np.repeat(starts, counts)
    return days + rank % 24 * HOUR if 24 in counts else days


def numbers_in(sheet: Sheet, column: int) -> NDArray[np.float64]:
    errors, values = ErrorList(sheet.source), sheet.values(column)
    for at in np.flatnonzero(np.isnan(values)).tolist():
        with errors.gathering():
            sheet.number(sheet.rows[at], column)
    errors.check()
    return values.copy()


def _unevenness(times: Times) -> tuple[int, float]:
    steps = np.diff(times) / HOUR
    return len(np.unique(steps)), float(np.abs(steps).sum())


def split_stamp(cell: Any) -> tuple[str, int | None]:
    """Return a cell's date as text, and its time of day in seconds (UTC, if it has an offset)."""
    if isinstance(cell, datetime.timedelta):
        return "", round(cell.total_seconds())
    if isinstance(cell, datetime.datetime):
        cell += datetime.timedelta(seconds=0.5)  # round: a spreadsheet may store 03:00 as 02:59:59.999
    text = as_text(cell)[:_LONGEST_STAMP]
    if not (clock := _CLOCK.search(text)):
        return text, None
    hour, minute, second, half = clock.groups(default="")[:4]
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    return text[: clock.start()].rstrip("T, "), seconds - _offset_s(clock)


def _offset_s(clock: re.Match[str] | None) -> int:
    sign, hours, minutes = clock.groups(default="")[4:] if clock else ("", "", "")
    return int(f"{sign}1") * (3600 * int(hours or 0) + 60 * int(minutes or 0))


def utc_offsets(sheet: Sheet) -> NDArray[np.timedelta64]:
    """Return what turns the rows' times from UTC back into those of the table's own clock."""
    for column in (column for column, part in time_columns(sheet).items() if part == "stamp"):
        if isinstance(sheet.rows[0].cells[column], str):
            tails = [str(cell)[-6:] for cell in sheet.column(column)]
            examples = dict(zip(tails, sheet.column(column), strict=True))
            offsets = {tail: _offset_s(_CLOCK.search(str(cell))) for tail, cell in examples.items()}
            if any(offsets.values()):
                return np.array([offsets[tail] for tail in tails], "m8[s]")
    return np.zeros(len(sheet.rows), "m8[s]")


def _split_stamps(cells: list[Any]) -> tuple[list[str], list[int | None]]:
    """A long series repeats a few times of day, which after dates of ten characters are parsed once."""
    if set(map(type, cells)) == {str}:
        dates, tails = [cell[:10] for cell in cells], [cell[10:] for cell in cells]
        clocks = {tail: split_stamp(dates[0] + tail) for tail in set(tails)}
        if all(map(_NUMERIC_DATE.fullmatch, set(dates))) and all(x[0] == dates[0] for x in clocks.values()):
            return dates, [clocks[tail][1] for tail in tails]
    both = list(map(split_stamp, cells))
    return [date for date, _ in both], [seconds for _, seconds in both]


def _stamps(sheet: Sheet, column: int) -> tuple[list[Times], NDArray[np.int64] | None]:
    """Return the dates that a column may mean, if any, and its times of day, if any."""
    first = as_text(sheet.rows[0].cells[column])
    if readings(first) and not re.fullmatch("(19|20)[0-9]{6}", first):
        return _serial_stamps(numbers_in(sheet, column))
    dates, seconds = _split_stamps(sheet.column(column))
    # Spreadsheets print midnight as a bare date.
    clock_s = np.array([s or 0 for s in seconds]) if any(s is not None for s in seconds) else None
    return _parse_dates(sheet, dates) if any(dates) else [], clock_s


def _serial_stamps(numbers: NDArray[np.float64]) -> tuple[list[Times], NDArray[np.int64] | None]:
    for (low, high), epoch, unit_s in (
        (_EXCEL_DAYS, _EXCEL_EPOCH, _DAY_S),
        (_UNIX_SECONDS, np.datetime64(0, "s"), 1),
    ):
        if low < numbers.min() and numbers.max() < high:
            days, seconds = np.divmod(60 * np.round(numbers * unit_s / 60).astype(np.int64), _DAY_S)
            return [epoch + days.astype("m8[D]")], seconds
    return [], None


def _dates(sheet: Sheet, columns: list[int]) -> list[Times]:
    parts = zip(*(map(as_text, sheet.column(column)) for column in columns), strict=True)
    return _parse_dates(sheet, list(map("-".join, parts)))


def _parse_dates(sheet: Sheet, texts: list[str]) -> list[Times]:
    """Return the dates under each format that fits every row and gives other dates than the rest."""
    plain = {text: " ".join(re.findall(r"[^\W_]+", _WEEKDAY.sub("", text))) for text in dict.fromkeys(texts)}
    dotted = re.match(r"[0-9]+\.", texts[0])  # never written with the month first
    position = {text: at for at, text in enumerate(plain)}
    found, furthest, day_of_row = {}, "", np.array([position[text] for text in texts])
    most_parsed = -1
    for form in (form for form in _FORMATS + _FORMATS_WITH_NAMES if not (dotted and form.startswith("%m"))):
        parsed = {}
        try:
            for text, fields in plain.items():
                parsed[text] = datetime.datetime.strptime(fields, form)
        except ValueError:
            if len(parsed) > most_parsed:
                most_parsed, furthest = len(parsed), text
        else:
            found[tuple(parsed.values())] = np.array(list(parsed.values()), "M8[s]")[day_of_row]
    if not found:
        place = sheet.place(sheet.rows[texts.index(furthest)].line)
        raise InputError(
            sheet.source, f"{place}: {quoted(furthest)} is not a date like the others; use year-month-day"
        )
    return list(found.values())


def _counted_clock(sheet: Sheet, parts: dict[str, int]) -> NDArray[np.int64]:
    """Hours and periods count from 0 or from 1. More than 25 periods divide the day evenly."""
    part = "hour" if "hour" in parts else "period"
    if part not in parts:
        return np.zeros(len(sheet.rows), np.int64)
    count = numbers_in(sheet, parts[part]).clip(0, _DAY_S)
    count -= count.min() > 0 and "minute" not in parts
    if part == "hour" and count.max() > 25:  # the hour of the year
        count %= 24
    step_s = _DAY_S / (count.max() + 1) if count.max() > 25 else 3600
    minutes = numbers_in(sheet, parts["minute"]).clip(0, 60) if "minute" in parts else 0
    return np.round(count * step_s + 60 * minutes).astype(np.int64)
