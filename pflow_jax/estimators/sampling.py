"""Draws blocks of samples, scores them, and reduces them to sums: the tasks that a runner runs.

Drawing, scoring and reducing compile apart. The score, which may hold a power flow, then compiles
once for all stages, whatever their proposals and outputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.errors import InputError
from pflow_jax.estimators.sums import WeightedSums, weighted_sums
from pflow_jax.execution.blocks import Block, cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.sparse.compiling import tuned
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import GROUP_SIZES, Sampling, unit_points
from pflow_jax.uncertainty.proposal import Proposal

BLOCK_SIZE = 1024

BatchFunction = Callable[[Draw], Any]
"""Maps draws with a leading axis to an array, or a pytree of arrays, with that axis. It must pickle."""


class Batched(eqx.Module):
    """Makes a `BatchFunction` of a JAX function of one draw. New arrays inside a pytree do not recompile."""

    function: Callable[[Draw], Any]

    def __call__(self, draws: Draw) -> Any:
        return _mapped(self.function, draws)


@tuned(eqx.filter_jit)
def _mapped(function: Callable[[Draw], Any], draws: Draw) -> Any:
    return jax.vmap(lambda draw: function(draw))(draws)  # vmap would hash a function that holds arrays


class Source(NamedTuple):
    """An endless sequence of samples. It holds plain arrays, so it can be a task's `params`."""

    key_data: Any
    proposal: Proposal

    @classmethod
    def of(cls, key: PRNGKeyArray, proposal: Proposal) -> "Source":
        return cls(np.asarray(jax.random.key_data(key)), proposal)


class Scored(NamedTuple):
    """Samples, along the first axis of every array."""

    draws: Draw
    log_weight: Any
    values: Any

    def rows(self, index: Any) -> "Scored":
        return take(self, index)


@dataclasses.dataclass(frozen=True)
class Sampler:
    """The task that draws a block and applies `function`. `block_size` must be a multiple of `group`."""

    function: BatchFunction
    block_size: int = BLOCK_SIZE
    sampling: Sampling = "random"

    def __post_init__(self) -> None:
        if self.sampling not in GROUP_SIZES:
            raise InputError("sampling", f"expected one of {', '.join(GROUP_SIZES)}, not {self.sampling!r}")
        if self.block_size < 1 or self.block_size % self.group:
            raise InputError("block_size", f"{self.sampling} sampling needs a multiple of {self.group}")

    @property
    def group(self) -> int:
        return GROUP_SIZES[self.sampling]

    def whole_groups(self, samples: int) -> int:
        """Round a count up to whole groups."""
        return -(-samples // self.group) * self.group

    def draw(self, source: Source, block: Block) -> tuple[Draw, np.ndarray]:
        """Return `block_size` draws and their log weights, which are −∞ past the end of a short block."""
        key = jax.random.wrap_key_data(source.key_data)
        points = unit_points(key, block.start, self.block_size, source.proposal.dimension, self.sampling)
        draws, log_weight = source.proposal.at(points)
        return draws, np.where(np.arange(self.block_size) < block.size, log_weight, -np.inf)

    def __call__(self, source: Source, block: Block) -> Scored:
        draws, log_weight = self.draw(source, block)
        return Scored(draws, log_weight, self.function(draws))

    def collect(self, source: Source, samples: int, runner: Runner) -> Scored:
        """Return the first samples themselves, on the host: for rounds of adaptation."""
        blocks = runner.map(self, source, cut_into_blocks(0, samples, self.block_size))
        return concatenate(blocks).rows(slice(samples))


@dataclasses.dataclass(frozen=True)
class Summing:
    """The task that reduces a sampler's block, whose values are outputs `[sample, ..., k]`."""

    sampler: Sampler

    def __call__(self, source: Source, block: Block) -> WeightedSums:
        scored = self.sampler(source, block)
        return weighted_sums(scored.values, scored.log_weight, group=self.sampler.group)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda field: field[index], tree)


def in_batches(function: Callable[[Any], Any], arguments: Any, size: int) -> Any:
    """Apply a compiled function to any number of rows, in batches of its one size."""
    total = len(jax.tree.leaves(arguments)[0])
    results = []
    for start in range(0, total, size):
        batch = take(arguments, np.minimum(start + np.arange(size), total - 1))
        results.append(take(jax.device_get(function(jax.device_put(batch))), slice(total - start)))
    return concatenate(results)


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """Return NumPy's generator for a key, for the choices that adaptation makes on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
