"""Adapting and sampling as a study's `[method]` asks. The two are apart, so that a plan can be used again."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.auto.method import Auto
from pflow_jax.estimators.batches import Batched
from pflow_jax.estimators.cross_entropy import CrossEntropy
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.plans import Method, MonteCarlo, Plan, make_plans
from pflow_jax.estimators.risk import Risk, sample_plan, summarise
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.tally import Tallied, Tally
from pflow_jax.execution.blocks import Accumulated
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.risk.scores import LimitScores
from pflow_jax.study.methods import Estimation
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.transforms import Copula


class Sampled(NamedTuple):
    """One event's risk, and the run that it came from."""

    risk: Risk
    plan: Plan
    run: Accumulated[Tallied]
    place: int
    """Where the event stands among its plan's."""


def method_of(settings: Estimation) -> Method:
    if settings.name == "cross-entropy":
        return CrossEntropy(settings.round_samples, settings.elite_fraction, settings.smoothing)
    return Auto() if settings.name == "auto" else MonteCarlo()


def target_of(settings: Estimation) -> Target:
    return Target(settings.target_cov, settings.max_samples, settings.samples)


def estimate(
    events: Events, settings: Estimation, names: list[str], key: PRNGKeyArray, runner: Runner, stage: str = ""
) -> list[Sampled]:
    """Adapt to a study's events, and sample them."""
    adapting, drawing = jax.random.split(key)
    plans = make_plans(
        events, method_of(settings), key=adapting, runner=runner, control_variates=settings.control_variates
    )
    sampled = []
    for number, plan in enumerate(plans):
        name = names[plan.numbers[0]] if len(plan.numbers) == 1 else f"{len(plan.numbers)} events"
        sampled += sample(events, plan, settings, jax.random.fold_in(drawing, number), runner, stage + name)
    return sampled


def sample(
    events: Events, plan: Plan, settings: Estimation, key: PRNGKeyArray, runner: Runner, stage: str
) -> list[Sampled]:
    """Sample the events of one plan."""
    assert isinstance(events.score, LimitScores)
    copula, target = events.score.model.copula, target_of(settings)
    tally = Tally(
        plan.of(events), settings.sampling, None if copula is None else Batched(_Correlated(copula))
    )
    run = sample_plan(tally, plan, target, key=key, runner=runner, stage=stage)
    risks = summarise(run, tally.events, plan, target)
    return [Sampled(risk, plan, run, place) for place, risk in enumerate(risks)]


def evaluations_of(sampled: list[Sampled]) -> int:
    """Count a state once, however many events share it."""
    return sum(event.risk.evaluations for event in sampled if event.place == 0)


class _Correlated(eqx.Module):
    copula: Copula

    def __call__(self, draw: Draw) -> jax.Array:
        return self.copula(draw.normal)
