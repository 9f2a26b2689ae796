"""The rounds of the `auto` method."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.auto.causes import Causes, find_causes
from pflow_jax.estimators.auto.fitting import Fitter, Gradients, effective_samples, tempered
from pflow_jax.estimators.auto.levels import Ladder
from pflow_jax.estimators.auto.mixture import Mixer
from pflow_jax.estimators.auto.pool import Pool, pooled, thinned
from pflow_jax.estimators.auto.probe import Probe
from pflow_jax.estimators.events import Events, WorstScores, has_discrete
from pflow_jax.estimators.sampling import Sampler, Scored, Source, host_generator, take
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.proposal import Proposal
from pflow_jax.uncertainty.tilts import Tilts, join

_COMPONENTS_PER_EVENT = 12
_MOST_GROUPS = 24
_MOST_FITTED = 3000
_COMMON = 0.3  # an event this likely needs no tilt
_FEW_NORMALS = 24  # a mean of so few is fitted well without gradients
_GRADIENT_ROUNDS, _GRADIENTS_PER_ROUND = 3, 8
_MOST_POOLED_NUMBERS = 2e7
# Adaptation may cost this many evaluations per unit of relative variance: a third of what 1% then takes.
_WORTH = 3300


class AutoState(NamedTuple):
    proposal: Proposal
    """The mixture to estimate with, if adaptation ends here."""
    exploring: Proposal
    """The mixture of the next round, which spends more on causes that look minor."""
    ladders: tuple[Ladder, ...]
    causes: Causes
    gradients: Gradients
    pool: Pool | None = None
    rounds: int = 0
    evaluations: int = 0
    finished: bool = False


@dataclasses.dataclass(frozen=True)
class Auto:
    """Importance sampling from a mixture that it fits to all the causes of all the events."""

    max_rounds: int = 30

    def init(self, events: Events, *, key: PRNGKeyArray) -> AutoState:
        """Find the causes by gradients, and start from a mixture of them."""
        probe = Probe(events)
        causes = find_causes(probe, host_generator(key))
        pilot = Mixer(events).pilot(causes.tilts)
        ladders = (Ladder(),) * len(events.sizes)
        gradients = Gradients.of(causes.tilts.shift)
        return AutoState(pilot, pilot, ladders, causes, gradients, evaluations=probe.evaluations)

    def step(
        self, state: AutoState, events: Events, *, key: PRNGKeyArray, runner: Runner | None = None
    ) -> AutoState:
        """Draw one round, raise the levels, and fit the mixture again."""
        sampling_key, fitting_key = jax.random.split(key)
        rng, probe, mixer = host_generator(fitting_key), Probe(events), Mixer(events)
        sampler = Sampler(WorstScores(events, state.causes.unmoved), events.block_size)
        samples = _round_samples(events, first=not state.rounds)
        scored = sampler.collect(Source.of(sampling_key, state.exploring), samples, runner or Runner())

        pool = pooled(state.pool, scored, state.exploring.tilts, mixer.truth, _levels(state.ladders))
        stepwise = has_discrete(events.inputs)
        ladders = tuple(
            ladder.climbed(scores, pool.log_weight, stepwise)
            for ladder, scores in zip(state.ladders, pool.worst.score.T, strict=True)
        )
        pool = pool.rows((pool.worst.score > _levels(ladders)).any(1))
        gradients = state.gradients
        if stepwise and events.inputs.n_normal > _FEW_NORMALS and state.rounds < _GRADIENT_ROUNDS:
            gradients = _with_gradients_at(pool, _levels(ladders), gradients, probe, rng)

        broad, close = _fitted(pool, ladders, Fitter(events.inputs, gradients, rng), mixer.truth)
        proposal, exploring = mixer.mixtures(pool, ladders, state.causes.tilts, broad, close, rng)
        evaluations = state.evaluations + samples + probe.evaluations
        finished = (
            state.rounds + 1 >= self.max_rounds
            or _settled(ladders, scored, state.rounds + 1, stepwise)
            or (all(ladder.reached for ladder in ladders) and pool.draws.normal.size > _MOST_POOLED_NUMBERS)
        )
        return AutoState(
            proposal,
            exploring,
            ladders,
            state.causes,
            gradients,
            pool,
            state.rounds + 1,
            evaluations,
            finished,
        )

    def adapt(self, events: Events, *, key: PRNGKeyArray, runner: Runner | None = None) -> AutoState:
        state = self.init(events, key=jax.random.fold_in(key, 0))
        while not (state.finished or (runner and runner.stopped)):
            state = self.step(state, events, key=jax.random.fold_in(key, 1 + state.rounds), runner=runner)
        return state


def _levels(ladders: tuple[Ladder, ...]) -> np.ndarray:
    """An abandoned event keeps no elite, unless a sample should reach it after all."""
    return np.array([0.0 if ladder.abandoned else ladder.level for ladder in ladders])


def _round_samples(events: Events, first: bool) -> int:
    """Give each event a few hundred samples and, at first, show each outage a few times."""
    groups = len(events.inputs.group_sizes)
    return 1024 * int(np.clip(max(len(events.sizes) * 2 // 3, groups // (64 if first else 128)), 2, 16))


def _settled(ladders: tuple[Ladder, ...], scored: Scored, rounds: int, stepwise: bool) -> bool:
    """Whether another round would cost more than it could save."""
    live = np.array([not ladder.abandoned for ladder in ladders])
    if not all(ladder.reached and ladder.rounds >= 1 for ladder in ladders if not ladder.abandoned):
        return False
    samples = len(scored.log_weight)
    terms = np.where(scored.values.score[:, live] > 0, np.exp(scored.log_weight)[:, None], 0)
    relative_variance = samples / effective_samples(terms).clip(min=1).min(initial=np.inf) - 1
    at_event = min((ladder.rounds for ladder in ladders if ladder.reached), default=0)
    return (at_event + 1 + stepwise) * samples >= _WORTH * relative_variance or at_event >= 12


def _with_gradients_at(
    pool: Pool, levels: np.ndarray, known: Gradients, probe: Probe, rng: np.random.Generator
) -> Gradients:
    """Add the gradients at a few elite samples, whose discrete states no design point may have had."""
    rows, events = np.nonzero((pool.worst.score > levels) & (pool.worst.limit >= 0))
    picked = thinned(pool.log_weight[rows], _GRADIENTS_PER_ROUND, rng)[0]
    rows, events = rows[picked], events[picked]
    found = probe.slopes(take(pool.draws, rows), pool.worst.limit[rows, events])[1]
    return Gradients.of(np.vstack([known.directions, found]))


def _fitted(pool: Pool, ladders: tuple[Ladder, ...], fitter: Fitter, truth: Tilts) -> tuple[Tilts, Tilts]:
    """Fit the elite of each event, limit by limit. Shares are parts of their event's probability."""
    broad, close = [truth.rows(slice(0))], [truth.rows(slice(0))]
    for event, ladder in enumerate(ladders):
        if ladder.abandoned or (ladder.reached and ladder.probability > _COMMON):
            continue
        elite = np.flatnonzero(pool.worst.score[:, event] > ladder.level)
        parts = np.exp(pool.log_weight[elite]) / ladder.probability
        for members in _by_limit(pool.worst.limit[elite, event], parts):
            kept, log_weight = thinned(pool.log_weight[elite[members]], _MOST_FITTED, fitter.rng)
            part = parts[members].sum()
            most = int(np.ceil(_COMPONENTS_PER_EVENT * part - 1e-6)) or 1
            one, many = fitter.fit(take(pool.draws, elite[members][kept]), tempered(log_weight), most)
            broad.append(one.scaled(part))
            close.append(many.scaled(part))
    return join(broad), join(close)


def _by_limit(limits: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Group samples by their worst limit, so that even a minor cause gets a fit of its own."""
    _, group = np.unique(limits, return_inverse=True)
    rank = np.argsort(np.argsort(-np.bincount(group, weights), kind="stable"))
    group = np.minimum(rank[group], _MOST_GROUPS)
    return [np.flatnonzero(group == number) for number in np.unique(group)]
