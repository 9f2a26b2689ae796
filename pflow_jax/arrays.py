"""Lets one formula serve inside `jit` and on the host, where JAX would compile each of its operations."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> ModuleType:
    """Return `jax.numpy` if any array is being traced, and otherwise NumPy."""
    return jnp if is_traced(trees) else np


def flag(value: Any) -> Any:
    """Return a truth value as an array, so that it is an argument of compiled code and not a constant."""
    return array_module(value).asarray(value, bool).reshape(())


def raveled(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """As `jax.flatten_util.ravel_pytree`, for floats."""
    (leaves, structure), xp = jax.tree.flatten(tree), array_module(tree)
    shapes, ends = list(map(np.shape, leaves)), np.cumsum([np.size(leaf) for leaf in leaves], dtype=int)

    def unravel(flat: Any) -> Any:
        parts = array_module(flat).split(flat, ends)
        return jax.tree.unflatten(
            structure, [x.reshape(shape) for x, shape in zip(parts, shapes, strict=False)]
        )

    return xp.concatenate([np.zeros(0), *(xp.asarray(leaf, float).ravel() for leaf in leaves)]), unravel


def take(tree: Any, index: Any) -> Any:
    """Index the first axis of every array."""
    return jax.tree.map(lambda field: field[index], tree)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: array_module(parts).concatenate(parts), *trees)


def copies(tree: Any, number: int) -> Any:
    return jax.tree.map(lambda field: np.repeat(np.asarray(field, float)[None], number, axis=0), tree)
