"""The three ways to solve a tile, from the cheapest to the most robust.

The chord method on the base's factors, Shamanskii's method on each scenario's own, and damped Newton.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import limits, phasors, steps
from pflow_jax.powerflow.bus_types import BusTypes, assign_bus_types, slack_weights
from pflow_jax.powerflow.equations import NodePairs, PerGenNode, build_equations
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.outage import build_outage
from pflow_jax.powerflow.state import State, Tree, pack_flags, widen
from pflow_jax.powerflow.steps import Iterate, System
from pflow_jax.sparse.tape import reduce_rows

# The chord method keeps its factors while each step cuts the mismatch to this fraction.
_SHARED_CONTRACTION = 0.35
_OUTAGE_CONTRACTION = 0.6
_OWN_CONTRACTION = 0.3
# The first Jacobian is at the base's voltages, and is out of date after two steps.
_STEPS_ON_FIRST_FACTORS = 2
_MOST_STEPS_PER_FACTORS = 3
# A scenario that needs more factorisations would hold up its tile, so it is left to damped Newton.
_MOST_OWN_FACTORS = 4
# Damped Newton's largest trust radius, in radians or relative magnitude, and that at which it has stalled.
_DAMPED_RADIUS = 0.5
_STALLED_RADIUS = 2e-3
_MOST_REJECTED_STEPS = 3
# Reactive limits are checked once the mismatch is this small.
_MISMATCH_TO_SWITCH = 1e-5
_RUNNING = -1


class Base(NamedTuple):
    """The state that every scenario starts from, with a scenario axis of 1."""

    v: NodePairs
    imbalance: PerGenNode
    at_limit: Int[Array, "gen_node 1"]
    bus_types: BusTypes
    factors: Float[Array, "slot 2 2 1"]
    solved: Bool[Array, " 1"]
    """Whether it is a solution, so that its factors are worth sharing."""

    @property
    def is_derived(self) -> bool:
        """It follows from the study, so a checkpoint's signature leaves it out."""
        return True


class _Progress(NamedTuple):
    """Each scenario's iterate and counters. A PV-PQ switch restarts the counts of steps."""

    at: Iterate
    at_limit: Array
    status: Array
    factorisations: Array
    limit_rounds: Array
    rejected_steps: Array
    radius: Array


def weights_of(
    layout: Layout, solver: Newton, point: OperatingPoint, bus_types: BusTypes
) -> PerGenNode | None:
    return slack_weights(layout, point, bus_types) if solver.distributed_slack else None


def solve_with_shared_factors(
    layout: Layout, solver: Newton, base: Base, tile: int, inputs: tuple[OperatingPoint, Array | None]
) -> State:
    """Solve by the chord method on the base's factors, which needs the base's bus types.

    Scenarios on which it contracts too slowly end unsolved. `inputs` are the point with the base's
    branches and, for N-1, the branch that each scenario has out.
    """
    point, outaged = inputs
    weights = weights_of(layout, solver, point, base.bus_types)
    at_limit = base.at_limit if solver.q_limits else None
    system = steps.build_system(layout, build_equations(layout, point), base.bus_types, at_limit, weights)
    if outaged is not None:
        system = system._replace(
            outage=build_outage(layout, point, outaged, base.v, system.free, base.factors)
        )
    start = steps.evaluate(system, steps.hold_setpoints(system, base.v), base.imbalance, base.factors.dtype)
    contraction = _SHARED_CONTRACTION if outaged is None else _OUTAGE_CONTRACTION
    end, _ = steps.chord_steps(
        system, base.factors, start, jnp.ones(tile, bool), solver.tol, contraction, solver.max_steps
    )
    solved = end.mismatch <= solver.tol
    if solver.q_limits:
        solved &= (_next_limits(system, solver, base.at_limit, end, 0) == base.at_limit).all(axis=0)
    return final_state(system, base.at_limit, end, jnp.where(solved, Status.CONVERGED, Status.MAX_STEPS))


def solve_with_own_factors(
    layout: Layout, solver: Newton, base: Base, tile: int, point: OperatingPoint
) -> State:
    """Solve by Shamanskii's method: a few chord steps per float32 factorisation. Hard cases end unsolved."""

    def advance(system: System, start: Iterate, progress: _Progress) -> _Progress:
        end, _ = _refactor_and_step(system, solver, start, progress, None)
        progress = _switch_limits(system, solver, progress._replace(at=end))
        improving = (end.mismatch < start.mismatch) & (
            progress.factorisations < min(_MOST_OWN_FACTORS, solver.max_steps)
        )
        return _set_status(progress, solver, {Status.MAX_STEPS: ~improving & (progress.factorisations > 0)})

    return _iterate(layout, solver, base, tile, point, jnp.float32, advance)


def solve_with_damped_newton(
    layout: Layout, solver: Newton, base: Base, tile: int, damped: Array, point: OperatingPoint
) -> State:
    """Solve hard scenarios in float64, or find out how they fail.

    Unless `damped`, it takes full steps from the base's voltages. The `damped` attempt starts from
    magnitudes of 1 pu with no limit binding, keeps each step within a trust radius, and rejects a step
    that does not lower the merit function.
    """

    def advance(system: System, start: Iterate, progress: _Progress) -> _Progress:
        end, longest = _refactor_and_step(
            system, solver, start, progress, jnp.where(damped, progress.radius, jnp.inf)
        )
        rejected = (end.mismatch > solver.tol) & ~(_merit(layout, end) < _merit(layout, start))
        end = where_each(rejected & (damped | ~jnp.isfinite(end.mismatch)), start, end)
        shorter, longer = (
            jnp.minimum(progress.radius, longest) / 4,
            jnp.minimum(2 * progress.radius, _DAMPED_RADIUS),
        )
        progress = progress._replace(
            at=end,
            radius=jnp.where(rejected, shorter, longer),
            rejected_steps=progress.rejected_steps + rejected,
        )
        progress = _switch_limits(system, solver, progress)
        stalled = jnp.where(
            damped, progress.radius < _STALLED_RADIUS, progress.rejected_steps >= _MOST_REJECTED_STEPS
        )
        failures = {
            Status.NONFINITE: ~jnp.isfinite(start.mismatch),
            Status.SINGULAR: ~jnp.isfinite(longest),
            Status.STALLED: rejected & stalled,
            Status.MAX_STEPS: progress.factorisations >= solver.max_steps,
        }
        return _set_status(progress, solver, failures)

    flat = base.v / phasors.magnitude(base.v)[:, None]
    base = base._replace(v=jnp.where(damped, flat, base.v), at_limit=jnp.where(damped, 0, base.at_limit))
    return _iterate(layout, solver, base, tile, point, jnp.float64, advance)


def _iterate(
    layout: Layout,
    solver: Newton,
    base: Base,
    tile: int,
    point: OperatingPoint,
    dtype: DTypeLike,
    advance: Callable[[System, Iterate, _Progress], _Progress],
) -> State:
    """Find each scenario's bus types, and `advance` it one factorisation at a time until it has a status."""
    equations = build_equations(layout, point)
    bus_types = assign_bus_types(layout, point.gen_on, point.branch_on, solver.distributed_slack)
    weights = weights_of(layout, solver, point, bus_types)

    def system_of(progress: _Progress) -> System:
        return steps.build_system(
            layout, equations, bus_types, progress.at_limit if solver.q_limits else None, weights
        )

    def evaluated(progress: _Progress) -> Iterate:
        system = system_of(progress)
        return steps.evaluate(
            system, steps.hold_setpoints(system, progress.at.v), progress.at.imbalance, dtype
        )

    def advance_running(progress: _Progress) -> _Progress:
        start = evaluated(progress) if solver.q_limits else progress.at
        running, advanced = progress.status == _RUNNING, advance(system_of(progress), start, progress)
        # Stopped scenarios take steps of zero, but evaluating them afresh would move their last digit.
        at = where_each(running, advanced.at, progress.at) if solver.q_limits else advanced.at
        return where_each(running, advanced, progress)._replace(at=at)

    limited = (
        bus_types.regulated & ~bus_types.reference & jnp.isfinite(limits.q_at_limit(equations, base.at_limit))
    )
    count = jnp.zeros(1, jnp.int32)
    progress = _Progress(
        at=Iterate(base.v, base.imbalance, base.v, base.v.astype(dtype), jnp.full(1, jnp.inf)),
        at_limit=jnp.where(limited, base.at_limit, 0),
        status=count + _RUNNING,
        factorisations=count,
        limit_rounds=count,
        rejected_steps=count,
        radius=jnp.full(1, _DAMPED_RADIUS, jnp.float64),
    )
    if not solver.q_limits:  # the system never changes, so each round can carry on from the last
        progress = progress._replace(at=evaluated(progress))
    progress = lax.while_loop(lambda s: (s.status == _RUNNING).any(), advance_running, widen(progress, tile))
    status = jnp.where(bus_types.energized.any(axis=0), progress.status, Status.NO_GENERATION)
    return final_state(system_of(progress), progress.at_limit, progress.at, status)


def _refactor_and_step(
    system: System, solver: Newton, start: Iterate, progress: _Progress, radius: Array | None
) -> tuple[Iterate, Array]:
    factors, first = (
        steps.factor_at(system, start),
        (progress.factorisations == 0) & (progress.limit_rounds == 0),
    )
    most_steps = jnp.minimum(
        jnp.where(first, _STEPS_ON_FIRST_FACTORS, _MOST_STEPS_PER_FACTORS), solver.max_steps
    )
    return steps.chord_steps(
        system, factors, start, progress.status == _RUNNING, solver.tol, _OWN_CONTRACTION, most_steps, radius
    )


def _switch_limits(system: System, solver: Newton, progress: _Progress) -> _Progress:
    """Count a factorisation, or change the limits that bind and restart the counts."""
    progress = progress._replace(factorisations=progress.factorisations + 1)
    if not solver.q_limits:
        return progress
    wanted = _next_limits(system, solver, progress.at_limit, progress.at, progress.limit_rounds)
    switch = (progress.at.mismatch <= max(solver.tol, _MISMATCH_TO_SWITCH)) & (
        wanted != progress.at_limit
    ).any(axis=0)
    return progress._replace(
        at_limit=jnp.where(switch[None], wanted, progress.at_limit),
        factorisations=jnp.where(switch, 0, progress.factorisations),
        rejected_steps=jnp.where(switch, 0, progress.rejected_steps),
        limit_rounds=progress.limit_rounds + switch,
    )


def _set_status(progress: _Progress, solver: Newton, failures: dict[Status, Array]) -> _Progress:
    """Give each scenario the first status that applies."""
    outcomes = {
        Status.CONVERGED: (progress.at.mismatch <= solver.tol) & (progress.factorisations > 0),
        Status.LIMITS_CYCLE: progress.limit_rounds >= limits.MOST_ROUNDS,
        **failures,
    }
    status = progress.status
    for outcome, applies in reversed(outcomes.items()):
        status = jnp.where(applies, outcome.value, status)
    return progress._replace(status=status)


def _merit(layout: Layout, at: Iterate) -> Array:
    """The merit function ‖ΔS‖₂². Unlike the largest mismatch, a short enough Newton step lowers it."""
    return jnp.add(*reduce_rows(layout.bundle, jnp.add, jnp.square, at.residual))


def where_each(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), chosen, other)


def _delta_s_at_gen_nodes(system: System, at: Iterate) -> Array:
    return steps.power_mismatch(system, at.v, at.imbalance, at.current)[system.layout.gen_nodes]


def _next_limits(system: System, solver: Newton, at_limit: Array, at: Iterate, rounds: Array | int) -> Array:
    layout = system.layout
    q, vm = _delta_s_at_gen_nodes(system, at)[:, 1], phasors.magnitude(at.v[layout.gen_nodes])
    return limits.next_limits(
        layout.bundle, system.equations, system.bus_types, at_limit, q, vm, solver.tol, rounds
    )


def final_state(system: System, at_limit: Array, at: Iterate, status: Array) -> State:
    bus_types, delta_s = system.bus_types, lax.optimization_barrier(_delta_s_at_gen_nodes(system, at))
    # A scenario with NaN in it returns zeros, so that masking it out later leaves gradients finite.
    finite = jnp.isfinite(at.mismatch)[None]
    v = jnp.where((bus_types.energized & finite)[:, None], at.v, 0)
    balance_p = (
        jnp.where(bus_types.reference, delta_s[:, 0], 0)
        if system.weights is None
        else system.weights * at.imbalance
    )
    balance_q = jnp.where(at_limit == 0, delta_s[:, 1], limits.q_at_limit(system.equations, at_limit))
    state = State(
        v_real=v[:, 0],
        v_imag=v[:, 1],
        balance_p=jnp.where(finite, balance_p, 0),
        balance_q=jnp.where(finite & bus_types.regulated, balance_q, 0),
        flags=pack_flags(bus_types, at_limit),
        imbalance=None if system.weights is None else jnp.where(finite, at.imbalance, 0),
        island=None if system.weights is None else bus_types.island,
        mismatch=at.mismatch,
        status=status.astype(jnp.int32),
    )
    return widen(state, len(at.mismatch))
