"""The cross-entropy method as published for power flow (Castro, 2017), with a guard on its probabilities."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.errors import InputError
from pflow_jax.estimators.sampling import Sampler, Scored, Source
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.inputs import Inputs
from pflow_jax.uncertainty.proposal import Proposal

_MOST_FAILURE_RATE = 0.95
_STALLED_ROUNDS = 3


class Tilt(NamedTuple):
    """The state of the method: one tilt of each input within its family, and how far the level has come."""

    inputs: Inputs
    shift: np.ndarray
    choice_probabilities: np.ndarray
    failure_rates: np.ndarray
    levels: tuple[float, ...] = ()
    """The level of each round so far. The event is a score above 0."""
    evaluations: int = 0
    reached: bool = False
    """Whether the last round's elite were all in the event."""

    @property
    def proposal(self) -> Proposal:
        return Proposal.of(
            self.inputs,
            shift=self.shift,
            choice_probabilities=self.choice_probabilities,
            failure_rates=self.failure_rates,
        )


@dataclasses.dataclass(frozen=True)
class CrossEntropy:
    """Move a tilt toward a score above 0, by fitting it to the highest scores of each round.

    A score of NaN leaves its sample out.
    """

    round_samples: int = 5000
    elite_fraction: float = 0.01
    smoothing: float = 0.999
    max_rounds: int = 30

    def __post_init__(self) -> None:
        if not (0 < self.elite_fraction < 1 and 0 < self.smoothing <= 1):
            raise InputError("CrossEntropy", "elite_fraction and smoothing must lie between 0 and 1")
        if min(self.round_samples, self.max_rounds) < 1:
            raise InputError("CrossEntropy", "round_samples and max_rounds must be 1 or more")

    def init(self, inputs: Inputs) -> Tilt:
        choices, rates = np.asarray(inputs.choice_probabilities), np.asarray(inputs.failure_rates)
        return Tilt(inputs, np.zeros(inputs.n_normal), choices, rates)

    def update(self, state: Tilt, scored: Scored) -> Tilt:
        """Fit the tilt to one round of samples from `state.proposal`, with one score each."""
        scores = np.where(np.isnan(scored.values), -np.inf, scored.values)
        level = float(np.quantile(scores, 1 - self.elite_fraction, method="higher"))
        reached = level > 0
        elite = scores > 0 if reached else _at_least(scores, level)
        state = state._replace(
            levels=(*state.levels, min(level, 0.0)),
            evaluations=state.evaluations + len(scores),
            reached=reached,
        )
        all_but_certain = len(state.levels) == 1 and reached and elite.mean() > 0.9
        return self._fitted(state, scored.rows(elite)) if elite.any() and not all_but_certain else state

    def step(self, state: Tilt, sampler: Sampler, *, key: PRNGKeyArray, runner: Runner | None = None) -> Tilt:
        """Draw one round and fit it, for a sampler whose function gives one score per draw."""
        source = Source.of(key, state.proposal)
        return self.update(state, sampler.collect(source, self.round_samples, runner or Runner()))

    def finished(self, state: Tilt) -> bool:
        """Whether the level is the limit, or has stopped rising."""
        recent, earlier = state.levels[-_STALLED_ROUNDS:], state.levels[:-_STALLED_ROUNDS]
        stalled = bool(earlier) and max(recent) <= max(earlier)
        return state.reached or stalled or len(state.levels) >= self.max_rounds

    def adapt(self, sampler: Sampler, inputs: Inputs, *, key: PRNGKeyArray, runner: Runner) -> Tilt:
        """Run the rounds."""
        state = self.init(inputs)
        while not (self.finished(state) or runner.stopped):
            state = self.step(state, sampler, key=jax.random.fold_in(key, len(state.levels)), runner=runner)
        return state

    def _fitted(self, state: Tilt, elite: Scored) -> Tilt:
        weights = np.exp(elite.log_weight - elite.log_weight.max())
        normal, choice, count = (np.average(x, 0, weights) if x.size else x[0] for x in elite.draws)

        def smoothed(new: np.ndarray, old: np.ndarray) -> np.ndarray:
            return self.smoothing * new + (1 - self.smoothing) * old

        # Unguarded, what no elite sample shows is never drawn again, and the estimate comes out low.
        true = self.init(state.inputs)
        rates = smoothed(count / np.maximum(state.inputs.group_sizes, 1), state.failure_rates)
        most = np.maximum(_MOST_FAILURE_RATE, true.failure_rates)
        return state._replace(
            shift=smoothed(normal, state.shift),
            choice_probabilities=floored(
                smoothed(choice, state.choice_probabilities), true.choice_probabilities / 2
            ),
            failure_rates=np.clip(rates, true.failure_rates / 2, most),
        )


def floored(probabilities: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Raise each probability to its floor, at the cost of those above theirs. Rows still sum to 1."""
    spare = np.maximum(probabilities - floor, 0)
    return floor + spare * (1 - floor.sum(-1, keepdims=True)) / spare.sum(-1, keepdims=True)


def _at_least(scores: np.ndarray, level: float) -> np.ndarray:
    """Pick the elite. Where most scores tie with the level, as with rare outages, only those above it."""
    above = scores > level
    return above if above.any() and np.mean(scores == level) > 0.1 else (scores >= level) & (scores > -np.inf)
