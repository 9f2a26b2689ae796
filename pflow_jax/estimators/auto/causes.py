"""Finds the separate causes of each event before any sampling, so that sampling cannot overlook them."""

from typing import NamedTuple

import numpy as np

from pflow_jax.estimators.auto import design_points
from pflow_jax.estimators.auto.design_points import Rays, log_tail
from pflow_jax.estimators.auto.probe import Probe, copies
from pflow_jax.estimators.auto.saddle_points import saddle_points
from pflow_jax.estimators.auto.survey import Survey, survey
from pflow_jax.estimators.sampling import concatenate, take
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.tilts import Tilts, join, tilts_of, unit

_NEGLIGIBLE = 12.0  # a cause this far below its event's likeliest, in log probability, is dropped
_MOST_CAUSES = 40
_MOST_LIMITS = 128
_START_EVALUATIONS = 600
_FORCED = 0.95
_SHARPNESS = 0.98


class Causes(NamedTuple):
    """Components that each aim at one cause. A share is roughly the cause's part of its event."""

    tilts: Tilts
    event: np.ndarray
    """The event of each, or the number of events for a cause of having no solution."""
    unmoved: np.ndarray
    """Per limit: whether no input was seen to move it."""

    @property
    def is_design_point(self) -> np.ndarray:
        return self.tilts.sharpness > 0


def find_causes(probe: Probe, rng: np.random.Generator) -> Causes:
    """Search for design points in the likeliest discrete states, and tilt all inputs toward each limit."""
    events = probe.events
    looked = survey(probe, tilts_of(events.inputs), rng)
    spans = [*events.spans, events.guides] if events.unsolved == "event" else events.spans
    owner = np.repeat(
        np.arange(len(events.sizes) + 1), [*events.sizes, events.guides.stop - events.guides.start]
    )
    most = max(6, _MOST_CAUSES // len(events.sizes))

    def likeliest(rays: Rays, slack: float, most: int) -> Rays:
        rays = rays.distinct(owner[rays.limit])
        log_probability = looked.changes.log_odds[rays.state] + log_tail(rays.distance / slack)
        return rays.rows(_leaders(log_probability, owner[rays.limit], most))

    guessed = _guessed_rays(probe, looked, spans, most)
    if events.inputs.n_normal:
        guessed = concatenate([guessed, _rays_from_afar(probe, looked, rng)])
    rays = likeliest(guessed, slack=1.6, most=2 * most)
    if events.inputs.n_normal:
        rays = likeliest(_searched(probe, looked, rays, owner, most), slack=1, most=most)
    found = [(_aimed_at(rays, looked, probe), owner[rays.limit])]
    if len(looked.changes.row) > 1:
        tilts, limits = saddle_points(probe, looked)
        kept = _leaders(np.log(tilts.share), owner[limits], max(2, most // 4))
        found.append((tilts.rows(kept), owner[limits[kept]]))
    relative = [tilts.scaled(1 / np.bincount(event, tilts.share)[event]) for tilts, event in found]
    return Causes(join(relative), np.concatenate([event for _, event in found]), looked.unmoved(events.spans))


def _guessed_rays(probe: Probe, looked: Survey, spans: list[slice], most: int) -> Rays:
    """Take the pairs of state and limit that look likeliest, and aim each along its gradient."""
    distances = looked.distances(probe.events.unsolved == "event")
    states, limits = [], []
    for span in spans:
        guess = distances[:, span]
        if not guess.size:
            continue
        at_centre = np.argsort(guess[0], kind="stable")[: _MOST_LIMITS * most // _MOST_CAUSES]
        at_centre = at_centre[guess[0, at_centre] <= 2 * guess[0].min() + 2]
        changed = looked.changes.log_odds + log_tail(guess.min(1))
        # A change that is no likelier to fail than the centre is covered by the centre's causes.
        matters = np.flatnonzero(log_tail(guess.min(1)) > log_tail(guess[0].min()) + 1)
        matters = matters[np.argsort(-changed[matters], kind="stable")[: most // 2]]
        states += [np.zeros(len(at_centre), int), matters]
        limits += [span.start + at_centre, span.start + guess[matters].argmin(1)]
    state, limit = np.concatenate(states), np.concatenate(limits)
    draws, distance = looked.changes.draws(looked.centre, state), distances[state, limit]
    direction = unit(probe.slopes(draws, limit)[1]) if draws.normal.size else draws.normal
    return Rays(state, limit, direction, _within_reach(distance, direction))


def _rays_from_afar(probe: Probe, looked: Survey, rng: np.random.Generator) -> Rays:
    """Follow the gradients at distant points, which see the other sides of a score with corners."""
    worst = probe.events.worst(looked.wide_scores).limit
    solved = np.flatnonzero(worst[:, 0] >= 0)[: max(2, _START_EVALUATIONS // probe.gradient_cost)]
    limit = worst[solved, rng.integers(worst.shape[1], size=len(solved))]
    normal = looked.wide[solved]
    values, gradients = probe.slopes(copies(looked.centre, len(solved))._replace(normal=normal), limit)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = ((gradients * normal).sum(1) - values) / np.linalg.norm(gradients, axis=1)
    distance = np.where(distance > 0, distance, np.inf)
    return Rays(np.zeros(len(solved), int), limit, unit(gradients), distance)


def _within_reach(distance: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A guess may be far out, as for a guide. Wherever there is a gradient, let the search decide."""
    return np.where(direction.any(1), np.minimum(distance, 30), np.where(distance == 0, 0, np.inf))


def _searched(probe: Probe, looked: Survey, rays: Rays, owner: np.ndarray, most: int) -> Rays:
    """Trace each ray and, at the centre, its opposite. Then turn the likeliest into design points."""
    mirrored = rays.rows(np.flatnonzero(rays.state == 0))
    rays = concatenate([rays, mirrored._replace(direction=-mirrored.direction)])
    used, state = np.unique(rays.state, return_inverse=True)
    states = looked.changes.draws(looked.centre, used)
    rays, safe = design_points.trace(probe, states, rays._replace(state=state))
    log_probability = looked.changes.log_odds[used[rays.state]] + log_tail(rays.distance / 1.25)
    kept = _leaders(log_probability, owner[rays.limit], most)
    rays = design_points.turn(probe, states, take(rays, kept), safe[kept])
    return rays._replace(state=used[rays.state])


def _leaders(log_probability: np.ndarray, group: np.ndarray, most: int) -> np.ndarray:
    """Return the rows of each group's likeliest members."""
    order = np.argsort(-log_probability, kind="stable")
    order = order[np.isfinite(log_probability[order])]
    members = (order[group[order] == number][:most] for number in np.unique(group[order]))
    kept = [rows[log_probability[rows] > log_probability[rows[0]] - _NEGLIGIBLE] for rows in members]
    return np.concatenate([order[:0], *kept])


def _aimed_at(rays: Rays, looked: Survey, probe: Probe) -> Tilts:
    """Make a component of each design point, whose share is its probability to first order."""
    tilts = tilts_of(probe.events.inputs, shift=rays.distance[:, None] * rays.direction)
    states = looked.changes.draws(looked.centre, rays.state)
    _force(tilts, states, looked.centre)
    return tilts._replace(
        share=np.exp(looked.changes.log_odds[rays.state] + log_tail(rays.distance)),
        edge_share=np.where(rays.distance > 0, 0.5, 0),
        sharpness=np.full(tilts.size, _SHARPNESS),
        depth=_SHARPNESS * rays.distance,
    )


def _force(tilts: Tilts, states: Draw, centre: Draw) -> None:
    """Make each component all but sure of the change that its state has."""
    for table, taken, changed in (
        (tilts.choice, states.choice, (states.choice != centre.choice).any(-1)),
        (tilts.count, tilts.one_hot_counts(states), states.count != centre.count),
    ):
        table[changed] = _FORCED * taken[changed] + (1 - _FORCED) * table[changed]
