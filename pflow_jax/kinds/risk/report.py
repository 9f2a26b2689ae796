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


def tables(document: Document) -> list[Table]:
    events = document["events"]
    found = [_risk(events), *contingency_tables({event["name"]: event for event in events}, "the event")]
    found += [_drivers(events), _elements(events), _diagnostics(events)]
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
    return Table("drivers", "What drives each event", columns, rows, terminal_rows=shown)


def _elements(events: list[Event]) -> Table:
    groups = [
        [
            [event["name"], row["name"], row["side"], row["share"], row["involved"]]
            for row in event["elements"]
        ]
        for event in events
        if event["limits_watched"] > 1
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
        yield _bars(f"{name}: where it happens", "Share of the event", elements[:_BARS], "share")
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
            totals[row[kind]] = totals.get(row[kind], 0) + row["involved"].value * probability.value
    return totals
