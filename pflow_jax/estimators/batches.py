"""Applies a function of one draw to many, in blocks whose one size compiles once."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.arrays import concatenate, take
from pflow_jax.compiling.programs import compiled
from pflow_jax.execution.blocks import Block, cut_into_blocks
from pflow_jax.execution.cancellation import check_cancelled, in_threads
from pflow_jax.uncertainty.inputs import Draw


class Batched(eqx.Module):
    """Maps `function(draw, wanted)` over a block. New arrays inside a pytree do not recompile."""

    function: Callable[[Draw, Any], Any]
    size: int | None = eqx.field(static=True, default=None)
    """For a function that cannot skip a draw: loop over such batches, up to the last that is wanted."""

    @compiled
    def __call__(self, draws: Draw, wanted: Any) -> Any:
        size, rows = self.size or len(wanted), len(wanted)
        mapped = jax.vmap(lambda *one: self.function(*one))  # vmap would hash a function that holds arrays
        if rows <= size:
            return mapped(draws, wanted)

        @jax.jit  # so that finding the shapes and filling the loop share one trace
        def from_row(start: Array) -> Any:
            return mapped(*jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), (draws, wanted)))

        def fill(number: Array, values: Any) -> Any:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=number * size, axis=0)
            return jax.tree.map(put, values, from_row(number * size))

        batches = jnp.where(wanted, jnp.arange(rows) // size + 1, 0).max()
        like = jax.eval_shape(from_row, batches)
        blank = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), like)
        return lax.fori_loop(jnp.zeros_like(batches), batches, fill, blank)


def in_blocks(function: Callable[[Any, Any], Any], arguments: Any, size: int) -> Any:
    """Apply a compiled `function(rows, wanted)` to any number of rows that are on the host."""

    def apply(block: Block) -> Any:
        rows = take(arguments, block.start + np.minimum(np.arange(size), block.size - 1))
        found = function(jax.device_put(rows), np.arange(size) < block.size)
        return take(jax.device_get(found), slice(block.size))

    return concatenate(in_threads(apply, cut_into_blocks(0, len(jax.tree.leaves(arguments)[0]), size)))


def for_each(where: Any, function: Callable[[Any, Any], Any], blank: Any, size: int) -> Any:
    """Put `function(index, wanted)` in the rows of `blank` at which `where` is true, `size` at a time.

    Only those flags come to the host. The rows that are not `wanted` repeat the last.
    """
    rows = np.flatnonzero(where)
    for block in cut_into_blocks(0, len(rows), size):
        check_cancelled()
        index = rows[block.start + np.minimum(np.arange(size), block.size - 1)]
        wanted = np.arange(size) < block.size
        blank = _put(blank, np.where(wanted, index, len(where)), function(index, wanted))
    return blank


@functools.partial(compiled, donated=0)
def _put(values: Any, index: Array, new: Any) -> Any:
    return jax.tree.map(lambda old, own: old.at[index].set(own, mode="drop"), values, new)
