"""The task that draws a block of samples and scores it.

Drawing and scoring compile apart. The score, which may hold a power flow, then compiles once for all
stages, whatever their proposals and outputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.errors import InputError
from pflow_jax.estimators.batches import concatenate, take
from pflow_jax.execution.blocks import Block, cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import GROUP_SIZES, Sampling, unit_points
from pflow_jax.uncertainty.proposal import Proposal

BLOCK_SIZE = 1024

BatchFunction = Callable[[Draw], Any]
"""Maps draws with a leading axis to an array, or a pytree of arrays, with that axis. It must pickle."""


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

    def __call__(self, source: Source, block: Block) -> Scored:
        draws, log_weight = _start_drawing(source, block.start, self.block_size, self.sampling)
        values = self.function(draws)  # before the weights are read, which would wait for the device
        return Scored(draws, _masked(log_weight, block), values)

    def collect(self, source: Source, samples: int, runner: Runner) -> Scored:
        """Return the first samples themselves, on the host: for rounds of adaptation."""
        blocks = runner.map(self, source, cut_into_blocks(0, samples, self.block_size))
        return concatenate(blocks).rows(slice(samples))


def draw_block(
    source: Source, block: Block, size: int, sampling: Sampling = "random"
) -> tuple[Draw, np.ndarray]:
    """Return `size` draws and their log weights, which are −∞ past the end of a short block."""
    draws, log_weight = _start_drawing(source, block.start, size, sampling)
    return draws, _masked(log_weight, block)


def _start_drawing(source: Source, start: int, size: int, sampling: Sampling) -> tuple[Draw, Any]:
    return source.proposal.at(unit_points(source.key_data, start, size, source.proposal.dimension, sampling))


def _masked(log_weight: Any, block: Block) -> np.ndarray:
    return np.where(np.arange(len(log_weight)) < block.size, log_weight, -np.inf)


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """Return NumPy's generator for a key, for the choices that adaptation makes on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
