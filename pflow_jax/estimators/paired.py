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

from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.estimate import (
    RELEASED_NOMINAL_WEIGHT,
    Estimates,
    Sampler,
    progress_of,
    statistics_of,
)
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.sampling import Source
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.execution.blocks import Block, Progress, Stop
from pflow_jax.execution.checkpoint import restored
from pflow_jax.execution.runner import Runner
from pflow_jax.sparse.compiling import tuned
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
        source = _first_equal(proposals)
        stream = _first_equal(
            [(k, problem.evaluate) for k, problem in zip(source.tolist(), problems, strict=True)]
        )
        return cls(
            tuple(Sampler.of(problem, sampling) for problem in problems), source, stream, problems[0].parts
        )

    @property
    def size(self) -> int:
        return min(sampler.size for sampler in self.samplers)

    @property
    def width(self) -> int:
        return len(self.samplers[0].outputs.names)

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
        terms = [np.zeros((self.size, self.parts, self.width))] * len(running)
        for k in sorted(np.flatnonzero(running), key=lambda k: (self.source[k], self.stream[k])):
            terms[k] = _terms(self.samplers[k].outputs, solved(self.stream[k]), drawn(self.source[k])[1])
        return _summed(terms, block.size, first.group)


@tuned(eqx.filter_jit)
def _terms(outputs: Outputs, values: Any, log_weight: Array) -> Array:
    return Weights.of(log_weight, len(log_weight)).terms(outputs.stacked(values))


@tuned(static_argnums=2)
def _summed(terms: list[Array], samples: Array, group: int) -> WeightedSums:
    return Weights.of(jnp.zeros(len(terms[0])), samples, group).sums(jnp.concatenate(terms, axis=-1))


def _first_equal(trees: Sequence[Any]) -> np.ndarray:
    trees = jax.device_get(list(trees))
    return np.array(
        [next(j for j in range(k + 1) if eqx.tree_equal(trees[j], x) or j == k) for k, x in enumerate(trees)]
    )


class Paired(NamedTuple):
    points: list[Estimates]
    covariance: np.ndarray
    """Of the means: `[part, point, output, point, output]`."""
    evaluations: int

    def difference_stderr(self, index: str) -> np.ndarray:
        """Return `[part, point, point]`, by the delta method."""
        own = [(point.problem.indices[index], point.statistics) for point in self.points]
        slopes = np.stack(
            [np.reshape(x.scale, (-1, 1)) * x.linearised(statistics)[1] for x, statistics in own], 1
        )
        between = np.einsum("pai,paibj,pbj->pab", slopes, self.covariance, slopes, optimize=True)
        between *= not all(point.statistics.exact for point in self.points)
        # A point's own error is the larger where it stands for what no sample showed.
        own_variance = np.stack([point.indices[index].stderr for point in self.points], 1) ** 2
        variance = np.maximum(np.nan_to_num(np.diagonal(between, 0, 1, 2)), own_variance)
        # Where no sample told two points apart, two might have: each would add 1 / hits of the variance.
        hits = np.stack([statistics.of("effective_samples", x.output) for x, statistics in own], 1)
        least = variance / hits.clip(min=1)
        apart = variance[:, None] + variance[:, :, None] - 2 * np.nan_to_num(between)
        return np.sqrt(
            np.maximum(apart, (least[:, None] + least[:, :, None]) * (apart < 1e-9 * variance[:, None]))
        )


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
    task, sources = (
        Joint.of(problems, [plan.proposal for plan in plans], sampling),
        [Source.of(key, x.proposal) for x in plans],
    )
    weights = [float(plan.proposal.nominal_weight) for plan in plans]
    so_far, comoment = [problem.empty().outputs for problem in problems], task.empty().comoment
    running, samples, evaluations, stop = np.ones(len(plans), bool), 0, 0, Stop.ENOUGH
    most_samples = task.samplers[0].whole_groups(target.most_samples)

    def pooled(sums: WeightedSums) -> list[WeightedSums]:
        return [own.merge(task.own(sums, k)) if running[k] else own for k, own in enumerate(so_far)]

    def judged(points: list[WeightedSums]) -> tuple[np.ndarray, list[Any]]:
        """Return the progress of each point's stream, and which parts have met the target."""
        rows = zip(problems, points, weights, plans, strict=True)
        found = [
            progress_of(x, statistics_of(x, sums, w), target, ~np.isnan(plan.nearest))
            for x, sums, w, plan in rows
        ]
        least = np.full(len(plans), np.inf)
        np.minimum.at(least, task.stream, [done.min() for done, _ in found])
        return least[task.stream], [reached for _, reached in found]

    def progress(sums: WeightedSums, _: int) -> Progress:
        if target.samples is not None:
            return Progress(0.0)
        done = judged(pooled(sums))[0][running]
        return Progress(max(done.min(), done.max() / _SURPLUS), f"{len(done)} still sampling")

    def add(sums: WeightedSums) -> None:
        nonlocal so_far, comoment, samples, evaluations
        so_far, comoment, samples = pooled(sums), comoment + sums.comoment, samples + int(sums.samples)
        evaluations += int(sums.samples) * len(set(task.stream[running]))

    released = [restored(task.empty(), saved.sums) for saved in runner.released("sweep")]
    for sums in released if sum(phase.samples for phase in released) <= most_samples else ():
        # Those phases may have had other proposals. In a later one, a point that had stopped has no terms.
        running = np.array([not samples or task.own(sums, k).hits.any(-1).all() for k in range(len(plans))])
        weights = [
            min(w, RELEASED_NOMINAL_WEIGHT) if plan.evaluations else w
            for w, plan in zip(weights, plans, strict=True)
        ]
        add(sums)
    running = np.ones(len(plans), bool)
    while stop == Stop.ENOUGH and running.any():
        done = runner.accumulate(
            "paired sweep",
            task,
            (sources, running),
            empty=task.empty(),
            block_size=task.size,
            max_samples=most_samples,
            progress=progress,
            merge=WeightedSums.merge,
            first=samples,
        )
        add(done.sums)
        stop, running = done.stop, running & (judged(so_far)[0] < 1)

    points = [
        Estimates(x, statistics_of(x, sums, w), (), int(sums.samples), 0, reached, stop, plan, None)
        for x, sums, w, plan, reached in zip(problems, so_far, weights, plans, judged(so_far)[1], strict=True)
    ]
    # Two means covary over the samples that they share, and each divides by its own number of them.
    groups = np.array([sums.groups for sums in so_far])
    scale = np.where(groups > 1, groups * (groups - 1), np.nan) ** -0.5
    blocks = comoment.reshape(task.parts, len(plans), task.width, len(plans), task.width)
    return Paired(points, blocks * scale[:, None, None, None] * scale[:, None], evaluations)
