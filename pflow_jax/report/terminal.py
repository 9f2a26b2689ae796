"""Tables for the terminal. Everything is passed as plain text, so no name is ever read as markup."""

import io
from collections.abc import Iterable, Sequence

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from pflow_jax.report.content import Table
from pflow_jax.report.page import Page
from pflow_jax.report.text import is_text, printable, show_rows

# Where no terminal sets a width, such as in a pipe, rows stay whole.
UNWRAPPED_WIDTH = 200
_WIDEST_NUMBERS = 24


def print_page(console: Console, page: Page) -> None:
    console.print(Text(f"{page.heading}\n", style="bold"), soft_wrap=True)
    for answer in page.answers:
        console.print(Text(printable(answer), style="bold"), soft_wrap=True)
    if page.note:
        console.print(Text(page.note, style="dim"), soft_wrap=True)
    print_tables(console, [table for table in page.tables if not table.is_diagnostic])
    console.print(Text("\nAssumptions", style="bold cyan"))
    for assumption in page.assumptions:
        console.print(Text(printable(assumption)), soft_wrap=True)
    print_warnings(console, page.warnings)
    console.print(Text(f"\n{page.cost}", style="dim"), soft_wrap=True)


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


def as_text(page: Page) -> str:
    text = io.StringIO()
    print_page(Console(file=text, width=UNWRAPPED_WIDTH, force_jupyter=False, color_system=None), page)
    return text.getvalue().rstrip()


def _grid(table: Table) -> rich.table.Table:
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    rows = show_rows(table)
    for number, column in enumerate(table.columns):
        if is_text([row[number] for row in table.rows]):
            grid.add_column(Text(printable(column)), overflow="fold")
            continue
        # Rich would strip the padding of a cell that it sets to the right.
        width = max(len(row[number]) for row in rows)
        width = max(width, len(column)) if len(column) <= _WIDEST_NUMBERS else width
        grid.add_column(Text(printable(column), justify="right"), overflow="fold")
        for row in rows:
            row[number] = row[number].rjust(width)
    for row in rows:
        grid.add_row(*map(Text, row))
    return grid
