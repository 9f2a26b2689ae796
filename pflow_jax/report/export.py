"""Tables for other programs: CSV files and data frames. An estimate becomes a value and a standard error."""

import csv
import io
import math
from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.frames import pandas_module
from pflow_jax.report.content import Cell, Table
from pflow_jax.report.text import printable

# With or without blanks before them, these make a spreadsheet run the cell as a formula.
_FORMULA_MARKS = tuple("=+-@＝＋－＠")


def flattened(table: Table) -> tuple[list[str], list[list[Any]]]:
    """Return the column names and the rows, with a column `X stderr` after each column X of estimates."""
    paired = [any(isinstance(row[k], Estimate) for row in table.rows) for k in range(len(table.columns))]

    def split(cell: Cell, is_paired: bool) -> tuple[Any, ...]:
        return tuple(cell) if isinstance(cell, Estimate) else (cell, None)[: 1 + is_paired]

    names = zip(table.columns, paired, strict=True)
    columns = [column for name, is_paired in names for column in (name, f"{name} stderr")[: 1 + is_paired]]
    return columns, [
        [x for pair in zip(row, paired, strict=True) for x in split(*pair)] for row in table.rows
    ]


def as_csv(table: Table) -> str:
    columns, rows = flattened(table)
    text = io.StringIO()
    csv.writer(text).writerows(map(_csv_cell, row) for row in (columns, *rows))
    # Without a byte order mark, Excel on Windows takes UTF-8 for the local code page.
    return "\ufeff" * (not text.getvalue().isascii()) + text.getvalue()


def as_frame(columns: list[str], rows: list[Any]) -> Any:
    return pandas_module().DataFrame(rows, columns=columns)


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        text = printable(cell).replace("\n", r"\n")
        # Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
        return ";".join(f"'{part}" if _is_formula(part) else part for part in text.split(";"))
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _is_formula(text: str) -> bool:
    return text.lstrip().lstrip('" ').startswith(_FORMULA_MARKS)
