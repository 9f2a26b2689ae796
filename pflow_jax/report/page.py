"""A result as people read it: the answer first, under their own names, and without what shows nothing."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pflow_jax.estimate import Estimate
from pflow_jax.report.assumptions import assumptions
from pflow_jax.report.content import Bars, Chart, Document, GridMap, Lines, Summary, Table
from pflow_jax.report.text import cost, heading

_MOST_ANSWERS = 6
_CLEAR = 2  # standard errors: a shorter bar may be noise
_ELEMENT = re.compile(r"\b(bus|generator) (\d+)\b(?![.,]\d| \")|(?<=\d )\((\d+)-(\d+)\)")
_NOTES = {
    "chance": "A chance is at any one moment, and not per year.",
    "interval": "Intervals cover the error of sampling, not that of the data.",
}
_SHORT = "The study ended short of its precision, so the intervals are wider than was asked."


class Page(NamedTuple):
    heading: str
    answers: Sequence[str]
    note: str
    """How to read the answers."""
    causes: Sequence[str]
    assumptions: Sequence[str]
    warnings: Sequence[str]
    tables: Sequence[Table]
    cost: str

    @classmethod
    def of(cls, document: Document, summary: Summary, tables: Sequence[Table], on_target: bool) -> "Page":
        answers, rest = list(summary.answers[:_MOST_ANSWERS]), len(summary.answers) - _MOST_ANSWERS
        answers += [f"The tables below have {rest} more."] * (rest > 0) + [_SHORT] * (not on_target)
        names = Names(document.get("names") or {})
        texts = answers, summary.causes, assumptions(document), document["warnings"]
        answers, causes, assumed, warnings = (list(map(names.in_text, own)) for own in texts)
        shown = [names.in_table(table) for table in tables]
        note = " ".join(text for word, text in _NOTES.items() if word in " ".join(summary.answers))
        return cls(heading(document), answers, note, causes, assumed, warnings, shown, cost(document))


class Names(NamedTuple):
    """Puts the file's names beside the numbers. A result's own labels stay as programs know them."""

    by_number: Mapping[str, Mapping[str, str]]

    def in_text(self, text: str) -> str:
        def named(found: re.Match[str]) -> str:
            noun, number, *ends = found.groups()
            if noun:
                name = self.by_number["buses" if noun == "bus" else "generators"].get(number)
                return f'{found[0]} "{name}"' if name else found[0]
            first, second = map(self.by_number["buses"].get, ends)
            return f'({ends[0]}-{ends[1]}, "{first}" to "{second}")' if first and second else found[0]

        return _ELEMENT.sub(named, text) if self.by_number else text

    def in_table(self, table: Table) -> Table:
        def named(column: str, cell: Any) -> Any:
            if column == "Bus" and (name := self.by_number["buses"].get(str(cell))):
                return f'{cell} "{name}"'
            return self.in_text(cell) if isinstance(cell, str) and column != "File" else cell

        if not self.by_number:
            return table
        rows = [list(map(named, table.columns, row)) for row in table.rows]
        return table._replace(rows=rows, notes=list(map(self.in_text, table.notes)))

    def in_chart(self, chart: Chart) -> Chart:
        if isinstance(chart, Bars):
            return chart._replace(labels=list(map(self.in_text, chart.labels)))
        if isinstance(chart, Lines):
            return chart._replace(curves=[x._replace(label=self.in_text(x.label)) for x in chart.curves])
        if isinstance(chart, GridMap) and self.by_number:
            return chart._replace(names=self.by_number["buses"])
        return chart


def worth_drawing(chart: Chart) -> Chart | None:
    """Return the chart without the bars that may be noise, or None if only one bar or one dot is left."""
    if isinstance(chart, Bars):
        bars = [bar for bar in zip(chart.labels, chart.values, strict=True) if _is_clear(bar[1])]
        return chart._replace(labels=[x for x, _ in bars], values=[y for _, y in bars]) if bars[1:] else None
    if isinstance(chart, Lines):
        return chart if any(sum(map(_is_known, curve.y)) > 1 for curve in chart.curves) else None
    return chart


def _is_clear(value: float | Estimate | None) -> bool:
    value, stderr = value if isinstance(value, Estimate) else (value, 0.0)
    return _is_known(value) and bool(value) and not abs(value or 0) <= _CLEAR * stderr


def _is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
