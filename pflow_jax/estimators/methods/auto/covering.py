"""Turns failure modes into mixture components. The minor ones share theirs."""

from typing import Any

import numpy as np
from scipy import sparse

from pflow_jax.arrays import take
from pflow_jax.estimators.methods.auto.linearising import Modes
from pflow_jax.estimators.methods.auto.screening import Screen
from pflow_jax.uncertainty.components import MixtureComponents

_FORCED = 0.98
_SOFTNESS = 0.3
_EDGE_SHARE = 0.8
_SHARED_WEIGHT = 0.005  # the lightest modes, up to so much, do not get components of their own
_NEAR = 1.0  # within so many standard deviations, the normals need no shift
_CELL = 1.5  # points of the rough inputs within a cube of this side share a component


def covering(screen: Screen, modes: Modes, weight: np.ndarray, most: int) -> tuple[MixtureComponents, Any]:
    """Return at most so many components, and the limit that each aims at."""
    modes, weight = take(modes, weight > 0), weight[weight > 0]
    strata, at_mean = modes.strata, np.zeros(len(weight), int)
    shift, spread = screen.draws(strata, at_mean).normal + modes.tilts.shift, np.ones(modes.tilts.shift.shape)
    keys, is_sampled = [np.arange(len(weight))], np.zeros(len(weight), bool)
    usual = screen.discrete.probability[strata.changes].prod(1)
    for condition, points in zip(screen.conditions, strata.points.T, strict=True):
        usual, is_hour = usual * condition.probability[points], (condition.spread < 1).all()
        spread += (condition.spread[points, None] - 1) * abs(condition.basis).max(0)
        side = np.sign(modes.tilts.shift.sum(1))
        keys = [
            strata.changes,
            modes.limit,
            side,
            *keys[3:],
            points if is_hour else condition.points[points] // _CELL,
        ]
        is_sampled = strata.probability > 1.5 * usual
    spread[is_sampled] = 1  # it stands for other hours too

    group = _heaviest_first(np.column_stack(keys), weight)
    lighter = np.cumsum(np.bincount(group, weight)[::-1])[::-1]
    own = min(int(np.sum(lighter > _SHARED_WEIGHT)), most - most // 8)
    if (rest := group >= own).any():
        # Modes that share an outage share a component, which fails it and on average one of its partners.
        changes = strata.changes[rest]
        through = np.bincount(changes.ravel() + 1, weight[rest].repeat(changes.shape[1]))
        hub = np.take_along_axis(
            changes, np.where(changes < 0, 0, through[changes + 1]).argmax(1)[:, None], 1
        )
        limit = np.where(np.linalg.norm(shift[rest], axis=1) > _NEAR, modes.limit[rest], -1)
        shared = _heaviest_first(np.column_stack([hub, limit]), weight[rest])
        group[rest] = own + shared.clip(max=min(most - own, own // 4 + 4) - 1)
    return _merged(screen, modes, group, weight, shift, spread)


def _heaviest_first(keys: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Number the distinct rows of keys by their falling total weight."""
    group = np.unique(keys, axis=0, return_inverse=True)[1]
    return np.argsort(np.argsort(-np.bincount(group, weight), kind="stable"))[group]


def _merged(
    screen: Screen, modes: Modes, group: Any, weight: Any, shift: Any, spread: Any
) -> tuple[Any, Any]:
    """Match the moments of each group of modes."""
    discrete, total = screen.discrete, np.bincount(group, weight)
    share, leader = weight / total[group], np.zeros(len(total), int)
    order = np.argsort(share)
    leader[group[order]] = order
    mean = sparse.csr_array((share, (group, np.arange(len(group)))), (len(total), len(group))).dot

    table = np.tile(discrete.table, (len(total), 1, 1))
    table[:, screen.varied] = mean(modes.tilts.table.reshape(len(group), -1)).reshape(
        table[:, screen.varied].shape
    )
    forced, changes = np.zeros((len(total), len(discrete.table) + 1, table.shape[2])), modes.strata.changes
    np.add.at(
        forced,
        (group[:, None], discrete.variable[changes], discrete.value[changes]),
        _FORCED * share[:, None],
    )
    table += forced[:, :-1] - table * forced[:, :-1].sum(2, keepdims=True)

    centre = mean(shift)
    is_one_hour = np.bincount(group, (spread != spread[leader[group]]).any(1)) == 0
    distance = np.linalg.norm(centre, axis=1) * (np.bincount(group) == 1) * modes.is_traced[leader]
    distance *= not screen.conditions
    # The event thins out as exp(−β d) with the depth d, and the edge is to be sharper than that.
    sharpness = np.sqrt(1 - (_SOFTNESS / distance.clip(min=2)) ** 2) * (distance > 0)
    edges = {
        "edge_share": _EDGE_SHARE * (distance > 0),
        "sharpness": sharpness,
        "depth": sharpness * distance,
    }
    spread = np.where(is_one_hour[:, None], spread[leader], 1)
    return MixtureComponents(total, centre, **discrete.tables(table), **edges, spread=spread), modes.limit[
        leader
    ]
