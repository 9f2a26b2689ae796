"""`[sensitivities]`: the derivatives of an event's risk, and their ranking beside that of the shifts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.sensitivity import Sensitivities
from pflow_jax.kinds.risk.problem import MonitoredEvent, Parameters
from pflow_jax.scenarios import Scenarios

_LEADING = 5
_LIMIT_NAMES = {"above": "upper limit", "below": "lower limit"}
_FAMILIES = {"load_p_mw": "loads", "load_q_mvar": "reactive loads", "outage_rate": "outages"}


def sensitivity_rows(
    found: Sensitivities, monitored: MonitoredEvent, first_limit: int, model: Scenarios, set_points: Any
) -> list[dict[str, Any]]:
    """Return a row for each limit, load, spread, set point and outage rate."""
    by = Parameters(*(np.stack(field, axis=-1) for field in zip(*found.parameters, strict=True)))
    rows = [
        _row(side, _LIMIT_NAMES[side], monitored.quantity.unit, value, by.limits[first_limit + number])
        for number, (side, value) in enumerate(monitored.limits.items())
    ]
    rows += _load_rows(by, model)
    for (quantity, points), slopes in zip(set_points.items(), (by.vm_move_pu, by.p_move_mw), strict=True):
        noun, unit = ("voltage", "pu") if quantity == "gen_vm_pu" else ("output", "MW")
        for bus in np.flatnonzero(points.movable):
            name = f"{noun} at bus {(number := int(model.grid.bus_ids[bus]))}"
            rows.append(_row(quantity, name, unit, points.value[bus], slopes[bus], bus=number))
    rates = np.asarray(model.inputs.failure_rates)
    groups = zip(model.labels.count, rates, *found.failure_rates, strict=True)
    return rows + [_row("outage_rate", label.name, "", rate, slopes) for label, rate, *slopes in groups]


def rankings(sensitivities: list[dict[str, Any]], drivers: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Rank the random loads, and the outages, by their shifts and by their gradients.

    A shift says what is unusual when the event happens, and a gradient what a change would buy: a small
    load beside the element shifts little, but matters much per MW.
    """
    rows = []
    for parameter, family in _FAMILIES.items():
        slopes = {row["name"]: row["probability"] for row in sensitivities if row["parameter"] == parameter}
        shifts = {row["name"]: row for row in drivers if np.isfinite(slopes.get(row["name"], (np.nan,))[0])}
        by_shift = sorted(shifts, key=lambda name: -abs(shifts[name]["shift"]))
        by_gradient = sorted(shifts, key=lambda name: -abs(slopes[name].value))
        gradient_ranks = {name: rank for rank, name in enumerate(by_gradient, 1)}
        for rank, name in enumerate(by_shift, 1):
            other = gradient_ranks[name]
            clear = shifts[name]["clear"] if rank < other else slopes[name].cov < 0.25
            disagree = bool(clear and min(rank, other) <= _LEADING and abs(rank - other) >= 3)
            row = {"family": family, "name": name, "shift": shifts[name]["shift"], "shift_rank": rank}
            rows.append(row | {"gradient": slopes[name], "gradient_rank": other, "disagree": disagree})
    return rows


def _load_rows(by: Parameters, model: Scenarios) -> Iterator[dict[str, Any]]:
    loads = model.loads
    mean, std_pct = np.asarray(loads.mean), np.asarray(loads.std_pct)
    has_own = np.stack([mean[0] != 0, (mean[1] != 0) & ~np.asarray(loads.q_follows)])
    for row, bus in zip(*np.nonzero(has_own), strict=True):
        parameter, noun, unit = (("load_p_mw", "load", "MW"), ("load_q_mvar", "reactive load", "Mvar"))[row]
        number = int(model.grid.bus_ids[bus])
        name = f"{noun} at bus {number}"
        yield _row(parameter, name, unit, mean[row, bus], by.load_mean[row, bus], bus=number)
        if std_pct[row, bus]:
            spread, slopes = f"{parameter.rpartition('_')[0]}_std_pct", by.load_std_pct[row, bus]
            yield _row(spread, f"spread of the {name}", "%", std_pct[row, bus], slopes, bus=number)


def _row(parameter: str, name: str, unit: str, value: float, slopes: Any, **place: int) -> dict[str, Any]:
    probability, excess = (Estimate(*pair) for pair in np.reshape(slopes, (2, 2)).tolist())
    row = {"parameter": parameter, "name": name, **place, "unit": unit, "at": float(value)}
    return row | {"probability": probability, "expected_excess": excess}
