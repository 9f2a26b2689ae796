"""Samples several problems on common random numbers, and keeps the covariances between them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.estimate import (
    DISAGREED,
    Estimates,
    Sampler,
    disagree,
    least_weight,
    note_released,
    progress_of,
)
from pflow_jax.estimators.indices import Statistics
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.sampling import Source
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.execution.blocks import Block, Progress, Stop
from pflow_jax.execution.cancellation import check_cancelled
from pflow_jax.execution.checkpoint import restored
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.points import Sampling

# Points pair best on equal numbers of samples, so one stops early only when it has this many times enough.
_SURPLUS = 1.6


@dataclasses.dataclass(frozen=True)
class Joint:
    """The task. Its `params` are each point's source, and whether it is still sampled."""

    samplers: tuple[Sampler, ...]
    source: np.ndarray
    """Of each point: the first with the same proposal, whose draws it shares."""
    stream: np.ndarray
    """The first with the same model too, whose solves it shares."""
    parts: int

    @classmethod
    def of(cls, problems: Sequence[Problem], proposals: Sequence[Any], sampling: Sampling) -> "Joint":
        source, samplers = _first_equal(proposals), tuple(Sampler.of(x, sampling) for x in problems)
        stream = _first_equal([(int(k), x.evaluate) for k, x in zip(source, problems, strict=True)])
        return cls(samplers, source, stream, problems[0].parts)

    @property
    def size(self) -> int:
        return min(sampler.size for sampler in self.samplers)

    @property
    def width(self) -> int:
        return len(self.samplers[0].outputs.names) + self.samplers[0].outputs.controls

    def empty(self) -> WeightedSums:
        """`[part, point × output]`."""
        return WeightedSums.empty(self.parts, len(self.samplers) * self.width)

    def own(self, sums: WeightedSums, point: int) -> WeightedSums:
        span = slice(point * self.width, (point + 1) * self.width)
        return sums.part((slice(None), span))._replace(comoment=sums.comoment[:, span, span])

    def __call__(self, params: tuple[list[Source], np.ndarray], block: Block) -> WeightedSums:
        (sources, running), first, wanted = params, self.samplers[0], np.arange(self.size) < block.size
        drawn = functools.lru_cache(1)(lambda k: sources[k].draw(block.start, self.size, first.sampling))
        solved = functools.lru_cache(1)(lambda k: self.samplers[k].evaluate(drawn(self.source[k])[0], wanted))
        terms: Any = [np.zeros((self.size, self.parts, self.width))] * len(running)
        for k in sorted(np.flatnonzero(running), key=lambda k: (self.source[k], self.stream[k])):
            check_cancelled()
            terms[k] = _terms(self.samplers[k].outputs, solved(self.stream[k]), drawn(self.source[k])[1])
        return _summed(terms, np.asarray(block.size), first.group)


@compiled
def _terms(outputs: Outputs, values: Any, log_weight: Array) -> Array:
    return Weights.of(log_weight, len(log_weight)).terms(outputs.stacked(values))


@compiled
def _summed(terms: list[Array], samples: Array, group: int) -> WeightedSums:
    return Weights.of(jnp.zeros(len(terms[0])), samples, group).sums(jnp.concatenate(terms, axis=-1))


def _first_equal(trees: Sequence[Any]) -> np.ndarray:
    own = list(enumerate(jax.device_get(list(trees))))
    return np.array([next(j for j, other in own if j == k or eqx.tree_equal(other, x)) for k, x in own])


class Paired(NamedTuple):
    points: list[Estimates]
    covariance: np.ndarray
    """Of the means: `[part, point, output, point, output]`."""
    evaluations: int

    def difference_stderr(self, index: str) -> np.ndarray:
        """Return `[part, point, point]`, by the delta method."""
        own = [(point.problem.indices[index], point.statistics) for point in self.points]
        slopes = np.stack([x.influence(sums) for x, sums in own], 1)
        between = np.einsum("pai,paibj,pbj->pab", slopes, self.covariance, slopes, optimize=True)
        between *= not all(point.statistics.exact for point in self.points)
        # A point's own error is the larger where it stands for what no sample showed.
        own_variance = np.stack([point.indices[index].stderr for point in self.points], 1) ** 2
        variance = np.maximum(np.nan_to_num(np.diagonal(between, 0, 1, 2)), own_variance)
        # Where no sample told two points apart, two might have: each would add 1 / hits of the variance.
        hits = np.stack([statistics.of("effective_samples", x.output) for x, statistics in own], 1)
        least = variance / hits.clip(min=1)
        apart = variance[:, None] + variance[:, :, None] - 2 * np.nan_to_num(between)
        floor = (least[:, None] + least[:, :, None]) * (apart < 1e-9 * variance[:, None])
        return np.sqrt(np.maximum(apart, floor))


def compare(
    problems: Sequence[Problem],
    plans: Sequence[Plan],
    target: Target,
    *,
    key: PRNGKeyArray,
    runner: Runner,
    sampling: Sampling = "random",
) -> Paired:
    """Sample in phases. Each ends when all its streams have enough, or one has far more; those then stop."""
    task = Joint.of(problems, [plan.proposal for plan in plans], sampling)
    sources = [Source.of(key, plan.proposal) for plan in plans]
    most_samples, stop = task.samplers[0].whole_groups(target.most_samples), Stop.ENOUGH
    released = [restored(task.empty(), saved.sums) for saved in runner.released("sweep")]
    released *= bool(sum(sums.samples for sums in released) <= most_samples)
    weights = [least_weight(plan) if released else float(plan.proposal.nominal_weight) for plan in plans]
    if released:
        note_released(problems[0], plans[0], runner)
    # Each phase has its sums, and which points it sampled. One that had stopped has no terms in later ones.
    phases = [
        (sums, np.array([not n or task.own(sums, k).hits.any(-1).all() for k in range(len(plans))]))
        for n, sums in enumerate(released)
    ]

    def pooled(phases: list[Any]) -> list[Statistics]:
        own = ([task.own(sums, k) for sums, sampled in phases if sampled[k]] for k in range(len(plans)))
        totals = (functools.reduce(WeightedSums.merge, x, problems[0].empty().outputs) for x in own)
        return list(map(Problem.statistics, problems, totals, weights, (plan.audit for plan in plans)))

    def done_by(phases: list[Any]) -> np.ndarray:
        """Return the progress of each point's stream."""
        rows, least = zip(problems, pooled(phases), plans, strict=True), np.full(len(plans), np.inf)
        done = [progress_of(problem, own, target, plan)[0].min() for problem, own, plan in rows]
        np.minimum.at(least, task.stream, done)
        return least[task.stream]

    def progress(sums: WeightedSums, _: int) -> Progress:
        if target.samples is not None:
            return Progress(0.0)
        done = done_by([*phases, (sums, running)])[running]
        return Progress(max(done.min(), done.max() / _SURPLUS), f"{len(done)} still sampling")

    running, samples = np.ones(len(plans), bool), sum(int(sums.samples) for sums in released)
    settings: Any = {"block_size": task.size, "max_samples": most_samples, "merge": WeightedSums.merge}
    while stop == Stop.ENOUGH and running.any():
        settings |= {"empty": task.empty(), "progress": progress, "first": samples}
        settings["identity"] = sources, running * np.sqrt(np.arange(1, len(running) + 1))
        done = runner.accumulate("paired sweep", task, (sources, running), **settings)
        phases.append((done.sums, running))
        stop, samples, running = done.stop, done.samples, running & (done_by(phases) < 1)

    evaluations = sum(int(sums.samples) * len(set(task.stream[sampled])) for sums, sampled in phases)
    old, new = phases[: len(released)], phases[len(released) :]
    if old and any(map(disagree, problems, pooled(old), pooled(new))):
        phases, counts = new, (sum(int(sums.samples) for sums, _ in own) for own in (old, new))
        runner.notes.append(DISAGREED.format(*counts))
    points = [
        Estimates(x, own, (), int(own.sums.samples), 0, progress_of(x, own, target, plan)[1], stop, plan)
        for x, own, plan in zip(problems, pooled(phases), plans, strict=True)
    ]
    # Two means covary over the samples that they share, and each divides by its own number of them.
    groups = np.array([point.statistics.sums.groups for point in points])
    scale = np.where(groups > 1, groups * (groups - 1), np.nan) ** -0.5
    comoment = np.sum([sums.comoment for sums, _ in phases], axis=0)
    blocks = comoment.reshape(task.parts, len(plans), task.width, len(plans), task.width)
    return Paired(points, blocks * scale[:, None, None, None] * scale[:, None], evaluations)
