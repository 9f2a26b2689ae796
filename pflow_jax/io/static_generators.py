"""Generators that hold no voltage, beside those that do."""

import dataclasses

import numpy as np

from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType


def with_static_generators_placed(grid: Grid) -> Grid:
    """Make a PV bus PQ if only such generators run there. Elsewhere they take the others' set point."""
    bus, gen = grid.bus, grid.gen
    if not gen.fixed_q.any():
        return grid
    holding = gen.on & ~gen.fixed_q
    has_holder, has_static = (np.isin(bus.id, gen.bus[rows]) for rows in (holding, gen.on & gen.fixed_q))
    types = np.where((bus.type == BusType.PV) & has_static & ~has_holder, BusType.PQ, bus.type)
    set_point = bus.vm_pu.copy()
    set_point[grid.gen_bus[holding]] = gen.vm_pu[holding]
    # A bus's reactive limits are the sum of its generators', to which these add only their own output.
    beside = gen.fixed_q & (types[grid.gen_bus] != BusType.PQ)
    q_mvar = np.minimum(np.maximum(gen.q_mvar, gen.q_min_mvar), gen.q_max_mvar)
    gen = gen.replace(
        vm_pu=np.where(gen.fixed_q, set_point[grid.gen_bus], gen.vm_pu),
        q_min_mvar=np.where(beside, q_mvar, gen.q_min_mvar),
        q_max_mvar=np.where(beside, q_mvar, gen.q_max_mvar),
    )
    return dataclasses.replace(grid, bus=bus.replace(type=types), gen=gen)
