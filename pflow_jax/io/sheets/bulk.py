"""Parse the numbers of a long CSV file at once. What NumPy rejects is left to be read cell by cell."""

from collections.abc import Callable, Collection, Sequence
from csv import reader
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pflow_jax.errors import InputError
from pflow_jax.io.sheets.cells import Csv, Page, Row, plain_text
from pflow_jax.io.sheets.sheet import Sheet
from pflow_jax.network.tables import Floats, Ints

_HEAD_LINES = 300
_OTHER_MARK = str.maketrans(",.", ".,")


class _Rows(Sequence[Row]):
    """Rows that are made only when they are asked for."""

    def __init__(self, lines: Ints, columns: list[NDArray[Any]]) -> None:
        self.lines, self.columns = lines, columns

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, at: Any) -> Any:
        return Row(self.lines.item(at), [column.item(at) for column in self.columns])


class _BulkSheet(Sheet):
    """The sheet of a file's first lines, with all of its rows as columns of numbers or of text."""

    rows: _Rows

    def __init__(self, head: Sheet, rows: _Rows) -> None:
        vars(self).update(vars(head), rows=rows)

    @property
    def lines(self) -> list[int]:
        return list(self.rows.lines.tolist())

    def column(self, column: int) -> list[Any]:
        return list(self.rows.columns[column].tolist())

    def plain_numbers(self, column: int) -> Floats | None:
        return values if (values := self.rows.columns[column]).dtype == float else None

    def drop(self, rows: Collection[int]) -> None:
        lines, *columns = (np.delete(x, list(rows)) for x in (self.rows.lines, *self.rows.columns))
        self.rows = _Rows(lines, columns)


def read_bulk(
    csv: Csv, find_sheet: Callable[[Page], Sheet], find_columns: Callable[[Sheet], list[int]]
) -> Sheet | None:
    """The file's first lines show where the table begins, and which of its columns hold numbers."""
    lines = csv.text.split("\n")
    if len(lines) < 2 * _HEAD_LINES:
        return None
    try:
        if not (page := csv._replace(text="\n".join(lines[:_HEAD_LINES])).page()).rows:
            return None
        numeric = find_columns(head := find_sheet(page))
    except InputError:
        return None
    filler, marks = f" \t{csv.delimiter}", {head.mark(column) for column in numeric}
    numbers = [n for n, line in enumerate(lines, 1) if line.lstrip(filler)]
    numbers = numbers[numbers.index(head.rows[0].line) :]
    body, is_swapped = [lines[n - 1] for n in numbers], marks == {","}
    if len(marks) > 1 or (is_swapped and csv.delimiter == ","):
        return None
    if is_swapped:
        body = "\n".join(body).translate(_OTHER_MARK).split("\n")
    # With no mark to go by, `1.234` is in doubt, and only whole numbers are safe.
    kind, width = np.int64 if marks == {None} else float, len(head.header)
    n_cells = max(len(next(reader(body[:1], delimiter=csv.delimiter))), width)
    dtype = [(str(column), kind if column in numeric else object) for column in range(n_cells)]
    try:
        table = np.loadtxt(body, dtype, comments=None, delimiter=csv.delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    columns = [
        table[name].astype(float) if kind is not object else _texts(table[name].tolist(), is_swapped)
        for name, kind in dtype
    ]
    is_whole = len(table) == len(body) and not any(column.any() for column in columns[width:])
    if not is_whole or not all(np.isfinite(columns[column]).all() for column in numeric):
        return None
    return _BulkSheet(head, _Rows(np.array(numbers), columns[:width]))


def _texts(cells: list[str], is_swapped: bool) -> NDArray[Any]:
    return np.array(
        [plain_text(cell.translate(_OTHER_MARK) if is_swapped else cell) for cell in cells], object
    )
