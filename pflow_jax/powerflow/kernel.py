"""The batched AC solve: each stage gathers the scenarios that the last one left unsolved into new tiles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pflow_jax.network.point import OperatingPoint, stored_values
from pflow_jax.network.tables import Flags
from pflow_jax.powerflow.bus_types import any_gen
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.newton import (
    Base,
    solve_with_damped_newton,
    solve_with_own_factors,
    solve_with_shared_factors,
)
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.outage import single_outage
from pflow_jax.powerflow.state import State, state_like, unsolved_states
from pflow_jax.sparse.batching import count_scenarios, over_tiles


def solve_state(layout: Layout, solver: Newton, base: Base, point: OperatingPoint, wanted: Array) -> State:
    """Solve one scenario, such that `vmap` batches the call. It has no derivative."""
    inputs = base, point, wanted, single_outage(layout, point.branch_on)
    return layout.call_batched(_solve_scenarios, (solver,), inputs, state_like(layout, solver))


def _solve_scenarios(
    layout: Layout, solver: Newton, inputs: tuple[Base, OperatingPoint, Array, Array]
) -> State:
    base, points, outaged = jax.tree.map(lambda x: x[0], inputs[0]), inputs[1], inputs[3]
    scenarios = count_scenarios(inputs)
    tile = layout.tile_for(scenarios)
    own_tile, damped_tile = layout.tuning.narrower_tiles(tile)
    stored = stored_values(layout.grid)

    def run(
        method: Callable[..., State],
        states: State,
        pending: Array,
        inputs: Any,
        tile: int,
        *extra: Array,
    ) -> State:
        solve_tile = functools.partial(method, layout, solver, base, tile, *extra)
        return over_tiles(
            solve_tile, inputs, states, pending & (states.status != Status.CONVERGED), tile, layout.bundle
        )

    wanted = jnp.broadcast_to(inputs[2], scenarios)
    states, usable = unsolved_states(layout, solver, wanted), wanted & _has_impedances(points)

    # A scenario's route follows from its own values alone, never from the batch that it came in.
    shares = usable & base.solved & _has_base_bus_types(layout, base, points)
    intact = points.replace(branch_on=lax.optimization_barrier(jnp.asarray(stored.branch_on[None])))
    unswitched = (points.branch_on == stored.branch_on[None]).all(axis=1)
    states = run(solve_with_shared_factors, states, shares & unswitched, (intact, None), tile)
    if (
        len(outaged) > 1 and layout.grid.n_branch
    ):  # where the branches are shared, this is not worth compiling
        states = run(solve_with_shared_factors, states, shares & (outaged >= 0), (intact, outaged), own_tile)
    states = run(solve_with_own_factors, states, usable, points, own_tile)
    return lax.fori_loop(
        0,
        2,
        lambda attempt, states: run(
            solve_with_damped_newton, states, usable, points, damped_tile, attempt > 0
        ),
        states,
    )


def _has_impedances(points: OperatingPoint) -> Array:
    """Return which scenarios have no branch in service without an impedance."""
    return ~(points.branch_on & (points.branch_r_pu == 0) & (points.branch_x_pu == 0)).any(axis=1)


def _has_base_bus_types(layout: Layout, base: Base, points: OperatingPoint) -> Array:
    """Return which scenarios are sure to have the base's bus types, if they have its islands."""
    stored = stored_values(layout.grid)
    gen_on, stored_gen_on = points.gen_on.T, jnp.asarray(stored.gen_on[:, None])

    def same_nodes_run(kind: Flags) -> Array:
        now, before = (any_gen(layout, on & kind[:, None]) for on in (gen_on, stored_gen_on))
        return (now == before).all(axis=0)

    # In an island without a slack bus, any generator's outage can move the reference.
    led_by_slack = any_gen(layout, stored_gen_on & layout.gen_is_slack[:, None])[base.bus_types.island[:, 0]]
    return jnp.where(
        (led_by_slack & base.bus_types.energized[layout.gen_nodes]).all(),
        same_nodes_run(layout.gen_regulates) & same_nodes_run(layout.gen_is_slack),
        (gen_on == stored_gen_on).all(axis=0),
    )
