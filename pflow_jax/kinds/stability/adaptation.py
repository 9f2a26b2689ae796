"""The proposal that a stability study samples from."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from pflow_jax.estimators.cross_entropy import CrossEntropy, Tilt
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.stability.system import System
from pflow_jax.network.tables import Floats
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.proposal import Proposal

_CROSS_ENTROPY = CrossEntropy(round_samples=2048, elite_fraction=0.1, smoothing=0.8, max_rounds=12)
# One tilt follows the likeliest way to collapse. The others are found by a part that spreads outages over
# the network, and by one that takes all its units from a bus, which then holds no voltage. The true part
# bounds the weights and serves the expected margins.
_TILTED_SHARE, _SPREAD_SHARE, _PLANTS_SHARE, _TRUE_SHARE = 0.4, 0.2, 0.15, 0.25
_MOST_PLANTS = 16
_LOST_PLANT_RATE = 0.85
_SPREAD_OUTAGES = 1.0


class Adapted(NamedTuple):
    source: Source
    evaluations: int


@dataclasses.dataclass(frozen=True)
class _Score:
    """Above 0 for an unstable state, and otherwise minus the loading margin."""

    system: System

    def __call__(self, draws: Draw) -> Floats:
        verdict = self.system.judge(draws, with_margin=True)
        return np.where(verdict.unsolved | verdict.marginal, 1.0, -verdict.loading_margin)


def adapt(study: Study, system: System, runner: Runner) -> Adapted:
    inputs = system.model.inputs
    key, adaptation_key, last_key = jax.random.split(jax.random.key(study.spec.seed), 3)
    if study.spec.method.name == "monte-carlo":
        return Adapted(Source.of(key, Proposal.of(inputs)), 0)
    sampler = Sampler(_Score(system), system.block_size)
    tilt = _CROSS_ENTROPY.adapt(sampler, inputs, key=adaptation_key, runner=runner)
    if tilt.reached and not runner.stopped:
        # The last fit rests on a few uneven weights. The mixture's are even, so one more round steadies it.
        source = Source.of(last_key, _mixture(system, tilt))
        scored = sampler.collect(source, _CROSS_ENTROPY.round_samples, runner)
        tilt = dataclasses.replace(_CROSS_ENTROPY, smoothing=1.0).update(tilt, scored)
    return Adapted(Source.of(key, _mixture(system, tilt)), tilt.evaluations)


def _mixture(system: System, tilt: Tilt) -> Proposal:
    inputs, rates = tilt.inputs, np.asarray(tilt.inputs.failure_rates)
    can_fail = (rates > 0) & np.array([label.kind != "unit" for label in system.model.labels.count], bool)
    even_rate = min(_SPREAD_OUTAGES / max(can_fail.sum(), 1), 0.5)
    spread = Proposal.of(inputs, shift=tilt.shift, failure_rates=np.maximum(rates, can_fail * even_rate))
    parts = [(_TILTED_SHARE, tilt.proposal), (_SPREAD_SHARE, spread), (_TRUE_SHARE, Proposal.of(inputs))]
    return Proposal.mix([*parts, *_lost_plants(system, tilt)])


def _lost_plants(system: System, tilt: Tilt) -> list[tuple[float, Proposal]]:
    """Return a part for each of the buses whose several units are likeliest to be out together."""
    model, inputs = system.model, tilt.inputs
    rates, sizes = np.asarray(inputs.failure_rates), np.asarray(inputs.group_sizes)
    group, bus = np.asarray(model.failures.unit_group), model.grid.gen.bus[np.asarray(model.host)]
    plants = [group[(bus == number) & (group >= 0)] for number in np.unique(bus)]
    plants = [groups for groups in plants if sizes[groups].sum() > 1 and rates[groups].all()]
    # The square roots of their probabilities: the shares that estimate a sum best.
    weights = np.array([np.prod(rates[groups] ** (sizes[groups] / 2)) for groups in plants])
    kept = [k for k in np.argsort(-weights, kind="stable")[:_MOST_PLANTS] if weights[k] > 0]
    parts = []
    for k in kept:
        lost = np.maximum(rates, _LOST_PLANT_RATE * np.isin(np.arange(len(rates)), plants[k]))
        proposal = Proposal.of(inputs, shift=tilt.shift, failure_rates=lost)
        parts.append((_PLANTS_SHARE * weights[k] / weights[kept].sum(), proposal))
    return parts
