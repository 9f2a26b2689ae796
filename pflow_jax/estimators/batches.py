"""Applies a function of one draw to many, in batches whose one size compiles once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.sparse.compiling import tuned
from pflow_jax.uncertainty.inputs import Draw


class Batched(eqx.Module):
    """Makes a `BatchFunction` of a JAX function of one draw. New arrays inside a pytree do not recompile."""

    function: Callable[[Draw], Any]

    def __call__(self, draws: Draw) -> Any:
        return _mapped(self.function, draws)


@tuned(eqx.filter_jit)
def _mapped(function: Callable[[Draw], Any], draws: Draw) -> Any:
    return jax.vmap(lambda draw: function(draw))(draws)  # vmap would hash a function that holds arrays


def in_one_call(function: Callable[[Draw], Array], draws: Draw, size: int, most: int) -> np.ndarray:
    """Apply a function to `most` batches of `size` draws, or to fewer with the same compiled code.

    Each call passes through several of XLA's threads, and a core can idle at every hand-over.
    """
    rows = len(draws.normal)
    if missing := most * size - rows:
        draws = Draw(*(np.pad(field, [(0, missing)] + [(0, 0)] * (field.ndim - 1)) for field in draws))
    return np.asarray(_looped(function, size, draws, np.int32(rows // size)))[:rows]


@tuned(eqx.filter_jit)
def _looped(function: Callable[[Draw], Array], size: int, draws: Draw, batches: Any) -> Array:
    @jax.jit  # so that finding the shape and filling the loop share one trace
    def from_row(start: Array) -> Array:
        batch = jax.tree.map(lambda field: lax.dynamic_slice_in_dim(field, start, size), draws)
        return _mapped(function, batch)

    def fill(number: Array, outputs: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(outputs, from_row(number * size), number * size, 0)

    like = jax.eval_shape(from_row, batches)
    return lax.fori_loop(
        np.int32(0), batches, fill, jnp.zeros((len(draws.normal), *like.shape[1:]), like.dtype)
    )


def in_batches(function: Callable[[Any], Any], arguments: Any, size: int) -> Any:
    """Apply a compiled function to any number of rows, in batches of its one size."""
    total = len(jax.tree.leaves(arguments)[0])
    results = []
    for start in range(0, total, size):
        whole = start + size <= total
        rows = slice(start, start + size) if whole else np.minimum(start + np.arange(size), total - 1)
        batch = take(arguments, rows)
        results.append(take(jax.device_get(function(jax.device_put(batch))), slice(total - start)))
    return concatenate(results)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda field: field[index], tree)
