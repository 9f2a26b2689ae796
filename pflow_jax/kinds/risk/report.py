"""The tables and charts of a risk study."""

import math
from collections.abc import Iterator
from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.report.content import (
    Bars,
    Cell,
    Chart,
    Curve,
    Document,
    GridMap,
    Histogram,
    Lines,
    Table,
    leading_first,
)
from pflow_jax.report.contingencies import contingency_charts, contingency_tables
from pflow_jax.report.text import show_estimate

Event = dict[str, Any]

_DRIVERS_SHOWN = 3
_BARS = 12
_CLEAR = 4  # standard errors
_MINOR = 0.02  # of the largest change


def tables(document: Document) -> list[Table]:
    events = document["events"]
    found = [_risk(events), *contingency_tables({event["name"]: event for event in events}, "the event")]
    found += [
        _ranked_elements(events),
        *_means(events),
        _drivers(events),
        _elements(events),
        _diagnostics(events),
    ]
    found += [_sensitivities(events), _rankings(events), _limits(document.get("limits", []))]
    if "design" in document:
        found += _design(document["design"])
    return [table for table in found if table.rows]


def charts(document: Document) -> list[Chart]:
    found = [chart for event in document["events"] for chart in _event_charts(event)]
    if history := [value for value in document.get("design", {}).get("history", []) if value]:
        curve = Curve("rough estimate", range(len(history)), history)
        found.append(
            Lines("Design: the risk at each step", "Step", "Summed probability", [curve], log_y=True)
        )
    return found


def _risk(events: list[Event]) -> Table:
    rows = [
        [
            event["name"],
            " or ".join(
                f"{sign} {event[side]:g}" for side, sign in (("below", "<"), ("above", ">")) if side in event
            ),
            _probability(event),
            event["expected_excess"] if event["diagnostics"]["hits"] else None,
            event["conditional_excess"],
            event["unit"],
        ]
        for event in events
    ]
    notes = [f"{event['name']}: {event['statement']}" for event in events if event["statement"]]
    columns = ["Event", "Limit", "Probability", "Expected excess", "Excess in the event", "Unit"]
    return Table("events", "Risk", columns, rows, notes)


def _probability(event: Event) -> Cell:
    return f"< {event['upper_bound']:.2g}" if event["upper_bound"] else event["probability"]


def _diagnostics(events: list[Event]) -> Table:
    rows = [
        [
            event["name"],
            event["samples"],
            round(event["diagnostics"]["effective_samples"]),
            float(f"{100 * event['diagnostics']['largest_share']:.2g}"),
            event["unsolved_samples"],
            event["unsolved"] if event["unsolved_samples"] else None,
            event["reached_target"],
        ]
        for event in events
    ]
    columns = [
        "Event",
        "Samples",
        "Effective",
        "Largest weight, %",
        "Unsolved",
        "Their probability",
        "On target",
    ]
    return Table("diagnostics", "Samples", columns, rows)


def _drivers(events: list[Event]) -> Table:
    groups = [
        [
            [
                event["name"],
                row["name"],
                row["measure"],
                row["usual"],
                row["in_event"],
                round(row["shift"], 2),
            ]
            for row in event["drivers"]
            if row["clear"]
        ]
        for event in events
    ]
    rows, shown = leading_first(groups, [_DRIVERS_SHOWN if len(events) > 2 else 5] * len(events))
    columns = ["Event", "Input", "Measure", "Usually", "In the event", "Shift, σ"]
    has_means = any(event.get("conditional_means") for event in events)
    return Table("drivers", "What drives each event", columns, rows, terminal_rows=0 if has_means else shown)


def _means(events: list[Event]) -> list[Table]:
    """Return sentences on the outputs and on what differs most, and then a table of all."""
    rows, groups = [], []
    for event in events:
        means = event.get("conditional_means", [])
        rows += [
            [event["name"], *(row[key] for key in ("name", "usually", "in_the_event", "unit"))]
            for row in means
        ]
        amounts = sorted((row for row in means if not row["is_output"]), key=lambda row: -_change(row))
        leading = [row for row in amounts if _change(row) > _MINOR * _change(amounts[0])]
        leading = (
            leading[: _DRIVERS_SHOWN if len(events) > 2 else 5] + [x for x in means if x["is_output"]][:_BARS]
        )
        groups += [[event["name"], _sentence(row)] for row in leading]
    columns = ["Event", "Quantity", "Usually", "In the event", "Unit"]
    return [
        Table("typical_failure", "What the failure looks like", ["Event", "On average"], groups),
        Table("conditional_means", "Means, usually and in the event", columns, rows, terminal_rows=0),
    ]


def _change(row: dict[str, Any]) -> float:
    """Return how far a mean moves in the event, or 0 if that may be noise."""
    (before, error), (after, other) = row["usually"], row["in_the_event"]
    return abs(after - before) if abs(after - before) > _CLEAR * math.hypot(error, other) + 1e-9 else 0


def _sentence(row: dict[str, Any]) -> str:
    """Round both to two digits of their difference."""
    before, after, unit = row["usually"].value, row["in_the_event"].value, f" {row['unit']}".rstrip()
    if not math.isfinite(after - before):
        return f"{row['name']}: not known, for lack of samples with a solution"
    digits = max(1 - math.floor(math.log10(max(abs(after - before), 1e-3 * abs(before), 1e-4))), 0)
    return f"{row['name']}: usually {before:z.{digits}f}{unit}, {after:z.{digits}f}{unit} in the event"


def _ranked_elements(events: list[Event]) -> Table:
    groups = [
        [[event["name"], row["name"], row["side"], row["probability"]] for row in _each(event)]
        for event in events
    ]
    rows, shown = leading_first(groups, [10] * len(groups))
    notes = [
        f"{event['name']}: no other element was found above {event['floor']:g}, and those below it are rough."
        + f" Samples with no solution ({event['unsolved'].value:.2g}) count for no element."
        * bool(event["unsolved_samples"])
        for event in events
        if "floor" in event
    ]
    columns = ["Event", "Element", "Side", "Probability"]
    return Table("element_risks", "The risk at each element", columns, rows, notes, shown)


def _each(event: Event) -> list[dict[str, Any]]:
    return [row for row in event["elements"] if "probability" in row]


def _elements(events: list[Event]) -> Table:
    groups = [
        [
            [event["name"], row["name"], row["side"], row["share"], row["involved"]]
            for row in event["elements"]
        ]
        for event in events
        if event["limits_watched"] > 1 and not _each(event)
    ]
    rows, shown = leading_first(groups, [5] * len(groups))
    columns = ["Event", "Element", "Side", "Share as the worst", "Share beyond its limit"]
    return Table("elements", "Where each event happens", columns, rows, terminal_rows=shown)


def _sensitivities(events: list[Event]) -> Table:
    groups, shown = [], []
    for event in events:
        rows = sorted(event.get("sensitivities", []), key=lambda row: -_size(row))
        # Their units differ, so the terminal shows the two largest of each parameter.
        parameters = [row["parameter"] for row in rows]
        leading = [n for n, name in enumerate(parameters) if parameters[:n].count(name) < 2]
        order = sorted(leading, key=parameters.__getitem__) + sorted(set(range(len(rows))) - set(leading))
        cells = ("name", "at", "unit", "probability", "expected_excess")
        groups.append([[event["name"], *(rows[n][key] for key in cells)] for n in order])
        shown.append(len(leading))
    cells_by_row, terminal_rows = leading_first(groups, shown)
    columns = ["Event", "Parameter", "At", "Unit", "Probability per unit", "Expected excess per unit"]
    return Table("sensitivities", "Sensitivities", columns, cells_by_row, terminal_rows=terminal_rows)


def _size(row: dict[str, Any]) -> float:
    return next(
        (abs(x.value) for x in (row["probability"], row["expected_excess"]) if math.isfinite(x.value)), 0
    )


def _rankings(events: list[Event]) -> Table:
    groups, shown = [], []
    for event in events:
        rows = event.get("rankings", [])
        leading = [row for row in rows if row["disagree"] or row["shift_rank"] <= _DRIVERS_SHOWN]
        cells = ("name", "shift_rank", "gradient_rank", "disagree")
        ordered = leading + [row for row in rows if row not in leading]
        groups.append([[event["name"], *(row[key] for key in cells)] for row in ordered])
        shown.append(len(leading))
    cells_by_row, terminal_rows = leading_first(groups, shown)
    columns = ["Event", "Input", "Rank by shift", "Rank by gradient", "Disagree"]
    note = "A shift says what is unusual when the event happens; a gradient, what a change would buy."
    return Table(
        "rankings", "Loads and outages, ranked two ways", columns, cells_by_row, [note], terminal_rows
    )


def _limits(limits: list[dict[str, Any]]) -> Table:
    cells = ("name", "asked", "side", "limit", "unit", "evaluations")
    rows = [
        [*(row[key] for key in cells), row["unsolved"] if row["unsolved"].value else None] for row in limits
    ]
    columns = ["Quantity", "With probability", "It is", "Limit", "Unit", "Evaluations", "Unsolved"]
    return Table("limits", "Limits for a given probability", columns, rows)


def _design(design: dict[str, Any]) -> list[Table]:
    risks = [
        [row["name"], row["before"], _probability(row), row["unsolved"] if row["unsolved"].value else None]
        for row in design["events"]
    ]
    controls = sorted(
        design["controls"],
        key=lambda row: -abs(row["after"] - row["before"]) / (row["max"] - row["min"] or 1),
    )
    moves = [[row[key] for key in ("quantity", "bus", "before", "after", "min", "max")] for row in controls]
    return [
        Table(
            "design", "Design, confirmed on fresh samples", ["Event", "Before", "After", "Unsolved"], risks
        ),
        Table(
            "controls",
            "Set points",
            ["Quantity", "Bus", "Before", "After", "Min", "Max"],
            moves,
            terminal_rows=12,
        ),
    ]


def _event_charts(event: Event) -> Iterator[Chart]:
    name, trace, histogram = event["name"], event["convergence"], event["histogram"]
    if len(trace["samples"]) > 1 and event["diagnostics"]["hits"]:
        label = show_estimate(event["probability"])
        curve = Curve(label, trace["samples"], trace["probability"], trace["error"])
        yield Lines(f"{name}: convergence", "Samples", "Probability", [curve], log_x=True)
    if histogram:
        shown = {"nominal": histogram["true"]}
        if histogram["sampled"] != histogram["true"]:
            shown["tilted"] = histogram["sampled"]
        measured = event["quantity"] if histogram["of"] == "value" else f"Excess, {event['unit']}"
        yield Histogram(
            f"{name}: distribution", measured, histogram["edges"], shown, [histogram["limit"]], log_y=True
        )
    yield from contingency_charts(event, f"{name}: which outages make it up", "the event")
    if drivers := [row for row in event["drivers"] if row["clear"]][:_BARS]:
        yield _bars(f"{name}: what drives it", "Shift in the event, σ", drivers, "shift")
    if event["limits_watched"] > 1 and (elements := event["elements"]):
        label, key = ("Probability", "probability") if _each(event) else ("Share of the event", "share")
        yield _bars(f"{name}: where it happens", label, elements[:_BARS], key)
        buses, branches = (_involved(elements, kind, event["probability"]) for kind in ("bus", "branch"))
        if buses or branches:
            yield GridMap(f"{name}: on the grid", "Probability beyond the limit", buses, branches, log=True)
    loads = [row for row in event.get("sensitivities", []) if row["parameter"] == "load_p_mw"]
    if loads := sorted(
        (row for row in loads if math.isfinite(row["probability"].value)), key=lambda row: -_size(row)
    ):
        yield _bars(f"{name}: sensitivity to the loads", "Probability per MW", loads[:_BARS], "probability")


def _bars(title: str, label: str, rows: list[dict[str, Any]], key: str) -> Bars:
    return Bars(title, label, [row["name"] for row in rows], [row[key] for row in rows])


def _involved(elements: list[dict[str, Any]], kind: str, probability: Estimate) -> dict[int, float]:
    totals: dict[int, float] = {}
    for row in elements:
        if kind in row:
            own = (
                row["probability"].value
                if "probability" in row
                else row["involved"].value * probability.value
            )
            totals[row[kind]] = totals.get(row[kind], 0) + own
    return totals
