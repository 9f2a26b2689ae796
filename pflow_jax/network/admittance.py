"""The branch model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, in_service


class BranchAdmittance(NamedTuple):
    """Per unit, such that the currents into a branch are `ff Vf + ft Vt` and `tf Vf + tt Vt`."""

    ff: Array
    ft: Array
    tf: Array
    tt: Array


def branch_admittance(grid: Grid, point: OperatingPoint) -> BranchAdmittance:
    """Return the admittances that the branches have when in service. Branches are on the last axis."""
    table = grid.branch
    series = 1 / _impedance(point.branch_r_pu + 1j * point.branch_x_pu)
    own = series + (table.g_pu + 1j * table.b_pu) / 2
    ratio = point.branch_tap * jnp.exp(1j * jnp.deg2rad(point.branch_shift_deg))
    whole = BranchAdmittance(
        ff=own / point.branch_tap**2 + (table.g_from_pu + 1j * table.b_from_pu),
        ft=-series / ratio.conj(),
        tf=-series / ratio,
        tt=own + (table.g_to_pu + 1j * table.b_to_pu),
    )
    return BranchAdmittance._make(in_service(point, y) for y in whole)


def dc_susceptance(point: OperatingPoint) -> Array:
    """Return `1 / (x · tap)` for the branches in service, and 0 for the others."""
    susceptance = in_service(point, 1 / _impedance(point.branch_x_pu * point.branch_tap))
    return jnp.where(point.branch_on, susceptance, 0.0)


def _impedance(z: Array) -> Array:
    # A branch that is off may have none, and must not spoil gradients. The solvers refuse one that is on.
    return jnp.where(z == 0, 1.0, z)
