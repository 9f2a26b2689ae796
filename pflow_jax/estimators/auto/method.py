"""The rounds of the `auto` method."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.auto.causes import Causes, find_causes
from pflow_jax.estimators.auto.cut_sets import cut_set_causes
from pflow_jax.estimators.auto.fitting import Fitter, Gradients, effective_samples, tempered
from pflow_jax.estimators.auto.levels import Ladder
from pflow_jax.estimators.auto.mixture import Mixer, slots_for
from pflow_jax.estimators.auto.pool import Pool, pooled, thinned
from pflow_jax.estimators.auto.probe import Probe
from pflow_jax.estimators.batches import take
from pflow_jax.estimators.events import Events, WorstScores, has_discrete
from pflow_jax.estimators.sampling import Sampler, Scored, Source, host_generator
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.proposal import Proposal
from pflow_jax.uncertainty.tilts import Tilts, join

_COMPONENTS_PER_EVENT = 12
_MOST_GROUPS = 24
_MOST_FITTED = 3000
_COMMON = 0.3  # an event this likely needs no tilt
_FEW_NORMALS = 24  # a mean of so few is fitted well without gradients
_PROBING_ROUNDS = 2
_GRADIENTS_PER_ROUND = 8
_MOST_ROUNDS_IN_EVENT = 12
_MOST_POOLED_NUMBERS = 2e7
# Adaptation may cost this many evaluations per unit of relative variance: a fifth of what 1% then takes.
_WORTH = 2000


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
        pilot = Mixer(events, causes.tilts, slots_for(events, causes.tilts)).pilot()
        ladders = (Ladder(),) * len(events.sizes)
        gradients = Gradients.of(causes.tilts.shift)
        return AutoState(pilot, pilot, ladders, causes, gradients, evaluations=probe.evaluations)

    def step(
        self, state: AutoState, events: Events, *, key: PRNGKeyArray, runner: Runner | None = None
    ) -> AutoState:
        """Draw one round, raise the levels, and fit the mixture again."""
        sampling_key, fitting_key = jax.random.split(key)
        rng, probe, truth = host_generator(fitting_key), Probe(events), state.proposal.truth
        sampler = Sampler(WorstScores(events, state.causes.unmoved), events.block_size)
        samples = _round_samples(events, first=not state.rounds)
        scored = sampler.collect(Source.of(sampling_key, state.exploring), samples, runner or Runner())

        pool = pooled(state.pool, scored, state.exploring.tilts, truth, _levels(state.ladders))
        ladders = tuple(
            ladder.climbed(scores, pool.log_weight, _is_stepwise(events))
            for ladder, scores in zip(state.ladders, pool.worst.score.T, strict=True)
        )
        pool = pool.rows((pool.worst.score > _levels(ladders)).any(1))
        state = _probed(state._replace(ladders=ladders, pool=pool), pool, probe, rng)

        broad, close = _fitted(pool, ladders, Fitter(events.inputs, state.gradients, rng), truth)
        mixer = Mixer(events, state.causes.tilts, state.proposal.tilts.size)
        proposal, exploring = mixer.mixtures(pool, ladders, broad, close, rng)
        return state._replace(
            proposal=proposal,
            exploring=exploring,
            rounds=state.rounds + 1,
            evaluations=state.evaluations + samples + probe.evaluations,
            finished=state.rounds + 1 >= self.max_rounds or _settled(ladders, scored, pool, events),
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


def _is_stepwise(events: Events) -> bool:
    """Whether some inputs have no gradient, so that the causes found by gradients may not be all."""
    return has_discrete(events.inputs) or bool(events.rough)


def _settled(ladders: tuple[Ladder, ...], scored: Scored, pool: Pool, events: Events) -> bool:
    """Whether another round would cost more than it could save."""
    live = np.array([not ladder.abandoned for ladder in ladders])
    if not all(ladder.reached and ladder.rounds >= 1 for ladder in ladders if not ladder.abandoned):
        return False
    samples = len(scored.log_weight)
    terms = np.where(scored.values.score[:, live] > 0, np.exp(scored.log_weight)[:, None], 0)
    relative_variance = samples / effective_samples(terms).clip(min=1).min(initial=np.inf) - 1
    rounds = min((ladder.rounds for ladder in ladders if ladder.reached), default=0)
    return (
        (rounds + 1 + _is_stepwise(events)) * samples >= _WORTH * relative_variance
        or rounds >= _MOST_ROUNDS_IN_EVENT
        or pool.draws.normal.size > _MOST_POOLED_NUMBERS
    )


def _probed(state: AutoState, pool: Pool, probe: Probe, rng: np.random.Generator) -> AutoState:
    """In the first rounds, look closer at a few elite samples: their discrete states may be new."""
    events = probe.events
    if state.rounds >= _PROBING_ROUNDS or not _is_stepwise(events):
        return state
    if events.inputs.n_normal > _FEW_NORMALS:
        rows, event = np.nonzero((pool.worst.score > _levels(state.ladders)) & (pool.worst.limit >= 0))
        picked = thinned(pool.log_weight[rows], _GRADIENTS_PER_ROUND, rng)[0]
        found = probe.slopes(take(pool.draws, rows[picked]), pool.worst.limit[rows, event][picked])[1]
        state = state._replace(gradients=Gradients.of(np.vstack([state.gradients.directions, found])))
    cut_sets = cut_set_causes(probe, pool, state.causes.tilts, state.gradients)
    return state._replace(causes=state.causes.plus(*cut_sets))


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
