"""Continuation: follow the solutions towards more loading, through every reactive limit, up to the nose.

Each pass factors one Jacobian. It corrects the guess and, in the same move, goes on to whichever comes
first: the end of its stride, a limit, the wanted loading or the nose. One that it has overshot lies at a
negative distance, so the same rule is Newton's method for finding it. All scenarios of a tile thus do
the same work in each pass, wherever they are on their curves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import steps
from pflow_jax.powerflow.curve import SIDES, Curve, Position, Survey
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

# Strides and corrections are the largest change of an angle or a relative magnitude.
_LONGEST_STRIDE = 0.4
_SHORTEST_STRIDE = 1e-7
_LONGEST_CORRECTION = 0.02
_LEAST_COSINE = 0.8
# A move this short lands on a limit to within its square.
_CLOSE = 1e-5
# Stopping this far short of the nose costs its square in loading, and leaves a Jacobian that can be solved.
_SHORT_OF_NOSE = 1e-6
_LOADING_TOL = 1e-11
_LEAST_PACE = 1e-3
_LEAST_SLOPE = 1e-7
_LEAST_EXCESS = 1e-6
_PASSES, _PASSES_PER_GEN_NODE = 200, 12
_CPU_TILE = 24
_FAR = 100.0  # no stride goes further along the tangent


class Trace(NamedTuple):
    """Where a continuation ended. If its state has converged, it is at the nose or the wanted loading."""

    state: State
    loading: Array
    reached: Array
    """Whether it came to the wanted loading."""
    heading: Array
    """`[node, 2]`: the way in which angles and relative magnitudes were going."""
    corner: Array
    """Per gen node: whether the curve turned back at its reactive limit, with a regular Jacobian."""
    passes: Array


class _Place(NamedTuple):
    at: Position
    at_limit: Array
    heading: Position
    switched: Array
    """`[gen_node, 2, scenario]`: the limits that were taken or left right here."""


class _Ahead(NamedTuple):
    """Distances along the tangent."""

    nearest: Array
    nose: Array
    limits: Array
    at_corner: Array
    beyond_stop: Array


class _Search(NamedTuple):
    here: _Place
    anchor: _Place
    """The last place that was on the curve with nothing overshot."""
    anchor_stride: Array
    stride: Array
    passes: Array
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
    return layout.call_batched(_trace_scenarios, (solver,), inputs, _like(layout, solver))


def _like(layout: Layout, solver: Newton) -> Trace:
    heading, corner = np.zeros((layout.grid.n_node, 2)), np.zeros(layout.n_gen_node, bool)
    return Trace._make((state_like(layout, solver), np.zeros(()), np.False_, heading, corner, np.int32(0)))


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
    place = _Place(at, start.at_limit, at.scaled(zero), jnp.zeros((layout.n_gen_node, 2, 1), bool))
    search = _Search(place, place, zero, zero + _LONGEST_STRIDE, zero.astype(jnp.int32), zero > 0, zero == 0)
    search = lax.while_loop(
        lambda search: search.running.any(),
        lambda search: where_each(search.running, _advance(curve, solver, span[1], search), search),
        widen(search, tile),
    )

    end = search.here
    at_limit = jnp.where(end.switched[:, 0], 1, jnp.where(end.switched[:, 1], -1, end.at_limit))
    system, last = curve.evaluate(end.at, at_limit)
    status = jnp.where(search.arrived, Status.CONVERGED.value, Status.STALLED.value)
    state = final_state(system, at_limit, last, status)
    reached = search.arrived & _is_at(end.at.loading, span[1])
    return Trace(state, end.at.loading, reached, end.heading.v, end.switched.any(axis=1), search.passes)


def _advance(curve: Curve, solver: Newton, stop: Array, search: _Search) -> _Search:
    """Make one pass: go on if the guess is near the curve, and otherwise go back with a shorter stride."""
    layout, here = curve.layout, search.here
    seen, cosine = _oriented(curve, here, curve.survey(here.at, here.at_limit))
    ahead = _look_ahead(layout, here, seen, stop)
    correction = steps.largest(layout, seen.correction.v)
    pace = jnp.maximum(steps.largest(layout, seen.tangent.v), _LEAST_PACE)
    distance = jnp.clip(ahead.nearest, -search.stride / pace, search.stride / pace)
    trusted = (correction <= _LONGEST_CORRECTION) & (cosine >= _LEAST_COSINE) & jnp.isfinite(distance)
    trusted &= ~_has_passed_unseen(solver, seen, ahead)

    at_nose = (ahead.nearest == ahead.nose) & (jnp.abs(ahead.nose) <= _SHORT_OF_NOSE / 2)
    at_end = ahead.at_corner | at_nose | _is_at(here.at.loading, stop)
    arrived = trusted & at_end & (seen.mismatch <= solver.tol)
    at_limit = ~ahead.at_corner & (jnp.abs(ahead.nearest) + correction <= _CLOSE)
    switching = at_limit[None, None] & (ahead.limits <= (ahead.nearest + _CLOSE**2)[None, None])
    corner = here.switched & ahead.at_corner[None, None]
    onward = _move_on(curve, here, seen, distance, switching)._replace(switched=switching | corner)
    last = here._replace(heading=seen.tangent, switched=corner)

    anchored = trusted & (ahead.nearest >= -_CLOSE)
    anchor_stride = jnp.where(anchored, jnp.abs(distance) * pace, search.anchor_stride)
    stride = jnp.where(trusted, jnp.minimum(2 * search.stride, _LONGEST_STRIDE), anchor_stride / 4)
    most_passes = _PASSES + solver.q_limits * _PASSES_PER_GEN_NODE * layout.n_gen_node
    return _Search(
        here=where_each(arrived, last, where_each(trusted, onward, search.anchor)),
        anchor=where_each(anchored, here, search.anchor),
        anchor_stride=anchor_stride,
        stride=stride,
        passes=search.passes + 1,
        arrived=arrived,
        running=~arrived & (stride >= _SHORTEST_STRIDE) & (search.passes < most_passes),
    )


def _look_ahead(layout: Layout, here: _Place, seen: Survey, stop: Array) -> _Ahead:
    rise = seen.tangent.loading
    at_corner = here.switched.any(axis=(0, 1)) & (rise < 0)
    beyond_stop = here.at.loading + seen.correction.loading - stop
    nose = _distance(-rise, -seen.bend.loading, 0) - _SHORT_OF_NOSE
    limits = _distance(seen.excess, seen.excess_slope, _LEAST_SLOPE)
    first_limit = _FAR - steps.largest(layout, jnp.maximum(_FAR - limits, 0))
    nearest = jnp.minimum(jnp.minimum(_distance(beyond_stop, rise, 0), nose), first_limit)
    return _Ahead(jnp.where(at_corner, 0, nearest), nose, limits, at_corner, beyond_stop > 0)


def _has_passed_unseen(solver: Newton, seen: Survey, ahead: _Ahead) -> Array:
    """Return where something was overshot so far that its slope no longer leads back to it."""
    beyond_limit = (seen.excess > max(_LEAST_EXCESS, 10 * solver.tol)) & (seen.excess_slope <= 0)
    descending = (seen.tangent.loading < 0) & ~ahead.at_corner
    return beyond_limit.any(axis=(0, 1)) | (descending & ((seen.bend.loading >= 0) | ahead.beyond_stop))


def _oriented(curve: Curve, here: _Place, seen: Survey) -> tuple[Survey, Array]:
    """Turn the tangent the way we were going or, after a switch, away from switching back.

    Also return the cosine of the turn since the last pass: 1 at the start and at a switch, where any is fine.
    """
    at_switch = here.switched.any(axis=(0, 1))
    cosine = curve.dot(seen.tangent, here.heading)
    slopes = jnp.where(here.switched, seen.excess_slope, 0)
    back = jnp.add(*reduce_rows(curve.layout.bundle, jnp.add, jnp.positive, slopes))
    sign = jnp.where(jnp.where(at_switch, back > 0, cosine < 0), -1.0, 1.0)
    turned = seen._replace(
        tangent=seen.tangent.scaled(sign), excess_slope=seen.excess_slope * sign[None, None]
    )
    return lax.optimization_barrier(turned), jnp.where(at_switch | (cosine == 0), 1, jnp.abs(cosine))


def _move_on(curve: Curve, here: _Place, seen: Survey, distance: Array, switching: Array) -> _Place:
    at = here.at.moved(seen.correction.plus(distance, seen.tangent).plus(distance**2 / 2, seen.bend))
    at = lax.optimization_barrier(at)
    side = jnp.add(*jnp.unstack(switching * SIDES, axis=1))
    at_limit = jnp.where(side == 0, here.at_limit, side - here.at_limit)
    v = steps.hold_setpoints(curve.system(at.loading, at_limit), at.v)
    return _Place(at._replace(v=v), at_limit, seen.tangent, switching)


def _distance(excess: Array, slope: Array, least_slope: float) -> Array:
    """Return how far ahead a rising quantity reaches zero."""
    return jnp.where(slope > least_slope, -excess / slope, jnp.inf)


def _is_at(loading: Array, stop: Array) -> Array:
    return jnp.abs(loading - stop) <= _LOADING_TOL * (1 + jnp.abs(loading))
