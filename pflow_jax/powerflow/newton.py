"""The three ways to solve a tile, from the cheapest to the most robust."""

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

# Factors are kept while a step cuts the mismatch to this share.
_SHARED_CONTRACTION = 0.35
_OUTAGE_CONTRACTION = 0.6
_OWN_CONTRACTION = 0.3
# The first factors belong to the base's voltages, which two steps leave behind.
_STEPS_ON_FIRST_FACTORS = 2
_MOST_STEPS_PER_FACTORS = 3
# A scenario that needs more factorisations than this would hold up its tile, and is left to the rescue.
_MOST_OWN_FACTORS = 4
# The longest step of the damped attempt, in radians or relative magnitude, and the one at which it gives up.
_DAMPED_RADIUS = 0.5
_STALLED_RADIUS = 2e-3
_MOST_SETBACKS = 3
# Reactive limits are judged once the mismatch is this small.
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


class _Search(NamedTuple):
    """How far each scenario has come on its own Jacobians. The counts restart when its limits change."""

    at: Iterate
    at_limit: Array
    status: Array
    factorisations: Array
    limit_rounds: Array
    setbacks: Array
    radius: Array


def weights_of(
    layout: Layout, solver: Newton, point: OperatingPoint, bus_types: BusTypes
) -> PerGenNode | None:
    return slack_weights(layout, point, bus_types) if solver.distributed_slack else None


def solve_with_shared_factors(
    layout: Layout, solver: Newton, base: Base, tile: int, inputs: tuple[OperatingPoint, Array | None]
) -> State:
    """Solve scenarios with the base's bus types on its factors. Those that are too far off end unsolved.

    `inputs` are the point with the base's branches, and the one branch that each scenario has lost, if any.
    """
    point, lost = inputs
    weights = weights_of(layout, solver, point, base.bus_types)
    at_limit = base.at_limit if solver.q_limits else None
    system = steps.build_system(layout, build_equations(layout, point), base.bus_types, at_limit, weights)
    if lost is not None:
        system = system._replace(outage=build_outage(layout, point, lost, base.v, system.free, base.factors))
    start = steps.evaluate(system, steps.hold_setpoints(system, base.v), base.imbalance, base.factors.dtype)
    contraction = _SHARED_CONTRACTION if lost is None else _OUTAGE_CONTRACTION
    end, _ = steps.descend(
        system, base.factors, start, jnp.ones(tile, bool), solver.tol, contraction, solver.max_steps
    )
    solved = end.mismatch <= solver.tol
    if solver.q_limits:
        solved &= (_next_limits(system, solver, base.at_limit, end, 0) == base.at_limit).all(axis=0)
    return final_state(system, base.at_limit, end, jnp.where(solved, Status.CONVERGED, Status.MAX_STEPS))


def solve_with_own_factors(
    layout: Layout, solver: Newton, base: Base, tile: int, point: OperatingPoint
) -> State:
    """Solve any scenarios on their own Jacobians, factored in float32. Hard ones soon end unsolved."""

    def advance(system: System, start: Iterate, search: _Search) -> _Search:
        end, _ = _refactor_and_descend(system, solver, start, search, None)
        search = _switch_limits(system, solver, search._replace(at=end))
        hopeful = (end.mismatch < start.mismatch) & (
            search.factorisations < min(_MOST_OWN_FACTORS, solver.max_steps)
        )
        return _conclude(search, solver, {Status.MAX_STEPS: ~hopeful & (search.factorisations > 0)})

    return _search(layout, solver, base, tile, point, jnp.float32, advance)


def rescue(
    layout: Layout, solver: Newton, base: Base, tile: int, damped: Array, point: OperatingPoint
) -> State:
    """Solve hard scenarios in float64, or find out how they fail.

    The first attempt is plain Newton from the base's voltages. The `damped` one starts from magnitudes
    of 1 pu with no limit binding, and takes back any step that raises the mismatch.
    """

    def advance(system: System, start: Iterate, search: _Search) -> _Search:
        end, longest = _refactor_and_descend(
            system, solver, start, search, jnp.where(damped, search.radius, jnp.inf)
        )
        setback = (end.mismatch > solver.tol) & ~(_squares(layout, end) < _squares(layout, start))
        end = where_each(setback & (damped | ~jnp.isfinite(end.mismatch)), start, end)
        shorter, longer = (
            jnp.minimum(search.radius, longest) / 4,
            jnp.minimum(2 * search.radius, _DAMPED_RADIUS),
        )
        search = search._replace(
            at=end, radius=jnp.where(setback, shorter, longer), setbacks=search.setbacks + setback
        )
        search = _switch_limits(system, solver, search)
        stalled = jnp.where(damped, search.radius < _STALLED_RADIUS, search.setbacks >= _MOST_SETBACKS)
        failures = {
            Status.NONFINITE: ~jnp.isfinite(start.mismatch),
            Status.SINGULAR: ~jnp.isfinite(longest),
            Status.STALLED: setback & stalled,
            Status.MAX_STEPS: search.factorisations >= solver.max_steps,
        }
        return _conclude(search, solver, failures)

    flat = base.v / phasors.magnitude(base.v)[:, None]
    base = base._replace(v=jnp.where(damped, flat, base.v), at_limit=jnp.where(damped, 0, base.at_limit))
    return _search(layout, solver, base, tile, point, jnp.float64, advance)


def _search(
    layout: Layout,
    solver: Newton,
    base: Base,
    tile: int,
    point: OperatingPoint,
    dtype: DTypeLike,
    advance: Callable[[System, Iterate, _Search], _Search],
) -> State:
    """Find each scenario's bus types, and `advance` it one factorisation at a time until it has a status."""
    equations = build_equations(layout, point)
    bus_types = assign_bus_types(layout, point.gen_on, point.branch_on, solver.distributed_slack)
    weights = weights_of(layout, solver, point, bus_types)

    def system_of(search: _Search) -> System:
        return steps.build_system(
            layout, equations, bus_types, search.at_limit if solver.q_limits else None, weights
        )

    def evaluated(search: _Search) -> Iterate:
        system = system_of(search)
        return steps.evaluate(system, steps.hold_setpoints(system, search.at.v), search.at.imbalance, dtype)

    def advance_running(search: _Search) -> _Search:
        start = evaluated(search) if solver.q_limits else search.at
        running, advanced = search.status == _RUNNING, advance(system_of(search), start, search)
        # Stopped scenarios take steps of zero, but evaluating them afresh would move their last digit.
        at = where_each(running, advanced.at, search.at) if solver.q_limits else advanced.at
        return where_each(running, advanced, search)._replace(at=at)

    limited = (
        bus_types.regulated & ~bus_types.reference & jnp.isfinite(limits.limited_q(equations, base.at_limit))
    )
    count = jnp.zeros(1, jnp.int32)
    search = _Search(
        at=Iterate(base.v, base.imbalance, base.v, base.v.astype(dtype), jnp.full(1, jnp.inf)),
        at_limit=jnp.where(limited, base.at_limit, 0),
        status=count + _RUNNING,
        factorisations=count,
        limit_rounds=count,
        setbacks=count,
        radius=jnp.full(1, _DAMPED_RADIUS, jnp.float64),
    )
    if not solver.q_limits:  # the system never changes, so each round can carry on from the last
        search = search._replace(at=evaluated(search))
    search = lax.while_loop(lambda s: (s.status == _RUNNING).any(), advance_running, widen(search, tile))
    status = jnp.where(bus_types.energized.any(axis=0), search.status, Status.NO_GENERATION)
    return final_state(system_of(search), search.at_limit, search.at, status)


def _refactor_and_descend(
    system: System, solver: Newton, start: Iterate, search: _Search, radius: Array | None
) -> tuple[Iterate, Array]:
    factors, first = steps.factor_at(system, start), (search.factorisations == 0) & (search.limit_rounds == 0)
    most_steps = jnp.minimum(
        jnp.where(first, _STEPS_ON_FIRST_FACTORS, _MOST_STEPS_PER_FACTORS), solver.max_steps
    )
    return steps.descend(
        system, factors, start, search.status == _RUNNING, solver.tol, _OWN_CONTRACTION, most_steps, radius
    )


def _switch_limits(system: System, solver: Newton, search: _Search) -> _Search:
    """Count a factorisation, or change the limits that bind and restart the counts."""
    search = search._replace(factorisations=search.factorisations + 1)
    if not solver.q_limits:
        return search
    wanted = _next_limits(system, solver, search.at_limit, search.at, search.limit_rounds)
    switch = (search.at.mismatch <= max(solver.tol, _MISMATCH_TO_SWITCH)) & (wanted != search.at_limit).any(
        axis=0
    )
    return search._replace(
        at_limit=jnp.where(switch[None], wanted, search.at_limit),
        factorisations=jnp.where(switch, 0, search.factorisations),
        setbacks=jnp.where(switch, 0, search.setbacks),
        limit_rounds=search.limit_rounds + switch,
    )


def _conclude(search: _Search, solver: Newton, failures: dict[Status, Array]) -> _Search:
    """Give each scenario the first status that applies."""
    outcomes = {
        Status.CONVERGED: (search.at.mismatch <= solver.tol) & (search.factorisations > 0),
        Status.LIMITS_CYCLE: search.limit_rounds >= limits.MOST_ROUNDS,
        **failures,
    }
    status = search.status
    for outcome, applies in reversed(outcomes.items()):
        status = jnp.where(applies, outcome.value, status)
    return search._replace(status=status)


def _squares(layout: Layout, at: Iterate) -> Array:
    """The measure of progress: unlike the largest mismatch, a short enough Newton step always lowers it."""
    return jnp.add(*reduce_rows(layout.bundle, jnp.add, jnp.square, at.residual))


def where_each(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), chosen, other)


def _gap_at_gen_nodes(system: System, at: Iterate) -> Array:
    return steps.gap(system, at.v, at.imbalance, at.current)[system.layout.gen_nodes]


def _next_limits(system: System, solver: Newton, at_limit: Array, at: Iterate, rounds: Array | int) -> Array:
    layout = system.layout
    q, vm = _gap_at_gen_nodes(system, at)[:, 1], phasors.magnitude(at.v[layout.gen_nodes])
    return limits.next_limits(
        layout.bundle, system.equations, system.bus_types, at_limit, q, vm, solver.tol, rounds
    )


def final_state(system: System, at_limit: Array, at: Iterate, status: Array) -> State:
    bus_types, gap = system.bus_types, lax.optimization_barrier(_gap_at_gen_nodes(system, at))
    # A scenario with NaN in it returns zeros, so that masking it out later leaves gradients finite.
    finite = jnp.isfinite(at.mismatch)[None]
    v = jnp.where((bus_types.energized & finite)[:, None], at.v, 0)
    balance_p = (
        jnp.where(bus_types.reference, gap[:, 0], 0)
        if system.weights is None
        else system.weights * at.imbalance
    )
    balance_q = jnp.where(at_limit == 0, gap[:, 1], limits.limited_q(system.equations, at_limit))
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
