"""Follows up a suspect: how the other inputs break its limit in its stratum, and how likely that is."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pflow_jax.arrays import concatenate, take
from pflow_jax.estimators.methods.auto import design_points
from pflow_jax.estimators.methods.auto.design_points import Rays
from pflow_jax.estimators.methods.auto.saddle_points import Tilts, effects_at, saddle_points
from pflow_jax.estimators.methods.auto.screening import Screen, Suspects
from pflow_jax.estimators.methods.auto.strata import Strata
from pflow_jax.uncertainty.components import unit
from pflow_jax.uncertainty.inputs import Draw

_SLACK = 1.3  # a plane may put a curved limit so many times too far
_MOST_TURNED = 128
_MOST_TILTS = 6  # for one suspect: each costs a solve for every unit


class Modes(NamedTuple):
    """Failure modes. Each is a stratum, and a tilt of what the stratum leaves to chance."""

    strata: Strata
    limit: np.ndarray
    tilts: Tilts
    is_traced: np.ndarray
    """Whether the shift ends on the limit itself, not on a model of it."""

    @property
    def probability(self) -> np.ndarray:
        return self.strata.probability * self.tilts.chance


def follow_up(screen: Screen, strata: Strata, suspects: Suspects, negligible: np.ndarray) -> Modes:
    """A suspect is linearised at the mean, and at the probes that came nearest, which see other corners."""
    # With no solution at the mean, a limit may still be broken wherever there is one.
    unsolved = np.isnan(suspects.score) & (screen.probe.events.unsolved != "event")
    outright, table = take(suspects, (suspects.score > 0) | unsolved), screen.discrete.table[screen.varied]
    shift = np.zeros((len(outright.limit), screen.normal.shape[1]))
    excess = np.nan_to_num(outright.score, posinf=0)
    as_it_is = Tilts(shift, np.tile(table, (len(shift), 1, 1)), np.where(outright.score > 0, 1, 0.2), excess)
    modes = Modes(take(strata, outright.stratum), outright.limit, as_it_is, np.zeros(len(shift), bool))
    if not len((suspects := take(suspects, suspects.score <= 0)).limit):
        return modes

    probes = np.pad(suspects.probes[:, : _MOST_TILTS if screen.varied.any() else None], ((0, 0), (1, 0)))
    row, place = np.nonzero((probes > 0) | (np.arange(probes.shape[1]) == 0))
    stratum, limit, probes = suspects.stratum[row], suspects.limit[row], probes[row, place]
    tilts, at_mean, scores, slopes, normal = linear_models(
        screen, take(strata, stratum), limit, probes, screen.varied
    )
    # Effects that add up to far too much at the mean would overrate the mode. Any of several may be enough.
    is_sound = (at_mean <= suspects.score[row] / 2 * (not screen.is_flat)) | (not screen.varied.any())
    tilts = tilts._replace(chance=tilts.chance * is_sound)
    # Where the score jumps, as it does to having no solution, only a trace can tell how far the limit is.
    is_guide, length = screen.probe.owner[limit] == screen.probe.owner[-1], np.linalg.norm(slopes, axis=1)
    jumps = (length == 0) & (scores > 0) & normal.any(1)
    jumps |= is_guide & (length > 0) & (suspects.probes[row, 0] > 0)
    direction = unit(np.where((length > 0)[:, None], slopes, normal))
    distance = np.where(jumps, 0, np.linalg.norm(tilts.shift, axis=1))
    rays = Rays(stratum, limit, direction, np.where((tilts.chance > 0) | jumps, distance, np.inf))

    def could_matter(rays: Rays) -> np.ndarray:
        return strata.probability[rays.state] * special.ndtr(-rays.distance / _SLACK) > negligible[rays.limit]

    traced = jumps | (could_matter(rays) & (distance > 0) & (not screen.varied.any()))
    plain = np.flatnonzero(~traced & (tilts.chance > 0))
    moves = 2 * (np.sqrt(tilts.table[plain]) - np.sqrt(table)).reshape(len(plain), table.size)
    toward = take(rays, plain)._replace(direction=unit(np.hstack([tilts.shift[plain], moves])))
    plain = plain[design_points.distinct(toward, screen.probe.owner, -tilts.chance[plain])]
    found = [modes, Modes(take(strata, stratum[plain]), limit[plain], take(tilts, plain), traced[plain])]
    if traced.any():
        steepness = np.zeros(len(screen.at_mean))
        np.maximum.at(steepness, limit, length * ~is_guide)
        rays = _design_points(screen, strata, take(rays, traced), could_matter)
        excess = steepness[rays.limit] / (1.25 + rays.distance)
        tables, shift = np.tile(table, (len(excess), 1, 1)), rays.distance[:, None] * rays.direction
        tilts = Tilts(shift, tables, special.ndtr(-rays.distance), excess)
        found.append(Modes(take(strata, rays.state), rays.limit, tilts, np.ones(len(excess), bool)))
    return concatenate(found)


def linear_models(screen: Screen, strata: Strata, limit: Any, probes: Any, varied: Any) -> tuple[Any, ...]:
    """Linearise limits at probes.

    Return the tilts, the models' scores at the mean, and the probes' scores, gradients and smooth normals.
    """
    probe, draws = screen.probe, screen.draws(strata, probes)
    (scores, slopes), normal = probe.slopes(draws, limit), probe.smooth(draws.normal)
    known = np.isfinite(scores)
    effects = np.zeros((len(limit), *screen.discrete.table[varied].shape))
    effects[known] = effects_at(probe, screen.discrete, varied, *take((draws, limit, scores), known))
    offset = np.where(known, scores - (slopes * normal).sum(1), -1)
    tilts = saddle_points(offset, slopes, effects, screen.discrete.table[varied])
    moves = slopes.any(1) | effects.any((1, 2))
    at_mean = offset + effects[:, np.arange(varied.sum()), screen.discrete.mode[varied]].sum(1)
    return tilts._replace(chance=tilts.chance * moves), at_mean, scores, slopes, normal


def _design_points(screen: Screen, strata: Strata, rays: Rays, could_matter: Any) -> Rays:
    """Trace each ray and, with nothing fixed, its opposite. Then turn the likeliest into design points."""

    def states(index: np.ndarray) -> Draw:
        return screen.draws(take(strata, index), np.zeros(len(index), int))

    def distinct(rays: Rays, group: np.ndarray = screen.probe.owner) -> np.ndarray:
        rows = np.flatnonzero(np.isfinite(rays.distance))
        return rows[design_points.distinct(take(rays, rows), group, rays.distance[rows])]

    mirrored = take(rays, strata.probability[rays.state] == 1)
    rays = concatenate([rays, mirrored._replace(direction=-mirrored.direction)])
    rays = take(rays, distinct(rays, np.arange(len(screen.at_mean))))
    rays, safe = design_points.trace(screen.probe, states, rays)
    # A ray toward a random probe says little of how near its limit comes.
    promise = strata.probability[rays.state] * special.ndtr(-rays.distance / 2) * (rays.distance > 0)
    turning = np.argsort(-promise, kind="stable")[:_MOST_TURNED]
    turning = turning[could_matter(take(rays._replace(distance=rays.distance / 1.5), turning))]
    turned = design_points.turn(screen.probe, states, take(rays, turning), safe[turning])
    rays.direction[turning], rays.distance[turning] = turned.direction, turned.distance
    return take(rays, distinct(rays))
