"""Causes that take two failures at once, which neither a gradient nor one change at a time can show.

Sampling finds such a pair only by luck, and an estimate that lacks it looks as precise as one that has
it. So the pairs are listed, and those that share a failure share a component.
"""

from typing import NamedTuple

import numpy as np

from pflow_jax.arrays import concatenate, copies, take
from pflow_jax.estimators.methods.auto.design_points import log_tail
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.methods.auto.survey import Survey
from pflow_jax.uncertainty.components import MixtureComponents, components_of, unit
from pflow_jax.uncertainty.inputs import Draw

_MOST_PAIRED = 256  # groups, which makes 32,896 pairs
_LEFT_OVER = 1e-3  # of an event's probability: pairs that add up to less get no component of their own
_MOST_COMPONENTS = 150
_NEAR = 1.0  # within so many standard deviations, the normals need no shift
_MOST_RATE = 0.95


class Pairs(NamedTuple):
    groups: np.ndarray
    """`[pair, 2]`."""
    limit: np.ndarray
    """`[pair, event]`, as are the rest: the limit that the normals break most easily."""
    distance: np.ndarray
    mass: np.ndarray
    """A rough probability, as a multiple of the centre's; 0 if one of the two failures does as much alone."""


def pair_causes(probe: Probe, survey: Survey, known: np.ndarray) -> tuple[MixtureComponents, np.ndarray]:
    """Return components and their events, given the probability `known` of each event's other causes."""
    parts, owners = [components_of(probe.events.inputs).rows(slice(0))], []
    groups, changes, odds = _listed(probe, survey, _LEFT_OVER * known.min())
    size = probe.events.block_rows
    blocks = [slice(start, start + size) for start in range(0, len(odds), size)]
    if blocks:
        singly = survey.distances(survey.scores, probe.events.unsolved == "event")
        alone = np.stack([singly[:, span].min(1) for span in probe.events.spans], axis=1)[changes].min(1)
        pairs = concatenate([_judged(probe, survey, groups[at], alone[at], odds[at]) for at in blocks])
        for event, probability in enumerate(known):
            own = Pairs(pairs.groups, *(field[:, event] for field in pairs[1:]))
            parts.append(_components(probe, survey, take(own, own.mass > 0), probability))
            owners += [event] * parts[-1].size
    return concatenate(parts), np.array(owners, int)


def _listed(probe: Probe, survey: Survey, negligible: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs' groups, their rows in the survey and their odds. A group may pair with itself."""
    group = survey.changes.row - len(survey.centre.choice)
    change = np.flatnonzero(group >= 0)
    effect = survey.effects()[change, : probe.events.guides.start].max(1, initial=0)
    promise = survey.changes.log_odds[change] + np.log(0.05 + effect)
    change = change[np.argsort(-promise, kind="stable")[:_MOST_PAIRED]]
    changes = change[np.stack(np.triu_indices(len(change)), axis=1)]
    groups, odds = group[changes], np.exp(survey.changes.log_odds[changes].sum(1))
    working = (np.asarray(probe.events.inputs.group_sizes) - survey.centre.count)[groups[:, 0]]
    odds *= np.where(groups[:, 0] == groups[:, 1], (working - 1) / (2 * working), 1)
    order = np.argsort(odds, kind="stable")
    kept = order[np.cumsum(odds[order]) > negligible]
    return groups[kept], changes[kept], odds[kept]


def _judged(probe: Probe, survey: Survey, groups: np.ndarray, alone: np.ndarray, odds: np.ndarray) -> Pairs:
    """Solve the pairs. `alone` is the distance that the worse of each pair's failures leaves by itself."""
    spans, fails = probe.events.spans, probe.events.unsolved == "event"
    together = survey.distances(probe.scores(_states(survey, groups)), fails)
    limit = np.stack([span.start + together[:, span].argmin(1) for span in spans], axis=1)
    distance = np.take_along_axis(together, limit, 1)
    is_new = log_tail(distance) > log_tail(alone) + 1
    return Pairs(groups, limit, distance, is_new * odds[:, None] * np.exp(log_tail(distance)))


def _states(survey: Survey, groups: np.ndarray) -> Draw:
    draws = copies(survey.centre, len(groups))
    np.add.at(draws.count, (np.arange(len(groups))[:, None], groups), 1)
    return draws


def _components(probe: Probe, survey: Survey, pairs: Pairs, known: float) -> MixtureComponents:
    """Cover the pairs greedily. A component fails one group, and on average one of its partners."""
    inputs, enough = probe.events.inputs, _LEFT_OVER * (known + pairs.mass.sum())
    n_groups = len(survey.centre.count)
    covers: list[np.ndarray] = []
    left, leaders = pairs.mass, []
    while left.sum() > enough:
        leader = int(left.argmax())
        through = np.bincount(pairs.groups.ravel(), left.repeat(2), n_groups)[pairs.groups[leader]]
        shares_hub = (pairs.groups == pairs.groups[leader, through.argmax()]).any(1)
        near = pairs.distance <= _NEAR
        alike = near if near[leader] else ~near & (pairs.limit == pairs.limit[leader])
        is_last = len(covers) == _MOST_COMPONENTS - 1
        covers.append(left * (is_last | (shares_hub & alike)))
        leaders.append(-1 if is_last or near[leader] else leader)
        left = left - covers[-1]

    mass = np.array([cover.sum() for cover in covers])
    failures = np.array([np.bincount(pairs.groups.ravel(), c.repeat(2) / c.sum(), n_groups) for c in covers])
    sizes, usual = np.asarray(inputs.group_sizes), np.asarray(inputs.failure_rates)
    rates = np.minimum(usual + failures.reshape(-1, n_groups) / sizes.clip(min=1), _MOST_RATE).clip(min=usual)
    leader_rows = np.array(leaders, int)
    shift, aimed = np.zeros((len(covers), inputs.n_normal)), take(pairs, leader_rows[leader_rows >= 0])
    gradients = probe.slopes(_states(survey, aimed.groups), aimed.limit)[1]
    shift[leader_rows >= 0] = aimed.distance[:, None].clip(max=20) * unit(gradients)
    return components_of(inputs, shift=shift, failure_rates=rates)._replace(weight=mass)
