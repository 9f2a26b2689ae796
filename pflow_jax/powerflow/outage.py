"""N-1: one branch out per scenario, on the admittances and the factors of the intact grid.

The branch touches four rows and columns of the Jacobian: `J' = J - U K Uᵀ`, where U picks the unknowns at
its ends. So `J'⁻¹ r = x + Z (I - K Uᵀ Z)⁻¹ K Uᵀ x`, with `x = J⁻¹ r` and `Z = J⁻¹ U` (Woodbury's identity).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pflow_jax.network.admittance import branch_admittance
from pflow_jax.network.point import OperatingPoint, stored_values
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.equations import NodePairs
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse import lu
from pflow_jax.sparse.tape import reduce_rows

AtEnds = Float[Array, "2 2 scenario"]
"""A pair at the from end and a pair at the to end."""

INTACT, OTHER = -1, -2

_RANK = 4
_MILDEST_PU, _MOST_DOUBLINGS = 1e-4, 15


class _Branch(NamedTuple):
    own: AtEnds
    across: AtEnds

    def currents(self, v: AtEnds) -> AtEnds:
        return phasors.times(self.own, v) + phasors.times(self.across, v[::-1])

    def power_change(self, v: AtEnds, step: AtEnds) -> Float[Array, "4 scenario"]:
        """Return `K step`."""
        dv = phasors.differential(v, step)
        change = phasors.times_conjugate(dv, self.currents(v)) + phasors.times_conjugate(v, self.currents(dv))
        return change.reshape(_RANK, -1)


class Outage(NamedTuple):
    layout: Layout
    ends: Int[Array, "2 scenario"]
    branch: _Branch
    responses: tuple[NodePairs, ...]
    """The columns of Z."""
    gain: Float[Array, "4 4 scenario"]
    """`(I - K Uᵀ Z)⁻¹ K`, by columns."""

    def removed_from(self, current: NodePairs, v: NodePairs) -> NodePairs:
        """Turn the currents of the intact grid into those of the grid without the branch."""
        return _add_at(self.layout, self.ends, -self.branch.currents(_at(self.ends, v)), current)

    def corrected(self, step: NodePairs) -> NodePairs:
        """Turn a step of the intact grid into one of the grid without the branch."""
        weights = self.layout.materialise(
            lambda: _combined(self.gain, _at(self.ends, step).reshape(_RANK, -1))
        )
        return sum((z * weights[k][None, None] for k, z in enumerate(self.responses)), step)


def single_outage(layout: Layout, branch_on: Bool[Array, "scenario branch"]) -> Int[Array, " scenario"]:
    """Return the branch that each scenario has out, if it splits nothing, and else `INTACT` or `OTHER`."""
    n = layout.grid.n_branch
    code = sum_of_switched(layout, branch_on, np.where(layout.branch_on_a_loop, n + np.arange(n), 2 * n))
    return jnp.where(code == 0, INTACT, jnp.where(code < 2 * n, code - n, OTHER)).astype(jnp.int32)


def absorbed_pu(layout: Layout, v: NodePairs) -> Float[Array, " branch"]:
    """Return |ΔV|² / |z| for each branch. The more it is, the more steps the branch's outage takes."""
    stored, (f, t) = stored_values(layout.grid), layout.branch_nodes
    z = np.hypot(stored.branch_r_pu, stored.branch_x_pu)
    return phasors.magnitude(v[f] - v[t])[:, 0] ** 2 / np.where(z > 0, z, np.inf)


def severity(absorbed_pu: Array) -> Array:
    """Rank outages from 1 up. A tile waits for its slowest scenario, so like ones should share it."""
    doublings = jnp.log2(jnp.clip(jnp.nan_to_num(absorbed_pu) / _MILDEST_PU, 1, 2**_MOST_DOUBLINGS))
    return 1 + doublings.astype(jnp.int32)


def sum_of_switched(layout: Layout, branch_on: Array, per_branch: Any) -> Array:
    """Sum over the branches that each scenario has switched, against the stored point."""
    switched = stored_values(layout.grid).branch_on[:, None] != branch_on.T
    return reduce_rows(layout.bundle, jnp.add, jnp.positive, jnp.where(switched, per_branch[:, None], 0))


def build_outage(
    layout: Layout,
    point: OperatingPoint,
    outaged: Int[Array, " scenario"],
    v: NodePairs,
    free: Array,
    factors: Array,
) -> Outage:
    """`factors` are those of the stored point at the voltages `v`."""
    ends = layout.ends_of(outaged)
    # The four columns of U stand side by side, so that one sweep solves them all.
    four_times, columns = jnp.tile(ends, _RANK), np.eye(_RANK).repeat(len(outaged), axis=1).reshape(2, 2, -1)
    entries = (_at(four_times, free) * columns).astype(factors.dtype)
    unit = _add_at(layout, four_times, entries, jnp.zeros(v.shape, factors.dtype))
    responses = jnp.split(lu.solve(layout.pattern, factors, unit), _RANK, axis=-1)

    stored = _branch(
        layout, jax.tree.map(lambda x: jnp.asarray(x)[:, None], stored_values(layout.grid)), outaged
    )
    k_times = functools.partial(stored.power_change, _at(ends, v))
    identity: Any = np.eye(_RANK)[..., None]
    matrix = identity - jnp.stack([k_times(_at(ends, z).astype(v.dtype)) for z in responses], axis=1)
    k = jnp.stack(
        [k_times(jnp.broadcast_to(e.reshape(2, 2, 1), (2, 2, len(outaged)))) for e in identity], axis=1
    )
    gain = _solve_small(matrix, k).swapaxes(0, 1).astype(factors.dtype)
    return Outage(layout, ends, _branch(layout, point, outaged), tuple(responses), gain)


def _branch(layout: Layout, point: OperatingPoint, outaged: Array) -> _Branch:
    def pairs(*parts: Array) -> AtEnds:
        y = jnp.concatenate([jnp.take_along_axis(part.T, outaged[None], axis=0) for part in parts])
        return phasors.pair(y.real, y.imag)

    y = branch_admittance(layout.grid, jax.tree.map(jnp.transpose, point))
    return _Branch(pairs(y.ff, y.tt), pairs(y.ft, y.tf))


def _at(ends: Array, x: NodePairs) -> AtEnds:
    return jnp.take_along_axis(x, ends[:, None], axis=0, mode="promise_in_bounds")


def _add_at(layout: Layout, ends: Array, values: AtEnds, x: NodePairs) -> NodePairs:
    """The transpose of `_at`, added to `x`."""
    lanes = ends.shape[-1]
    x = jnp.broadcast_to(x, (len(x), 2, lanes))
    if layout.bundle > 1:
        for nodes, own in zip(ends, values, strict=True):
            x = x.at[nodes, :, np.arange(lanes)].add(own.T, unique_indices=True)
        return x

    def add(k: Array, x: NodePairs) -> NodePairs:
        end, lane, zero = jnp.uint32(k % 2), jnp.uint32(k // 2), np.uint32(0)
        place = ends[end, lane].astype(np.uint32), zero, lane
        total = lax.dynamic_slice(x, place, (1, 2, 1)) + lax.dynamic_slice(
            values, (end, zero, lane), (1, 2, 1)
        )
        return lax.dynamic_update_slice(x, total, place)

    return lax.fori_loop(0, 2 * lanes, add, x)


def _combined(columns: Array, weights: Array) -> Array:
    return functools.reduce(jnp.add, (columns[k] * weights[k][None] for k in range(_RANK)))


def _solve_small(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan on `[row, column, scenario]`. It needs no pivoting: only a bridge makes a pivot vanish."""

    def eliminate(k: Array, rows: Array) -> Array:
        pivot_row, column = (lax.dynamic_index_in_dim(rows, k, axis) for axis in (0, 1))
        pivot_row /= lax.dynamic_index_in_dim(pivot_row, k, 1)
        return jnp.where(jnp.arange(_RANK)[:, None, None] == k, pivot_row, rows - column * pivot_row)

    return lax.fori_loop(0, _RANK, eliminate, jnp.concatenate([matrix, rhs], axis=1))[:, _RANK:]
