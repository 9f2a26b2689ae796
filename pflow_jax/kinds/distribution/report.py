"""What a distribution study shows."""

import math
from collections.abc import Iterator

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.report.answers import NO_ESTIMATE, amount, axis_label, chance, limit_words, with_unit
from pflow_jax.report.content import Bars, Cell, Chart, Document, GridMap, Histogram, Summary, Table
from pflow_jax.report.text import rounded

_TERMINAL_ROWS = 12
_HISTOGRAMS = 8
_APPROXIMATE = "By {}, an approximation whose error is unknown, and largest in the tails."


def summary(document: Document) -> Summary:
    outputs, listed = document["outputs"], bool(document["study"]["output"])
    at_risk = [output for output in _by_risk(outputs) if output["probability"].value > 0]
    answers = [
        f"{output['name']}: the chance of {limit_words(output)} is {chance(output['probability'], document)}."
        for output in [*document["events"], *at_risk[:2]]
    ]
    if not listed and not at_risk:
        answers.append("No voltage or flow was found beyond its limits.")
    varying = [output for output in outputs if output["std"].value > 0]
    widest = {x["quantity"]: x for x in sorted(varying, key=lambda x: x["std"].value)}
    spreads = list(map(_spread, outputs if listed else widest.values()))
    if listed:
        return Summary([*answers, *spreads[: max(4 - len(answers), 1)]])
    return Summary(answers, [f"Widest spread of its kind: {text}" for text in spreads])


def _spread(output: Document) -> str:
    mean, unit, quantiles = output["mean"], output["unit"], output["quantiles"]
    if not math.isfinite(mean.value):
        return f"{output['name']}: {NO_ESTIMATE}"
    spread = ""
    if "0.01" in quantiles and "0.99" in quantiles:
        low, high = (rounded(quantiles[level].value, 3) for level in ("0.01", "0.99"))
        spread = f" is from {low} to {with_unit(high, unit)} for 98% of the time, and"
    return f"{output['name']}{spread} averages {amount(mean, unit)}."


def tables(document: Document) -> list[Table]:
    outputs, listed = document["outputs"], bool(document["study"]["output"])
    levels = list(outputs[0]["quantiles"])
    shown = [level for level in levels if level in ("0.01", "0.99")] or list(
        dict.fromkeys([levels[0], levels[-1]])
    )
    if not listed:  # a set point says nothing about uncertainty, so it should not lead the table
        outputs = sorted(outputs, key=lambda output: output["histogram"] is None)
    notes = [] if document["method"] == "monte-carlo" else [_APPROXIMATE.format(document["method"])]
    found = [
        Table(
            "outputs",
            "Distributions",
            ["Output", "Unit", "Mean", "Std", *map(_percent, shown)],
            [
                _row(output, output["mean"], output["std"], *map(output["quantiles"].get, shown))
                for output in outputs
            ],
            notes,
            2 * _TERMINAL_ROWS if listed else _TERMINAL_ROWS,
        ),
        _limits(document, "events", "Events", document["events"]),
        _limits(
            document, "limits", "Limits, the likeliest to be broken first", _by_risk(document["outputs"])
        ),
        Table(
            "quantiles",
            "Quantiles",
            ["Output", "Unit", *map(_percent, levels)],
            [_row(output, *output["quantiles"].values()) for output in outputs],
            terminal_rows=0,
        ),
    ]
    return [table for table in found if table.rows]


def charts(document: Document) -> list[Chart]:
    outputs = document["outputs"]
    at_risk = [output for output in _by_risk(outputs) if output["probability"].value > 0]
    widest = sorted(outputs, key=lambda output: -np.nan_to_num(output["std"].value))
    leading = outputs if document["study"]["output"] else [*at_risk, *widest]
    varying = {output["name"]: output for output in [*document["events"], *leading] if output["histogram"]}
    found: list[Chart] = [*_maps(outputs, at_risk)]
    if len(at_risk) > 1:
        names, values = zip(
            *((output["name"], output["probability"]) for output in at_risk[:12]), strict=True
        )
        found.append(Bars("The likeliest limits to be broken", "Probability", names, values))
    return found + [_histogram(output) for output in list(varying.values())[:_HISTOGRAMS]]


def _percent(level: str) -> str:
    return f"{100 * float(level):.10g}%"


def _cell(estimate: Estimate) -> Cell:
    return estimate if math.isfinite(estimate.stderr) else estimate.value


def _row(output: Document, *estimates: Estimate) -> list[Cell]:
    return [output["name"], output["unit"], *map(_cell, estimates)]


def _by_risk(outputs: list[Document]) -> list[Document]:
    limited = [output for output in outputs if "probability" in output]
    return sorted(limited, key=lambda output: -np.nan_to_num(output["probability"].value))


def _limits(document: Document, name: str, title: str, outputs: list[Document]) -> Table:
    bound = document["unseen_bound"]
    unseen = [bound is not None and output["probability"].value == 0 for output in outputs]
    rows = [
        [
            output["name"],
            output.get("below"),
            output.get("above"),
            None if never else _cell(output["probability"]),
        ]
        for output, never in zip(outputs, unseen, strict=True)
    ]
    notes = []
    if any(unseen):
        notes.append(
            f"No sample broke {sum(unseen):,} of these {len(unseen):,}: "
            f"each has a probability below {bound:.2g}, at 95% confidence."
        )
    shown = None if name == "events" else min(max(unseen.count(False), 1), _TERMINAL_ROWS)
    return Table(name, title, ["Output", "Below", "Above", "Probability"], rows, notes, shown)


def _maps(outputs: list[Document], at_risk: list[Document]) -> Iterator[GridMap]:
    buses, branches = (
        {output[key]: output["probability"].value for output in reversed(at_risk) if key in output}
        for key in ("bus", "branch")
    )
    if buses or branches:
        yield GridMap("Where limits are broken", "Probability", buses, branches, log=True)
    for quantity, key, noun in (("vm_pu", "bus", "voltages"), ("flow_mva", "branch", "flows")):
        chosen = [output for output in outputs if output["quantity"] == quantity]
        if len(chosen) > 4:
            stds = {output[key]: output["std"].value for output in chosen}
            places = (stds, {}) if key == "bus" else ({}, stds)
            yield GridMap(f"Spread of the {noun}", f"Standard deviation, {chosen[0]['unit']}", *places)


def _histogram(output: Document) -> Histogram:
    low, high, probabilities = (output["histogram"][key] for key in ("low", "high", "probabilities"))
    reach = (high - low) / 2  # a limit further off would squeeze the distribution
    limits = [
        output[side] for side in ("below", "above") if low - reach < output.get(side, math.nan) < high + reach
    ]
    edges = np.linspace(low, high, len(probabilities) + 1).tolist()
    label = axis_label(output["quantity"], output["unit"])
    return Histogram(output["name"], label, edges, {"distribution": probabilities}, limits)
