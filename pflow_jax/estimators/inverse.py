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
_SURE_SAMPLES = 16_384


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
    reader = _Reader(events, probability, *tail.levels_around(probability))
    done = runner.accumulate(
        "limit",
        _Exceeding(Sampler(WorstScores(events), events.block_size)),
        (Source.of(drawing, proposal), reader.levels),
        empty=WeightedSums.empty(_LEVELS + 1, 1),
        block_size=events.block_size,
        max_samples=target.most_samples if is_random(events.inputs) else 2,
        progress=lambda sums, _: reader.progress(sums, target),
        merge=merge_trees,
    )
    at, level = reader.level(done.sums)
    return Limit(
        level,
        Estimate(*(float(column[at]) for column in reader.exceedance(done.sums))),
        done.sums.estimate((_LEVELS, 0)),
        done.sums.diagnostics((at, 0)),
        evaluations + done.samples,
        math.isfinite(level.stderr) and (target.reached(done.stop) or not is_random(events.inputs)),
    )


class _Reader(NamedTuple):
    """Reads the answer off the probabilities of exceeding some levels, which rise from −∞ to +∞."""

    events: Events
    probability: float
    levels: np.ndarray
    is_step: np.ndarray
    """Whether the score takes exactly that value with some probability."""

    def exceedance(self, sums: WeightedSums) -> tuple[np.ndarray, np.ndarray]:
        mean, stderr = sums.mean[:, 0], sums.stderr[:, 0]
        if self.events.unsolved != "discard" or not 0 < mean[_LEVELS] < 1:
            return mean[:_LEVELS], stderr[:_LEVELS]
        kept = 1 - mean[_LEVELS]
        return mean[:_LEVELS] / kept, np.hypot(stderr, mean * stderr[_LEVELS] / kept)[:_LEVELS] / kept

    def level(self, sums: WeightedSums) -> tuple[int, Estimate]:
        """Return the level's place and value. Its error is a quarter of the range that the samples allow."""
        mean, stderr = self.exceedance(sums)
        low, at, high = (
            int(np.argmax(np.r_[(mean + side * stderr)[:-1] <= self.probability, True]))
            for side in (-2, 0, 2)
        )
        if at in (0, _LEVELS - 1):
            return at, Estimate(math.inf if mean[-1] > self.probability else math.nan, math.nan)
        # Between two levels nothing is known, unless the score steps at the upper one.
        width = float(self.levels[high] - self.levels[max(low - (not self.is_step[low]), 0)])
        return at, Estimate(float(self.levels[at]), width / 4 if math.isfinite(width) else math.nan)

    def progress(self, sums: WeightedSums, target: Target) -> Progress:
        at, level = self.level(sums)
        if target.samples is None and (level.stderr == 0 or not math.isfinite(level.value)):
            return Progress(float(sums.samples) / _SURE_SAMPLES)  # more samples would not move it
        return target.progress(sums, (at if sums.hits[at, 0] else max(at - 1, 0), 0))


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

    def levels_around(self, probability: float) -> tuple[np.ndarray, np.ndarray]:
        """Take levels from the scores themselves, which finds the steps of a discrete score exactly."""
        values, repeats = np.unique(self.scores[np.isfinite(self.scores)], return_counts=True)
        at = self.rank(probability)
        width = 2 + 8 / np.sqrt(max(self.effective[at], 1))
        low, high = np.searchsorted(
            values, self.scores[[self.rank(probability * width), self.rank(probability / width)]]
        )
        near = values[max(low - 2, 0) : high + 3]
        if self.effective[at] < 20 and len(near) > 1:  # too few samples there to place the levels
            around = self.guess(probability) + np.ptp(values) * np.linspace(-0.25, 0.25, _LEVELS // 2)
            near = np.union1d(near, around)
        picks = np.linspace(0, max(len(near) - 1, 0), _LEVELS - 2).round().astype(int)
        levels = np.r_[-np.inf, near[picks] if len(near) else np.zeros(_LEVELS - 2), np.inf]
        return levels, np.isin(levels, values[repeats > 2])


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
