"""Continuation power flow by pseudo-arclength, through every reactive limit and up to the nose.

Each iteration factors one Jacobian, and takes a corrector step and a second-order predictor step at once:

    x ← x + correction + s tangent + s² curvature / 2

where s is the step size or, if nearer, the distance to an *event*: a limit, the wanted loading or the nose.
An overshot event lies at a negative s, so the same rule is Newton's method for locating it. All scenarios
of a tile thus do the same work in each iteration, wherever they are on their curves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import steps
from pflow_jax.powerflow.curve import SIDES, Curve, Expansion, Position
from pflow_jax.powerflow.equations import build_equations
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.newton import final_state, weights_of, where_each
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.state import (
    GenNodeFlag,
    State,
    bus_types_and_voltages,
    state_like,
    unsolved_states,
    widen,
)
from pflow_jax.sparse.batching import blank, count_scenarios, over_tiles
from pflow_jax.sparse.tape import reduce_rows

# Steps and corrections are measured by the largest change of an angle or a relative magnitude.
_LONGEST_STEP = 0.4
_SHORTEST_STEP = 1e-7
_LONGEST_CORRECTION = 0.02
_LEAST_COSINE = 0.8
# A step this short locates a limit to within its square.
_EVENT_TOL = 1e-5
# Stopping this far short of the nose costs its square in loading, and leaves a Jacobian that can be solved.
_NOSE_OFFSET = 1e-6
_LOADING_TOL = 1e-11
_LEAST_TANGENT_NORM = 1e-3
_LEAST_SLOPE = 1e-7
_LEAST_EXCESS = 1e-6
_ITERATIONS, _ITERATIONS_PER_GEN_NODE = 200, 12
_CPU_TILE = 24
_FURTHEST_EVENT = 100.0  # no step goes further along the tangent


class Trace(NamedTuple):
    """Where a continuation ended. If its state has converged, it is at the nose or the wanted loading."""

    state: State
    loading: Array
    reached: Array
    """Whether it came to the wanted loading."""
    direction: Array
    """`[node, 2]`: the last tangent, in angles and relative magnitudes."""
    limit_induced: Array
    """Per gen node: whether its reactive limit caused a limit-induced bifurcation."""
    iterations: Array


class _Point(NamedTuple):
    at: Position
    at_limit: Array
    direction: Position
    switched: Array
    """`[gen_node, 2, scenario]`: the limits that switched at this point."""


class _Events(NamedTuple):
    """The distances to the events, along the tangent."""

    nearest: Array
    nose: Array
    limits: Array
    at_limit_induced_nose: Array
    beyond_stop: Array


class _Progress(NamedTuple):
    here: _Point
    fallback: _Point
    """The last accepted point with no event overshot, to which a rejected step returns."""
    fallback_step: Array
    step_size: Array
    iterations: Array
    arrived: Array
    running: Array


def trace(
    layout: Layout,
    solver: Newton,
    points: tuple[OperatingPoint, OperatingPoint],
    start: State,
    span: tuple[Array, Array],
    wanted: Array,
) -> Trace:
    """Follow one scenario, such that `vmap` batches the call. It has no derivative.

    `points` are those at the loadings 0 and 1. `span` has the loading of `start`, and that to stop at.
    """
    inputs = (points, start, tuple(jnp.asarray(x, float) for x in span)), wanted
    return layout.call_apart(_trace_scenarios, (solver,), inputs, _like(layout, solver))


def _like(layout: Layout, solver: Newton) -> Trace:
    direction, limit_induced = np.zeros((layout.grid.n_node, 2)), np.zeros(layout.n_gen_node, bool)
    return Trace._make(
        (state_like(layout, solver), np.zeros(()), np.False_, direction, limit_induced, np.int32(0))
    )


def _trace_scenarios(layout: Layout, solver: Newton, inputs: tuple[Any, Array]) -> Trace:
    scenarios = count_scenarios(inputs)
    tile = min(layout.tile_for(scenarios), _CPU_TILE) if layout.bundle == 1 else layout.tile_for(scenarios)
    wanted = jnp.broadcast_to(inputs[1], scenarios)
    untraced = blank(_like(layout, solver), scenarios)._replace(state=unsolved_states(layout, solver, wanted))
    return over_tiles(
        lambda given: _trace_tile(layout, solver, tile, *given),
        inputs[0],
        untraced,
        wanted,
        tile,
        layout.bundle,
    )


def _trace_tile(
    layout: Layout,
    solver: Newton,
    tile: int,
    points: tuple[OperatingPoint, OperatingPoint],
    start: State,
    span: tuple[Array, Array],
) -> Trace:
    bus_types, v = bus_types_and_voltages(start)
    if start.island is None:  # the state then only says which nodes lead one
        leads = start.has(GenNodeFlag.LEADS_ISLAND)
        bus_types = bus_types._replace(island=jnp.where(leads, np.arange(layout.n_gen_node)[:, None], -1))
    at_0, at_1 = (build_equations(layout, point) for point in points)
    curve = Curve.between(
        layout, at_0, at_1, bus_types, weights_of(layout, solver, points[0], bus_types), solver.q_limits
    )
    at = Position(
        v, jnp.zeros((layout.n_gen_node, 1)) if start.imbalance is None else start.imbalance, span[0]
    )
    zero = jnp.zeros(1)
    first = _Point(at, start.at_limit, at.scaled(zero), jnp.zeros((layout.n_gen_node, 2, 1), bool))
    progress = _Progress(
        first, first, zero, zero + _LONGEST_STEP, zero.astype(jnp.int32), zero > 0, zero == 0
    )
    progress = lax.while_loop(
        lambda progress: progress.running.any(),
        lambda progress: where_each(progress.running, _advance(curve, solver, span[1], progress), progress),
        widen(progress, tile),
    )

    end = progress.here
    at_limit = jnp.where(end.switched[:, 0], 1, jnp.where(end.switched[:, 1], -1, end.at_limit))
    system, last = curve.evaluate(end.at, at_limit)
    status = jnp.where(progress.arrived, Status.CONVERGED.value, Status.STALLED.value)
    state = final_state(system, at_limit, last, status)
    reached = progress.arrived & _is_at(end.at.loading, span[1])
    return Trace(
        state, end.at.loading, reached, end.direction.v, end.switched.any(axis=1), progress.iterations
    )


def _advance(curve: Curve, solver: Newton, stop: Array, progress: _Progress) -> _Progress:
    """Make one iteration: predict from an iterate near the curve, or else go back with a shorter step."""
    layout, here = curve.layout, progress.here
    local, cosine = _oriented(curve, here, curve.expand(here.at, here.at_limit))
    events = _locate_events(layout, here, local, stop)
    correction = steps.largest(layout, local.correction.v)
    tangent_norm = jnp.maximum(steps.largest(layout, local.tangent.v), _LEAST_TANGENT_NORM)
    distance = jnp.clip(events.nearest, -progress.step_size / tangent_norm, progress.step_size / tangent_norm)
    accepted = (correction <= _LONGEST_CORRECTION) & (cosine >= _LEAST_COSINE) & jnp.isfinite(distance)
    accepted &= ~_has_missed_event(solver, local, events)

    at_nose = (events.nearest == events.nose) & (jnp.abs(events.nose) <= _NOSE_OFFSET / 2)
    at_end = events.at_limit_induced_nose | at_nose | _is_at(here.at.loading, stop)
    arrived = accepted & at_end & (local.mismatch <= solver.tol)
    at_limit = ~events.at_limit_induced_nose & (jnp.abs(events.nearest) + correction <= _EVENT_TOL)
    switching = at_limit[None, None] & (events.limits <= (events.nearest + _EVENT_TOL**2)[None, None])
    limit_induced = here.switched & events.at_limit_induced_nose[None, None]
    predicted = _predict(curve, here, local, distance, switching)._replace(switched=switching | limit_induced)
    last = here._replace(direction=local.tangent, switched=limit_induced)

    on_curve = accepted & (events.nearest >= -_EVENT_TOL)
    fallback_step = jnp.where(on_curve, jnp.abs(distance) * tangent_norm, progress.fallback_step)
    step_size = jnp.where(accepted, jnp.minimum(2 * progress.step_size, _LONGEST_STEP), fallback_step / 4)
    most_iterations = _ITERATIONS + solver.q_limits * _ITERATIONS_PER_GEN_NODE * layout.n_gen_node
    return _Progress(
        here=where_each(arrived, last, where_each(accepted, predicted, progress.fallback)),
        fallback=where_each(on_curve, here, progress.fallback),
        fallback_step=fallback_step,
        step_size=step_size,
        iterations=progress.iterations + 1,
        arrived=arrived,
        running=~arrived & (step_size >= _SHORTEST_STEP) & (progress.iterations < most_iterations),
    )


def _locate_events(layout: Layout, here: _Point, local: Expansion, stop: Array) -> _Events:
    d_loading = local.tangent.loading
    at_limit_induced_nose = here.switched.any(axis=(0, 1)) & (d_loading < 0)
    beyond_stop = here.at.loading + local.correction.loading - stop
    nose = _distance(-d_loading, -local.curvature.loading, 0) - _NOSE_OFFSET
    limits = _distance(local.excess, local.excess_slope, _LEAST_SLOPE)
    first_limit = _FURTHEST_EVENT - steps.largest(layout, jnp.maximum(_FURTHEST_EVENT - limits, 0))
    nearest = jnp.minimum(jnp.minimum(_distance(beyond_stop, d_loading, 0), nose), first_limit)
    return _Events(
        jnp.where(at_limit_induced_nose, 0, nearest), nose, limits, at_limit_induced_nose, beyond_stop > 0
    )


def _has_missed_event(solver: Newton, local: Expansion, events: _Events) -> Array:
    """Return where an event was overshot so far that its slope no longer leads back to it."""
    beyond_limit = (local.excess > max(_LEAST_EXCESS, 10 * solver.tol)) & (local.excess_slope <= 0)
    descending = (local.tangent.loading < 0) & ~events.at_limit_induced_nose
    return beyond_limit.any(axis=(0, 1)) | (
        descending & ((local.curvature.loading >= 0) | events.beyond_stop)
    )


def _oriented(curve: Curve, here: _Point, local: Expansion) -> tuple[Expansion, Array]:
    """Orient the tangent along the last one or, after a PV-PQ switch, away from switching back.

    Also return the cosine between the two tangents, or 1 at the start and at a switch, where any will do.
    """
    at_switch = here.switched.any(axis=(0, 1))
    cosine = curve.dot(local.tangent, here.direction)
    slopes = jnp.where(here.switched, local.excess_slope, 0)
    back = jnp.add(*reduce_rows(curve.layout.bundle, jnp.add, jnp.positive, slopes))
    sign = jnp.where(jnp.where(at_switch, back > 0, cosine < 0), -1.0, 1.0)
    turned = local._replace(
        tangent=local.tangent.scaled(sign), excess_slope=local.excess_slope * sign[None, None]
    )
    return lax.optimization_barrier(turned), jnp.where(at_switch | (cosine == 0), 1, jnp.abs(cosine))


def _predict(curve: Curve, here: _Point, local: Expansion, distance: Array, switching: Array) -> _Point:
    at = here.at.moved(local.correction.plus(distance, local.tangent).plus(distance**2 / 2, local.curvature))
    at = lax.optimization_barrier(at)
    side = jnp.add(*jnp.unstack(switching * SIDES, axis=1))
    at_limit = jnp.where(side == 0, here.at_limit, side - here.at_limit)
    v = steps.hold_setpoints(curve.system(at.loading, at_limit), at.v)
    return _Point(at._replace(v=v), at_limit, local.tangent, switching)


def _distance(excess: Array, slope: Array, least_slope: float) -> Array:
    """Return how far ahead a rising quantity reaches zero."""
    return jnp.where(slope > least_slope, -excess / slope, jnp.inf)


def _is_at(loading: Array, stop: Array) -> Array:
    return jnp.abs(loading - stop) <= _LOADING_TOL * (1 + jnp.abs(loading))
