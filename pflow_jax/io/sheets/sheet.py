"""A table's header and body, found among titles and other sheets."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.sheets.cells import Csv, Page, Row, TableSource, read_pages
from pflow_jax.io.sheets.numbers import DecimalMark, decimal_mark, readings, to_number
from pflow_jax.io.sheets.units import is_unit
from pflow_jax.network.tables import Floats

_MOST_LISTED = 3
_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"))


def words(name: object) -> list[str]:
    """Return a header's words in plain lower case: `Load (%)` gives `load`, `pct`."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(name)).replace("%", " pct ")
    plain = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", plain.replace("p.u", "pu"))


def key_of(name: object) -> str:
    """Return what stays of a header however it is typed: `Capacity (MW)` gives `capacitymw`."""
    return "".join(words(name))


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def holds_units(row: Row) -> bool:
    """Tell whether a row only gives the units of the header above it."""
    return any(row.cells) and all(is_unit(key_of(cell)) for cell in row.cells)


def as_text(cell: object) -> str:
    """A spreadsheet holds the label 7 as the number 7.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


class Sheet:
    """The rows of a page from `first_row` on, all of one width, under a header that may be blank."""

    def __init__(self, source: str, page: Page, header: Row | None, first_row: int) -> None:
        self.source, self.name, self.page = source, Path(source).name, page
        body = page.rows[first_row:]
        width = len(header.cells) if header else max((len(row.cells) for row in body), default=0)
        self.header = [as_text(cell) for cell in header.cells] if header else [""] * width
        self.header_line = header.line if header else page.rows[0].line
        hint = "" if page.name else "; is there a decimal comma, or an unquoted comma in a name?"
        if errors := [
            f"{self.place(row.line)}: there are {len(row.cells)} cells, but the header has {width}{hint}"
            for row in body
            if len(row.cells) > width
        ]:
            raise InputError(source, errors)
        if not body:
            raise InputError(source, f"{self.place(self.header_line)}: there are no rows below the header")
        if len(body) * width > 100 * sum(len(row.cells) for row in page.rows):
            raise InputError(source, f"{self.place(self.header_line)}: nearly all cells below are empty")
        self.rows: Sequence[Row] = [
            row if len(row.cells) == width else Row(row.line, row.cells + [""] * (width - len(row.cells)))
            for row in body
        ]
        self._marks: dict[int, DecimalMark | None] = {}

    @property
    def lines(self) -> list[int]:
        return [row.line for row in self.rows]

    def place(self, line: int) -> str:
        return self.page.place(line)

    def places(self, lines: Sequence[int]) -> str:
        more = f" and {len(lines) - _MOST_LISTED:,} more" * (len(lines) > _MOST_LISTED)
        return ", ".join(map(self.place, lines[:_MOST_LISTED])) + more

    def drop(self, rows: Collection[int]) -> None:
        self.rows = [row for at, row in enumerate(self.rows) if at not in rows]

    def label(self, column: int) -> str:
        return f"column {quoted(self.header[column])}" if self.header[column] else f"column {column + 1}"

    def column(self, column: int) -> list[Any]:
        return [row.cells[column] for row in self.rows]

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        try:
            return self._number(cell, column)
        except ValueError as error:
            cause = "the cell is empty" if cell == "" else f"{quoted(cell)} {error}"
            raise RecordError(f"{self.place(row.line)}, {self.label(column)}: {cause}") from None

    def plain_numbers(self, column: int) -> Floats | None:
        """Return a column whose cells are all finite numbers already."""
        is_plain = set(map(type, cells := self.column(column))) == {float}
        return values if is_plain and (np.abs(values := np.array(cells)) < 1e300).all() else None

    def values(self, column: int) -> Floats:
        """Return a column's numbers, with NaN for any other cell. Equal cells are read once."""
        if (plain := self.plain_numbers(column)) is not None:
            return plain
        cells = self.column(column)
        # Of the cells that are not text, True equals 1 and a list is no key.
        keys = [cell if isinstance(cell, str) else (at,) for at, cell in enumerate(cells)]
        known = dict(zip(keys, cells, strict=True))
        for key, cell in known.items():
            try:
                known[key] = self._number(cell, column)
            except ValueError:
                known[key] = math.nan
        return np.array([known[key] for key in keys], float)

    def _number(self, cell: Any, column: int) -> float:
        try:
            return to_number(cell, None)  # few cells need the mark, which may take a search
        except ValueError:
            if isinstance(cell, str) and readings(cell):
                return to_number(cell, self.mark(column))
            raise

    def mark(self, column: int) -> DecimalMark | None:
        """Return the decimal mark that this column shows, or else the whole table."""
        if column not in self._marks:
            self._marks[column] = decimal_mark(self.column(column)) or self._table_mark
        return self._marks[column]

    @functools.cached_property
    def _table_mark(self) -> DecimalMark | None:
        cells = [cell for row in self.rows for cell in row.cells]
        if shown := decimal_mark(cells):
            return shown
        # A quoted "1,234" in a file of commas comes from either convention.
        commas = any(isinstance(cell, str) and re.fullmatch(r"-?\d+,\d+%?", cell) for cell in cells)
        return None if commas else self.page.usual_mark


def choose_page(
    path: TableSource,
    names: Collection[str],
    fits: Callable[[Page], bool],
    opened: Csv | list[Page] | None = None,
) -> Page:
    """Return a CSV file, or a workbook's only sheet that fits, or the one that has one of these names."""
    pages = read_pages(path, opened)
    fitting = [page for page in pages if fits(page)] or pages[:1]
    named = [page for page in fitting if set(words(page.name)) & set(names)]
    if len(chosen := named or fitting) > 1:
        titles = ", ".join(repr(page.name) for page in chosen)
        raise InputError(
            str(path), f"the sheets {titles} all fit; name only one of them {next(iter(names))!r}"
        )
    return chosen[0]
