"""The cross-entropy method as published for power flow (Castro, 2017), with a guard on its probabilities."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import array_module
from pflow_jax.compiling.programs import compiled
from pflow_jax.errors import InputError
from pflow_jax.estimators.events import Events, Worst
from pflow_jax.estimators.sampling import Scored, Source
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.proposal import Proposal

_MOST_FAILURE_RATE = 0.95
_STALLED_ROUNDS = 3


class CrossEntropyState(NamedTuple):
    """One tilt of each input within its family, and how far the level has come. Its shapes never change."""

    inputs: Inputs
    shift: Any
    choice_probabilities: Any
    failure_rates: Any
    history: Any
    """The level of each round, and −∞ for those to come. The event is a score above 0."""
    rounds: Any
    evaluations: Any
    reached: Any
    """Whether the last round's elite were all in the event."""
    finished: Any
    """Whether the level is the limit, or has stopped rising. If it stopped short, the tilt is taken back."""

    @property
    def proposal(self) -> Proposal:
        tables = {"choice_probabilities": self.choice_probabilities, "failure_rates": self.failure_rates}
        return Proposal.of(self.inputs, shift=self.shift, **tables)

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(self.history[: self.rounds].tolist())

    @property
    def nearest(self) -> Any:
        return array_module(self).where(self.reached, np.nan, self.history.max(keepdims=True))


@dataclasses.dataclass(frozen=True)
class CrossEntropy:
    """Importance sampling by the cross-entropy method, with one tilted distribution for each event.

    Each round fits that distribution to the samples with the highest scores, until those are above 0. A score
    of NaN leaves its sample out.
    """

    round_samples: int = 5000
    """N: the samples in each round."""
    elite_fraction: float = 0.01
    """ρ: the share of a round's samples that the fit uses."""
    smoothing: float = 0.999
    """α: the weight of the new fit against the last."""
    max_rounds: int = 30
    """The most rounds of adaptation."""

    each_event: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (0 < self.elite_fraction < 1 and 0 < self.smoothing <= 1):
            raise InputError("CrossEntropy", "elite_fraction and smoothing must lie between 0 and 1")
        if min(self.round_samples, self.max_rounds) < 1:
            raise InputError("CrossEntropy", "round_samples and max_rounds must be 1 or more")

    def init(self, inputs: Inputs | Events, *, key: Any = None) -> CrossEntropyState:
        """Return the state before the first round, with no tilt."""
        inputs = inputs.inputs if isinstance(inputs, Events) else inputs
        xp, history = array_module(inputs), np.full(self.max_rounds, -np.inf)
        tables = xp.asarray(inputs.choice_probabilities, float), xp.asarray(inputs.failure_rates, float)
        counts = *np.zeros(2, int), *np.zeros(2, bool)
        return CrossEntropyState(inputs, np.zeros(inputs.n_normal), *tables, history, *counts)

    def update(self, state: CrossEntropyState, scored: Scored) -> CrossEntropyState:
        """Fit the tilt to one round of samples from `state.proposal`, with one score each. It is pure JAX."""
        return _updated(self, state, Scored(Draw(*scored.draws), scored.log_weight, scored.values))

    def step(self, state: Any, sampler: Events, *, key: PRNGKeyArray, runner: Any = None) -> Any:
        """Draw one round of these events and fit it."""
        scored = sampler.collect(Source.of(key, state.proposal), self.round_samples)
        return jax.device_get(self.update(state, scored))

    def finished(self, state: CrossEntropyState) -> bool:
        return bool(state.finished)

    def adapt(self, sampler: Events, inputs: Any = None, *, key: PRNGKeyArray, runner: Any = None) -> Any:
        """Run the rounds."""
        state = self.init(inputs or sampler)
        while not state.finished:
            state = self.step(state, sampler, key=jax.random.fold_in(key, state.rounds))
        return state


@compiled
def _updated(method: CrossEntropy, state: CrossEntropyState, scored: Scored) -> CrossEntropyState:
    draws, log_weight, values = scored
    scores = values.score.max(1) if isinstance(values, Worst) else values.reshape(len(values))
    assert scores.shape == log_weight.shape
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    level = jnp.sort(scores)[int(np.ceil((1 - method.elite_fraction) * (len(scores) - 1)))]
    reached, above = level > 0, scores > level
    # Where most scores tie with the level, as with rare outages, the elite are only those above it.
    tied = above.any() & (jnp.mean(scores == level) > 0.1)
    elite = jnp.where(reached, scores > 0, jnp.where(tied, above, (scores >= level) & (scores > -jnp.inf)))

    history, rounds = state.history.at[state.rounds].set(level.clip(max=0)), state.rounds + 1
    recent = jnp.arange(len(history)) >= rounds - _STALLED_ROUNDS
    stalled = ~recent.all() & (history.max() <= jnp.where(recent, -jnp.inf, history).max())
    finished = reached | stalled | (rounds >= method.max_rounds)

    all_but_certain = (rounds == 1) & reached & (elite.mean() > 0.9)
    fitted = _fitted(method, state, draws, jax.nn.softmax(log_weight, where=elite))
    shift, choice, rates = (
        jnp.where(finished & ~reached, nominal, jnp.where(elite.any() & ~all_but_certain, new, old))
        for nominal, new, old in zip(method.init(state.inputs)[1:4], fitted, state[1:4], strict=True)
    )
    spent = state.evaluations + len(scores)
    return CrossEntropyState(state.inputs, shift, choice, rates, history, rounds, spent, reached, finished)


def _fitted(method: CrossEntropy, state: CrossEntropyState, draws: Draw, weights: Array) -> tuple[Array, ...]:
    """Each parameter is its input's weighted mean over the elite, smoothed."""
    inputs, (normal, choice, count) = state.inputs, (jnp.tensordot(weights, x, 1) for x in draws)
    means = zip((normal, choice, count / jnp.maximum(inputs.group_sizes, 1)), state[1:4], strict=True)
    shift, choice, rates = (old + method.smoothing * (new - old) for new, old in means)
    # Unguarded, what no elite sample shows is never drawn again, and the estimate comes out low.
    floor = inputs.choice_probabilities / 2
    spare = jnp.maximum(choice - floor, 0)
    rates = rates.clip(inputs.failure_rates / 2, jnp.maximum(_MOST_FAILURE_RATE, inputs.failure_rates))
    return shift, floor + spare / (2 * spare.sum(-1, keepdims=True)), rates
