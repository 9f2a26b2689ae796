"""The generators' set points, bus by bus: what a design moves and a sensitivity is taken by."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pflow_jax.network.tables import BusType, Flags, Floats
from pflow_jax.scenarios import Scenarios


class Moves(NamedTuple):
    """Changes to the set points of each bus."""

    gen_vm_pu: Float[Array, " bus"]
    gen_p_mw: Float[Array, " bus"]


class SetPoints(NamedTuple):
    """One quantity at each bus, and the case's bounds on it."""

    movable: Flags
    value: Floats
    low: Floats
    high: Floats


def moved(model: Scenarios, moves: Moves) -> Scenarios:
    """Return the model with its set points moved. The units of a bus share a move by their capacity."""
    grid, fleet = model.grid, model.fleet
    row_bus = jnp.asarray(grid.gen_bus)[model.host]
    size_mw = jnp.where(model.point.gen_on[model.host], jnp.maximum(fleet.installed_mw, 1e-6), 0)
    share = size_mw / jnp.maximum(jax.ops.segment_sum(size_mw, row_bus, grid.n_bus), 1e-6)[row_bus]
    vm_pu = model.point.gen_vm_pu + moves.gen_vm_pu[grid.gen_bus]
    output_mw = fleet.scheduled_mw + share * moves.gen_p_mw[row_bus]
    return eqx.tree_at(lambda x: (x.point.gen_vm_pu, x.fleet.scheduled_mw), model, (vm_pu, output_mw))


def set_points_of(model: Scenarios, ac: bool) -> dict[str, SetPoints]:
    """Return the set points by quantity. An output is one only where no dispatch rule or slack decides it."""
    grid, on = model.grid, np.asarray(model.point.gen_on)
    vm_pu = np.zeros(grid.n_bus)
    vm_pu[grid.gen_bus[on]] = np.asarray(model.point.gen_vm_pu)[on]  # the last in service sets it
    regulated = (vm_pu > 0) & np.isin(grid.bus.type, (BusType.PV, BusType.SLACK)) & ac

    host = np.asarray(model.host)
    rows = on[host] & ~np.asarray(model.fleet.at_slack)
    hosts, row_mw = np.unique(host[rows]), np.asarray(model.fleet.scheduled_mw)[rows]
    scheduled_mw = np.bincount(grid.gen_bus[host[rows]], row_mw, grid.n_bus)
    limits_mw = grid.gen.p_min_mw, grid.gen.p_max_mw
    low_mw, high_mw = (np.bincount(grid.gen_bus[hosts], limit[hosts], grid.n_bus) for limit in limits_mw)
    scheduled = (high_mw > low_mw) & (model.rules.dispatch == "case")
    return {
        "gen_vm_pu": SetPoints(regulated, vm_pu, grid.bus.vm_min_pu, grid.bus.vm_max_pu),
        "gen_p_mw": SetPoints(scheduled, *np.array([scheduled_mw, low_mw, high_mw], float)),
    }
