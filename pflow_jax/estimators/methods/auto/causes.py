"""Finds the separate causes of each event before any sampling, so that sampling cannot overlook them."""

import functools
from typing import NamedTuple

import numpy as np

from pflow_jax.arrays import concatenate, copies, take
from pflow_jax.estimators.methods.auto import design_points
from pflow_jax.estimators.methods.auto.design_points import Rays, log_tail
from pflow_jax.estimators.methods.auto.pairs import pair_causes
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.methods.auto.saddle_points import saddle_points
from pflow_jax.estimators.methods.auto.survey import Survey, take_survey
from pflow_jax.uncertainty.components import MixtureComponents, components_of, unit
from pflow_jax.uncertainty.inputs import Draw

_NEGLIGIBLE = 12.0  # a cause this far below its event's likeliest, in log probability, is dropped
_SHARED_CAUSES = 40  # among the events; one with more limits than its part gets one for each
_MOST_CAUSES = 200
_MOST_TURNED = 40
_START_EVALUATIONS = 600
_FORCED = 0.95
_SHARPNESS = 0.98


class Causes(NamedTuple):
    """Components that each aim at one cause. A weight is roughly the cause's part of its event."""

    components: MixtureComponents
    event: np.ndarray
    """The event of each, or the number of events for a cause of having no solution."""
    unmoved: np.ndarray
    """Per limit: whether no input was seen to move it."""

    @property
    def is_design_point(self) -> np.ndarray:
        return self.components.sharpness > 0

    def plus(self, components: MixtureComponents, event: np.ndarray) -> "Causes":
        return Causes(concatenate([self.components, components]), np.r_[self.event, event], self.unmoved)


def find_causes(probe: Probe, rng: np.random.Generator, numbers: np.ndarray | None = None) -> Causes:
    """Return the causes of the events with these `numbers`, or of all."""
    events = probe.events
    numbers = np.arange(len(events.sizes)) if numbers is None else numbers
    unmoved = np.zeros(len(events.columns), bool)
    if not len(numbers):
        return Causes(components_of(events.inputs).rows(slice(0)), numbers, unmoved)
    own = Probe(events.only(*numbers))
    causes = _searched(own, rng)
    probe.evaluations += own.evaluations
    unmoved[np.isin(events.columns, own.events.columns)] = causes.unmoved
    return Causes(causes.components, np.append(numbers, len(events.sizes))[causes.event], unmoved)


def _searched(probe: Probe, rng: np.random.Generator) -> Causes:
    """Find design points with no failure and with one, then pairs of failures, then saddle points."""
    search = _Search(probe, take_survey(probe, components_of(probe.events.inputs), rng))
    survey, owner, n_events = search.survey, search.owner, len(probe.events.sizes)
    rays = search.design_points(rng)
    components, event = _aimed_at(rays, survey, probe), owner[rays.limit]
    known = np.bincount(event, components.weight, n_events)[:n_events]
    paired, paired_event = pair_causes(probe, survey, known)
    found = [(concatenate([components, paired]), np.r_[event, paired_event])]
    if len(survey.changes.row) > 1:
        components, limits = saddle_points(probe, survey)
        kept = _leaders(np.log(components.weight), owner[limits], np.clip(search.most // 4, 2, 10))
        found.append((components.rows(kept), owner[limits[kept]]))
    # A saddle point's weight is only a bound, so it is not on the scale of the others.
    relative = [own.scaled(1 / np.bincount(event, own.weight)[event]) for own, event in found]
    events = np.concatenate([event for _, event in found])
    return Causes(concatenate(relative), events, survey.unmoved(probe.events.spans))


class _Search:
    """The search for design points. The guides count as one more event, after the others."""

    def __init__(self, probe: Probe, survey: Survey) -> None:
        self.probe, self.survey, events = probe, survey, probe.events
        sizes = np.array([*events.sizes, events.guides.stop - events.guides.start])
        self.owner = np.arange(len(sizes)).repeat(sizes)
        self.spans = [*events.spans, *([events.guides] if events.unsolved == "event" and sizes[-1] else [])]
        self.most = np.clip(sizes + 5, _SHARED_CAUSES // len(events.sizes), _MOST_CAUSES)
        self.most[-1] = 6

    def design_points(self, rng: np.random.Generator) -> Rays:
        rays = self._guessed()
        spare = min(np.sum(rays.distance == 0), _MOST_CAUSES)
        if not self.probe.events.inputs.n_normal:
            return self._likeliest(rays, slack=1, most=self.most + spare)
        rays = concatenate([rays, _rays_from_afar(self.probe, self.survey, rng)])
        rays = self._searched(self._likeliest(rays, slack=1.6, most=2 * self.most + spare))
        return self._likeliest(rays, slack=1, most=self.most + spare)

    def _likeliest(self, rays: Rays, slack: float, most: np.ndarray) -> Rays:
        rays = rays.distinct(self.owner[rays.limit])
        return rays.rows(self._ranked(rays, slack, most))

    def _ranked(self, rays: Rays, slack: float, most: np.ndarray) -> np.ndarray:
        """Pick the rays that would matter if their distances were too long by the factor `slack`."""
        log_probability = self.survey.changes.log_odds[rays.state] + log_tail(rays.distance / slack)
        return _leaders(log_probability, self.owner[rays.limit], most)

    def _guessed(self) -> Rays:
        """Take the states and limits that look likeliest, and aim at each along its gradient."""
        survey = self.survey
        distances = survey.distances(survey.scores, self.probe.events.unsolved == "event")
        states, limits = [], []
        for span, most in zip(self.spans, self.most, strict=False):
            guess = distances[:, span]
            at_centre = np.argsort(guess[0], kind="stable")[: 2 * most]
            at_centre = at_centre[guess[0, at_centre] <= 2 * guess[0].min() + 2]
            # A change that fails no more easily than the centre is covered by the centre's causes.
            tail = log_tail(guess.min(1))
            changed = np.flatnonzero(tail > tail[0] + 1)
            changed = changed[np.argsort(-(survey.changes.log_odds + tail)[changed], kind="stable")]
            # One that fails by itself needs no gradient, so there is room for many.
            changed = changed[(np.arange(len(changed)) < most // 2) | (tail[changed] == 0)]
            states += [np.zeros(len(at_centre), int), changed]
            limits += [span.start + at_centre, span.start + guess[changed].argmin(1)]
        state, limit = np.concatenate(states), np.concatenate(limits)
        draws, distance = survey.changes.draws(survey.centre, state), distances[state, limit]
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
        states = functools.partial(self.survey.changes.draws, self.survey.centre)
        rays, safe = design_points.trace(self.probe, states, rays)
        turning = np.isin(np.arange(len(safe)), self._ranked(rays, 1.25, self.most.clip(max=_MOST_TURNED)))
        turned = design_points.turn(self.probe, states, rays.rows(turning), safe[turning])
        return concatenate([settled, turned, rays.rows(~turning)])


def _rays_from_afar(probe: Probe, survey: Survey, rng: np.random.Generator) -> Rays:
    """Follow the gradients at distant points, which see the other sides of a score with corners."""
    worst = probe.events.worst(survey.wide_scores).limit
    solved = np.flatnonzero((worst >= 0).all(1))[: max(2, _START_EVALUATIONS // probe.gradient_cost)]
    limit = worst[solved, rng.integers(worst.shape[1], size=len(solved))]
    normal = survey.wide[solved]
    values, gradients = probe.slopes(copies(survey.centre, len(solved))._replace(normal=normal), limit)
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


def _aimed_at(rays: Rays, survey: Survey, probe: Probe) -> MixtureComponents:
    """Make a component of each design point, whose weight is its probability to first order."""
    components = components_of(probe.events.inputs, shift=rays.distance[:, None] * rays.direction)
    states = survey.changes.draws(survey.centre, rays.state)
    _force(components, states, survey.centre)
    weight = np.exp(survey.changes.log_odds[rays.state] + log_tail(rays.distance))
    edge = {"sharpness": np.full(components.size, _SHARPNESS), "depth": _SHARPNESS * rays.distance}
    return components._replace(weight=weight, edge_share=0.5 * (rays.distance > 0), **edge)


def _force(components: MixtureComponents, states: Draw, centre: Draw) -> None:
    """Make each component all but sure of the change that its state has."""
    for table, taken, changed in (
        (components.choice, states.choice, (states.choice != centre.choice).any(-1)),
        (components.count, components.one_hot_counts(states), states.count != centre.count),
    ):
        table[changed] = _FORCED * taken[changed] + (1 - _FORCED) * table[changed]
