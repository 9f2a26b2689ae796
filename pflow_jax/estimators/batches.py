"""Applies a function of one draw to many, in blocks whose one size compiles once."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from pflow_jax.arrays import concatenate, take
from pflow_jax.compiling.programs import compiled
from pflow_jax.execution.blocks import Block, cut_into_blocks
from pflow_jax.execution.cancellation import check_cancelled, in_threads
from pflow_jax.uncertainty.inputs import Draw


class Batched(eqx.Module):
    """Maps `function(draw, wanted)` over a block. New arrays inside a pytree do not recompile."""

    function: Callable[[Draw, Any], Any]

    @compiled
    def __call__(self, draws: Draw, wanted: Any) -> Any:
        return jax.vmap(lambda *one: self.function(*one))(draws, wanted)  # vmap would hash the function


def in_blocks(function: Callable[[Any, Any], Any], arguments: Any, size: int) -> Any:
    """Apply a compiled `function(rows, wanted)` to any number of rows that are on the host."""

    def apply(block: Block) -> Any:
        rows = take(arguments, block.start + np.minimum(np.arange(size), block.size - 1))
        found = function(jax.device_put(rows), np.arange(size) < block.size)
        return take(jax.device_get(found), slice(block.size))

    return concatenate(in_threads(apply, cut_into_blocks(0, len(jax.tree.leaves(arguments)[0]), size)))


def for_each(where: Any, function: Callable[[Any, Any], Array], blank: Any, size: int) -> Array:
    """Put `function(index, wanted)` in the rows of `blank` at which `where` is true, `size` at a time.

    Only those flags come to the host. The rows that are not `wanted` repeat the last.
    """
    rows = np.flatnonzero(where)
    for block in cut_into_blocks(0, len(rows), size):
        check_cancelled()
        index = rows[block.start + np.minimum(np.arange(size), block.size - 1)]
        wanted = np.arange(size) < block.size
        blank = _put(blank, np.where(wanted, index, len(blank)), function(index, wanted))
    return blank


@functools.partial(compiled, donated=0)
def _put(values: Array, index: Array, new: Array) -> Array:
    return values.at[index].set(new, mode="drop")
