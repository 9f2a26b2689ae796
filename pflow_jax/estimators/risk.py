"""The probability and the expected excess of events on any score function."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.adaptation import Method, adapt
from pflow_jax.estimators.estimate import Estimates, estimate
from pflow_jax.estimators.events import UNSOLVED, Events
from pflow_jax.estimators.indices import Mean, Probability, Ratio
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.sampling import subkey
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import Diagnostics
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.points import Sampling, group_size
from pflow_jax.uncertainty.proposal import Proposal


class Risk(NamedTuple):
    """What is known of one event. The excess is its highest score, where that is above 0."""

    probability: Estimate
    """The probability that any of its scores is above 0."""
    expected_excess: Estimate
    """The mean excess, counted as 0 outside the event."""
    conditional_excess: Estimate
    """The mean excess of the solved samples in the event."""
    unsolved: Estimate
    """The probability that a sample has no scores."""
    diagnostics: Diagnostics
    """How evenly the samples contribute."""
    samples: int
    """The number of samples behind the estimates."""
    evaluations: int
    """Samples, adaptation and gradients. Events that share their samples each count them all."""
    reached_target: bool
    """Whether the probability is as precise as the target asked."""
    upper_bound: float | None
    """For an event never seen: its probability is below this, at 95% confidence."""
    lower_bound: float | None
    """For an event seen in every sample: its probability is above this, at 95% confidence."""

    @classmethod
    def of(cls, found: Estimates, part: int) -> "Risk":
        index: Any = found.problem.indices["probability"]
        statistics = found.statistics
        bound = float(index.bound(statistics)[part])
        if statistics.exact and found.samples:
            bound = 0.0 if found.covered is None else round(1 - found.covered, 14)
        estimates = found.part(part)
        certain = estimates["probability"].value == 1 and index.certain(statistics)[part]
        bounds = None if index.seen(statistics)[part] else bound, 1 - bound if certain else None
        rest = found.samples, found.evaluations, bool(found.reached[part]), *bounds
        return cls._make([*estimates.values(), statistics.diagnostics("hit", part), *rest])


class RiskOutputs(Outputs):
    """Each event is a part."""

    events: Events

    names: ClassVar = "hit", "miss", "excess", "solved_hit", "unsolved"

    def __call__(self, values: Array) -> dict[str, Array]:
        worst = self.events.worst(self.events.scores(values))
        unsolved, hit = worst.limit == UNSOLVED, worst.score > 0
        miss, solved_hit = ~hit & ~(unsolved & (self.events.unsolved == "discard")), hit & ~unsolved
        excess = jnp.where(solved_hit, worst.score, 0)
        return {"hit": hit, "miss": miss, "excess": excess, "solved_hit": solved_hit, "unsolved": unsolved}


def risk_indices(events: Events, names: Any = None) -> dict[str, Any]:
    kept: Any = {"discard": "unsolved", "solved": ("hit", "miss")} if events.unsolved == "discard" else {}
    return {
        "probability": Probability("hit", opposite="miss", target=names, **kept),
        "expected_excess": Mean("excess", within="solved_hit", **kept),
        "conditional_excess": Ratio("excess", "solved_hit"),
        "unsolved": Probability("unsolved", within="hit" if events.unsolved == "event" else None),
    }


def risk_problem(events: Events, names: Any = "the probability", outputs: Outputs | None = None) -> Problem:
    outputs = outputs or RiskOutputs(events.limits)
    return Problem(events, events.evaluate, outputs, risk_indices(events, names), len(events.sizes))


def estimate_risk(
    events: Events,
    *,
    key: PRNGKeyArray,
    method: Method | Proposal | None = None,
    target: Target | None = None,
    sampling: Sampling = "random",
    control_variates: bool = False,
    runner: Runner | None = None,
) -> list[Risk]:
    """Estimate each event, by `Auto()` unless another method, or a `Proposal` of your own, is given.

    Adaptation only chooses the proposal. The estimates come from fresh samples, so they are unbiased
    however well it went.
    """
    group_size(sampling)  # refuses a bad one before adaptation, not after it
    runner, adapting, risks = runner or Runner(), subkey(key, 0), []
    plans = adapt(events, method or Auto(), key=adapting, runner=runner, control_variates=control_variates)
    for number, plan in enumerate(plans):
        problem, own = risk_problem(events.only(*plan.numbers)), subkey(key, 1, number)
        found = estimate(problem, plan, target or Target(), key=own, runner=runner, sampling=sampling)
        risks += [Risk.of(found, part) for part in range(problem.parts)]
    return risks
