"""The controllers of taps and shunts, from a live net's objects or from a file's plain data."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from pflow_jax.io.controls import positions_of, with_usable_controls
from pflow_jax.network.grid import Grid
from pflow_jax.powerflow.controls.control import Band, Control
from pflow_jax.powerflow.controls.shunts import SwitchedShunt
from pflow_jax.powerflow.controls.taps import TapChanger

_SIDES = ("hv", "mv", "lv")


def with_controllers(grid: Grid, net: Any) -> Grid:
    controls: list[Control] = []
    unread = []
    table = net.get("controller")
    for index, entry in (
        table.object[table.in_service.astype(bool)].items() if hasattr(table, "object") else ()
    ):
        try:
            controls += _controls(grid, net, *class_and_fields(entry))
        except (ValueError, TypeError) as error:
            unread.append(f"controller {index}: {error}")
        except (KeyError, AttributeError) as error:
            unread.append(f"controller {index}: it lacks {error}")
    return with_usable_controls(grid, controls, unread)


def class_and_fields(entry: Any) -> tuple[str, dict[str, Any]]:
    if not isinstance(entry, dict):
        return type(entry).__name__, vars(entry)
    fields = json.loads(entry["_object"]) if isinstance(entry["_object"], str) else entry["_object"]
    return entry["_class"], {
        name: x.get("_object", x) if isinstance(x, dict) else x for name, x in fields.items()
    }


def _controls(grid: Grid, net: Any, name: str, fields: dict[str, Any]) -> Iterator[Control]:
    if name == "DiscreteShuntController":
        yield from _shunt(net, fields)
        return
    if name not in ("DiscreteTapControl", "ContinuousTapControl"):
        raise ValueError(f"a {str(name)[:60]} is not run")
    stepped = name == "DiscreteTapControl"
    # Before release 3, a controller had `tid` and `trafotable`.
    kind = fields.get("element") or fields.get("trafotable") or "trafo"
    edges = ("vm_lower_pu", "vm_upper_pu") if stepped else ("vm_set_pu",) * 2
    given: Any = fields.get("element_index", fields.get("tid")), *(fields[edge] for edge in edges)
    for index, low, high in zip(*np.broadcast_arrays(*map(np.atleast_1d, given)), strict=True):
        yield _tap(grid, net, kind, int(index), fields["side"], (float(low), float(high)), stepped)


def _tap(grid: Grid, net: Any, kind: str, index: int, side: str, vm_pu: Band, stepped: bool) -> TapChanger:
    trafo = net[kind].loc[index]
    is_plain = trafo.get("tap_changer_type") in ("Ratio", "Symmetrical") and not trafo.tap_step_degree > 0
    if not is_plain or any(trafo.get(x) in (True,) for x in ("tap_dependency_table", "tap_at_star_point")):
        raise ValueError(f"the tap of {kind} {index} changes more than its ratio")
    row = net._pd2ppc_lookups["branch"][kind][0] + net[kind].index.get_loc(index)
    row += len(net[kind]) * _SIDES.index(trafo.tap_side) * (kind == "trafo3w")
    now, *ends = (
        (1 + (position - trafo.tap_neutral) * trafo.tap_step_percent / 100)
        ** (1 if trafo.tap_side == "hv" else -1)
        for position in (trafo.tap_pos, trafo.tap_min, trafo.tap_max)
    )
    least, most = sorted(grid.branch.tap[row] * end / now for end in ends)
    positions = positions_of(trafo.tap_max - trafo.tap_min + 1) if stepped else None
    return TapChanger(row + 1, trafo[f"{side}_bus"], vm_pu, least, most, positions)


def _shunt(net: Any, fields: dict[str, Any]) -> Iterator[SwitchedShunt]:
    shunt = net.shunt.loc[int(fields["shunt_index"])]
    if shunt.get("step_dependency_table") in (True,):
        raise ValueError("its shunt's steps are in a table")
    step_mvar = -shunt.q_mvar * (net.bus.vn_kv[shunt.bus] / shunt.vn_kv) ** 2
    vm_pu, tol = float(fields["vm_set_pu"]), float(fields["tol"])
    least, most = sorted((0.0, step_mvar * shunt.max_step))
    positions = int(shunt.max_step // fields.get("increment", 1)) + 1
    held, band = int(fields["controlled_bus"]), (vm_pu - tol, vm_pu + tol)
    if shunt.in_service:
        yield SwitchedShunt(shunt.bus, held, band, least, most, positions, step_mvar * shunt.step)
