"""The tables and charts of a risk study."""

import functools
import math
from collections.abc import Iterator
from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.report.answers import (
    amount,
    axis_label,
    chance,
    labelled,
    limit_words,
    one_in,
    quantity_words,
    shares,
)
from pflow_jax.report.content import (
    Bars,
    Cell,
    Chart,
    Curve,
    Document,
    GridMap,
    Histogram,
    Lines,
    Summary,
    Table,
    leading_first,
)
from pflow_jax.report.contingencies import contingency_charts, contingency_tables, leading_outages
from pflow_jax.report.text import show_estimate

Event = dict[str, Any]

_DRIVERS_SHOWN = 3
_BARS = 12
_CLEAR = 4  # standard errors
_EXCESS = "The excess is how far past the limit: its mean over all moments, and over those in the event."
_WORST = (
    "Of the failures: the share in which it is the worst element, and that in which it is past its limit."
)
_MINOR = 0.02  # of the largest change


def summary(document: Document) -> Summary:
    events = document["events"]
    answers = list(map(functools.partial(_answer, document), events, document["study"]["event"]))
    for row in document.get("limits", ()):
        passes = f"{quantity_words(row['quantity'])} is {row['side']} {amount(row['limit'], row['unit'])}"
        answers.append(f"{row['name']}: with a chance of {one_in(row['asked'])}, the {passes}.")
    for row in document.get("design", {}).get("events", ()):
        after = chance(row["probability"], document)
        answers.append(f"{row['name']}: with the new set points below, the chance is {after}.")
    seen = sorted((x for x in events if x["probability"].value > 0), key=lambda x: -x["probability"].value)
    if len(events) == 1:
        return Summary(answers, [text for event in seen for text in _causes(event, 3)])
    owns = ((event["name"], _causes(event, 1 if seen[2:] else 2)) for event in seen[:3])
    causes = ["\n".join([f"{name}: ", *own]) for name, own in owns if own]
    return Summary(answers, causes)


def _answer(document: Document, event: Event, asked: Document) -> str:
    where = ""
    for key, preposition, one in (("buses", "at", "bus"), ("branches", "on", "branch")):
        if listed := asked.get(key) if event["quantity"] != "interface_mw" else None:
            which = (
                f"any {one}"
                if listed == "all"
                else f"any of {len(listed)} {key}"
                if listed[1:]
                else f"{one} {listed[0]}"
            )
            where = f" {preposition} {which}"
    probability = chance(event["probability"], document, event.get("bounds", {}).get("probability"))
    opening = f"{event['name']}: the" if asked.get("name") else "The"
    return f"{opening} chance of {limit_words(event)}{where} is {probability}."


def _causes(event: Event, most: int) -> list[str]:
    drivers = [row["name"] for row in event["drivers"] if row["clear"]][:most]
    # A load that is far from its usual range says more than a large unit that moves more MW.
    first = [row for row in event.get("conditional_means", ()) if row["name"] in drivers[:1] and _change(row)]
    others = [row for row in _leading_means(event, most) if not row["is_output"] and row not in first]
    means = (first + others)[: 1 if most < 3 else most]
    parts = {
        "Where": shares(event["elements"], "at", most=most) if event["limits_watched"] > 1 else "",
        "Outages": leading_outages(event, most),
        "Typically": "; ".join(map(_in_words, means)),
        "Driven by": "" if means else ", ".join(drivers),
    }
    return labelled(parts)


def _in_words(row: dict[str, Any]) -> str:
    before, after = _rounded_means(row)
    return f"{row['name']} is {after}, against {before} on average"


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
    return Table("events", "Risk", columns, rows, [*notes, _EXCESS])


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
    return Table("diagnostics", "Samples", columns, rows, is_diagnostic=True)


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
    title = "How far each input shifts in the event"
    return Table("drivers", title, columns, rows, terminal_rows=shown, is_diagnostic=has_means)


def _means(events: list[Event]) -> list[Table]:
    """Return sentences on the outputs and on what differs most, and then a table of all."""
    rows, groups = [], []
    for event in events:
        means = event.get("conditional_means", [])
        rows += [
            [event["name"], *(row[key] for key in ("name", "usually", "in_the_event", "unit"))]
            for row in means
        ]
        leading = _leading_means(event, _DRIVERS_SHOWN if len(events) > 2 else 5)
        groups += [[event["name"], _sentence(row)] for row in leading]
    columns = ["Event", "Quantity", "Usually", "In the event", "Unit"]
    return [
        Table("typical_failure", "What the failure looks like", ["Event", "On average"], groups),
        Table("conditional_means", "Means, usually and in the event", columns, rows, terminal_rows=0),
    ]


def _leading_means(event: Event, most: int) -> list[dict[str, Any]]:
    """Return the inputs that move most, and then the outputs."""
    means = event.get("conditional_means", [])
    amounts = sorted((row for row in means if not row["is_output"]), key=lambda row: -_change(row))
    leading = [row for row in amounts if _change(row) > _MINOR * _change(amounts[0])]
    return leading[:most] + [row for row in means if row["is_output"]][:_BARS]


def _change(row: dict[str, Any]) -> float:
    """Return how far a mean moves in the event, or 0 if that may be noise."""
    (before, error), (after, other) = row["usually"], row["in_the_event"]
    return abs(after - before) if abs(after - before) > _CLEAR * math.hypot(error, other) + 1e-9 else 0


def _sentence(row: dict[str, Any]) -> str:
    if not math.isfinite(row["in_the_event"].value - row["usually"].value):
        return f"{row['name']}: not known, for lack of samples with a solution"
    return "{}: usually {}, {} in the event".format(row["name"], *_rounded_means(row))


def _rounded_means(row: dict[str, Any]) -> list[str]:
    """Round both to two digits of their difference."""
    before, after = row["usually"].value, row["in_the_event"].value
    digits = max(1 - math.floor(math.log10(max(abs(after - before), 1e-3 * abs(before), 1e-4))), 0)
    return [f"{x:z.{digits}f} {row['unit']}".rstrip() for x in (before, after)]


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
    return Table("elements", "Where each event happens", columns, rows, [_WORST], shown)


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
    is_value = len(limits := [event[side] for side in ("above", "below") if side in event]) == 1
    measured = axis_label(event["quantity"], event["unit"])
    measured = measured if is_value else f"Beyond the nearer limit ({event['unit']})"
    if exceedance := event.get("exceedance"):
        side = "below" if is_value and "below" in event else "above"
        curve = Curve("", exceedance["levels"], exceedance["probability"], exceedance["error"])
        y_label = f"Chance that {'any' if event['limits_watched'] > 1 else 'it'} is {side} this"
        title = f"{name}: the chance of passing each level"
        yield Lines(title, measured, y_label, [curve], log_y=True, x_limits=limits if is_value else [0])
    if len(trace["samples"]) > 1 and event["diagnostics"]["hits"]:
        label = show_estimate(event["probability"])
        curve = Curve(label, trace["samples"], trace["probability"], trace["error"])
        yield Lines(f"{name}: convergence", "Samples", "Probability", [curve], log_x=True, is_diagnostic=True)
    if histogram:
        shown = {"as it happens": histogram["true"]}
        if histogram["sampled"] != histogram["true"]:
            shown["as it was sampled"] = histogram["sampled"]
        edges, limit = histogram["edges"], [histogram["limit"]]
        yield Histogram(
            f"{name}: distribution", measured, edges, shown, limit, log_y=True, is_diagnostic=True
        )
    yield from contingency_charts(event, f"{name}: which outages make it up", "the event")
    if drivers := [row for row in event["drivers"] if row["clear"]][:_BARS]:
        yield _bars(
            f"{name}: what drives it",
            "Above 0: higher, or out more often (standard deviations)",
            drivers,
            "shift",
        )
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
