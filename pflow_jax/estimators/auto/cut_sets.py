"""Causes that take three failures or more, from samples in which many things failed.

Such a sample weighs next to nothing, so a fit overlooks it. Repairing what did not matter leaves a set
of failures that may weigh a great deal.
"""

import numpy as np

from pflow_jax.estimators.auto.fitting import Gradients
from pflow_jax.estimators.auto.pool import Pool
from pflow_jax.estimators.auto.probe import Probe
from pflow_jax.estimators.batches import take
from pflow_jax.estimators.events import central_draw
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.tilts import Tilts, tilts_of

_MOST_SAMPLES = 128
_MOST_REPAIRS = 24
_MOST_SETS = 24
_LEAST_ORDER = 3
_FORCED = 0.95


def cut_set_causes(probe: Probe, pool: Pool, known: Tilts, gradients: Gradients) -> tuple[Tilts, np.ndarray]:
    """Return components and their events, from the hits that the `known` causes explain least."""
    inputs, truth = probe.events.inputs, tilts_of(probe.events.inputs)
    centre = central_draw(inputs).count
    many_failed = (pool.draws.count - centre).clip(min=0).sum(1) >= _LEAST_ORDER
    rows, event = np.nonzero((pool.worst.score > 0) & many_failed[:, None])
    probability = np.exp(pool.log_weight) @ (pool.worst.score > 0)
    explained = known.log_ratios(truth, take(pool.draws, rows)).max(1, initial=0) + np.log(probability[event])
    picked = np.argsort(explained, kind="stable")[:_MOST_SAMPLES]
    event = event[picked]
    draws = _repaired(probe, take(pool.draws, rows[picked]), event, centre)

    first = np.unique(np.column_stack([event, draws.count]), axis=0, return_index=True)[1]
    first = first[(draws.count[first] - centre).clip(min=0).sum(1) >= _LEAST_ORDER]
    draws, event = take(draws, first), event[first]
    # Half of one sample's normals is a guess at what the set needs of them, and costs little if wrong.
    tilts = tilts_of(inputs, shift=gradients.denoised(draws.normal, np.ones(len(first))) / 2)
    failed, taken = draws.count > centre, tilts.one_hot_counts(draws)
    chance = np.prod(np.where(failed, (truth.count * taken).sum(-1), 1), axis=1)
    tilts.count[failed] += _FORCED * (taken[failed] - tilts.count[failed])
    share = np.minimum(chance * np.exp(-2 * (tilts.shift**2).sum(1)) / probability[event], 1)
    kept = np.argsort(-share, kind="stable")[:_MOST_SETS]
    kept = kept[share[kept] > 1e-4]
    return tilts._replace(share=share).rows(kept), event[kept]


def _repaired(probe: Probe, draws: Draw, event: np.ndarray, centre: np.ndarray) -> Draw:
    """Try each failure in turn, and leave it repaired if the event still happens."""
    untried = (draws.count - centre).clip(min=0)
    for _ in range(_MOST_REPAIRS):
        rows = np.flatnonzero(untried.any(1))
        if not len(rows):
            break
        group, trial = (untried[rows] > 0).argmax(1), take(draws, rows)
        trial.count[np.arange(len(rows)), group] -= 1
        still = probe.events.worst(probe.scores(trial)).score[np.arange(len(rows)), event[rows]] > 0
        draws.count[rows[still], group[still]] -= 1
        untried[rows, group] = still * (untried[rows, group] - 1)
    return draws
