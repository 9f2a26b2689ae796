"""DC power flow, on the same pattern, islands and tiles as the AC solve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.compiling.programs import compiled
from pflow_jax.network.admittance import dc_susceptance
from pflow_jax.network.point import OperatingPoint, finite
from pflow_jax.powerflow.bus_types import find_bus_types, slack_weights
from pflow_jax.powerflow.equations import injection
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.options import Dc, Status
from pflow_jax.powerflow.state import State, as_tile, pack_flags
from pflow_jax.sparse import lu

# A direct solve that leaves more than this, in per unit, met a pivot that was zero but for rounding.
_LARGEST_MISMATCH = 1e-6


@compiled
def dc_state(layout: Layout, solver: Dc, given: OperatingPoint, wanted: Array | bool) -> State:
    """Solve one scenario. The voltages are returned in their linearised form, 1 + jθ."""
    grid, gen_nodes = layout.grid, layout.gen_nodes
    point = finite(grid, given)
    bus_types = find_bus_types(layout, point.gen_on, point.branch_on, solver.distributed_slack)
    free = bus_types.energized & ~layout.gen_nodes_to_nodes(bus_types.reference)
    susceptance = dc_susceptance(point)
    f, t = layout.branch_nodes

    def outflow(angle: Array, shift: Array | float = 0.0) -> Array:
        flow = susceptance * (angle[f] - angle[t] - shift)
        return jnp.zeros(grid.n_node).at[f].add(flow).at[t].add(-flow)

    def power_mismatch(angle: Array, power: Array) -> Array:
        return outflow(angle, jnp.deg2rad(point.branch_shift_deg)) - power

    def balance(angle: Array, power: Array) -> Array:
        return angle - lax.custom_linear_solve(
            lambda x: jnp.where(free, outflow(jnp.where(free, x, 0)), x),
            jnp.where(free, power_mismatch(angle, power), 0),
            solve=lambda _, rhs: layout.call_batched(_solve_angles, (), (susceptance, free, rhs), rhs),
            symmetric=True,
        )

    scheduled = (
        injection(layout, as_tile(point))[:, 0, 0] - layout.sum_to_nodes(point.shunt_g_mw) / grid.base_mva
    )
    angle = balance(jnp.asarray(np.deg2rad(grid.bus.va_deg[layout.node_bus])), scheduled)
    balance_p = jnp.where(bus_types.reference, power_mismatch(angle, scheduled)[gen_nodes], 0)
    if solver.distributed_slack:
        weights = slack_weights(layout, as_tile(point), as_tile(bus_types))[:, 0]
        total = jax.ops.segment_sum(weights, bus_types.island, layout.n_gen_node)
        imbalance = (balance_p / jnp.where(total > 0, total, 1))[bus_types.island]
        balance_p = weights * imbalance
        angle = balance(angle, scheduled + layout.gen_nodes_to_nodes(balance_p))

    residual = jnp.where(
        bus_types.energized, power_mismatch(angle, scheduled + layout.gen_nodes_to_nodes(balance_p)), 0
    )
    mismatch = lax.stop_gradient(jnp.abs(residual).max())
    usable = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(given)]).all()
    usable &= ~(point.branch_on & (point.branch_x_pu * point.branch_tap == 0)).any()
    status = jnp.select(
        [~jnp.asarray(wanted), ~usable, ~bus_types.energized.any(), mismatch <= _LARGEST_MISMATCH],
        [Status.SKIPPED.value, Status.NONFINITE.value, Status.NO_GENERATION.value, Status.CONVERGED.value],
        Status.SINGULAR.value,
    )
    solved = status == Status.CONVERGED
    return State(
        v_real=jnp.where(bus_types.energized & solved, 1.0, 0.0),
        v_imag=jnp.where(bus_types.energized & solved, angle, 0),
        balance_p=jnp.where(solved, balance_p, 0),
        balance_q=jnp.zeros(layout.n_gen_node),
        flags=pack_flags(bus_types, jnp.zeros(layout.n_gen_node)),
        imbalance=None,
        island=None,
        mismatch=jnp.where(usable, mismatch, jnp.inf),
        status=status.astype(jnp.int32),
    )


def _solve_angles(layout: Layout, inputs: tuple[Array, Array, Array]) -> Array:
    pattern = layout.pattern

    def solve_tile(tile: tuple[Array, Array, Array]) -> Array:
        b, free, rhs = tile
        entries = layout.sum_rows(jnp.concatenate([b, -b, -b, b]), layout.branch_slots, pattern.n_slots)
        identity = (np.arange(pattern.n_slots) < pattern.size)[:, None]
        matrix = jnp.where(free[pattern.rows] & free[pattern.cols], entries, identity)
        matrix = jnp.pad(matrix, [(0, pattern.n_factor_slots - len(matrix)), (0, 0)])
        angles = lu.solve(pattern, lu.factor(pattern, matrix[:, None, None]), rhs[:, None])[:, 0]
        return jnp.where(jnp.isfinite(angles), angles, 0)  # the mismatch then shows the singularity

    like = jnp.zeros(pattern.size)
    return layout.map_tiles(solve_tile, inputs, like)
