"""The DC power flow of a tile, whose arrays have the scenarios on their last axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pflow_jax.network.admittance import dc_susceptance
from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow.bus_types import BusTypes, slack_weights
from pflow_jax.powerflow.equations import injection
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.options import Dc, Status
from pflow_jax.powerflow.state import State, pack_flags
from pflow_jax.powerflow.steps import largest
from pflow_jax.sparse import lu

PerNode = Float[Array, "node #scenario"]
PerBranch = Float[Array, "branch #scenario"]
Inverse = Callable[[PerNode], PerNode]
"""Gives the angles at which the free nodes send out these powers. The others have 0 in both."""

# A direct solve that leaves more than this, in per unit, met a pivot that was zero but for rounding.
_LARGEST_MISMATCH = 1e-6


def free_angles(layout: Layout, bus_types: BusTypes) -> Bool[Array, "node #scenario"]:
    return bus_types.energized & ~layout.gen_nodes_to_nodes(bus_types.reference)


def outflow(layout: Layout, susceptance: PerBranch, angle: PerNode, shift: Array | float = 0.0) -> PerNode:
    f, t = layout.branch_nodes
    flow = layout.materialise(lambda: susceptance * (angle[f] - angle[t] - shift))
    return layout.sum_rows(flow, f, layout.n_node) - layout.sum_rows(flow, t, layout.n_node)


def factored(layout: Layout, susceptance: PerBranch, free: Array) -> Inverse:
    pattern, b = layout.pattern, susceptance
    entries = layout.sum_rows(jnp.concatenate([b, -b, -b, b]), layout.branch_slots, pattern.n_slots)
    identity = (np.arange(pattern.n_slots) < pattern.size)[:, None]
    matrix = jnp.where(free[pattern.rows] & free[pattern.cols], entries, identity)
    matrix = jnp.pad(matrix, [(0, pattern.n_factor_slots - len(matrix)), (0, 0)])
    factors = lu.factor(pattern, matrix[:, None, None])

    def inverse(power: PerNode) -> PerNode:
        angles = lu.solve(pattern, factors, power[:, None])[:, 0]
        return jnp.where(jnp.isfinite(angles), angles, 0)  # the mismatch then shows the singularity

    return inverse


def without_branch(
    layout: Layout, intact: Inverse, susceptance: PerBranch, free: Array, outaged: Int[Array, " scenario"]
) -> Inverse:
    """Return the inverse with one branch out, or none where `outaged` is negative.

    The angles z of a transfer between its ends give its outage distribution factors. The flow F that it would
    carry moves every angle by z F / (1 - b Δz).
    """
    ends = layout.ends_of(outaged.clip(min=0))
    b = jnp.where(outaged >= 0, susceptance[outaged.clip(min=0), 0], 0)
    node = jnp.arange(layout.n_node, dtype=ends.dtype)[:, None]

    def flow(angle: PerNode) -> Array:
        return b * jnp.subtract(*jnp.take_along_axis(angle, ends, axis=0, mode="promise_in_bounds"))

    z = layout.materialise(lambda: intact(free * (1.0 * (node == ends[0]) - (node == ends[1]))))

    def inverse(power: PerNode) -> PerNode:
        angle = layout.materialise(lambda: intact(power))
        return angle + z * layout.materialise(lambda: flow(angle) / (1 - flow(z)))[None]

    return inverse


def is_usable(point: OperatingPoint) -> Bool[Array, " #scenario"]:
    """Return which scenarios have only finite numbers, and a reactance in every branch in service."""
    usable = ~(point.branch_on & (point.branch_x_pu * point.branch_tap == 0)).any(axis=0)
    for x in jax.tree.leaves(point):
        usable &= x.dtype == bool or jnp.isfinite(x).all(axis=0)
    return usable


def dc_flow(
    layout: Layout, solver: Dc, point: OperatingPoint, bus_types: BusTypes, inverse: Inverse, usable: Array
) -> State:
    """The voltages are returned in their linearised form, 1 + jθ."""
    grid, gen_nodes, free = layout.grid, layout.gen_nodes, free_angles(layout, bus_types)
    susceptance = dc_susceptance(point)
    scheduled = layout.materialise(
        lambda: injection(layout, point)[:, 0] - layout.sum_to_nodes(point.shunt_g_mw) / grid.base_mva
    )

    def mismatch_at(angle: PerNode) -> PerNode:
        return outflow(layout, susceptance, angle, jnp.deg2rad(point.branch_shift_deg)) - scheduled

    def response(power: PerNode) -> PerNode:
        return layout.materialise(lambda: inverse(jnp.where(free, power, 0)))

    angle = jnp.asarray(np.deg2rad(grid.bus.va_deg[layout.node_bus]))[:, None]
    angle -= response(mismatch_at(angle))
    delta_p = mismatch_at(angle)
    balance_p = jnp.where(bus_types.reference, delta_p[gen_nodes], 0)
    if solver.distributed_slack:
        weights = slack_weights(layout, point, bus_types)
        if layout.in_kernel:  # which cannot scatter; but with no losses, the reference takes all back
            unit = response(layout.gen_nodes_to_nodes(weights))
            total = weights - outflow(layout, susceptance, unit)[gen_nodes]
        else:
            total = jax.ops.segment_sum(weights, bus_types.island[:, 0], layout.n_gen_node)
        imbalance = balance_p / jnp.where(total > 0, total, 1)
        island = jnp.broadcast_to(bus_types.island, imbalance.shape)
        balance_p = weights * jnp.take_along_axis(imbalance, island, axis=0, mode="clip")
        angle += response(layout.gen_nodes_to_nodes(balance_p) - delta_p)
        delta_p = mismatch_at(angle)

    residual = lax.stop_gradient(
        jnp.where(bus_types.energized, delta_p - layout.gen_nodes_to_nodes(balance_p), 0)
    )
    mismatch = largest(layout, residual) if layout.in_kernel else jnp.abs(residual).max(axis=0)
    status = jnp.where(mismatch <= _LARGEST_MISMATCH, Status.CONVERGED.value, Status.SINGULAR.value)
    status = jnp.where(bus_types.energized.any(axis=0), status, Status.NO_GENERATION.value)
    status = jnp.where(usable, status, Status.NONFINITE.value).astype(jnp.int32)
    solved = (status == Status.CONVERGED)[None]
    none = jnp.zeros((layout.n_gen_node, 1))
    return State(
        v_real=jnp.where(bus_types.energized & solved, 1.0, 0.0),
        v_imag=jnp.where(bus_types.energized & solved, angle, 0),
        balance_p=jnp.where(solved, balance_p, 0),
        balance_q=none,
        flags=pack_flags(bus_types, none),
        imbalance=None,
        island=None,
        mismatch=jnp.where(usable, mismatch, jnp.inf),
        status=status,
    )
