"""A table's header and body, found among titles and other sheets."""

import functools
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.sheets.cells import Page, Row, TableSource, read_pages
from pflow_jax.io.sheets.numbers import DecimalMark, decimal_mark, to_number

_UNITS = frozenset(("", "mw", "mwh", "h", "hours", "pu", "pct", "1yr", "yr"))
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
    return any(row.cells) and all(key_of(cell) in _UNITS for cell in row.cells)


def as_text(cell: object) -> str:
    """A spreadsheet holds the label 7 as the number 7.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


class Sheet:
    """The rows of a page from `first_row` on, all of one width, under a header that may be blank."""

    def __init__(self, source: str, page: Page, header: Row | None, first_row: int) -> None:
        self.source, self.page = source, page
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
        self.rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in body]
        self._marks: dict[int, DecimalMark | None] = {}

    def place(self, line: int) -> str:
        return self.page.place(line)

    def label(self, column: int) -> str:
        return f"column {quoted(self.header[column])}" if self.header[column] else f"column {column + 1}"

    def column(self, column: int) -> list[Any]:
        return [row.cells[column] for row in self.rows]

    def number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        try:
            return to_number(cell, self.mark(column))
        except ValueError as error:
            cause = "the cell is empty" if cell == "" else f"{quoted(cell)} {error}"
            raise RecordError(f"{self.place(row.line)}, {self.label(column)}: {cause}") from None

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


def choose_page(path: TableSource, names: Collection[str], fits: Callable[[Page], bool]) -> Page:
    """Return a CSV file, or a workbook's only sheet that fits, or the one that has one of these names."""
    pages = read_pages(path)
    fitting = [page for page in pages if fits(page)] or pages[:1]
    named = [page for page in fitting if set(words(page.name)) & set(names)]
    if len(chosen := named or fitting) > 1:
        titles = ", ".join(repr(page.name) for page in chosen)
        raise InputError(
            str(path), f"the sheets {titles} all fit; name only one of them {next(iter(names))!r}"
        )
    return chosen[0]
