"""The batched DC solve and its derivative, on the same pattern, islands and tiles as the AC solve."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pflow_jax.arrays import take
from pflow_jax.compiling.programs import compiled
from pflow_jax.network.admittance import dc_susceptance
from pflow_jax.network.point import OperatingPoint, finite, stored_values
from pflow_jax.powerflow.bus_types import assign_bus_types, find_bus_types, keeps_roles, with_regulated
from pflow_jax.powerflow.dc_equations import (
    dc_flow,
    factored,
    free_angles,
    is_usable,
    outflow,
    without_branch,
)
from pflow_jax.powerflow.derivatives import moved_fields
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.options import Dc, Status
from pflow_jax.powerflow.outage import OTHER, single_outage
from pflow_jax.powerflow.state import State, as_tile, state_like, unsolved_states, widen
from pflow_jax.sparse.batching import count_scenarios, over_tiles


@compiled
def dc_state(layout: Layout, solver: Dc, point: OperatingPoint, wanted: Array | bool) -> State:
    """Solve one scenario, such that `vmap` batches the call."""
    return _differentiable_state(layout, solver, point, jnp.asarray(wanted))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable_state(layout: Layout, solver: Dc, point: OperatingPoint, wanted: Array) -> State:
    return layout.call_apart(_solve_scenarios, (solver,), (point, wanted), state_like(layout, Dc()))


def _solve_scenarios(layout: Layout, solver: Dc, inputs: tuple[OperatingPoint, Array]) -> State:
    """A scenario with at most one branch out shares the stored point's factors. Others get their own."""
    points, scenarios = inputs[0], count_scenarios(inputs)
    pending, tile = jnp.broadcast_to(inputs[1], scenarios), layout.own_tile_for(scenarios)
    states = unsolved_states(layout, Dc(), pending)

    def with_own_factors(point: OperatingPoint) -> State:
        bus_types = assign_bus_types(layout, point.gen_on, point.branch_on, solver.distributed_slack)
        inverse = factored(layout, dc_susceptance(point), free_angles(layout, bus_types))
        return widen(dc_flow(layout, solver, point, bus_types, inverse, is_usable(point)), tile)

    if _shares_factors(layout, points):
        stored = lax.optimization_barrier(as_tile(stored_values(layout.grid)))
        base = assign_bus_types(layout, stored.gen_on, stored.branch_on, solver.distributed_slack)
        susceptance = dc_susceptance(as_tile(take(points, 0)).replace(branch_on=stored.branch_on))
        free = free_angles(layout, base)
        intact = factored(layout, susceptance, free)

        def with_shared_factors(inputs: tuple[OperatingPoint, Array]) -> State:
            point, outaged = inputs
            bus_types = with_regulated(layout, base, point.gen_on)
            inverse = without_branch(layout, intact, susceptance, free, outaged)
            return widen(dc_flow(layout, solver, point, bus_types, inverse, is_usable(point)), tile)

        outaged = single_outage(layout, points.branch_on)
        shares = pending & (outaged != OTHER) & keeps_roles(layout, base, points.gen_on, layout.gen_is_slack)
        states = over_tiles(with_shared_factors, (points, outaged), states, shares, tile, layout.bundle)
        pending &= states.status != Status.CONVERGED
    return over_tiles(with_own_factors, points, states, pending, tile, layout.bundle)


def _shares_factors(layout: Layout, points: OperatingPoint) -> bool:
    """Whether the scenarios' matrices differ by outages, and by nothing else."""
    fixed = points.branch_x_pu, points.branch_tap, points.branch_share
    return (
        layout.updates_for_outages
        and count_scenarios((points.branch_on, points.gen_on)) > 1
        and count_scenarios(fixed) == 1
    )


@functools.partial(_differentiable_state.defjvp, symbolic_zeros=True)
def _state_and_tangent(layout: Layout, solver: Dc, primals: Any, tangents: Any) -> tuple[State, State]:
    """The same equations outside the kernel, where only the linear solves need a rule."""
    (given, wanted), moved = primals, moved_fields(tangents[0])
    bus_types = as_tile(find_bus_types(layout, given.gen_on, given.branch_on, solver.distributed_slack))
    free = free_angles(layout, bus_types)

    def state_at(values: dict[str, Array]) -> State:
        point = as_tile(finite(layout.grid, given.replace(**values)))
        susceptance = dc_susceptance(point)
        inverse = functools.partial(
            lax.custom_linear_solve,
            lambda x: jnp.where(free, outflow(layout, susceptance, jnp.where(free, x, 0)), x),
            solve=lambda _, power: layout.call_batched(_angles, (), (susceptance, free, power), power),
            symmetric=True,
        )
        state = dc_flow(layout, solver, point, bus_types, inverse, wanted & is_usable(as_tile(given)))
        state = jax.tree.map(lambda x: x[..., 0], state)
        return state._replace(status=jnp.where(wanted, state.status, Status.SKIPPED.value))

    return jax.jvp(state_at, ({name: getattr(given, name) for name in moved},), (moved,))


def _angles(layout: Layout, inputs: tuple[Array, Array, Array]) -> Array:
    def solve_tile(tile: tuple[Array, Array, Array]) -> Array:
        susceptance, free, power = (x[:, 0] for x in tile)
        return factored(layout, susceptance, free)(power)[:, None]

    return layout.map_tiles(solve_tile, inputs, jnp.zeros((layout.n_node, 1)))
