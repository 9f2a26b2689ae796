"""The samples of all rounds that are still of use, weighted as if they had come from one mixture."""

from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimators.batches import concatenate, take
from pflow_jax.estimators.events import Worst
from pflow_jax.estimators.sampling import Scored
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.tilts import Tilts, join


class Pool(NamedTuple):
    """A sample that later rounds would have missed keeps a large weight, which draws the next fit to it."""

    draws: Draw
    worst: Worst
    log_weight: np.ndarray
    """Summed over the samples in a set, the weights estimate its probability."""
    history: Tilts
    """The components of all rounds. A share here is a number of samples."""

    def rows(self, index: Any) -> "Pool":
        return Pool(take(self.draws, index), take(self.worst, index), self.log_weight[index], self.history)


def pooled(pool: Pool | None, scored: Scored, tilts: Tilts, truth: Tilts, levels: np.ndarray) -> Pool:
    """Add those of a round's samples, drawn from `tilts`, that are above the level of some event."""
    samples = len(scored.log_weight)
    latest = tilts.rows(tilts.share > 0).scaled(samples)
    new = scored.rows((scored.values.score > levels).any(1))
    own = new.log_weight - np.log(samples)
    if pool is None:
        return Pool(new.draws, new.values, own, latest)
    log_weight = -np.r_[
        np.logaddexp(-pool.log_weight, _log_density(latest, truth, pool.draws)),
        np.logaddexp(-own, _log_density(pool.history, truth, new.draws)),
    ]
    draws, worst = concatenate([(pool.draws, pool.worst), (new.draws, new.values)])
    return Pool(draws, worst, log_weight, join([pool.history, latest]))


def thinned(log_weight: np.ndarray, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pick at most so many rows, the heavy ones for sure, and return them with unbiased log weights."""
    if len(log_weight) <= most:
        return np.arange(len(log_weight)), log_weight
    priority = log_weight - np.log(rng.random(len(log_weight)))
    order = np.argsort(-priority)
    return order[:most], np.maximum(log_weight[order[:most]], priority[order[most]])


def _log_density(tilts: Tilts, truth: Tilts, draws: Draw) -> np.ndarray:
    ratios = tilts.log_ratios(truth, draws)
    peak = ratios.max(1)
    return peak + np.log(np.exp(ratios - peak[:, None]) @ tilts.share)
