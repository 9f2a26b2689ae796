"""Design points: the likeliest values of the normals that break a limit, with the discrete inputs held."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.arrays import take
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.uncertainty.components import unit
from pflow_jax.uncertainty.inputs import Draw

_STATIONS = np.array([0, 2, 4, 6, 9, 12, 16, 22, 32, 48.0])  # along a ray, in standard deviations
_LEGS = slice(6), slice(6, 8), slice(8, None)
_QUARTERS = np.array([0.25, 0.5, 0.75])
_MOST_TURNS = 5
_SETTLED = 0.9995  # the cosine between a ray and the gradient at its end
_PAST_A_FLAT = 0.4  # where a score is flat until it fails, its gradient is taken so much further on
_ALIKE = 0.98

States = Callable[[np.ndarray], Draw]


class Rays(NamedTuple):
    """Half-lines from the centre of the normals, each toward one limit in one discrete state."""

    state: np.ndarray
    """A number that `States` turns into a draw."""
    limit: np.ndarray
    direction: np.ndarray
    distance: np.ndarray
    """Where the ray breaks its limit, or ∞."""


def distinct(rays: Rays, group: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Of the rays in one state and `group` of limits that point the same way, return the lowest in rank."""
    order, kept = np.lexsort((rank, group[rays.limit], rays.state)), np.ones(len(rank), bool)
    starts = np.flatnonzero(np.diff(rays.state[order]) | np.diff(group[rays.limit][order])) + 1
    for peers in np.split(order, starts):
        for place, ray in enumerate(peers[:-1], 1):
            if kept[ray]:
                kept[peers[place:]] &= rays.direction[peers[place:]] @ rays.direction[ray] <= _ALIKE
    return np.flatnonzero(kept)


def trace(probe: Probe, states: States, rays: Rays) -> tuple[Rays, np.ndarray]:
    """Find where each ray first fails. Return the rays, and the last distance on each that was safe.

    A ray is given up once it has gone twice as far as another took to break the same limit.
    """
    safe = np.zeros(len(rays.limit))
    if not len(safe):
        return rays, safe
    stations = np.tile(_STATIONS, (len(safe), 1))
    scores, going = np.full(stations.shape, -np.inf), np.ones(len(safe), bool)
    toward = np.unique(np.column_stack([rays.state, rays.limit]), axis=0, return_inverse=True)[1]
    for leg in _LEGS:  # far out, the solver needs its slowest stages
        if going.any():
            scores[going, leg] = _scores_along(probe, states, take(rays, going), stations[going, leg])
        is_near = np.any((scores > 0) & (2 * stations <= _STATIONS[leg][-1]), axis=1)
        going &= np.all(scores <= 0, axis=1) & ~np.isin(toward, toward[is_near])
    distance = np.where(scores[:, 0] > 0, 0, np.inf)
    crossing = np.flatnonzero((scores[:, 0] <= 0) & ~np.all(scores <= 0, axis=1))
    if len(crossing):
        crossed = take(rays, crossing), stations[crossing], scores[crossing]
        safe[crossing], distance[crossing] = _narrow(probe, states, *crossed)
    return rays._replace(distance=distance), safe


def turn(probe: Probe, states: States, rays: Rays, safe: np.ndarray) -> Rays:
    """Turn each ray toward the gradient at its end, for as long as that shortens it."""
    direction, distance, safe = rays.direction.copy(), rays.distance.copy(), safe.copy()
    gradient, stride = direction.copy(), np.ones(len(safe))
    moved = active = np.flatnonzero((distance > 0) & np.isfinite(distance))
    for _ in range(_MOST_TURNS):
        for past in (0, _PAST_A_FLAT):
            ends = _along(states, rays.state[moved], safe[moved] + past, direction[moved])
            gradient[moved] = unit(probe.slopes(ends, rays.limit[moved])[1])
            moved = moved[~gradient[moved].any(1)]
        cosine = (gradient[active] * direction[active]).sum(1)
        active = active[(cosine < _SETTLED) & (cosine > 0)]
        turned = unit(direction[active] + stride[active, None] * (gradient[active] - direction[active]))
        tried, tried_safe = trace(probe, states, take(rays, active)._replace(direction=turned))
        shorter = tried.distance <= distance[active]
        moved = active[shorter]
        direction[moved], distance[moved] = turned[shorter], tried.distance[shorter]
        safe[moved] = tried_safe[shorter]
        stride[active[~shorter]] /= 2
    return rays._replace(direction=direction, distance=distance)


def _narrow(probe: Probe, states: States, rays: Rays, stations: Any, scores: Any) -> tuple[Any, Any]:
    """Close in on the first station that is not safe: return the last safe distance and the root."""
    for _ in range(2):
        stations, scores = _bracket(stations, scores)
        inner = stations[:, :1] + np.diff(stations) * _QUARTERS
        stations = np.hstack([stations[:, :1], inner, stations[:, 1:]])
        scores = np.hstack([scores[:, :1], _scores_along(probe, states, rays, inner), scores[:, 1:]])
    (near, far), (before, after) = (pair.T for pair in _bracket(stations, scores))
    with np.errstate(invalid="ignore"):
        fraction = np.where(np.isfinite(after - before), before / (before - after), 0.5)
    return near, np.where(np.isnan(after), np.inf, np.maximum(near + fraction * (far - near), 1e-9))


def _bracket(stations: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pair = np.argmin(scores <= 0, axis=1)[:, None] + np.array([-1, 0])
    return np.take_along_axis(stations, pair, 1), np.take_along_axis(scores, pair, 1)


def _along(states: States, state: np.ndarray, distance: np.ndarray, direction: np.ndarray) -> Draw:
    draws = states(state)
    return draws._replace(normal=draws.normal + distance[:, None] * direction)


def _scores_along(probe: Probe, states: States, rays: Rays, distances: np.ndarray) -> np.ndarray:
    """Return each ray's score at its distances. Unsolved is +∞ if that is the event, otherwise NaN."""
    ray = np.arange(len(distances)).repeat(distances.shape[1])
    draws = _along(states, rays.state[ray], distances.ravel(), rays.direction[ray])
    scores = probe.scores_of(draws, rays.limit[ray]).reshape(distances.shape)
    return np.where(np.isnan(scores), np.inf, scores) if probe.events.unsolved == "event" else scores
