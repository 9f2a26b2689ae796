"""The part of a power system that a study varies."""

import dataclasses
import difflib
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType
from pflow_jax.precision import require_x64


class OperatingPoint(eqx.Module):
    """One scenario's injections, set points, switches and branch parameters, in the file's row order.

    New values never recompile, and every float field can be differentiated.
    """

    load_p_mw: Float[Array, " bus"]
    load_q_mvar: Float[Array, " bus"]
    shunt_g_mw: Float[Array, " bus"]
    shunt_b_mvar: Float[Array, " bus"]
    gen_p_mw: Float[Array, " gen"]
    gen_q_mvar: Float[Array, " gen"]
    gen_vm_pu: Float[Array, " gen"]
    gen_on: Bool[Array, " gen"]
    gen_participation: Float[Array, " gen"]
    branch_on: Bool[Array, " branch"]
    branch_r_pu: Float[Array, " branch"]
    branch_x_pu: Float[Array, " branch"]
    branch_tap: Float[Array, " branch"]
    branch_shift_deg: Float[Array, " branch"]
    dcline_p_mw: Float[Array, " dcline"]
    dcline_on: Bool[Array, " dcline"]

    def replace(self, **fields: Any) -> Self:
        """Return a copy with these fields changed."""
        for name in fields.keys() - set(FIELDS):
            nearest = difflib.get_close_matches(name, FIELDS, n=1, cutoff=0)[0]
            raise InputError("point", f"there is no field {name}; did you mean {nearest}?")
        lists = {name: np.asarray(value) for name, value in fields.items() if isinstance(value, list | tuple)}
        return dataclasses.replace(self, **(fields | lists))


FIELDS = tuple(field.name for field in dataclasses.fields(OperatingPoint))


def stored_values(grid: Grid) -> OperatingPoint:
    """Return the file's own operating point, as NumPy arrays. What touches an isolated bus is off."""
    bus, gen, branch, dcline = grid.bus, grid.gen, grid.branch, grid.dcline
    live = bus.type != BusType.ISOLATED
    values: dict[str, Any] = {
        "load_p_mw": bus.load_p_mw,
        "load_q_mvar": bus.load_q_mvar,
        "shunt_g_mw": bus.shunt_g_mw,
        "shunt_b_mvar": bus.shunt_b_mvar,
        "gen_p_mw": gen.p_mw,
        "gen_q_mvar": gen.q_mvar,
        "gen_vm_pu": gen.vm_pu,
        "gen_on": gen.on & live[grid.gen_bus],
        "gen_participation": gen.participation,
        "branch_on": branch.on & live[grid.branch_from] & live[grid.branch_to],
        "branch_r_pu": branch.r_pu,
        "branch_x_pu": branch.x_pu,
        "branch_tap": branch.tap,
        "branch_shift_deg": branch.shift_deg,
        "dcline_p_mw": dcline.p_mw,
        "dcline_on": dcline.on & live[grid.bus_index(dcline.from_bus)] & live[grid.bus_index(dcline.to_bus)],
    }
    return OperatingPoint(**values)


def stored_point(grid: Grid) -> OperatingPoint:
    """Return the file's own operating point, as JAX arrays."""
    require_x64()
    return jax.tree.map(jnp.asarray, stored_values(grid))
