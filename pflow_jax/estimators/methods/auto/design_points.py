"""Design points: the likeliest values of the normals that break a limit, with the discrete inputs held."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pflow_jax.arrays import take
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.uncertainty.components import unit
from pflow_jax.uncertainty.inputs import Draw

_STATIONS = np.array([0, 2, 4, 6, 9, 12, 16, 22.0])  # along a ray, in standard deviations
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

    def rows(self, index: np.ndarray) -> "Rays":
        return take(self, index)

    def distinct(self, group: np.ndarray) -> "Rays":
        """Of the rays in one group and state that point the same way, keep the shortest."""
        kept: list[int] = []
        for ray in np.argsort(self.distance, kind="stable"):
            peers = [k for k in kept if self.state[k] == self.state[ray] and group[k] == group[ray]]
            same_way = self.direction[peers] @ self.direction[ray] > _ALIKE
            if not np.any(same_way | (self.distance[peers] == 0)):
                kept.append(ray)
        return self.rows(np.array(kept, int))


def log_tail(distance: np.ndarray) -> np.ndarray:
    """The log probability beyond a design point. A distance of 0 means that the centre itself fails."""
    return np.where(distance > 0, special.log_ndtr(-distance), 0.0)


def trace(probe: Probe, states: States, rays: Rays) -> tuple[Rays, np.ndarray]:
    """Find where each ray first fails. Return the rays, and the last distance on each that was safe."""
    safe = np.zeros(len(rays.limit))
    if not len(safe):
        return rays, safe
    stations = np.tile(_STATIONS, (len(safe), 1))
    scores = _scores_along(probe, states, rays, stations)
    distance = np.where(scores[:, 0] > 0, 0, np.inf)
    crossing = np.flatnonzero((scores[:, 0] <= 0) & ~np.all(scores <= 0, axis=1))
    if len(crossing):
        crossed = rays.rows(crossing), stations[crossing], scores[crossing]
        safe[crossing], distance[crossing] = _narrow(probe, states, *crossed)
    return rays._replace(distance=distance), safe


def turn(probe: Probe, states: States, rays: Rays, safe: np.ndarray) -> Rays:
    """Turn each ray toward the gradient at its end, for as long as that shortens it."""
    direction, distance, safe = rays.direction.copy(), rays.distance.copy(), safe.copy()
    gradient, stride = direction.copy(), np.ones(len(safe))
    moved = active = np.flatnonzero((distance > 0) & np.isfinite(distance))
    for _ in range(_MOST_TURNS):
        for past in (0, _PAST_A_FLAT):
            ends = states(rays.state[moved])._replace(normal=(safe[moved, None] + past) * direction[moved])
            gradient[moved] = unit(probe.slopes(ends, rays.limit[moved])[1])
            moved = moved[~gradient[moved].any(1)]
        cosine = (gradient[active] * direction[active]).sum(1)
        active = active[(cosine < _SETTLED) & (cosine > 0)]
        turned = unit(direction[active] + stride[active, None] * (gradient[active] - direction[active]))
        tried, tried_safe = trace(probe, states, rays.rows(active)._replace(direction=turned))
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


def _scores_along(probe: Probe, states: States, rays: Rays, distances: np.ndarray) -> np.ndarray:
    """Return each ray's score at its distances. Unsolved is +∞ if that is the event, otherwise NaN."""
    ray = np.arange(len(distances)).repeat(distances.shape[1])
    draws = states(rays.state[ray])._replace(normal=distances.reshape(-1, 1) * rays.direction[ray])
    scores = probe.scores_of(draws, rays.limit[ray]).reshape(distances.shape)
    return np.where(np.isnan(scores), np.inf, scores) if probe.events.unsolved == "event" else scores
