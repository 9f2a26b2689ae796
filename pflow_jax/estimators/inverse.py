"""The inverse question: the level that a score exceeds with a given probability."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.auto.method import Auto
from pflow_jax.estimators.events import UNSOLVED, Events, WorstScores, is_random
from pflow_jax.estimators.plans import Method, MonteCarlo, make_plans
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import Diagnostics, WeightedSums, merge_trees, weighted_sums
from pflow_jax.execution.blocks import Block, Progress
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.proposal import Proposal

_PILOT_SAMPLES = 4096
_MOST_ATTEMPTS = 10
_LEVELS = 512


class Limit(NamedTuple):
    level: Estimate
    """NaN if none was found, and +∞ if unsolved samples, counted as the event, are likelier than asked."""
    probability: Estimate
    """That of exceeding the level. It is less than was asked where the score takes only certain values."""
    unsolved: Estimate
    diagnostics: Diagnostics
    evaluations: int
    reached_target: bool


def find_limit(
    events: Events,
    probability: float,
    *,
    key: PRNGKeyArray,
    method: Method | None = None,
    target: Target | None = None,
    runner: Runner | None = None,
) -> Limit:
    """Find the lowest level that the one event's score exceeds with at most this probability.

    The target applies to the probability at that level. The level's own error follows from it.
    """
    if not 0 < probability < 1 or len(events.sizes) != 1:
        raise InputError("find_limit", "it takes one event, and a probability between 0 and 1")
    runner, target, (searching, drawing) = runner or Runner(), target or Target(), jax.random.split(key)
    proposal, tail, evaluations = _search(events, probability, method or Auto(), searching, runner)
    levels = tail.levels_around(probability)

    def progress(sums: WeightedSums, _: int) -> Progress:
        at = _crossing(sums, probability)
        if at == len(levels) - 1 or not sums.hits[at, 0]:  # a step: the level below it must be sure instead
            at = max(at - 1, 0)
        if target.samples is None and not sums.hits[at, 0]:
            return Progress(float(sums.samples) / _PILOT_SAMPLES)
        return target.progress(sums, (at, 0))

    done = runner.accumulate(
        "limit",
        _Exceeding(Sampler(WorstScores(events), events.block_size)),
        (Source.of(drawing, proposal), levels),
        empty=WeightedSums.empty(_LEVELS + 1, 1),
        block_size=events.block_size,
        max_samples=target.most_samples if is_random(events.inputs) else 2,
        progress=progress,
        merge=merge_trees,
    )
    sums, at = done.sums, _crossing(done.sums, probability)
    error = 2 * sums.stderr[max(at - 1, 0), 0]
    low, high = (levels[_crossing(sums, probability + side * error)] for side in (1, -1))
    level = Estimate(float(levels[at]), float(high - low) / 4 if np.isfinite([low, high]).all() else math.nan)
    if not done.samples or level.value == -np.inf or (level.value == np.inf and not sums.hits[at, 0]):
        level = Estimate(math.nan, math.nan)
    reached = math.isfinite(level.stderr) and (target.reached(done.stop) or not is_random(events.inputs))
    exceeded, unsolved = sums.estimate((at, 0)), sums.estimate((_LEVELS, 0))
    return Limit(level, exceeded, unsolved, sums.diagnostics((at, 0)), evaluations + done.samples, reached)


class _Tail(NamedTuple):
    """A pilot's scores in falling order, and the probability of each or more."""

    scores: np.ndarray
    probability: np.ndarray
    effective: np.ndarray
    """The effective number of samples behind each probability."""

    @classmethod
    def of(cls, events: Events, proposal: Proposal, key: PRNGKeyArray, runner: Runner) -> "_Tail":
        sampler = Sampler(WorstScores(events), events.block_size)
        scored = sampler.collect(Source.of(key, proposal), _PILOT_SAMPLES, runner)
        scores = scored.values.score[:, 0]
        order = np.argsort(-scores, kind="stable")
        weights = np.exp(scored.log_weight[order]) / _PILOT_SAMPLES
        tail = np.cumsum(weights)
        return cls(scores[order], tail, tail**2 / np.cumsum(weights**2).clip(min=1e-300))

    def rank(self, probability: float) -> int:
        return min(int(np.searchsorted(self.probability, probability)), len(self.scores) - 1)

    def guess(self, probability: float) -> float:
        """Return the level of this probability, going on from the samples as a normal tail would."""
        finite = np.flatnonzero(np.isfinite(self.scores))
        at = self.rank(probability)
        if len(finite) < 200 or (self.effective[at] >= 20 and at >= finite[0]):
            return float(self.scores[at])
        high, low = finite[20], finite[len(finite) // 4]
        z_high, z_low, z = -special.ndtri(np.minimum([*self.probability[[high, low]], probability], 0.999))
        slope = (self.scores[high] - self.scores[low]) / max(z_high - z_low, 1e-3)
        return float(self.scores[high] + slope * (z - z_high))

    def levels_around(self, probability: float) -> np.ndarray:
        """Take levels from the scores themselves, which finds the steps of a discrete score exactly."""
        at = self.rank(probability)
        width = 2 + 8 / np.sqrt(max(self.effective[at], 1))
        near = self.scores[max(self.rank(probability / width) - 1, 0) : self.rank(probability * width) + 2]
        near = np.unique(near[np.isfinite(near)])
        if self.effective[at] < 20 and len(near) > 1:  # too few samples there to place the levels
            centre, reach = self.guess(probability), np.ptp(self.scores[np.isfinite(self.scores)]) / 4
            near = np.union1d(near, np.linspace(centre - reach, centre + reach, _LEVELS - 2 - len(near)))
        picks = np.linspace(0, max(len(near) - 1, 0), _LEVELS - 2).round().astype(int)
        return np.r_[-np.inf, near[picks] if len(near) else np.zeros(_LEVELS - 2), np.inf]


def _search(
    events: Events, probability: float, method: Method, key: PRNGKeyArray, runner: Runner
) -> tuple[Proposal, _Tail, int]:
    """Adapt to one guess at the level after another, until a proposal suits the answer."""
    proposal = method if isinstance(method, Proposal) else Proposal.of(events.inputs)
    tail, evaluations = _Tail.of(events, proposal, jax.random.fold_in(key, 0), runner), _PILOT_SAMPLES
    if isinstance(method, MonteCarlo | Proposal) or probability > 0.2:
        return proposal, tail, evaluations
    level = tail.guess(probability)
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        if not math.isfinite(level) or runner.stopped:
            break
        adapting, drawing = jax.random.split(jax.random.fold_in(key, attempt))
        level -= 1e-9 * abs(level)  # a discrete score must be able to exceed it
        (plan,) = make_plans(events.raised(level), method, key=adapting, runner=runner)
        evaluations += plan.evaluations
        if plan.nearest[0] is not None:
            level += plan.nearest[0]
            continue
        proposal, tail = plan.proposal, _Tail.of(events, plan.proposal, drawing, runner)
        evaluations += _PILOT_SAMPLES
        at = tail.rank(probability)
        with_ties = np.searchsorted(-tail.scores, -tail.scores[at], side="right") - 1
        if tail.effective[with_ties] >= 300:
            break
        # Aim a little short: a proposal covers what is rarer than its event, but not what is commoner.
        level = tail.guess(min(1.5 * probability, 0.5))
    return proposal, tail, evaluations


@dataclasses.dataclass(frozen=True)
class _Exceeding:
    """The task that counts the samples above each level, and lastly the unsolved."""

    sampler: Sampler

    def __call__(self, params: tuple[Source, np.ndarray], block: Block) -> WeightedSums:
        source, levels = params
        _, log_weight, worst = self.sampler(source, block)
        unsolved = worst.limit == UNSOLVED
        above = (worst.score > levels) | (worst.score == np.inf)
        return weighted_sums(np.hstack([above, unsolved])[..., None], log_weight)


def _crossing(sums: WeightedSums, probability: float) -> int:
    """Return the first level that is exceeded with at most this probability, or the last."""
    return int(np.argmax(np.r_[sums.mean[: _LEVELS - 1, 0] <= probability, True]))
