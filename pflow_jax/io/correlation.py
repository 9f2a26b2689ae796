"""Read the correlations between buses' loads, as a matrix or as a list of pairs."""

import re
from collections.abc import Sequence

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.errors import ErrorList, RecordError, quoted
from pflow_jax.io.limits import MAX_CELLS
from pflow_jax.io.sheets.cells import Frame, Page, Row, TableSource
from pflow_jax.io.sheets.numbers import readings
from pflow_jax.io.sheets.sheet import Sheet, as_text, choose_page, key_of
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.network.validation import name_buses

_COEFFICIENT = ("correlation", "corr", "rho", "r", "coefficient", "value")
_BUS_LABEL = re.compile(r"(?:[^\W\d]+[ _-]?)?([0-9]{1,15})(?:[.,]0+)?")
_TITLE_ROWS = 50
_TOLERANCE = 1e-6


def read_correlation(path: TableSource, bus_ids: Sequence[int] | Ints) -> Floats:
    """Return the checked correlation matrix of these buses, in their order. The file may hold more."""
    wanted = [int(bus) for bus in bus_ids]
    labels, matrix = read_labelled_correlation(path)
    if labels is None:
        if len(matrix) != len(wanted):
            cause = f"the matrix has {len(matrix)} rows for {len(wanted)} buses"
            raise InputError(str(path), f"{cause}; put the bus numbers in its first row and column")
        if isinstance(path, Frame) and wanted != sorted(wanted) == list(range(len(wanted))):
            cause = "its default labels 0, 1, ... may be bus numbers or positions in the study's list"
            raise InputError(path.name, f"{cause}; give the bus numbers as a list in `columns`")
        return matrix
    position = {bus: at for at, bus in enumerate(labels)}
    if missing := [bus for bus in wanted if bus not in position]:
        raise InputError(str(path), f"there is no correlation for {name_buses(missing)}")
    order = [position[bus] for bus in wanted]
    return matrix[np.ix_(order, order)]


def read_labelled_correlation(path: TableSource) -> tuple[list[int] | None, Floats]:
    """Return the file's buses, if it names them, and its whole matrix."""
    source = str(path)
    page = choose_page(path, ("correlation", "correlations"), lambda page: _start(page) is not None)
    if (start := _start(page)) is None:
        raise InputError(
            source, f"line {page.rows[0].line}: expected a matrix, or the columns bus_a, bus_b, correlation"
        )
    if _heads_pairs(page.rows[start]):
        labels, matrix = _pairs(Sheet(source, page, page.rows[start], start + 1))
        return labels, _positive_semidefinite(matrix, source)
    buses, matrix = _square(source, page, start)
    return buses, _positive_semidefinite(matrix, source)


def holds_correlations(page: Page) -> bool:
    """Tell from its shape whether a table is meant as correlations."""
    if (start := _start(page)) is None:
        return False
    last = page.rows[-1].cells
    is_square = abs(len(page.rows) - start - len(last)) <= 1 and 1 in readings(as_text(last[-1])).values()
    return _heads_pairs(page.rows[start]) or is_square


def _heads_pairs(row: Row) -> bool:
    return len(row.cells) == 3 and key_of(row.cells[2]) in _COEFFICIENT


def _start(page: Page) -> int | None:
    """Return the first row below any titles."""
    if page.is_frame:
        return 0
    for at, row in enumerate(page.rows[:_TITLE_ROWS]):
        cells = [as_text(cell) for cell in row.cells]
        labelled = 2 * sum(bool(_BUS_LABEL.fullmatch(cell)) for cell in cells[1:]) >= max(len(cells) - 1, 1)
        if _heads_pairs(row) or labelled or (all(map(readings, cells)) and 1 in readings(cells[0]).values()):
            return at
    return None


def _bus(cell: object, place: str) -> int:
    if whole := [
        value for value in readings(as_text(cell)).values() if value.is_integer() and 0 <= value < 1e15
    ]:
        return int(whole[0])
    if not (match := _BUS_LABEL.fullmatch(as_text(cell))):
        raise RecordError(f"{place}: {quoted(cell)} is not a bus number")
    return int(match[1])


def _coefficient(sheet: Sheet, row: Row, column: int, on_diagonal: bool) -> float:
    value, place = sheet.number(row, column), f"{sheet.place(row.line)}, {sheet.label(column)}"
    if on_diagonal and abs(value - 1) > _TOLERANCE:
        raise RecordError(f"{place}: a bus's correlation with itself must be 1, not {value:g}")
    if abs(value) > 1 + _TOLERANCE:
        raise RecordError(f"{place}: {value:g} is not between -1 and 1")
    return value


def _enter(matrix: Floats, i: int, j: int, value: float, place: str) -> None:
    if abs(matrix[i, j] - value) > _TOLERANCE:
        raise RecordError(
            f"{place}: {value:g} differs from the {matrix[i, j]:g} given earlier for the same pair"
        )
    matrix[i, j] = matrix[j, i] = value


def _unfilled(n: int, source: str) -> Floats:
    if n * n > MAX_CELLS:
        raise InputError(source, f"a matrix of {n:,} buses would exceed the limit of {MAX_CELLS:,} cells")
    return np.where(np.eye(n, dtype=bool), 1.0, np.nan)


def _pairs(sheet: Sheet) -> tuple[list[int], Floats]:
    """Pairs that are not listed are uncorrelated."""
    errors, entries = ErrorList(sheet.source), []
    for row in sheet.rows:
        with errors.gathering():
            a, b = (_bus(cell, sheet.place(row.line)) for cell in row.cells[:2])
            entries.append((a, b, _coefficient(sheet, row, 2, a == b), sheet.place(row.line)))
    position = {bus: at for at, bus in enumerate(sorted({bus for entry in entries for bus in entry[:2]}))}
    matrix = _unfilled(len(position), sheet.source)
    for a, b, value, place in entries:
        with errors.gathering():
            _enter(matrix, position[a], position[b], value, place)
    errors.check()
    return list(position), np.nan_to_num(matrix)


def _square(source: str, page: Page, start: int) -> tuple[list[int] | None, Floats]:
    """One triangle is enough. Bus numbers may head the columns, or the columns and the rows."""
    first = page.rows[start]
    # A first row of data begins with 1, and has nothing larger.
    spelt = [readings(as_text(cell)).values() for cell in first.cells]
    headed = 1 not in spelt[0] or any(min(values, default=0) >= 2 for values in spelt)
    if page.is_frame:  # its first row is always its header, blank if the columns have no names
        headed = any(first.cells) or page.index_width > 0
    sheet = Sheet(source, page, first if headed else None, start + (headed or page.is_frame))
    n, errors = len(sheet.rows), ErrorList(source)
    if (skipped := len(sheet.header) - n) not in (0, headed):
        cause = f"the matrix is not square: it has {n} rows and {len(sheet.header)} columns"
        raise InputError(source, f"{sheet.place(first.line)}: {cause}")
    buses, order = _labels(sheet, skipped) if headed else (None, list(range(n)))
    matrix = _unfilled(n, source)
    for i, row in zip(order, sheet.rows, strict=True):
        for j, column in enumerate(range(skipped, skipped + n)):
            if row.cells[column] != "":
                with errors.gathering():
                    place = f"{sheet.place(row.line)}, {sheet.label(column)}"
                    _enter(matrix, i, j, _coefficient(sheet, row, column, i == j), place)
    errors.check()
    for i, j in np.argwhere(np.isnan(np.tril(matrix))):
        errors.add(
            f"{sheet.place(sheet.rows[order.index(i)].line)}, {sheet.label(j + skipped)}: the cell is empty"
        )
    errors.check()
    return buses, matrix


def _labels(sheet: Sheet, skipped: int) -> tuple[list[int], list[int]]:
    """Return the columns' buses, and where each row's bus stands among them."""
    place = sheet.place(sheet.header_line)
    try:
        buses = [_bus(name, place) for name in sheet.header[skipped:]]
        rows = [_bus(row.cells[0], sheet.place(row.line)) for row in sheet.rows] if skipped else buses
    except RecordError as error:
        raise InputError(sheet.source, str(error)) from None
    if len(set(buses)) < len(buses) or set(rows) != set(buses):
        raise InputError(
            sheet.source, f"{place}: the rows and the columns must name the same buses, each once"
        )
    return buses, [buses.index(bus) for bus in rows]


def _positive_semidefinite(matrix: Floats, source: str) -> Floats:
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -1e-8:
        cause = f"the matrix is not positive semidefinite (it has the eigenvalue {lowest:.3g})"
        raise InputError(source, f"{cause}, so no loads can have all of these correlations")
    return matrix
