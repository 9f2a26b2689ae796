"""Cross-entropy over outage rates and load level.

Load is lost in two ways that look nothing alike: many units out at a high load, or one or two branches out
at almost any. One tilt would serve the first and starve the second, so the proposal mixes four parts: a
tilt fitted to each, one that spreads outages over the whole network, and the truth, which bounds the weights.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from pflow_jax.estimators.batches import concatenate
from pflow_jax.estimators.sampling import Sampler, Scored, Source
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.reliability import tilting
from pflow_jax.kinds.reliability.system import System
from pflow_jax.kinds.reliability.terms import Scoring
from pflow_jax.network.tables import Flags, Floats
from pflow_jax.operation.dc.problem import FAILURE_MW
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.proposal import Proposal

TRUE_SHARE = 0.05
# Of the generation's tilt, the network's, the spread and the truth.
_LEAST_SHARES = np.array([0.1, 0.05, 0.1, TRUE_SHARE])
_FIRST_SHARES = np.array([0.7, 0.1, 0.15, TRUE_SHARE])
_ONLY_SPREAD = np.array([0.0, 0.0, 1.0, 0.0])
_ROUND_SAMPLES = 4096
_SEARCH_SAMPLES = 4 * _ROUND_SAMPLES
_MOST_ROUNDS = 12
_ELITE_FRACTION = 0.05
# Effective failures: with fewer, the states of least reserve stand in for them; with more, adaptation ends.
_FEW_FAILURES = 30
_ENOUGH_FAILURES = 1000
# Above this LOLP, an outage that the rounds have not met is too rare to matter.
_COMMON_LOLP = 0.02
# Outages per sample: of the spread, and of those that the search suspects in the network's tilt.
_SPREAD_OUTAGES = 1.5
_SUSPECT_OUTAGES = 0.3


class Adapted(NamedTuple):
    proposal: Proposal
    true_share: float
    evaluations: int


class _Outcome(NamedTuple):
    failed: Flags
    by_outage: Flags
    """Failed with enough generation, and something in the network out."""
    shed_mw: Floats
    shortage_mw: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class _Assess:
    system: System
    scoring: Scoring
    in_network: Flags

    def __call__(self, draws: Draw) -> _Outcome:
        found = self.system.assess(draws, np.ones(len(draws.count), bool))
        failed, outage = self.scoring.failed(found), np.asarray(draws.count)[:, self.in_network].any(axis=1)
        by_outage = failed & outage & (found.deficit_mw <= FAILURE_MW)
        return _Outcome(failed, by_outage, found.total_mw, np.subtract(*found.balance))


class _Adaptation:
    """The rounds so far. Every failure is weighed against all the proposals, as if they were one."""

    def __init__(self, system: System, scoring: Scoring, key: PRNGKeyArray, runner: Runner) -> None:
        self.inputs, self.key, self.runner = jax.device_get(system.model.inputs), key, runner
        self.in_network = np.array([label.kind != "unit" for label in system.model.labels.count], bool)
        self.sampler = Sampler(_Assess(system, scoring, self.in_network), system.block_size)
        self.true = tilting.true_mean(self.inputs)
        self.generation, self.network, self.shares = self.true, self.spread(self.true), _FIRST_SHARES
        self.suspects = np.zeros(len(self.in_network))
        self.used: list[Draw] = []
        self.drawn: list[float] = []
        self.failures: list[Scored] = []

    def spread(self, generation: Draw) -> Draw:
        usual_outages = np.clip(self.true.count[self.in_network].sum(), 1e-12, _SPREAD_OUTAGES)
        count = self.true.count * np.where(self.in_network, _SPREAD_OUTAGES / usual_outages, 1)
        return self.true._replace(normal=generation.normal / 2, count=count)

    @property
    def parts(self) -> list[Draw]:
        return [self.generation, self.network, self.spread(self.generation), self.true]

    def draw(self, shares: Floats, samples: int) -> Scored:
        key = jax.random.fold_in(self.key, len(self.failures))
        source = Source.of(key, tilting.mixture(self.inputs, self.parts, shares))
        scored = self.sampler.collect(source, samples, self.runner)
        self.used += self.parts
        self.drawn += list(samples * shares)
        self.failures.append(scored.rows(scored.values.failed))
        return scored

    def search_network(self) -> None:
        """Find the outages that make failure likelier, each by its probability times what it adds.

        These samples have other outages too, which would make their weights too small to be noticed.
        """
        scored = self.draw(_ONLY_SPREAD, _SEARCH_SAMPLES)
        out, failed = (scored.draws.count > 0) & self.in_network, scored.values.by_outage
        added = out[failed].sum(axis=0) / np.maximum(out.sum(axis=0), 1) - failed.mean()
        blame = self.true.count * added.clip(min=0) ** 2
        self.suspects = _SUSPECT_OUTAGES * blame / (blame.sum() or 1)

    def refit(self, last: Scored) -> tuple[float, float]:
        """Fit the parts and their shares to all failures so far. Return LOLP and their effective number."""
        pool = concatenate(self.failures)
        ratios = tilting.log_ratios(self.inputs, self.used, pool.draws)
        probability = np.exp(-special.logsumexp(ratios, axis=1, b=self.drawn)) if len(ratios) else np.zeros(0)
        harm = _harm(pool.values.shed_mw, probability)
        weight, by_outage = probability * harm, pool.values.by_outage

        if tilting.effective_number(weight[~by_outage]) >= _FEW_FAILURES:
            fit = tilting.fitted(self.true, pool.rows(~by_outage).draws, weight[~by_outage])
        else:
            fit = tilting.fitted(self.true, *_least_reserve(last))
        self.generation = tilting.with_counts(fit, self.in_network, self.true.count)
        if weight[by_outage].any():
            draws, prior = pool.rows(by_outage).draws, self.spread(self.generation)
            fit = tilting.fitted(prior, draws, weight[by_outage])
            # Outages are so rare that a single sample is worth following up.
            outages = np.average(draws.count, 0, weight[by_outage]) * (1 - _SUSPECT_OUTAGES) + self.suspects
            self.network = tilting.with_counts(fit, self.in_network, outages)
        if tilting.effective_number(weight) >= _FEW_FAILURES:
            ratios = tilting.log_ratios(self.inputs, self.parts, pool.draws)
            self.shares = tilting.best_shares(ratios, weight * harm, _LEAST_SHARES)
        return float(probability.sum()), tilting.effective_number(weight)


def adapt(system: System, scoring: Scoring, key: PRNGKeyArray, runner: Runner) -> Adapted:
    """Take two rounds, search the network if failures are rare, and go on until the fit rests on enough."""
    state = _Adaptation(system, scoring, key, runner)
    searched, rounds_to_go = not state.in_network.any(), 2
    for _ in range(_MOST_ROUNDS):
        if runner.stopped is not None:
            break
        scored = state.draw(state.shares, _ROUND_SAMPLES)
        lolp, effective = state.refit(scored)
        rounds_to_go -= 1
        if rounds_to_go <= 0 and not searched and lolp < _COMMON_LOLP:
            state.search_network()
            state.refit(scored)
            searched, rounds_to_go = True, 2
        elif rounds_to_go <= 0 and effective >= _ENOUGH_FAILURES:
            break
    proposal = tilting.mixture(state.inputs, state.parts, state.shares)
    return Adapted(proposal, TRUE_SHARE, round(sum(state.drawn)))


def _harm(shed_mw: Floats, probability: Floats) -> Floats:
    """Return how much each failure matters to the precision of LOLP and EPNS together."""
    if not probability @ shed_mw > 0:
        return np.ones(len(shed_mw))
    return np.hypot(1, shed_mw / np.average(shed_mw, weights=probability))


def _least_reserve(scored: Scored) -> tuple[Draw, Floats]:
    shortage_mw = scored.values.shortage_mw
    elite = scored.rows(shortage_mw >= min(np.quantile(shortage_mw, 1 - _ELITE_FRACTION), 0))
    return elite.draws, np.exp(elite.log_weight - elite.log_weight.max())
