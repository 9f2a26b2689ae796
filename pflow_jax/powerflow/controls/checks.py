"""Adds controls to a grid, and says which are frozen, which conflict and which were locked."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pflow_jax.errors import InputError, first_few
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BusType
from pflow_jax.network.validation import name_buses
from pflow_jax.powerflow.controls.control import Control, edges
from pflow_jax.powerflow.controls.devices import Devices
from pflow_jax.powerflow.layout import layout_of
from pflow_jax.powerflow.options import Newton, acting_kinds

_REMEDY = (
    ' To let it act, set solver.controls to true or ["{}"] in a study, or use --controls or '
    "Newton(controls=True)."
)
_SAME_TARGET_PU = 1e-4


def with_controls(grid: Grid, controls: Iterable[Control]) -> Grid:
    """Return the grid with these controls after its own. They act under `Newton(controls=True)`."""
    added, errors = [], []
    moved = {control.wiring(grid).equipment: control for control in grid.controls}
    for number, control in enumerate([controls] if isinstance(controls, Control) else controls, 1):
        if not isinstance(control, Control):
            errors.append(
                f"control {number}: expected a TapChanger or the like, not {type(control).__name__}"
            )
            continue
        if not (causes := list(control.errors(grid))):
            added.append(control := control.completed(grid))
            if (equipment := control.wiring(grid).equipment) and equipment in moved:
                causes = [f"{moved[equipment].name(grid)} already has a control"]
            moved[equipment] = control
        place = f"line {control.line}" if control.line else f"control {number}"
        errors += [f"{place}: {type(control).__name__}: {cause}" for cause in causes]
    if errors:
        raise InputError(grid.name, errors)
    return with_only(grid, (*grid.controls, *added))


def with_only(grid: Grid, controls: Iterable[Control]) -> Grid:
    """Return the grid with these valid controls in place of its own, and with their warnings."""
    others = tuple(itertools.filterfalse(_frozen(grid).get, grid.warnings))
    grid = dataclasses.replace(grid, controls=tuple(controls))
    return dataclasses.replace(grid, warnings=(*others, *_frozen(grid)))


def warnings_under(grid: Grid, solver: Newton, ac: bool = True) -> list[str]:
    """Return the grid's warnings, without those about controls that are on, and with their conflicts."""
    frozen, kinds = _frozen(grid), acting_kinds(solver)
    warnings = [text for text in dict.fromkeys((*grid.warnings, *frozen)) if frozen.get(text) not in kinds]
    layout = layout_of(grid, solver)
    if not ac:
        return warnings + ["Phase shifters act only in the AC model, and keep their stored angle here."] * (
            "phase" in layout.controls
        )
    return [*warnings, *_conflicts(grid, layout.devices)] if layout.devices else warnings


def locked_warnings(grid: Grid, locked: Any, where: str = "") -> list[str]:
    """`locked` is a solution's `control_locked`."""
    names = [control.name(grid) for control, hunted in zip(grid.controls, locked, strict=True) if hunted]
    cause = (
        "A band narrower than one step makes a control hunt, and so do controls that work against each other"
    )
    return [f"These controls hunted{where}, and were locked: {first_few(names)}. {cause}."] if names else []


def _frozen(grid: Grid) -> dict[str, str]:
    """Return a warning for each class of control, and the kind that turns it on."""
    buses = collections.defaultdict(list)
    for control in grid.controls:
        buses[type(control)].append(control.wiring(grid).ends[0])
    return {c.frozen.format(name_buses(at)) + _REMEDY.format(c.kind): c.kind for c, at in buses.items()}


def _conflicts(grid: Grid, devices: Devices) -> Iterator[str]:
    """Those of the stored point. An outage can change who holds a bus."""
    running = stored_values(grid).gen_on & (grid.bus.type[grid.gen_bus] != BusType.PQ)
    by_own = np.setdiff1d(grid.gen_node[running], devices.node[devices.is_plant])
    set_points = dict(zip(grid.gen_node[running].tolist(), grid.gen.vm_pu[running].tolist(), strict=True))
    holders = collections.defaultdict(list)
    for k in np.flatnonzero(
        ~devices.holds_flow & (~devices.is_plant | np.isin(devices.node, list(set_points)))
    ):
        holders[devices.held[k]].append(k)
    outranked, differing = [], []
    for held, members in holders.items():
        best = -1 if held in by_own else devices.rank[members].min()
        names = {k: devices.controls[k].name(grid) for k in members}
        bus = devices.wirings[members[0]].held
        outranked += [f"{names[k]}, for bus {bus}" for k in members if devices.rank[k] > best]
        acting = [k for k in members if devices.rank[k] == best]
        bands = [
            np.add(edges(devices.wirings[k].band), devices.is_plant[k] and set_points[devices.node[k]])
            for k in acting
        ]
        if acting and np.ptp(bands, axis=0).max() > _SAME_TARGET_PU:
            differing.append(f"{' and '.join(dict.fromkeys(names[k] for k in acting))}, for bus {bus}")
    if outranked:
        yield (
            "Where controls hold one bus, generators go first, then taps, then shunts, and continuous before "
            f"stepped. So these give way: {first_few(outranked)}."
        )
    if differing:
        listed = first_few(differing)
        yield f"These controls have different targets for one bus, and hold their mean: {listed}."
