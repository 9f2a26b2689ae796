"""State enumeration: exact sums over the likeliest states of any problem. The others are left out."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.estimate import Estimates, Sampler, reduce_block
from pflow_jax.estimators.indices import Statistics
from pflow_jax.estimators.problem import Problem, Sums
from pflow_jax.estimators.states import StateSpace
from pflow_jax.estimators.sums import WeightedSums, map_sums, merge_trees
from pflow_jax.execution.blocks import Block, Progress
from pflow_jax.execution.runner import Runner


@dataclasses.dataclass(frozen=True)
class _Weigh:
    """The task. A state's weight is its probability."""

    sampler: Sampler
    space: StateSpace

    def __call__(self, params: None, block: Block) -> tuple[Sums, Any]:
        draws, probability = self.space.states(block, self.sampler.size)
        draws, log_weight = jax.device_put(draws), np.log(probability.clip(min=1e-320))
        values = self.sampler.evaluate(draws, np.arange(len(probability)) < block.size)
        sums = reduce_block(self.sampler.outputs, draws, log_weight, values, np.array(block), 1, None)
        return sums, np.asarray(probability.sum())


def enumerate_states(problem: Problem, space: StateSpace, runner: Runner, max_states: int) -> Estimates:
    """Sum probability × output over the states. A run that stops early has covered less."""
    total, empty = len(space), (problem.empty(), np.zeros(()))
    done = runner.accumulate(
        "enumeration",
        _Weigh(Sampler.of(problem), space),
        None,
        empty=empty,
        block_size=problem.events.block_rows,
        max_samples=min(total, max_states),
        progress=lambda sums, states: Progress(states / max(total, 1), f"{sums[1]:.4%} covered"),
        merge=merge_trees,
        migrate=lambda saved, _: functools.partial(merge_trees, _migrated(empty, saved.sums, saved.samples)),
    )
    sums, covered = done.sums
    # Totals, as the means of one sample.
    sums = map_sums(lambda part: part._replace(mean=part.mean * part.samples, samples=np.ones(())), sums)
    problem = dataclasses.replace(problem, indices={key: x.partial() for key, x in problem.indices.items()})
    statistics = Statistics(sums.outputs, problem.outputs.names, exact=True)
    counts = done.samples, done.samples, np.full(problem.parts, done.samples == total), done.stop
    rest = Plan.of(problem.events), done.trace, space, min(float(covered), 1.0)
    return Estimates(problem, statistics, sums.details, *counts, *rest)


def _migrated(empty: Any, leaves: list[np.ndarray], states: int) -> Any:
    """Checkpoint formats 1 and 2 kept the totals of the first few tables, and the probability covered."""
    *totals, covered = leaves

    def filled(sums: WeightedSums) -> WeightedSums:
        mean, total = np.zeros(sums.mean.shape), totals.pop(0) if totals else sums.mean
        kept = mean if total.size == mean.size else mean[..., 0]
        kept[...] = total.reshape(kept.shape)
        return sums._replace(samples=np.float64(states), groups=np.float64(states), mean=mean / states)

    return map_sums(filled, empty[0]), covered
