"""The probability and the expected excess of events on any score function."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.auto.method import Auto
from pflow_jax.estimators.events import Events, is_random
from pflow_jax.estimators.plans import Method, Plan, make_plans
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.stopping import Target, upper_bound
from pflow_jax.estimators.sums import Diagnostics, WeightedSums, merge_trees
from pflow_jax.estimators.tally import (
    EXCESS,
    FIRST_CONTROL,
    HIT,
    MISS,
    NO_SOLUTION,
    SOLVED_HIT,
    Setting,
    Tallied,
    Tally,
)
from pflow_jax.execution.blocks import Accumulated, Progress, Stop
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.points import Sampling

_LEAST_WEIGHTED_SAMPLES = 4096  # so that the small components, which guard against a missed cause, are drawn
_UNREACHED_SAMPLES = 16_384
_LEAST_CONTROL_SAMPLES = 30


class Risk(NamedTuple):
    """What is known of one event. The excess is its highest score, where that is above 0."""

    probability: Estimate
    expected_excess: Estimate
    conditional_excess: Estimate
    """The mean excess of the solved samples in the event."""
    unsolved: Estimate
    """The probability that a sample has no scores."""
    diagnostics: Diagnostics
    samples: int
    evaluations: int
    """Samples, adaptation and gradients. Events that share a plan share these."""
    reached_target: bool
    upper_bound: float | None
    """For an event never seen: its probability is below this, at 95% confidence."""
    lower_bound: float | None
    """For an event seen in every sample: its probability is above this, at 95% confidence."""


def estimate_risk(
    events: Events,
    *,
    key: PRNGKeyArray,
    method: Method | None = None,
    target: Target | None = None,
    sampling: Sampling = "random",
    control_variates: bool = False,
    runner: Runner | None = None,
) -> list[Risk]:
    """Estimate each event, by `Auto()` unless another method, or a `Proposal` of your own, is given.

    Adaptation only chooses the proposal. The estimates come from fresh samples, so they are unbiased
    however well it went.
    """
    Sampler(events, events.block_size, sampling)  # refuses a bad one before adaptation, not after it
    runner, target, (adapting, drawing) = runner or Runner(), target or Target(), jax.random.split(key)
    plans = make_plans(
        events, method or Auto(), key=adapting, runner=runner, control_variates=control_variates
    )
    risks = []
    for number, plan in enumerate(plans):
        tally = Tally(plan.of(events), sampling)
        done = sample_plan(tally, plan, target, key=jax.random.fold_in(drawing, number), runner=runner)
        risks += summarise(done, tally.events, plan, target)
    return risks


def sample_plan(
    tally: Tally, plan: Plan, target: Target, *, key: PRNGKeyArray, runner: Runner, stage: str = "sampling"
) -> Accumulated[Tallied]:
    """Sample until every event of the plan meets the target. The trace has each probability and its error."""
    setting, judge = Setting(Source.of(key, plan.proposal), plan.controls), Judge(tally.events, plan)
    return runner.accumulate(
        stage,
        tally,
        setting,
        empty=tally.empty(setting),
        block_size=tally.sampler.block_size,
        max_samples=tally.sampler.whole_groups(1 if judge.exact else target.most_samples),
        progress=lambda sums, _: min(judge.progress(sums.outputs, event, target) for event in judge.numbers),
        merge=merge_trees,
        trace=lambda sums: np.ravel([judge.probability(sums.outputs.part(event)) for event in judge.numbers]),
    )


def summarise(done: Accumulated[Tallied], events: Events, plan: Plan, target: Target) -> list[Risk]:
    """Turn the sums of a plan into the risk of each of its events."""
    judge, outputs = Judge(events, plan), done.sums.outputs
    return [
        judge.risk(outputs.part(event), judge.reached(outputs, event, target, done.stop))
        for event in judge.numbers
    ]


class Judge:
    """Reads estimates off the sums of one event, under the policy for unsolved samples."""

    def __init__(self, events: Events, plan: Plan) -> None:
        self.plan, self.numbers = plan, range(len(events.sizes))
        self.discard, self.exact = events.unsolved == "discard", not is_random(events.inputs)
        self.true_share = plan.proposal.true_share

    def probability(self, sums: WeightedSums) -> Estimate:
        if not sums.hits[HIT] or not sums.hits[MISS]:
            # An error of 0 would claim that it is exact. Two of these reach the bound.
            seen = sums.hits[HIT] or sums.hits[MISS]
            return Estimate(float(sums.hits[HIT] > 0) if seen else math.nan, self._bound(sums) / 2)
        direct = self.mean(sums, HIT)
        if direct.value <= 0.5:
            return direct
        opposite = self.mean(sums, MISS)
        return Estimate(1 - opposite.value, opposite.stderr) if opposite.stderr < direct.stderr else direct

    def mean(self, sums: WeightedSums, output: int) -> Estimate:
        """Return an expectation over the samples that the policy keeps."""
        controlled = _controlled(sums)
        # The unsolved are rare, so their share is known far better than that of the solved.
        kept = 1 - sums.mean[NO_SOLUTION] * self.discard
        if kept < 0.5:
            return sums.combined(*_over_the_solved(sums, output))
        value = controlled.mean[output] / kept
        estimate = controlled.combined(value, {output: 1 / kept, NO_SOLUTION: self.discard * value / kept})
        if controlled is sums:
            return estimate
        # Where a control fits every sample so far, allow for two that it would not have fitted.
        misfits = math.sqrt(2) * sums.absolute[output] / max(sums.hits[output], 1) / sums.samples
        return estimate._replace(stderr=math.hypot(estimate.stderr, misfits))

    def progress(self, outputs: WeightedSums, event: int, target: Target) -> Progress:
        sums = outputs.part(event)
        nothing_solved = self.discard and sums.hits[NO_SOLUTION] == sums.samples
        hopeless = nothing_solved or (self.plan.nearest[event] is not None and not sums.hits[HIT])
        if hopeless and target.samples is None:
            return Progress(float(sums.samples) / _UNREACHED_SAMPLES, "not seen yet")
        now = target.progress(sums, HIT, self.probability(sums))
        if target.samples is not None or self.true_share == 1:
            return now
        return now._replace(fraction=min(now.fraction, float(sums.samples) / _LEAST_WEIGHTED_SAMPLES))

    def reached(self, outputs: WeightedSums, event: int, target: Target, stop: Stop) -> bool:
        if self.exact or target.samples is not None:
            return stop in (Stop.ENOUGH, Stop.EXHAUSTED)
        return bool(outputs.hits[event, HIT]) and self.progress(outputs, event, target).fraction >= 1

    def risk(self, sums: WeightedSums, reached: bool) -> Risk:
        excess = self.mean(sums, EXCESS)
        if not sums.hits[SOLVED_HIT] and not self.exact:
            excess = excess._replace(stderr=math.nan)  # how far beyond it might go is unknown
        estimates = [
            self.probability(sums),
            excess,
            sums.ratio(EXCESS, SOLVED_HIT),
            sums.estimate(NO_SOLUTION),
        ]
        if self.exact:
            estimates = [Estimate(estimate.value) for estimate in estimates]
        probability, excess, conditional, unsolved = estimates
        bound = self._bound(sums)
        return Risk(
            probability,
            excess,
            conditional,
            unsolved._replace(value=min(unsolved.value, 1.0)),
            sums.diagnostics(HIT),
            samples=int(sums.samples),
            evaluations=int(sums.samples) + self.plan.evaluations,
            reached_target=reached,
            upper_bound=None if sums.hits[HIT] else bound,
            lower_bound=1 - bound if sums.hits[HIT] and not sums.hits[MISS] else None,
        )

    def _bound(self, sums: WeightedSums) -> float:
        if self.exact and sums.samples:
            return 0.0
        kept = (sums.hits[HIT] + sums.hits[MISS]) / max(sums.samples, 1)
        return upper_bound(float(sums.groups * kept), self.true_share)


def _over_the_solved(sums: WeightedSums, output: int) -> tuple[float, dict[int, float]]:
    """Return an output's mean over that of hits and misses together, and its derivatives."""
    solved = float(sums.mean[HIT] + sums.mean[MISS]) or math.nan
    value = sums.mean[output] / solved
    gradient = dict.fromkeys((HIT, MISS), -value / solved)
    return value, gradient | {output: gradient.get(output, 0) + 1 / solved}


def _controlled(sums: WeightedSums) -> WeightedSums:
    """Regress out the controls that were seen often enough to fit, if the event was too."""
    usable = [
        control
        for control in range(FIRST_CONTROL, len(sums.mean))
        if min(sums.diagnostics(at).effective_samples for at in (HIT, control)) >= _LEAST_CONTROL_SAMPLES
    ]
    return sums.controlled(usable, np.ones(len(usable))) if usable else sums
