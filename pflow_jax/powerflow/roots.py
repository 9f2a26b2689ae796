"""Keeps Newton's method off the low-voltage roots of the power flow equations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.equations import NodePairs
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse.tape import play, read, write

# A start with a wider angle across a transformer's impedance has left out its phase shift.
_WIDEST_ANGLE_DEG = 25.0
# A negative pivot counts only with a voltage below these. Negative reactances and continuous controls
# give such pivots at an operating point too, so the second is for grids that have either.
_LOW_PU, _SURELY_LOW_PU = 0.8, 0.4


def following_shifts(layout: Layout, point: OperatingPoint, v: NodePairs) -> NodePairs:
    """Return `v` with the buses behind each phase shift turned by it, where `v` does not have it yet."""
    if not layout.grid.n_branch:
        return v
    f, t = layout.branch_nodes
    across = phasors.times_conjugate(v[f], v[t])
    angle = jnp.arctan2(across[:, 1], across[:, 0]) - jnp.deg2rad(point.branch_shift_deg)
    shifts = (point.branch_shift_deg != 0) | (layout.grid.branch.shift_deg != 0)[:, None]
    angle = jnp.where(shifts & (jnp.cos(angle) < np.cos(np.deg2rad(_WIDEST_ANGLE_DEG))), angle, 0)
    onwards = jnp.concatenate([angle, -angle])

    def inherit(turn: Array, at: Array) -> Array:
        return write(turn, at[0], read(turn, at[2]) + read(onwards, at[1]))

    turn = play(layout.tree_from_slack, inherit, jnp.zeros((len(v), angle.shape[1])))
    return phasors.times(phasors.pair(jnp.cos(turn), jnp.sin(turn)), v)


def is_low_root(layout: Layout, energized: Array, v: NodePairs, factors: Array) -> Array:
    """Return which scenarios are on the lower half of a PV curve, where a pivot has changed its sign."""
    n = layout.grid.n_node
    has_others = layout.n_loop_node or (layout.grid.branch.x_pu < 0).any()
    low = energized[:n] & (v[:n, 0] ** 2 + v[:n, 1] ** 2 < (_SURELY_LOW_PU if has_others else _LOW_PU) ** 2)
    negative = factors[:n, 0, 0] * factors[:n, 1, 1] < factors[:n, 0, 1] * factors[:n, 1, 0]
    return low.any(axis=0) & negative.any(axis=0)
