"""What a sweep shows, whatever its kind."""

import math

from pflow_jax.estimate import Estimate
from pflow_jax.report.answers import amount, chance, shares
from pflow_jax.report.content import Cell, Chart, Curve, Document, Lines, Summary, Table
from pflow_jax.report.loss_of_load import INDEX_NAMES

_TERMINAL_INDICES = 4
_MOST_CHARTS = 24
_LEADING = ("probability", "lolp", "epns_mw", "capacity_credit.elcc_mw", "instability", "mean", "limit")
# Positive values that span more than this ratio are drawn on a logarithmic scale.
_WIDE = 30

_WORDS = INDEX_NAMES | {"capacity_credit.elcc_mw": ("ELCC", "MW"), "capacity_credit.efc_mw": ("EFC", "MW")}
_PAIRED = "The points share their random numbers, and the errors of the changes allow for that."
_SEPARATE = "The error of a change is the sum of its two points' errors: an upper bound."


def difference(document: Document, index: str, point: int, other: int) -> Estimate:
    sweep = document["sweep"]
    value, base = (sweep["points"][k]["indices"][index].value for k in (point, other))
    stderr = sweep["difference_stderr"][index][point][other]
    return Estimate(value - base, math.nan if stderr is None else stderr)


def summary(document: Document) -> Summary:
    points = document["sweep"]["points"]

    def where(point: Document) -> str:
        return ", ".join(f"{key} = {value:g}" for key, value in point["values"].items())

    def told(name: str, point: Document) -> str:
        estimate, (owner, _, key) = point["indices"][name], name.rpartition(": ")
        if key not in ("probability", "lolp", "instability"):
            return f"With {where(point)}, {_worded(name)} is {amount(estimate)}."
        event = (
            f'"{owner}"' if owner else {"lolp": "a loss of load", "instability": "voltage instability"}[key]
        )
        return f"With {where(point)}, the chance of {event} is {chance(estimate, document)}."

    ends = points[:1] + points[1:][-1:]
    answers = [
        told(name, point) for name in _leading(document, _shown_indices(document))[:3] for point in ends
    ]
    causes = [
        f"{event}, at {where(point)}: {shares((x for x in point['elements'] if x['event'] == event), 'at')}."
        for point in points
        for event in dict.fromkeys(x["event"] for x in point.get("elements", ()))
    ]
    return Summary(answers, causes)


def _worded(name: str) -> str:
    owner, colon, key = name.rpartition(": ")
    words, unit = _WORDS.get(key, (key.replace("_", " "), ""))
    return f"{owner}{colon}{words}" + f" ({unit})" * bool(unit)


def tables(document: Document) -> list[Table]:
    sweep, names = document["sweep"], _shown_indices(document)
    points, keys, length = sweep["points"], list(sweep["points"][0]["values"]), _line_length(document)
    places = [[number, *point["values"].values()] for number, point in enumerate(points, 1)]

    def change(name: str, k: int) -> Cell:
        return _cell(difference(document, name, k, k - 1)) if k % length else None

    def table(name: str, title: str, columns: list[str], rows: list[list[Cell]], **options: object) -> Table:
        placed = [[*place, *row] for place, row in zip(places, rows, strict=True)]
        return Table(name, title, ["Point", *keys, *columns], placed)._replace(**options)  # type: ignore[arg-type]

    leading = _leading(document, names)
    columns, rows = leading, [[_cell(point["indices"][name]) for name in leading] for point in points]
    if len(leading) <= _TERMINAL_INDICES // 2:
        columns = [
            column
            for name in leading
            for column in (name, "Change" if len(leading) == 1 else f"Change in {name}")
        ]
        rows = [
            [x for name, cell in zip(leading, row, strict=True) for x in (cell, change(name, k))]
            for k, row in enumerate(rows)
        ]
    values = [
        [*(_cell(point["indices"][name]) for name in names), point["reached_target"]] for point in points
    ]
    changes = [[change(name, k) for name in names] for k in range(len(points))]
    where = ["Point", *keys, "Event", "Element", "Share as the worst"]
    elements = [
        [*place, row["event"], row["name"], row["share"]]
        for place, point in zip(places, points, strict=True)
        for row in point.get("elements", ())
    ]
    how = [_PAIRED if sweep["paired"] else _SEPARATE] * any(_is_sampled(document, name) for name in names)
    notes = how * (len(columns) > len(leading)) + _cautions(document)
    return [
        table("sweep", "Sweep", columns, rows, notes=notes),
        *[Table("elements", "Where each event happens", where, elements)] * bool(elements),
        table("indices", "Every index", [*names, "On target"], values, terminal_rows=0),
        table("changes", "Changes from the point before", names, changes, notes=how, terminal_rows=0),
    ]


def charts(document: Document) -> list[Chart]:
    names = _shown_indices(document)
    ordered = dict.fromkeys([*_leading(document, names), *names])
    varying = [
        name for name in ordered if len({x.value for x in _of(document, name) if x.value == x.value}) > 1
    ]
    return [_chart(document, name) for name in varying[:_MOST_CHARTS]]


def _of(document: Document, name: str) -> list[Estimate]:
    return [point["indices"][name] for point in document["sweep"]["points"]]


def _is_unsolved(name: str) -> bool:
    return name.rpartition(": ")[2] == "unsolved"


def _shown_indices(document: Document) -> list[str]:
    names = document["sweep"]["difference_stderr"]
    return [name for name in names if not _is_unsolved(name) or any(x.value > 0 for x in _of(document, name))]


def _leading(document: Document, names: list[str]) -> list[str]:
    """The kind's main indices, with those that change along the sweep first."""
    main = [name for name in names if name.rpartition(": ")[2] in _LEADING] or names
    return sorted(main, key=lambda name: len({x.value for x in _of(document, name)}) == 1)[:_TERMINAL_INDICES]


def _is_sampled(document: Document, name: str) -> bool:
    return any(x.stderr > 0 for x in _of(document, name))


def _cautions(document: Document) -> list[str]:
    points = document["sweep"]["points"]
    shares = [
        x.value
        for point in points
        for name, x in point["indices"].items()
        if _is_unsolved(name) and x.value > 0
    ]
    short = [str(number) for number, point in enumerate(points, 1) if not point["reached_target"]]
    notes = [f"Up to {max(shares):.2g} of the scenarios have no solution."] if shares else []
    return notes + (
        [f"Short of the target: point{'s' * (len(short) > 1)} {', '.join(short)}."] if short else []
    )


def _cell(estimate: Estimate) -> Cell:
    return estimate if math.isfinite(estimate.stderr) else estimate.value


def _line_length(document: Document) -> int:
    first = next(iter(document["sweep"]["points"][0]["values"]))
    return len(document["study"]["sweep"][first])


def _chart(document: Document, name: str) -> Lines:
    points, length = document["sweep"]["points"], _line_length(document)
    first, *others = points[0]["values"]
    together = document["study"]["sweep"]["together"]
    curves = []
    for start in range(0, len(points), length):
        line = sorted(points[start : start + length], key=lambda point: point["values"][first])
        label = "" if together else ", ".join(f"{key} = {line[0]['values'][key]:g}" for key in others)
        values, stderr = zip(*(point["indices"][name] for point in line), strict=True)
        curves.append(Curve(label, [point["values"][first] for point in line], values, stderr))
    x, y = sorted(curves[0].x), [estimate.value for estimate in _of(document, name)]
    return Lines(
        name,
        f"{first}, with {', '.join(others)}" if together and others else first,
        _worded(name.rpartition(": ")[2]),
        curves,
        log_x=x[0] > 0 and _WIDE * x[0] < x[-1] and x[len(x) // 2] < x[-1] / 3,
        log_y=not any(value < 0 for value in y) and _is_wide([value for value in y if value > 0]),
        markers=True,
    )


def _is_wide(positive: list[float]) -> bool:
    return bool(positive) and max(positive) > _WIDE * min(positive)
