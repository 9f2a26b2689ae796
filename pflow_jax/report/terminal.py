"""Tables for the terminal. Everything is passed as plain text, so no name is ever read as markup."""

import io
from collections.abc import Iterable, Sequence

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from pflow_jax.report.content import Document, Table
from pflow_jax.report.text import cost, heading, printable, show_cell

# Where no terminal sets a width, such as in a pipe, rows stay whole.
UNWRAPPED_WIDTH = 200


def print_result(console: Console, document: Document, tables: Sequence[Table]) -> None:
    console.print(Text(heading(document), style="bold"), soft_wrap=True)
    print_tables(console, tables)
    print_warnings(console, document["warnings"])
    console.print(Text(f"\n{cost(document)}", style="dim"), soft_wrap=True)


def print_tables(console: Console, tables: Iterable[Table]) -> None:
    for table in tables:
        if table.terminal_rows == 0:
            continue
        console.print(Text(f"\n{printable(table.title)}", style="bold cyan"), soft_wrap=True)
        if shown := table.rows[: table.terminal_rows]:
            console.print(_grid(table._replace(rows=shown)))
        if hidden := len(table.rows) - len(shown):
            console.print(Text(f"... and {hidden} more; --json and --out give them all", style="dim"))
        for note in table.notes:
            console.print(Text(printable(note)), soft_wrap=True)


def print_warnings(console: Console, warnings: Sequence[str]) -> None:
    if warnings:
        console.print()
    for warning in warnings:
        console.print(Text.assemble(("Warning: ", "bold yellow"), printable(warning)), soft_wrap=True)


def as_text(document: Document, tables: Sequence[Table]) -> str:
    text = io.StringIO()
    print_result(
        Console(file=text, width=UNWRAPPED_WIDTH, force_jupyter=False, color_system=None), document, tables
    )
    return text.getvalue().rstrip()


def _grid(table: Table) -> rich.table.Table:
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for number, column in enumerate(table.columns):
        is_text = any(isinstance(row[number], str) for row in table.rows)
        grid.add_column(Text(printable(column)), justify="left" if is_text else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(show_cell(cell)) for cell in row))
    return grid
