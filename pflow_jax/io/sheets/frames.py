"""Read the cells of a pandas data frame. This module never imports pandas itself."""

import collections
import datetime
import sys
from typing import Any

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.errors import quoted
from pflow_jax.io.sheets.cells import Frame, Page, Row, plain_text
from pflow_jax.io.sheets.sheet import as_text


def is_pandas(value: Any, class_name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), class_name, ()))


def read_frame(frame: Any, name: str) -> Frame:
    """Return a copy of the cells, with the header first and the index as the first columns."""
    if frame.empty:
        raise InputError(name, "the data frame is empty")
    header = ["" if _is_default(frame.columns) else _heading(label) for label in frame.columns]
    columns = [_cells(column) for _, column in frame.items()]
    index = _index_columns(frame, header, columns)
    header, columns = [heading for heading, _ in index] + header, [cells for _, cells in index] + columns
    counts = collections.Counter(heading.casefold() for heading in header if heading)
    if twice := [heading for heading, count in counts.items() if count > 1]:
        raise InputError(name, [f"header: column {quoted(heading)} appears twice" for heading in twice])
    rows = [Row(line, list(cells)) for line, cells in enumerate((header, *zip(*columns, strict=True)), 1)]
    return Frame(name, Page("", rows, None, frame.index, len(index)))


def _index_columns(frame: Any, header: list[str], columns: list[list[Any]]) -> list[tuple[str, list[Any]]]:
    """Return the index's levels, without those that repeat a column or only number the rows."""
    levels = []
    for number, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(number)
        heading, cells = "" if name is None else _heading(name), _cells(level)
        if heading:
            is_kept = (heading, cells) not in zip(header, columns, strict=True)
        elif all(isinstance(cell, int) for cell in cells):
            # Unnamed whole numbers matter only as the buses of a square matrix.
            is_square = len(cells) == len(header) and not _is_default(level)
            is_kept = is_square and set(header) in ({""}, set(map(str, cells)))
        else:
            is_kept = True
        levels += [(heading, cells)] if is_kept else []
    return levels


def _is_default(labels: Any) -> bool:
    """Whether these are the 0, 1, 2, ... that pandas gives to rows or columns that have no names."""
    return is_pandas(labels, "RangeIndex") and (labels.start, labels.step, labels.name) == (0, 1, None)


def _heading(label: Any) -> str:
    return " ".join(as_text(_cell(part)) for part in (label if isinstance(label, tuple) else [label])).strip()


def _cells(column: Any) -> list[Any]:
    if column.dtype == np.float64 and not column.hasnans:
        return list(column.tolist())
    return ["" if missing else _cell(x) for x, missing in zip(column.array, column.isna(), strict=True)]


def _cell(value: Any) -> Any:
    """Return the number or the text that a CSV file of the frame would have."""
    if isinstance(value, float | np.floating):
        return float(str(value))  # float32's 0.1 is 0.1, not 0.10000000149
    if isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64):
        return int(value)
    if isinstance(value, list | tuple | np.ndarray):
        return [_cell(item) for item in value]
    if is_pandas(value, "Period"):
        return str(value.start_time)
    return value if isinstance(value, datetime.timedelta) else plain_text(str(value))
