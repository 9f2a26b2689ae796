"""Rows with named fields, alike whether they come from a table or are written in a study file."""

import dataclasses
import difflib
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pflow_jax.errors import InputError
from pflow_jax.io.errors import ErrorList, RecordError, quoted
from pflow_jax.io.sheets.cells import Page, Row, TableSource
from pflow_jax.io.sheets.header import is_number
from pflow_jax.io.sheets.numbers import HOW_TO_SAVE, UNSAVED, DecimalMark, Percent, to_number
from pflow_jax.io.sheets.sheet import Sheet, as_text, choose_page, holds_units, is_missing, key_of, words
from pflow_jax.io.sheets.totals import drop_totals
from pflow_jax.io.sheets.units import factors_of, is_unit

_TITLE_ROWS = 50
_LARGEST_WHOLE = 2**53
_PERCENT_SUFFIX = re.compile(r"(in)?(pct|percent)$")
_LIST_SEPARATOR = re.compile(r"[\s|;/\[\]]+")
_WITH_UNIT = re.compile(r"(.*[0-9]) ?([a-z]+)", re.IGNORECASE)
_OUTAGE_DATA = re.compile(
    r"mtt[frb]|mtbf|^efor|repair|unavail|forcedout|(?:outage|failure)(?:rate|freq|prob|dur)"
)
_YEARLY = re.compile(r"(?:y|yr|year|a|ano)$")
_NOT_MISSPELT = ("country", "county", "status", "state")


class InlineRows(NamedTuple):
    """Rows written in the study file `source`, under a `key` such as `outages.units`."""

    source: str
    key: str
    rows: list[dict[str, Any]]


class Schema(NamedTuple):
    """What one kind of table holds."""

    names: tuple[str, ...]
    """What its sheet may be called in a workbook."""
    fields: Mapping[str, str]
    """Each field, with the other headers that mean it, as `key_of` spells them. Earlier ones win."""
    needs: tuple[tuple[str, ...], ...]
    """The table has a column from each of these groups."""


@dataclasses.dataclass(frozen=True)
class Record:
    """One row. Fields that are empty are not in it."""

    line: int
    cells: dict[str, Any]
    place: Callable[[str], str]
    """Names a field of this row in a message, or the row itself for ""."""
    marks: Mapping[str, DecimalMark | None]
    in_percent: frozenset[str] = frozenset()
    factors: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """From a column's unit to its field's, where they differ."""

    def __contains__(self, field: str) -> bool:
        return field in self.cells

    def error(self, field: str, cause: str) -> RecordError:
        return RecordError(f"{self.place(field)}: {cause}")

    def text(self, field: str) -> str:
        if self.cells.get(field) == UNSAVED:
            raise self.error(field, f"{quoted(UNSAVED)} cannot be read; {HOW_TO_SAVE}")
        return " ".join(as_text(self.cells.get(field, ""))[:100].split())

    def number(self, field: str) -> float:
        """Return a field that is not negative."""
        return self._number(field, self._cell(field))

    def whole(self, field: str) -> int:
        if not (value := self.number(field)).is_integer() or value > _LARGEST_WHOLE:
            raise self.error(field, f"{value:g} is not a whole number")
        return int(value)

    def fraction(self, field: str) -> float:
        return self._fraction(field, self._cell(field))

    def numbers(self, field: str) -> list[float]:
        return [self._number(field, item) for item in self._items(field)]

    def fractions(self, field: str) -> list[float]:
        return [self._fraction(field, item) for item in self._items(field)]

    def _cell(self, field: str) -> Any:
        if field not in self.cells:
            raise self.error(field, "a value is needed")
        return self.cells[field]

    def _items(self, field: str) -> list[Any]:
        """Return a list's items, or a matrix's row by row. In a cell, blanks or bars part them."""
        cell = self._cell(field)
        if isinstance(cell, str):
            return [item for part in _LIST_SEPARATOR.split(cell) if (item := part.strip(","))]
        rows = cell if isinstance(cell, list | tuple) else [cell]
        return [item for row in rows for item in (row if isinstance(row, list | tuple) else [row])]

    def _number(self, field: str, cell: Any, percent: bool = False) -> float:
        factor, units = self.factors.get(field, 1.0), factors_of(field)
        if isinstance(cell, str) and (own := _WITH_UNIT.fullmatch(cell[:100])) and own[2].lower() in units:
            cell, factor = own[1], units[own[2].lower()]
        try:
            value = to_number(cell, self.marks.get(field, "."))
        except ValueError as error:
            raise self.error(field, f"{quoted(cell)} {error}") from None
        if isinstance(value, Percent) and not percent:
            raise self.error(field, f"{quoted(cell)} cannot be a percentage")
        if value < 0:
            raise self.error(field, f"{value:g} is negative")
        return value if factor == 1 else value * factor

    def _fraction(self, field: str, cell: Any) -> float:
        value = self._number(field, cell, percent=True)
        if field in self.in_percent and not isinstance(value, Percent):
            value /= 100
        if value > 1:
            hint = "" if field in self.in_percent or isinstance(value, Percent) else f', or as "{value:g}%"'
            raise self.error(field, f"{quoted(cell)} is more than certainty; write it as a fraction{hint}")
        return float(value)


class Records(NamedTuple):
    rows: list[Record]
    errors: ErrorList
    columns: dict[str, str]
    """For a table, the header that each field was read from."""
    unused: list[str]
    warnings: tuple[str, ...] = ()
    """Of rows and columns that were left out, where the user may not expect it."""


def read_records(source: TableSource | InlineRows, schema: Schema) -> Records:
    return _inline(source, schema) if isinstance(source, InlineRows) else _tabled(source, schema)


def find_header(page: Page, schema: Schema) -> int | None:
    """Return the first row that has the columns which the schema needs."""
    return next(
        (at for at, row in enumerate(page.rows[:_TITLE_ROWS]) if not _lacking(row.cells, schema)), None
    )


def _inline(inline: InlineRows, schema: Schema) -> Records:
    errors, records = ErrorList(inline.source), []
    if not inline.rows:
        raise InputError(
            inline.source, f"{inline.key}: there are no rows; leave the key out if nothing fails"
        )
    for number, row in enumerate(inline.rows, 1):

        def place(field: str, at: str = f"{inline.key}[{number}]") -> str:
            return f"{at}.{field}" if field else at

        if not isinstance(row, Mapping):
            errors.add(f"{place('')}: expected a row such as {{ {schema.needs[0][0]} = 1, ... }}")
            continue
        unknown = [key for key in row if key not in schema.fields]
        for key in unknown:
            aliased = [field for field, headers in schema.fields.items() if key_of(key) in headers.split()]
            nearest = aliased or difflib.get_close_matches(key, list(schema.fields), n=1, cutoff=0)
            errors.add(f"{place(key)}: there is no such key; did you mean {nearest[0]}?")
        if not unknown:
            records.append(Record(0, dict(row), place, {}))
    return Records(records, errors, {}, [])


def _tabled(path: TableSource, schema: Schema) -> Records:
    page = choose_page(path, schema.names, lambda page: find_header(page, schema) is not None)
    at = find_header(page, schema)
    if at is None:
        closest = min(
            page.rows[:_TITLE_ROWS], key=lambda row: (len(_lacking(row.cells, schema)), -len(row.cells))
        )
        found = ", ".join(quoted(cell) for cell in closest.cells[:12])
        lacking = (" or ".join(group) for group in _lacking(closest.cells, schema))
        raise InputError(
            str(path), [f"{page.place(closest.line)}: no column {name} among {found}" for name in lacking]
        )
    columns = _match(page.rows[at].cells, schema)
    units = next((row.cells for row in page.rows[at + 1 : at + 2] if _gives_units(row, columns)), [])
    sheet = Sheet(str(path), page, page.rows[at], at + 1 + bool(units))
    _refuse_doubtful_headers(sheet, columns, schema)
    factors = {field: _factor(sheet, schema, field, column, units) for field, column in columns.items()}
    summed = [
        columns[field]
        for field in ("capacity_mw", "outages_per_yr", "forced_outage_rate")
        if field in columns
    ]
    warnings = drop_totals(sheet, summed[:1])
    marks = {field: sheet.mark(column) for field, column in columns.items()}
    in_percent = frozenset(
        field
        for field, column in columns.items()
        if _PERCENT_SUFFIX.search(key_of(sheet.header[column]))
        or "pct" in map(key_of, units[column : column + 1])
    )
    records = []
    for line, cells in sheet.rows:

        def place(field: str, at: str = sheet.place(line)) -> str:
            return f"{at}, {sheet.label(columns[field]) if field in columns else field}" if field else at

        filled = {field: cells[column] for field, column in columns.items() if not is_missing(cells[column])}
        records.append(Record(line, filled, place, marks, in_percent, factors))
    unused = [name for column, name in enumerate(sheet.header) if name and column not in columns.values()]
    read_from = {field: sheet.header[column] for field, column in columns.items()}
    if alike := [quoted(name) for name in unused if _looks_like_ours(name, schema, columns)]:
        used = ", ".join(map(quoted, read_from.values()))
        warnings.append(f"In {sheet.name}, these columns are not used: {', '.join(alike)}. Only {used} are.")
    return Records(records, ErrorList(str(path)), read_from, unused, tuple(warnings))


def _gives_units(row: Row, columns: dict[str, int]) -> bool:
    """Columns that are not used may have any unit."""
    cells = [row.cells[column] for column in columns.values() if column < len(row.cells)]
    return holds_units(row) or (
        not any(map(is_number, cells)) and any(map(is_unit, filter(None, map(key_of, cells))))
    )


def _match(header: list[Any], schema: Schema) -> dict[str, int]:
    keys = [key_of(name) for name in header]
    plain = [_PERCENT_SUFFIX.sub("", key) for key in keys]
    columns = {}
    for field in schema.fields:
        among = plain if field in ("forced_outage_rate", "probabilities") else keys
        names = _names(field, schema)
        if found := next((name for name in (*names, *_with_units(field, names)) if name in among), None):
            columns[field] = among.index(found)
    return columns


def _names(field: str, schema: Schema) -> tuple[str, ...]:
    return key_of(field), *schema.fields[field].split()


@functools.cache
def _with_units(field: str, names: tuple[str, ...]) -> dict[str, float]:
    """Return the headers that name the field with a unit, such as `mttrdays`, and their factors."""
    stems = (name.removesuffix(field.rpartition("_")[2]) for name in names)
    units = factors_of(field).items()
    return {
        f"{stem}{link}{unit}": factor
        for stem in stems
        for link in ("", "in")
        for unit, factor in units
        if stem
    }


def _factor(sheet: Sheet, schema: Schema, field: str, column: int, units: list[Any]) -> float:
    """The unit is in the header or in the row below it."""
    named = _with_units(field, _names(field, schema)).get(key_of(sheet.header[column]))
    below = key_of(units[column]) if column < len(units) else ""
    if not below or not (factors_of(field) or field == "outages_per_yr"):
        return named or 1.0
    factor = factors_of(field).get(below) if factors_of(field) else 1.0 if _YEARLY.search(below) else None
    if factor is None or named not in (None, factor):
        place = f"{sheet.place(sheet.header_line)}, {sheet.label(column)}"
        raise InputError(sheet.source, f"{place}: the unit {quoted(units[column])} below it does not fit")
    return factor


def _looks_like_ours(name: str, schema: Schema, columns: dict[str, int]) -> bool:
    """Outage data always does. Another header does if one of its words names a field that has no column."""
    absent = {
        known
        for field in schema.fields
        if field not in columns and field in ("count", "in_service", "circuit")
        for known in _names(field, schema)
    }
    return (
        bool(_OUTAGE_DATA.search(key_of(name))) or "FOR" in name.split() or not absent.isdisjoint(words(name))
    )


def _lacking(header: list[Any], schema: Schema) -> list[tuple[str, ...]]:
    columns = _match(header, schema)
    return [group for group in schema.needs if columns.keys().isdisjoint(group)]


def _refuse_doubtful_headers(sheet: Sheet, columns: dict[str, int], schema: Schema) -> None:
    """Other columns are passed over, so one that is repeated or misspelt would be lost without a word."""
    errors, place = ErrorList(sheet.source), sheet.place(sheet.header_line)
    used = {key_of(sheet.header[column]) for column in columns.values()}
    absent = {key_of(field): field for field in schema.fields if field not in columns and len(field) > 4}
    for column, key in enumerate(map(key_of, sheet.header)):
        if column in columns.values() or key in _NOT_MISSPELT:
            continue
        if key in used:
            errors.add(f"{place}: {sheet.label(column)} appears twice")
        elif near := difflib.get_close_matches(key[:100], list(absent), n=1, cutoff=0.8):
            errors.add(f"{place}: {sheet.label(column)} is not known; did you mean {absent[near[0]]}?")
    errors.check()
