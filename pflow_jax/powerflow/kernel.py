"""The batched AC solve: each stage gathers the scenarios that the last one left unsolved into new tiles."""

import functools
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.arrays import take
from pflow_jax.compiling.programs import compiled, is_rehearsal, is_tracing, rehearsing
from pflow_jax.network.point import OperatingPoint, stored_values
from pflow_jax.powerflow.bus_types import keeps_roles
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.newton import (
    Base,
    solve_with_damped_newton,
    solve_with_own_factors,
    solve_with_shared_factors,
)
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.outage import INTACT, absorbed_pu, severity, single_outage, sum_of_switched
from pflow_jax.powerflow.state import State, state_like, unsolved_states
from pflow_jax.sparse.batching import count_scenarios, over_tiles, run_kernel

# A tile waits for the scenario that takes the most steps of its taps.
_CPU_TILE_WITH_STEPS = 16

_Stage = Literal["own factors", "damped"]


class Batch(NamedTuple):
    """What the kernel takes. Each array has a leading axis of all scenarios, or of 1 where they share it."""

    base: Base
    points: OperatingPoint
    wanted: Array


def solve_state(layout: Layout, solver: Newton, base: Base, point: OperatingPoint, wanted: Array) -> State:
    """Solve one scenario, such that `vmap` batches the call. It has no derivative."""
    inputs = Batch(base, point, wanted)
    return layout.call_batched(solve_in_stages, (solver,), inputs, state_like(layout, solver), apart=True)


def solve_in_stages(layout: Layout, solver: Newton, inputs: Batch) -> State:
    """On the host, a later stage compiles only once a scenario needs it. A trace holds them all."""
    states, usable = _compiled_first_stage(layout, solver, inputs)
    foreseen = is_rehearsal() and max(len(inputs.points.gen_on), len(inputs.points.branch_on)) > 1
    for stage in get_args(_Stage):
        foreseen &= stage != "damped" or len(inputs.points.load_p_mw) > 1  # outages alone seldom need it
        if foreseen or is_tracing() or _any_pending(states, usable):
            states = _compiled_later_stage(layout, solver, stage, inputs, states, usable)
        elif is_rehearsal():
            rehearsing(only_kept=True)(_compiled_later_stage)(layout, solver, stage, inputs, states, usable)
    return states


def _any_pending(states: State, usable: Array) -> bool:
    unsolved = np.asarray(states.status) != Status.CONVERGED.value
    return bool(unsolved.any() and (unsolved & np.asarray(usable)).any())


@compiled
def _compiled_first_stage(layout: Layout, solver: Newton, inputs: Batch) -> tuple[State, Array]:
    return run_kernel(functools.partial(_first_stage, layout, solver), layout.bundle, inputs)


@functools.partial(compiled, donated=4)
def _compiled_later_stage(layout: Layout, solver: Newton, stage: _Stage, *operands: Any) -> State:
    return run_kernel(functools.partial(_later_stage, layout, solver, stage), layout.bundle, operands)


def _first_stage(layout: Layout, solver: Newton, inputs: Batch) -> tuple[State, Array]:
    """Solve on the base's factors. Also return which scenarios the later stages may take.

    A scenario's route follows from its own values alone, never from the batch that it came in.
    """
    base, points, scenarios = take(inputs.base, 0), inputs.points, count_scenarios(inputs)
    wanted, tile = jnp.broadcast_to(inputs.wanted, scenarios), layout.tile_for(scenarios)
    usable = wanted & _has_impedances(points)
    kinds = layout.gen_regulates, layout.gen_is_slack
    shares = usable & base.solved & keeps_roles(layout, base.bus_types, points.gen_on, *kinds)

    def run(states: State, outaged: Array | None, pending: Array, tile: int) -> State:
        solve_tile = functools.partial(solve_with_shared_factors, layout, solver, base, tile)
        return over_tiles(
            solve_tile, (_intact(layout, points), outaged), states, pending, tile, layout.bundle
        )

    states, outaged = unsolved_states(layout, solver, wanted), single_outage(layout, points.branch_on)
    states = run(states, None, shares & (outaged == INTACT), tile)
    if len(outaged) < 2 or not layout.updates_for_outages:  # N-1 is then not worth compiling
        return states, usable
    rank = jnp.where(shares & (outaged >= 0), severity(absorbed_pu(layout, base.v))[outaged], 0)
    return run(states, outaged, rank, layout.own_tile_for(scenarios)), usable


def _later_stage(
    layout: Layout, solver: Newton, stage: _Stage, operands: tuple[Batch, State, Array]
) -> State:
    inputs, states, usable = operands
    own_tile, damped_tile = layout.tuning.narrower_tiles(layout.tile_for(len(usable)))
    if layout.devices and layout.devices.is_stepped.any() and layout.bundle == 1:
        own_tile = min(own_tile, _CPU_TILE_WITH_STEPS)

    base, points = take(inputs.base, 0), inputs.points

    def pending(states: State) -> Array:
        return usable & (states.status != Status.CONVERGED)

    def attempt(number: Array, states: State) -> State:
        solve_tile = functools.partial(
            solve_with_damped_newton, layout, solver, base, damped_tile, number > 0
        )
        return over_tiles(solve_tile, points, states, pending(states), damped_tile, layout.bundle)

    if stage == "damped":
        return lax.fori_loop(0, 2, attempt, states)
    rank = pending(states)
    if len(points.branch_on) > 1 and layout.grid.n_branch:
        rank *= severity(sum_of_switched(layout, points.branch_on, absorbed_pu(layout, base.v)))
    solve_tile = functools.partial(solve_with_own_factors, layout, solver, base, own_tile)
    return over_tiles(solve_tile, (points, states), states, rank, own_tile, layout.bundle)


def _intact(layout: Layout, points: OperatingPoint) -> OperatingPoint:
    stored = stored_values(layout.grid).branch_on
    return points.replace(branch_on=lax.optimization_barrier(jnp.asarray(stored[None])))


def _has_impedances(points: OperatingPoint) -> Array:
    """Return which scenarios have no branch in service without an impedance."""
    return ~(points.branch_on & (points.branch_r_pu == 0) & (points.branch_x_pu == 0)).any(axis=1)
