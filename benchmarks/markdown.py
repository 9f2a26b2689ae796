"""Prints a table for the docs."""

from pflow_jax.report.content import Table
from pflow_jax.report.text import show_cell


def as_markdown(table: Table) -> str:
    rows = [table.columns, ["---"] * len(table.columns), *(map(show_cell, row) for row in table.rows)]
    body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([f"## {table.title}", body, *table.notes]) + "\n"
