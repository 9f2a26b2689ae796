"""Find where a table of numbers begins, when the names of its columns are not known beforehand."""

import re
from collections.abc import Callable

from pflow_jax.errors import InputError
from pflow_jax.io.sheets.bulk import read_bulk
from pflow_jax.io.sheets.cells import Csv, Frame, Page, Row, TableSource, open_table, usual_width
from pflow_jax.io.sheets.numbers import UNSAVED, readings
from pflow_jax.io.sheets.sheet import Sheet, as_text, choose_page, holds_units, is_missing
from pflow_jax.io.sheets.times import is_time

_SAMPLE_ROWS = 200
# No header is a fraction, an infinity or a spreadsheet's error.
_DAMAGED_VALUE = re.compile(r"(?:\S* )?[^\w\s]?[0-9]*[.,][0-9]+\S*|[-+]?[Ii]nf(?:inity)?|#[A-Z]\S*[!?]")


def find_table(
    path: TableSource, names: tuple[str, ...], find_columns: Callable[[Sheet], list[int]]
) -> Sheet:
    """Return the table below any titles. In a workbook, a sheet with one of these names goes first.

    `find_columns` says which columns are read as numbers.
    """
    if isinstance(path, Frame):
        return Sheet(path.name, path.page, path.page.rows[0], 1)
    opened = open_table(path)
    if isinstance(opened, Csv) and (
        sheet := read_bulk(opened, lambda page: _below_titles(path, page), find_columns)
    ):
        return sheet
    return _below_titles(
        path, choose_page(path, names, lambda page: _first_data_row(page) is not None, opened)
    )


def _below_titles(path: TableSource, page: Page) -> Sheet:
    first = _first_data_row(page)
    if first is None:
        raise InputError(str(path), f"line {page.rows[0].line}: there is no column of numbers below")
    width, above = len(page.rows[first].cells), page.rows[max(first - 2, 0) : first]
    if len(above) == 2 and len(above[0].cells) >= width and holds_units(above[1]):
        names_and_units = zip(above[0].cells, above[1].cells + [""] * len(above[0].cells), strict=False)
        above = [Row(above[0].line, [f"{as_text(name)} {unit}".strip() for name, unit in names_and_units])]
    if not above and width > 1 and not is_time(page.rows[first].cells[0]):
        cause = "several columns need a header that begins with a word, such as `hour,load_mw`"
        raise InputError(str(path), f"line {page.rows[first].line}: {cause}")
    return Sheet(str(path), page, above[-1] if above else None, first)


def is_number(cell: object) -> bool:
    """A formula with no result counts, so that it is reported."""
    return bool(readings(cell)) or cell == UNSAVED if isinstance(cell, str) else isinstance(cell, int | float)


def _is_value(cell: object) -> bool:
    return is_number(cell) or is_time(cell)


def _first_data_row(page: Page) -> int | None:
    """Titles are narrower than the table, and a header has a word where the first column of values begins."""
    sample = page.rows[:_SAMPLE_ROWS]
    width = usual_width([row for row in sample if any(map(_is_value, row.cells))])
    full = [row for row in sample if len(row.cells) == width]
    columns = [c for c in range(width) if 2 * sum(_is_value(row.cells[c]) for row in full) >= len(full)]
    for at, (_, cells) in enumerate(sample if columns else []):
        if len(cells) >= width and any(_is_damaged_value(cells[column], at) for column in columns):
            return at
        if len(cells) > columns[0] and _is_value(cells[columns[0]]) and not _is_title(sample, at, width):
            return at
    return None


def _is_title(rows: list[Row], at: int, width: int) -> bool:
    """A year or a date may stand alone above the header."""
    wide = (row for row in rows[at + 1 : at + 3] if len(row.cells) >= width)
    return len(rows[at].cells) < width and any(not _is_value(row.cells[0]) for row in wide)


def _is_damaged_value(cell: object, row: int) -> bool:
    """Such a row must be reported, not taken for the header. At the very top, `RTS 1.0` is a name."""
    text = as_text(cell)[:100]
    if is_missing(text):
        return text.strip("-") != ""
    return bool(_DAMAGED_VALUE.fullmatch(text)) and (row > 0 or " " not in text)
