"""The unit of work: a block of sample indices in, mergeable sums out."""

import enum
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

Sums = TypeVar("Sums")
"""A pytree of NumPy arrays whose structure does not change from block to block."""


class Block(NamedTuple):
    """The samples `start` to `start + size`."""

    start: int
    size: int


Task = Callable[[Any, Block], Sums]
"""`task(params, block)`, a picklable callable whose result depends on its arguments alone.

The task holds what is large and fixed, such as the grid, and travels to each worker once.
`params` holds what changes between stages, such as a proposal, and travels with each block.
"""


class Stop(enum.StrEnum):
    """Why a stage ended."""

    ENOUGH = "enough"
    EXHAUSTED = "exhausted"
    INTERRUPTED = "interrupted"
    OUT_OF_TIME = "out of time"


class Progress(NamedTuple):
    """How far a stage has come. `fraction` is 1 or more once the stage has enough samples."""

    fraction: float
    text: str = ""


class Accumulated(NamedTuple, Generic[Sums]):
    """The merged sums of the first `samples` samples."""

    sums: Sums
    samples: int
    stop: Stop


def cut_into_blocks(start: int, stop: int, block_size: int) -> Iterator[Block]:
    """Yield the blocks from `start` to `stop`; only the last may be short."""
    for first in range(start, stop, block_size):
        yield Block(first, min(block_size, stop - first))


def add_sums(left: Sums, right: Sums) -> Sums:
    return jax.tree.map(np.add, left, right)
