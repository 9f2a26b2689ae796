"""Tables and charts as data. Each kind lists its own; the terminal, HTML and CSV outputs render them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pflow_jax.estimate import Estimate

Document = Mapping[str, Any]
"""A result: what `Result.to_dict` returns, with an `Estimate` for each value and its error."""

Cell = str | int | float | bool | Estimate | None


class Summary(NamedTuple):
    """The sentences that a report opens with."""

    answers: Sequence[str]
    causes: Sequence[str] = ()


class Table(NamedTuple):
    name: str
    """Lower case, with underscores: the name of its CSV file and of its data frame."""
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    notes: Sequence[str] = ()
    terminal_rows: int | None = None
    """How many rows the terminal shows, if not all. With 0 the table is left out there."""
    is_diagnostic: bool = False
    """Whether it is about the sampler, and so goes last."""


class Curve(NamedTuple):
    label: str
    x: Sequence[float]
    y: Sequence[float]
    stderr: Sequence[float] | None = None
    """Drawn as a band of two standard errors."""


class Lines(NamedTuple):
    """Convergence, PV curves, sweeps."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = False
    log_y: bool = False
    limits: Sequence[float] = ()
    """Values of y, drawn as dashed lines."""
    markers: bool = False
    x_limits: Sequence[float] = ()
    is_diagnostic: bool = False


class Bars(NamedTuple):
    """A ranking, first row on top. The first 25 are drawn."""

    title: str
    value_label: str
    labels: Sequence[str]
    values: Sequence[float | Estimate]


class Histogram(NamedTuple):
    title: str
    x_label: str
    edges: Sequence[float]
    probabilities: Mapping[str, Sequence[float]]
    """For each distribution shown, such as the nominal one and the proposal: the probability of each bin."""
    limits: Sequence[float] = ()
    log_y: bool = False
    is_diagnostic: bool = False


class GridMap(NamedTuple):
    """The document's `network`, coloured."""

    title: str
    value_label: str
    buses: Mapping[int, float] = {}
    """By bus number."""
    branches: Mapping[int, float] = {}
    """By row number, from 1."""
    log: bool = False
    low_is_bad: bool = False
    names: Mapping[str, str] = {}
    """Of the buses, by number."""


class HeatMap(NamedTuple):
    """A table of shares, coloured from 0 up."""

    title: str
    value_label: str
    x_label: str
    columns: Sequence[str]
    rows: Sequence[str]
    values: Sequence[Sequence[float]]


Chart = Lines | Bars | Histogram | GridMap | HeatMap


def is_diagnostic(chart: Chart) -> bool:
    return isinstance(chart, Lines | Histogram) and chart.is_diagnostic


def leading_first(groups: list[list[list[Cell]]], shown: list[int]) -> tuple[list[list[Cell]], int]:
    """Put the first rows of every group at the top, where the terminal shows them."""
    leading = [row for rows, number in zip(groups, shown, strict=True) for row in rows[:number]]
    rest = [row for rows, number in zip(groups, shown, strict=True) for row in rows[number:]]
    return leading + rest, len(leading)
