"""Which states an enumeration visits."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from pflow_jax.estimators.states import Contingency, StateSpace, select_states
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.contingencies import ListedContingency
from pflow_jax.network.equipment import Outages, UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.scenarios import InputLabel, Scenarios
from pflow_jax.scenarios.chronology import HourlyLoad
from pflow_jax.scenarios.failures import units_taken
from pflow_jax.scenarios.variations import Hours
from pflow_jax.study.elements import Place, find_branches
from pflow_jax.study.methods import ListedState, Orders
from pflow_jax.study.resolved import Study

# Without limits in the study, the likeliest contingencies are taken up to these counts.
_USUAL_CONTINGENCIES = {"none": 200_000, "dc": 40_000, "ac": 5000}
_USUAL_STATES_PER_CONTINGENCY = 100
_NEGLIGIBLE = 1e-16

OUTAGE_KEYS = {
    "branch": "branches",
    "unit": "units",
    "compensator": "compensators",
    "common_mode": "common_mode",
}
"""The key in a study or a result, for each kind of label that can fail."""


def failing_labels(model: Scenarios) -> list[InputLabel]:
    """Return what can fail, in the order of `select_states`: the groups, then the derated units."""
    return [*model.labels.count, *(model.labels.choice[k] for k in np.asarray(model.failures.derated_choice))]


def refuse_custom_inputs(study: Study) -> None:
    if study.custom_inputs:
        raise study.error(study.custom_inputs[0].name, "a continuous distribution cannot be enumerated")


def select(
    study: Study, model: Scenarios, may_fail: Any = None, most: int | None = None, intact_only: bool = False
) -> StateSpace:
    """Follow the study's list or limits. Without any, take the `most` likeliest contingencies."""
    method = study.spec.method
    kinds = [label.kind for label in model.labels.normal]
    refuse_custom_inputs(study)
    states = functools.partial(
        select_states,
        model.inputs,
        classes=method.forecast_classes or 7,
        failing_choices=np.asarray(model.failures.derated_choice).tolist(),
        may_fail=may_fail,
        first_identical=_first_identical(study, model),
        normal_laws={kinds.index("hour"): _hours(study, model)} if "hour" in kinds else {},
    )
    if intact_only:
        return states(listed=[Contingency({})])
    if study.listed:
        return states(listed=[Contingency({}), *(_of_list(study, model, entry) for entry in study.listed)])
    if listed := method.states:
        places = (study.place(f"method.states[{number}]") for number in range(1, len(listed) + 1))
        return states(listed=[_contingency(study, model, *item) for item in zip(listed, places, strict=True)])
    if method.max_order is not None or method.min_probability is not None:
        return states(**_orders(study, model), min_probability=method.min_probability or 0.0)
    most = most or _USUAL_CONTINGENCIES[study.spec.operation.network]
    most = max(min(most, most * _USUAL_STATES_PER_CONTINGENCY // len(states(listed=[Contingency({})]))), 1)
    least = 1e-2
    while (space := states(min_probability=least)).n_contingencies < most and least > _NEGLIGIBLE:
        least /= 3
    return space.likeliest(most)


def _orders(study: Study, model: Scenarios) -> dict[str, Any]:
    """Return the highest order in all, and that of each type with the items that count toward it."""
    if not isinstance(orders := study.spec.method.max_order, Orders):
        return {"max_order": orders}
    keys = np.array([OUTAGE_KEYS[label.kind] for label in failing_labels(model)])
    given = orders.model_dump(exclude_none=True, exclude={"total"})
    if orders.total is None and (missing := [key for key in keys if key not in given]):
        raise study.error("method.max_order", f"{missing[0]} can fail too; give their order, or a total")
    return {"max_order": orders.total, "partial_orders": [(keys == key, x) for key, x in given.items()]}


def identical_units(outages: Outages, grid: Grid) -> Ints:
    """Return, for each row of units, the first that differs from it only in its name and its count."""
    units, derated = outages.units or UnitTable.empty(), [unit.row for unit in outages.derated]
    columns = [values for name, values in units.columns().items() if name not in ("name", "count", "gen")]
    numeric = [x for x in grid.gen.columns().values() if x.dtype.kind != "U"]
    columns += [np.where(units.gen >= 0, x[units.gen], 0) for x in numeric]
    own_row = np.where(np.isin(np.arange(len(units)), derated), np.arange(len(units)), -1)
    keys = np.nan_to_num(np.column_stack([own_row, *columns]), nan=-1)
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first[kind]


def _first_identical(study: Study, model: Scenarios) -> Ints:
    """Find neighbouring units that are identical, though each has a generator of its own."""
    units, first = study.outages.units or UnitTable.empty(), np.arange(len(model.labels.count))
    row_groups = np.asarray(model.failures.unit_group)[: len(units)]
    kind = identical_units(study.outages, model.grid)
    single = (units.gen >= 0) & (units.count == 1) & (row_groups >= 0)
    single &= ~np.isin(units.gen, study.outages.common_generators)
    single &= np.bincount(units.gen + 1, minlength=1)[units.gen + 1] == 1
    for group in row_groups[1:][(kind[1:] == kind[:-1]) & single[1:] & single[:-1]]:
        first[group] = first[group - 1]
    return first


def _hours(study: Study, model: Scenarios) -> tuple[Floats, Floats]:
    """Return the normal's value for each distinct hour, or each of the `load_levels`, and their shares.

    Levels are equal intervals of the net load, each stood for by the hour nearest to its mean.
    """
    (hours,) = (variation for variation in model.variations if isinstance(variation, Hours))
    rows, levels = np.asarray(hours.rows.values), study.spec.method.load_levels
    if levels is None:
        _, picked, counts = np.unique(rows.round(12), axis=0, return_index=True, return_counts=True)
    else:
        net_mw = np.sort(HourlyLoad.of(study).net_mw)
        level = np.minimum((net_mw - net_mw[0]) / (np.ptp(net_mw) or 1) * levels, levels - 1).astype(int)
        _, first, counts = np.unique(level, return_index=True, return_counts=True)
        picked = first + [np.abs(part - part.mean()).argmin() for part in np.split(net_mw, first[1:])]
    return special.ndtri((picked + 0.5) / len(rows)), counts / len(rows)


def _of_list(study: Study, model: Scenarios, entry: ListedContingency) -> Contingency:
    """Its elements fail each for itself, unless a common-mode outage takes out just those."""
    outages, grid, place = study.outages, study.grid, study.place(f"method.states: {entry.name}")
    if same := [k + 1 for k, x in enumerate(outages.together) if x[1:4] == entry[1:4]]:
        return _contingency(study, model, ListedState(common_mode=[same[0]]), place)
    units, rows = outages.units or UnitTable.empty(), units_taken(study, entry, "method.states")
    condensers = np.flatnonzero(np.isin(outages.compensators.gen, entry.generators))
    for k in np.setdiff1d(entry.generators, np.r_[units.gen, outages.compensators.gen]).astype(int):
        if grid.gen.on[k] and grid.gen.bus[k] not in units.bus[units.gen < 0]:
            raise place.error(f"generator {k + 1} has no outage data, so it cannot be out")
    state = ListedState(
        units=[*(rows.repeat(units.count[rows]) + 1).tolist()],
        compensators=(condensers + 1).tolist(),
    )
    on = grid.branch.on[circuits_of(grid).row]
    return _contingency(study, model, state, place, [k for k in entry.branches if on[k]])


def _contingency(
    study: Study, model: Scenarios, state: ListedState, place: Place, branches: Sequence[int] = ()
) -> Contingency:
    circuits = circuits_of(study.grid)
    if state.branches:
        branches = circuits.of_rows(find_branches(study.grid, state.branches, place.at("branches"))[0])
    names = [] if study.outages.units is None else study.outages.units.name.tolist()
    modes = [entry.name for entry in study.outages.together]
    out = collections.Counter(
        [("unit", "units", _row(names, unit, place.at("units"))) for unit in state.units]
        + [
            ("common_mode", "common_mode", _row(modes, x, place.at("common_mode")))
            for x in state.common_mode or ()
        ]
        + [("branch", "branches", circuit) for circuit in circuits.failing(branches)]
        + [("compensator", "compensators", row - 1) for row in state.compensators]
    )
    groups = {(label.kind, label.element): k for k, label in enumerate(model.labels.count)}
    derated = {unit.row: unit for unit in study.outages.derated}
    counts: dict[int, int] = {}
    options: dict[int, int] = {}
    for (kind, key, element), number in out.items():
        if kind == "unit" and element in derated:
            owners = [(label.kind, label.element) for label in model.labels.choice]
            choices = [k for k, owner in enumerate(owners) if owner == (kind, element)]
            options |= dict.fromkeys(choices[:number], len(derated[element].capacities_mw) - 1)
            most = len(choices)
        elif (kind, element) in groups:
            counts[groups[kind, element]], most = number, int(model.inputs.group_sizes[groups[kind, element]])
        else:
            name = circuits.label(element) if kind == "branch" else f"{kind} {element + 1}"
            raise place.at(key).error(f"{name} has no outage data, so it cannot be out")
        if number > most:
            cause = f"{kind} {element + 1} is listed {number} times, but there are only {most}"
            raise place.at(key).error(cause)
    return Contingency(counts, options)


def _row(names: list[str], given: int | str, place: Place) -> int:
    if isinstance(given, int):
        return given - 1
    if names.count(given) != 1:
        raise place.error(f"{names.count(given)} rows of {place.key.rpartition('.')[2]} are named {given!r}")
    return names.index(given)
