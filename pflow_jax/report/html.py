"""A result as HTML: a page that needs no other file and runs no script, or its tables for a notebook."""

import base64
import functools
import json
from collections.abc import Sequence
from typing import Any

import jinja2

from pflow_jax.estimate import Estimate
from pflow_jax.report.content import Bars, Chart, Document, Lines, Table, is_diagnostic
from pflow_jax.report.page import Page
from pflow_jax.report.text import is_text, printable, show_rows

_MOST_CHARTS = 40
_MOST_ROWS = 1000
_OPEN_ROWS = 20


def as_page(document: Document, page: Page, charts: Sequence[Chart]) -> str:
    """After the summary come the first table, the charts, the other tables, and the diagnostics."""
    from pflow_jax.report.plots import as_svg, is_wide

    charts = sorted(charts, key=is_diagnostic)
    pictures = [
        {
            "title": chart.title,
            "svg": base64.b64encode(as_svg(chart, document.get("network"))).decode(),
            "is_diagnostic": is_diagnostic(chart),
            "is_wide": is_wide(chart, document.get("network")),
        }
        for chart in charts[:_MOST_CHARTS]
    ]
    settings = (f"{key} = {json.dumps(x, ensure_ascii=False)}" for key, x in _settings(document["study"]))
    return (
        _environment()
        .get_template("report.html")
        .render(
            document=document,
            page=page,
            tables=[_shown(table, _MOST_ROWS) for table in page.tables],
            pictures=pictures,
            has_errors=any(map(_has_errors, charts)),
            charts_left_out=len(charts) - len(pictures),
            study="\n".join(settings),
        )
    )


def as_fragment(page: Page) -> str:
    """Show what the terminal shows."""
    tables = (table for table in page.tables if table.terminal_rows != 0 and not table.is_diagnostic)
    shown = [_shown(table, table.terminal_rows or _MOST_ROWS) for table in tables]
    return _environment().get_template("notebook.html").render(page=page, tables=shown)


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("pflow_jax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _has_errors(chart: Chart) -> bool:
    if isinstance(chart, Lines):
        return any(error for curve in chart.curves if curve.stderr is not None for error in curve.stderr)
    return isinstance(chart, Bars) and any(isinstance(x, Estimate) and x.stderr > 0 for x in chart.values)


def _shown(table: Table, most_rows: int) -> dict[str, Any]:
    rows = table.rows[:most_rows]
    return {
        **table._asdict(),
        "rows": show_rows(table._replace(rows=rows)),
        "is_text": [is_text([row[k] for row in rows]) for k in range(len(table.columns))],
        "rows_left_out": len(table.rows) - len(rows),
        "is_long": len(rows) > _OPEN_ROWS,
        "is_folded": table.terminal_rows == 0,
    }


def _settings(value: Any, key: str = "") -> list[tuple[str, Any]]:
    """Return the study's keys by the dotted names that `--set` takes."""
    if isinstance(value, dict):
        return [pair for name, item in value.items() for pair in _settings(item, f"{key}.{name}".lstrip("."))]
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return [pair for number, item in enumerate(value, 1) for pair in _settings(item, f"{key}[{number}]")]
    return [(key, value)]
