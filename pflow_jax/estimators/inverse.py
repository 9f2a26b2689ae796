"""The inverse question: the level that a score exceeds with a given probability."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray
from scipy import special

from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.adaptation import Method, Plan, adapt
from pflow_jax.estimators.estimate import estimate
from pflow_jax.estimators.events import UNSOLVED, Events
from pflow_jax.estimators.indices import Probability, Statistics
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.methods.monte_carlo import MonteCarlo
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.sampling import Source, subkey
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import Diagnostics
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.points import Sampling
from pflow_jax.uncertainty.proposal import Proposal

_PILOT_SAMPLES = 4096
_MOST_ATTEMPTS = 16
_SHORT, _MOST_SHORT = 2.0, 10.0  # times the probability asked for
_LEVELS = 512
_SURE_SAMPLES = 16_384


class _Limit(NamedTuple):
    level: Estimate
    """The level. NaN if none was found, and +∞ if unsolved samples count as the event and are likelier than
    was asked."""
    probability: Estimate
    """The probability of exceeding it. This is less than was asked if the score takes only certain values."""
    unsolved: Estimate
    """The probability that a sample has no scores."""
    diagnostics: Diagnostics
    """How evenly the samples contribute."""
    evaluations: int
    """The evaluations spent."""
    reached_target: bool
    """Whether the probability is as precise as the target asked."""


class Limit(_Limit):
    """The level that `find_limit` found.

    `caveat` is an attribute but not an item of the tuple, so that programs which unpack it keep working.
    """

    caveat: str | None = None
    """A warning if the error may be too small, with `{}` in place of the event's name."""


def find_limit(
    events: Events,
    probability: float,
    *,
    key: PRNGKeyArray,
    method: Method | Proposal | None = None,
    target: Target | None = None,
    runner: Runner | None = None,
    sampling: Sampling = "random",
) -> Limit:
    """Find the lowest level that the one event's score exceeds with at most this probability.

    The target applies to the probability at that level. The level's own error follows from it.
    """
    if not 0 < probability < 1 or len(events.sizes) != 1:
        raise InputError("find_limit", "it takes one event, and a probability between 0 and 1")
    runner, drawing, target = runner or Runner(), subkey(key, 1), target or Target()
    plan, tail, evaluations = _search(events, probability, method or Auto(), subkey(key, 0), runner)
    levels, is_step = tail.levels_around(probability)
    index = _Exceedance("above", probability, levels, is_step, events.unsolved, target="the limit")
    outputs, plan = (
        _Exceeding(events.limits, levels),
        plan._replace(variance=0.0),
    )
    problem = Problem(events, events.evaluate, outputs, {"above": index}, _LEVELS + 1)
    settings: Any = {"sampling": sampling, "stage": "limit", "depends_on": levels}
    found = estimate(problem, plan, target, key=drawing, runner=runner, **settings)
    (at, level), kept = index.level(found.statistics), index.kept(found.statistics)
    (value, stderr), errors = found.part(at)["above"], index.exceedance(found.statistics)[1]
    exceeding = Estimate(value / kept, max(stderr / kept, float(errors[at])))
    unsolved, diagnostics = found.part(_LEVELS)["above"], found.statistics.diagnostics("above", at)
    reached = math.isfinite(level.stderr) and bool(
        found.reached[np.isfinite(index.progress(found.statistics, target))].all()
    )
    limit = Limit(
        level,
        exceeding,
        unsolved,
        diagnostics,
        evaluations + found.evaluations - int(plan.evaluations),
        reached,
    )
    limit.caveat = found.caveat("{}", "above", at)
    return limit


class _Exceeding(Outputs):
    """Whether a sample is above each level, and lastly whether it is unsolved."""

    events: Events
    levels: np.ndarray

    names: ClassVar = ("above",)

    def __call__(self, values: Array) -> dict[str, Array]:
        worst = self.events.worst(self.events.scores(values))
        above = (worst.score > self.levels) | (worst.score == np.inf)
        return {"above": jnp.hstack([above, worst.limit == UNSOLVED])}


@dataclasses.dataclass(frozen=True, eq=False)
class _Exceedance(Probability):
    """Reads the answer off the probabilities of exceeding some levels, which rise from −∞ to +∞."""

    asked: float
    levels: np.ndarray
    is_step: np.ndarray
    """Whether the score takes exactly that value with some probability."""
    policy: str

    def kept(self, statistics: Statistics) -> float:
        unsolved = float(statistics.sums.mean[_LEVELS, 0])
        return 1 - unsolved if self.policy == "discard" and unsolved < 1 else 1.0

    def exceedance(self, statistics: Statistics) -> tuple[np.ndarray, np.ndarray]:
        mean, kept = statistics.sums.mean[:, 0], self.kept(statistics)
        stderr = (
            0 * mean
            if statistics.exact
            else np.hypot(statistics.sums.stderr[:, 0], statistics.unexamined / 3)
        )
        stderr = np.hypot(stderr, (kept < 1) * mean * stderr[_LEVELS] / kept)
        return mean[:_LEVELS] / kept, stderr[:_LEVELS] / kept

    def level(self, statistics: Statistics) -> tuple[int, Estimate]:
        """Return the level's place and value. Its error is a quarter of the range that the samples allow."""
        mean, stderr = self.exceedance(statistics)
        within = mean + np.array([[-2], [0], [2]]) * stderr <= self.asked
        low, at, high = np.argmax(within | (np.arange(_LEVELS) == _LEVELS - 1), axis=1).tolist()
        if at in (0, _LEVELS - 1):
            return at, Estimate(math.inf if mean[-1] > self.asked else math.nan, math.nan)
        # Between two levels nothing is known, unless the score steps at the upper one.
        width = float(self.levels[high] - self.levels[max(low - (not self.is_step[low]), 0)])
        return at, Estimate(float(self.levels[at]), width / 4 if math.isfinite(width) else math.nan)

    def seen(self, statistics: Statistics) -> Any:
        return np.ones(_LEVELS + 1, bool)

    def progress(self, statistics: Statistics, target: Target) -> Any:
        at, level = self.level(statistics)
        done = super().progress(statistics, target)
        if level.stderr == 0 or not math.isfinite(level.value):
            done[:] = statistics.sums.samples / _SURE_SAMPLES  # more samples would not move it
        at = at if statistics.sums.hits[at, 0] else max(at - 1, 0)
        return np.where(np.arange(len(done)) == at, done, np.inf)


class _Tail(NamedTuple):
    """A pilot's scores in falling order, and the probability of each or more."""

    scores: np.ndarray
    probability: np.ndarray
    effective: np.ndarray
    """The effective number of samples behind each probability."""

    @classmethod
    def of(cls, events: Events, proposal: Proposal, key: PRNGKeyArray, runner: Runner) -> "_Tail":
        def pilot() -> Any:
            scored = events.collect(Source.of(key, proposal), _PILOT_SAMPLES)
            return np.asarray(scored.values.score)[:, 0], np.asarray(scored.log_weight)

        scores, log_weight = runner.unless_stopped(pilot, np.zeros((2, 1)), needed=True)
        order = np.argsort(-scores, kind="stable")
        weights = np.exp(log_weight[order]) / _PILOT_SAMPLES
        tail = np.cumsum(weights)
        return cls(scores[order], tail, tail**2 / np.cumsum(weights**2).clip(min=1e-300))

    def rank(self, probability: float) -> int:
        return min(int(np.searchsorted(self.probability, probability)), len(self.scores) - 1)

    def above(self, level: float) -> float:
        return float(self.probability[self.scores > level].max(initial=0))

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
        ranks = [self.rank(probability * width), self.rank(probability / width)]
        low, high = np.searchsorted(values, self.scores[ranks])
        near = values[max(low - 2, 0) : high + 3]
        if self.effective[at] < 20 and len(near) > 1:  # too few samples there to place the levels
            around = self.guess(probability) + np.ptp(values) * np.linspace(-0.25, 0.25, _LEVELS // 2)
            near = np.union1d(near, around)
        picks = np.linspace(0, max(len(near) - 1, 0), _LEVELS - 2).round().astype(int)
        levels = np.r_[-np.inf, near[picks] if len(near) else np.zeros(_LEVELS - 2), np.inf]
        return levels, np.isin(levels, values[repeats > 2])


def _search(events: Events, probability: float, method: Any, key: Any, runner: Runner) -> tuple[Any, ...]:
    """Adapt to one guessed level after another, until one is near. Return it, its tail and the cost."""
    proposal = method.weighted_to(events.inputs) if isinstance(method, Proposal) else events.nominal
    tail, evaluations = _Tail.of(events, proposal, subkey(key, 0), runner), _PILOT_SAMPLES
    best = Plan.of(events, proposal)
    if isinstance(method, MonteCarlo | Proposal) or probability > 0.2:
        return best, tail, evaluations
    level, low, high = tail.guess(probability), -math.inf, math.inf
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        if not math.isfinite(level) or runner.stopped:
            break
        adapting, drawing = subkey(key, attempt, 0), subkey(key, attempt, 1)
        aimed = level - 1e-9 * abs(level)  # a discrete score must be able to exceed it
        (plan,) = adapt(events.raised(aimed), method, key=adapting, runner=runner, as_released=True)
        evaluations += int(plan.evaluations)
        if np.isnan(plan.nearest[0]):
            own = _Tail.of(events, plan.proposal, drawing, runner)
            evaluations, ratio = evaluations + _PILOT_SAMPLES, own.above(aimed) / probability
            # Aim a little short: a proposal covers what is rarer than its event, but not what is commoner.
            guess, is_short = own.guess(min(_SHORT * probability, 0.5)), ratio >= 1
            if plan.is_released:  # follow that release's steps, which lead to the levels of its sums
                best, tail, level = plan, own, own.guess(min(1.5 * probability, 0.5))
                if own.effective[own.scores >= own.scores[own.rank(probability)]][-1] >= 300:
                    break
                continue
            if is_short or low == -math.inf:
                best, tail = plan, own
            # Far short of the answer, the search drops as negligible what may be its main cause.
            if is_short and (ratio <= _MOST_SHORT or guess <= level):
                break
        else:
            guess, is_short = aimed + plan.nearest[0], False
        low, high = (level, high) if is_short else (low, level)
        room = (high - low) / 10 if math.isfinite(high - low) else 0
        level = guess if low + room < guess < high - room or not room else (low + high) / 2
    return best, tail, evaluations
