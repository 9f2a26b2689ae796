"""Draws charts with matplotlib, on figures of their own: pyplot and its global state are not touched."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pflow_jax.estimate import Estimate
from pflow_jax.report.content import Bars, Chart, Document, GridMap, HeatMap, Histogram, Lines
from pflow_jax.report.network import places_of
from pflow_jax.report.text import printable

_COLOURS = ("#1f5fa8", "#e08214", "#2a9d6f", "#8e5ab5", "#b5533c", "#5aa9c9", "#8c8c2a", "#d1699f")
_LIMIT, _NO_VALUE, _INK = "#c0272d", "#c9ced6", "#2b3038"
_RISK = colors.LinearSegmentedColormap.from_list("risk", ["#fbe08a", "#f5963c", "#d7301f", "#67000d"])
_TITLE: dict[str, Any] = {"fontsize": 11, "fontweight": "bold", "color": _INK}
_HALO = {"boxstyle": "round,pad=0.08", "facecolor": "white", "edgecolor": "none", "alpha": 0.75}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_SIZE_INCHES = (5.6, 3.6)
_MOST_BARS = 25
_MOST_NUMBERED_BUSES = 125
_NAMED = 6
_WIDE_INCHES = (11.2, 7.0)
_MOST_IN_LEGEND = 10
# A logarithmic scale shows no more than this ratio, or one tiny value would flatten the rest.
_MOST_DECADES, _MOST_ON_A_MAP = 1e8, 1e4


class _Figure(Figure):
    """Shows itself in a notebook, which a figure made without pyplot would not."""

    def _repr_png_(self) -> bytes:
        return _saved(self, format="png", dpi=110)


def figure_of(charts: Sequence[Chart], network: Document | None) -> Figure:
    """Return one figure with all the charts, two in a row."""
    columns = min(len(charts), 2)
    heights = [max(map(_height, charts[k : k + columns])) for k in range(0, len(charts), columns)]
    size = (
        _WIDE_INCHES
        if len(charts) == 1 and is_wide(charts[0], network)
        else (columns * _SIZE_INCHES[0], sum(heights))
    )
    figure = _Figure(figsize=size, layout="constrained")
    parts = figure.subfigures(len(heights), columns, squeeze=False, height_ratios=heights)
    for chart, part in zip(charts, parts.flat, strict=False):
        part.suptitle(_text(chart.title, 54, lines=2), x=0.01, ha="left", **_TITLE)
        _draw(chart, network, part.add_subplot())
    return figure


def as_svg(chart: Chart, network: Document | None) -> bytes:
    # Text stays text, so the browser's fonts cover every script.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pflow-jax"}):
        return _saved(figure_of([chart], network), format="svg", metadata=_NO_METADATA)


def draw(chart: Chart, network: Document | None, axes: Axes) -> None:
    axes.set_title(_text(chart.title, 54, lines=2), loc="left", **_TITLE)
    _draw(chart, network, axes)


def _draw(chart: Chart, network: Document | None, axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(which="both", labelsize=9, color="#8a919c")
    axes.set_axisbelow(True)
    if isinstance(chart, Lines):
        _lines(chart, axes)
    elif isinstance(chart, Bars):
        _bars(chart, axes)
    elif isinstance(chart, Histogram):
        _histogram(chart, axes)
    elif isinstance(chart, HeatMap):
        _heat_map(chart, axes)
    elif network is not None:
        _grid_map(chart, network, axes)


def _saved(figure: Figure, **options: Any) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, **options)
    return content.getvalue()


def _height(chart: Chart) -> float:
    labels = _bar_labels(chart) if isinstance(chart, Bars) else []
    lines = 1 + max((label.count("\n") for label in labels), default=0)
    return max(_SIZE_INCHES[1], 1 + (0.06 + 0.13 * lines) * len(labels))


def _bar_labels(chart: Bars) -> list[str]:
    return [_text(label, 40, lines=3) for label in chart.labels[:_MOST_BARS]]


def _text(text: str, width: int = 60, lines: int = 1) -> str:
    """A name from a file is never read as mathematics."""
    text = printable(text).replace("\n", " ").translate({0xFFFE: None, 0xFFFF: None})  # not allowed in XML
    wrapped = textwrap.wrap(text, width)
    return ("\n".join(wrapped[:lines]) + "…" * (len(wrapped) > lines)).replace("$", r"\$")


def _floats(values: Any) -> np.ndarray:
    """A stored result has None for NaN."""
    return np.array(list(values), float)


def _label(axes: Axes, x_label: str, y_label: str, legend: dict[str, Any]) -> None:
    axes.set_xlabel(_text(x_label), fontsize=9.5)
    axes.set_ylabel(_text(y_label, 42, lines=2), fontsize=9.5)
    axes.grid(color="#e6e9ee", linewidth=0.8)
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
            formatter.set_useOffset(False)
    if 0 < len(legend) <= _MOST_IN_LEGEND:
        names = [
            _text(name, 52).replace("_", "\N{ZERO WIDTH SPACE}_", name.startswith("_")) for name in legend
        ]
        axes.legend(legend.values(), names, fontsize=8.5, framealpha=0.85, edgecolor="none")


def _lines(chart: Lines, axes: Axes) -> None:
    legend, drawn_x = {}, np.zeros(0)
    for number, curve in enumerate(chart.curves):
        x, y, colour = _floats(curve.x), _floats(curve.y), _COLOURS[number % len(_COLOURS)]
        y = np.where(y > 0, y, np.nan) if chart.log_y else y
        drawn_x = np.append(drawn_x, x[np.isfinite(y)])
        marker = "o" if chart.markers or len(x) == 1 else None
        (legend[curve.label],) = axes.plot(x, y, color=colour, linewidth=1.6, marker=marker, markersize=3.5)
        if curve.stderr is not None:
            band = 2 * _floats(curve.stderr)
            low = np.maximum(y - band, y / 10) if chart.log_y else y - band
            axes.fill_between(x, low, y + band, color=colour, alpha=0.18, linewidth=0)
    if len(legend) == 1 and next(iter(legend)) in (chart.y_label, ""):
        legend = {}
    for limit in chart.limits:
        legend["limit"] = axes.axhline(limit, color=_LIMIT, linestyle="--", linewidth=1.2)
    for limit in chart.x_limits:
        legend[f"limit, {limit:g}"] = axes.axvline(limit, color=_LIMIT, linestyle="--", linewidth=1.4)
    if chart.log_x and len(drawn_x) and drawn_x.max() >= 10 * drawn_x.min() > 0:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())  # those labels would overlap
    if chart.log_y and len(drawn_x):
        axes.set_yscale("log")
    _label(axes, chart.x_label, chart.y_label, legend)


def _bars(chart: Bars, axes: Axes) -> None:
    rows = [x if isinstance(x, Estimate) else (x, 0) for x in chart.values[:_MOST_BARS]]
    values, stderr = _floats(rows).reshape(-1, 2).T
    places = np.arange(len(rows))
    axes.barh(places, values, height=0.7, color=np.where(values < 0, _COLOURS[1], _COLOURS[0]).tolist())
    if (uncertain := stderr > 0).any():
        errors = 2 * stderr[uncertain]
        axes.errorbar(values[uncertain], places[uncertain], xerr=errors, fmt="none", color=_INK, linewidth=1)
    axes.set_yticks(places, _bar_labels(chart), fontsize=8.5, linespacing=0.95)
    axes.set_ylim(max(len(rows), 5) - 0.4, -0.6)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
    _label(axes, chart.value_label, "", {})
    axes.grid(False, axis="y")


def _histogram(chart: Histogram, axes: Axes) -> None:
    legend: dict[str, Any] = {}
    for (name, probabilities), colour in zip(chart.probabilities.items(), _COLOURS, strict=False):
        look: dict[str, Any] = {
            "facecolor": colors.to_rgba(colour, 0.3),
            "edgecolor": colour,
            "linewidth": 1.2,
        }
        legend[name] = axes.stairs(
            np.nan_to_num(_floats(probabilities)), _floats(chart.edges), fill=True, **look
        )
    legend = legend if len(legend) > 1 else {}
    for limit in chart.limits:
        legend[f"limit, {limit:g}"] = axes.axvline(limit, color=_LIMIT, linestyle="--", linewidth=1.4)
    shown = np.concatenate([_floats(probabilities) for probabilities in chart.probabilities.values()])
    if chart.log_y and len(shown := shown[shown > 0]):
        least = min(np.nanmax(_floats(own)) or 1 for own in chart.probabilities.values())
        axes.set_yscale("log")
        axes.set_ylim(max(shown.min(), least / _MOST_DECADES) / 2, shown.max() * 2)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(7))
    _label(axes, chart.x_label, "Probability per bin", legend)


def _heat_map(chart: HeatMap, axes: Axes) -> None:
    values = np.ma.masked_less_equal(_floats(chart.values), 0)
    mesh = axes.pcolormesh(values, cmap=_RISK, vmin=0, edgecolors="white", linewidth=0.5)
    axes.set_xticks(np.arange(len(chart.columns))[::3] + 0.5, map(_text, chart.columns[::3]))
    axes.set_yticks(np.arange(len(chart.rows)) + 0.5, map(_text, chart.rows))
    axes.set(facecolor="#f3f5f8", ylim=(len(chart.rows), 0))
    axes.set_xlabel(_text(chart.x_label), fontsize=9.5)
    _colour_bar(mesh, chart.value_label, axes)


def _colour_bar(scale: ScalarMappable, label: str, axes: Axes) -> None:
    bar = axes.figure.colorbar(scale, ax=axes, shrink=0.85, aspect=28)
    bar.set_label(_text(label, 42, lines=2), fontsize=9.5)
    bar.ax.tick_params(which="both", labelsize=9)


def _grid_map(chart: GridMap, network: Document, axes: Axes) -> None:
    index = {bus: k for k, bus in enumerate(network["buses"])}
    edges = tuple((index[a], index[b]) for a, b in zip(network["from_bus"], network["to_bus"], strict=True))
    places = places_of(network, edges)
    x, y = places.T
    at_buses = _floats(chart.buses.get(bus) for bus in index)
    on_branches = _floats(chart.branches.get(row + 1) for row in range(len(edges)))
    scale = _colour_scale(chart, np.concatenate([at_buses, on_branches]))
    size, is_large = float(np.clip(50 / np.sqrt(len(index)), 3, 12)), is_wide(chart, network)

    segments = places[np.array(edges, int).reshape(-1, 2)]
    axes.add_collection(LineCollection(list(segments), colors=_NO_VALUE, linewidths=min(size / 5, 1.2)))
    branches, shades = _worst_last(chart, on_branches, scale)
    width = max(size / 3, 1 if len(branches) > _MOST_NUMBERED_BUSES else 2.6)
    axes.add_collection(
        LineCollection(list(segments[branches]), colors=shades, linewidths=width, capstyle="round")
    )
    if not is_large:  # on a large grid, dots would hide the lines
        axes.scatter(x, y, s=size**2, color="white", edgecolors="#8a919c", linewidths=size / 16, zorder=3)
    buses, shades = _worst_last(chart, at_buses, scale)
    dot = max(size + 1.5, 7 * (len(buses) <= _MOST_NUMBERED_BUSES))
    axes.scatter(x[buses], y[buses], s=dot**2, color=shades, linewidths=0, zorder=4)
    look: dict[str, Any] = {"color": _INK, "zorder": 5, "bbox": _HALO}
    if is_large:
        ids, ends = network["buses"], np.array(edges, int).reshape(-1, 2)
        worst = [
            (places[k], f"bus {ids[k]} {chart.names.get(str(ids[k]), '')}") for k in buses[::-1][:_NAMED]
        ]
        worst += [
            (segments[k].mean(0), "branch {} ({}-{})".format(k + 1, *np.take(ids, ends[k])))
            for k in branches[::-1][:_NAMED]
        ]
        _name_at_the_side(worst, axes, look)
    else:
        look |= {"fontsize": float(np.clip(0.8 * size, 5, 8.5)), "textcoords": "offset points"}
        for bus, place in zip(index, places, strict=True):
            axes.annotate(str(bus), place, (0.4 * size, 0.4 * size), **look)
    axes.set_axis_off()
    axes.margins(0.05)
    if "x" in network:
        axes.set_aspect("equal", "datalim")
    _colour_bar(scale, chart.value_label, axes)


def _name_at_the_side(named: list[tuple[Any, str]], axes: Axes, look: dict[str, Any]) -> None:
    """The worst elements are often neighbours, whose names would overlap on the map."""
    line = {"arrowstyle": "-", "color": "#5c6470", "linewidth": 0.5, "relpos": (1, 0.5)}
    for number, (place, name) in enumerate(sorted(named, key=lambda x: -x[0][1])):
        side = 0, 1 - (number + 1) / (len(named) + 1)
        axes.annotate(
            _text(name, 32),
            place,
            side,
            textcoords="axes fraction",
            ha="right",
            fontsize=8.5,
            arrowprops=line,
            **look,
        )


def is_wide(chart: Chart, network: Document | None) -> bool:
    """Whether it is the map of a large grid, which takes the page's width."""
    return isinstance(chart, GridMap) and len((network or {}).get("buses", ())) > _MOST_NUMBERED_BUSES


def _colour_scale(chart: GridMap, values: np.ndarray) -> ScalarMappable:
    values, shades = values[np.isfinite(values)], _RISK.reversed() if chart.low_is_bad else _RISK
    if chart.log and (values > 0).any():
        low = np.clip(values[values > 0].min(), values.max() / _MOST_ON_A_MAP, values.max() / 10)
        return ScalarMappable(colors.LogNorm(low, values.max(), clip=True), shades)
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    low = low if chart.low_is_bad else min(low, 0)
    return ScalarMappable(colors.Normalize(low, high if high > low else low + 1), shades)


def _worst_last(chart: GridMap, values: np.ndarray, scale: ScalarMappable) -> tuple[np.ndarray, np.ndarray]:
    """Return the elements that have a value, and their colours. The worst of parallel circuits then shows."""
    known = np.flatnonzero(np.isfinite(values) & ((values > 0) | (not chart.log)))
    order = known[np.argsort(-values[known] if chart.low_is_bad else values[known])]
    return order, scale.to_rgba(values[order]) if len(order) else np.zeros((0, 4))
