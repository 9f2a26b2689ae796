"""Finds the separate causes of each event before any sampling, so that sampling cannot overlook them."""

import functools
from typing import NamedTuple

import numpy as np

from pflow_jax.estimators.auto import design_points
from pflow_jax.estimators.auto.design_points import Rays, log_tail
from pflow_jax.estimators.auto.pairs import pair_causes
from pflow_jax.estimators.auto.probe import Probe, copies
from pflow_jax.estimators.auto.saddle_points import saddle_points
from pflow_jax.estimators.auto.survey import Survey, survey
from pflow_jax.estimators.batches import concatenate, take
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.tilts import Tilts, join, tilts_of, unit

_NEGLIGIBLE = 12.0  # a cause this far below its event's likeliest, in log probability, is dropped
_SHARED_CAUSES = 40  # among the events; one with more limits than its part gets one for each
_MOST_CAUSES = 200
_MOST_TURNED = 40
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

    def plus(self, tilts: Tilts, event: np.ndarray) -> "Causes":
        return self._replace(tilts=join([self.tilts, tilts]), event=np.r_[self.event, event])


def find_causes(probe: Probe, rng: np.random.Generator) -> Causes:
    """Find design points with no failure and with one, then pairs of failures, then saddle points."""
    search = _Search(probe, survey(probe, tilts_of(probe.events.inputs), rng))
    looked, owner, n_events = search.looked, search.owner, len(probe.events.sizes)
    rays = search.design_points(rng)
    tilts, event = _aimed_at(rays, looked, probe), owner[rays.limit]
    known = np.bincount(event, tilts.share, n_events)[:n_events]
    paired, paired_event = pair_causes(probe, looked, known)
    found = [(join([tilts, paired]), np.r_[event, paired_event])]
    if len(looked.changes.row) > 1:
        tilts, limits = saddle_points(probe, looked)
        kept = _leaders(np.log(tilts.share), owner[limits], np.clip(search.most // 4, 2, 10))
        found.append((tilts.rows(kept), owner[limits[kept]]))
    # A saddle point's share is only a bound, so it is not on the scale of the others.
    relative = [tilts.scaled(1 / np.bincount(event, tilts.share)[event]) for tilts, event in found]
    events = np.concatenate([event for _, event in found])
    return Causes(join(relative), events, looked.unmoved(probe.events.spans))


class _Search:
    """The search for design points. The guides count as one more event, after the others."""

    def __init__(self, probe: Probe, looked: Survey) -> None:
        self.probe, self.looked, events = probe, looked, probe.events
        sizes = np.array([*events.sizes, events.guides.stop - events.guides.start])
        self.owner = np.arange(len(sizes)).repeat(sizes)
        self.spans = [*events.spans, *([events.guides] if events.unsolved == "event" and sizes[-1] else [])]
        self.most = np.clip(sizes + 5, _SHARED_CAUSES // len(events.sizes), _MOST_CAUSES)
        self.most[-1] = 6

    def design_points(self, rng: np.random.Generator) -> Rays:
        rays = self._guessed()
        room = min(np.sum(rays.distance == 0), _MOST_CAUSES)
        if not self.probe.events.inputs.n_normal:
            return self._likeliest(rays, slack=1, most=self.most + room)
        rays = concatenate([rays, _rays_from_afar(self.probe, self.looked, rng)])
        rays = self._searched(self._likeliest(rays, slack=1.6, most=2 * self.most + room))
        return self._likeliest(rays, slack=1, most=self.most + room)

    def _likeliest(self, rays: Rays, slack: float, most: np.ndarray) -> Rays:
        rays = rays.distinct(self.owner[rays.limit])
        return rays.rows(self._ranked(rays, slack, most))

    def _ranked(self, rays: Rays, slack: float, most: np.ndarray) -> np.ndarray:
        """Pick the rays that would matter if their distances were too long by the factor `slack`."""
        log_probability = self.looked.changes.log_odds[rays.state] + log_tail(rays.distance / slack)
        return _leaders(log_probability, self.owner[rays.limit], most)

    def _guessed(self) -> Rays:
        """Take the states and limits that look likeliest, and aim at each along its gradient."""
        looked = self.looked
        distances = looked.distances(looked.scores, self.probe.events.unsolved == "event")
        states, limits = [], []
        for span, most in zip(self.spans, self.most, strict=False):
            guess = distances[:, span]
            at_centre = np.argsort(guess[0], kind="stable")[: 2 * most]
            at_centre = at_centre[guess[0, at_centre] <= 2 * guess[0].min() + 2]
            # A change that fails no more easily than the centre is covered by the centre's causes.
            tail = log_tail(guess.min(1))
            changed = np.flatnonzero(tail > tail[0] + 1)
            changed = changed[np.argsort(-(looked.changes.log_odds + tail)[changed], kind="stable")]
            # One that fails by itself needs no gradient, so there is room for many.
            changed = changed[(np.arange(len(changed)) < most // 2) | (tail[changed] == 0)]
            states += [np.zeros(len(at_centre), int), changed]
            limits += [span.start + at_centre, span.start + guess[changed].argmin(1)]
        state, limit = np.concatenate(states), np.concatenate(limits)
        draws, distance = looked.changes.draws(looked.centre, state), distances[state, limit]
        direction, far = np.zeros(draws.normal.shape), distance > 0
        if direction.size:
            direction[far] = unit(self.probe.slopes(take(draws, far), limit[far])[1])
            # A flat score, such as load shed, says nothing here. All the normals together may still break it.
            direction[(state == 0) & far & ~direction.any(1)] = direction.shape[1] ** -0.5
        # A guess may be far out, as for a guide. Wherever there is a gradient, let the search decide.
        distance = np.where(direction.any(1), np.minimum(distance, 30), np.where(far, np.inf, 0))
        return Rays(state, limit, direction, distance)

    def _searched(self, rays: Rays) -> Rays:
        """Trace each ray and, at the centre, its opposite. Then turn the likeliest into design points."""
        settled, rays = rays.rows(rays.distance == 0), rays.rows(rays.distance > 0)
        mirrored = rays.rows(rays.state == 0)
        rays = concatenate([rays, mirrored._replace(direction=-mirrored.direction)])
        states = functools.partial(self.looked.changes.draws, self.looked.centre)
        rays, safe = design_points.trace(self.probe, states, rays)
        turning = np.isin(np.arange(len(safe)), self._ranked(rays, 1.25, self.most.clip(max=_MOST_TURNED)))
        turned = design_points.turn(self.probe, states, rays.rows(turning), safe[turning])
        return concatenate([settled, turned, rays.rows(~turning)])


def _rays_from_afar(probe: Probe, looked: Survey, rng: np.random.Generator) -> Rays:
    """Follow the gradients at distant points, which see the other sides of a score with corners."""
    worst = probe.events.worst(looked.wide_scores).limit
    solved = np.flatnonzero((worst >= 0).all(1))[: max(2, _START_EVALUATIONS // probe.gradient_cost)]
    limit = worst[solved, rng.integers(worst.shape[1], size=len(solved))]
    normal = looked.wide[solved]
    values, gradients = probe.slopes(copies(looked.centre, len(solved))._replace(normal=normal), limit)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = ((gradients * normal).sum(1) - values) / np.linalg.norm(gradients, axis=1)
    distance = np.where(distance > 0, distance, np.inf)
    return Rays(np.zeros(len(solved), int), limit, unit(gradients), distance)


def _leaders(log_probability: np.ndarray, group: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Return the rows of each group's likeliest members."""
    order = np.argsort(-log_probability, kind="stable")
    order = order[np.isfinite(log_probability[order])]
    members = (order[group[order] == number][: most[number]] for number in np.unique(group[order]))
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
