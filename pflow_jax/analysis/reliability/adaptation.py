"""Cross-entropy over outage rates and load level.

Load is lost in two ways that look nothing alike: many units out at a high load, or one or two branches out
at almost any. One tilt would serve the first and starve the second, so each gets its own, and a tenth of
the samples stay true, which keeps every weight below 10.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.analysis.reliability.system import System
from pflow_jax.analysis.reliability.terms import Scoring
from pflow_jax.estimators.cross_entropy import floored
from pflow_jax.estimators.sampling import Sampler, Scored, Source, concatenate
from pflow_jax.execution.runner import Runner
from pflow_jax.network.tables import Flags, Floats
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.proposal import Proposal

_ROUND_SAMPLES = 4096
_MOST_ROUNDS = 10
_ELITE_FRACTION = 0.05
# Effective failures: with fewer, the states of least reserve stand in for them; with more, adaptation ends.
_FEW_FAILURES = 30
_ENOUGH_FAILURES = 1000
_TRUE_SHARE = 0.1
_LEAST_SHARE = 0.15
_MOST_FAILURE_RATE = 0.9


class Adapted(NamedTuple):
    proposal: Proposal
    true_share: float
    rounds: int
    evaluations: int


class _Outcome(NamedTuple):
    failed: Flags
    shed_mw: Floats
    shortage_mw: Floats


@dataclasses.dataclass(frozen=True)
class _Assess:
    system: System
    scoring: Scoring

    def __call__(self, draws: Draw) -> _Outcome:
        found = self.system.assess(draws, np.ones(len(draws.count), bool))
        return _Outcome(self.scoring.failed(found), found.total_mw, np.subtract(*found.balance))


def adapt(system: System, scoring: Scoring, key: PRNGKeyArray, runner: Runner) -> Adapted:
    """Fit a mixture to the failures. A tilt is held as the mean draw that it gives."""
    inputs = jax.device_get(system.model.inputs)
    in_network = np.array([label.kind != "unit" for label in system.model.labels.count], bool)
    true = Draw(
        np.zeros(inputs.n_normal), inputs.choice_probabilities, inputs.group_sizes * inputs.failure_rates
    )
    # The second tilt starts from one outage in the network, on average.
    boost = np.where(in_network, 1 / np.clip(true.count[in_network].sum(), 1e-12, 1), 1)
    generation, network, network_share = true, true._replace(count=boost * true.count), 0.3
    sampler, failures, rounds = Sampler(_Assess(system, scoring), system.block_size), [], 0
    while rounds < _MOST_ROUNDS and runner.stopped is None:
        proposal = _mixture(inputs, generation, network, network_share)
        scored = sampler.collect(Source.of(jax.random.fold_in(key, rounds), proposal), _ROUND_SAMPLES, runner)
        rounds += 1
        failed = scored.rows(scored.values.failed)
        failures.append((failed.draws, _importance(failed)))
        pool, weight = concatenate(failures)
        outage = pool.count[:, in_network].any(axis=1)
        if _effective(weight[~outage]) >= _FEW_FAILURES:
            generation = _fitted(true, _rows(pool, ~outage), weight[~outage])
        else:
            generation = _fitted(true, *_least_reserve(scored))
        generation = generation._replace(count=np.where(in_network, true.count, generation.count))
        network = true._replace(normal=generation.normal / 2, count=boost * true.count)
        if _effective(weight[outage]) >= _FEW_FAILURES / 3:
            network = _fitted(network, _rows(pool, outage), weight[outage])
        if weight.any():
            least = _LEAST_SHARE * in_network.any()
            network_share = np.clip(weight[outage].sum() / weight.sum(), least, 1 - _LEAST_SHARE)
        if rounds > 1 and _effective(weight) >= _ENOUGH_FAILURES:
            break
    proposal = _mixture(inputs, generation, network, network_share)
    return Adapted(proposal, _TRUE_SHARE, rounds, rounds * _ROUND_SAMPLES)


def _mixture(inputs: Inputs, generation: Draw, network: Draw, network_share: float) -> Proposal:
    def tilted(mean: Draw) -> Proposal:
        true_rates = np.asarray(inputs.failure_rates)
        rates = np.minimum(mean.count / inputs.group_sizes, _MOST_FAILURE_RATE)
        options = floored(np.asarray(mean.choice), np.asarray(inputs.choice_probabilities) / 4)
        return Proposal.of(
            inputs,
            shift=mean.normal,
            choice_probabilities=options,
            failure_rates=np.maximum(rates, true_rates),
        )

    rest = 1 - _TRUE_SHARE
    parts = [(rest * (1 - network_share), tilted(generation)), (rest * network_share, tilted(network))]
    return Proposal.mix([*parts, (_TRUE_SHARE, Proposal.of(inputs))])


def _importance(failures: Scored) -> Floats:
    """Weigh failures by the density that would make LOLP and EPNS, together, most precise.

    The weights add up to their effective number, so that a poor round counts for little beside a good one.
    """
    weight, shed_mw = np.exp(failures.log_weight), failures.values.shed_mw
    if weight @ shed_mw > 0:
        weight *= np.hypot(1, shed_mw / np.average(shed_mw, weights=weight))
    return weight * (_effective(weight) / weight.sum()) if weight.any() else weight


def _rows(draws: Draw, which: Flags) -> Draw:
    return Draw(*(field[which] for field in draws))


def _effective(weight: Floats) -> float:
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


def _least_reserve(scored: Scored) -> tuple[Draw, Floats]:
    shortage_mw = scored.values.shortage_mw
    elite = scored.rows(shortage_mw >= min(np.quantile(shortage_mw, 1 - _ELITE_FRACTION), 0))
    return elite.draws, np.exp(elite.log_weight - elite.log_weight.max())


def _fitted(prior: Draw, draws: Draw, weight: Floats) -> Draw:
    """Return the weighted mean draw, shrunk to the `prior` wherever it differs by no more than its noise.

    Among thousands of rates, the noise of a plain fit would multiply into weights of any size.
    """
    weight = weight / weight.sum()
    threshold = max(math.log(max(sum(np.size(field) for field in prior), 1)), 1)

    def fit(usual: Floats, values: Floats) -> Floats:
        mean = np.tensordot(weight, values, 1)
        noise = np.tensordot(weight**2, (values - mean) ** 2, 1)
        signal = np.maximum((mean - usual) ** 2, np.finfo(float).tiny)
        # What no sample shows has no spread to judge by, and stays as it was.
        kept = np.clip(signal - threshold * noise, 0, None) / signal * (mean != 0)
        return usual + kept * (mean - usual)

    normal, choice, count = map(fit, prior, draws)  # type: ignore[arg-type]
    return Draw(normal, choice / choice.sum(axis=1, keepdims=True), count)  # type: ignore[arg-type]
