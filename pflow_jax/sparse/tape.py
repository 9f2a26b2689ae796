"""Tapes: lists of row operations, written once on the host and played by one small loop.

A tape has the shape `[step, field, bundle]`. Each step reads and writes whole rows of scenarios, and
the operations in one bundle do not depend on each other. Compile time does not grow with its length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

Indices = NDArray[np.integer]
State = TypeVar("State")

_NOWHERE = np.iinfo(np.int32).max  # reads clamp to the last row, and writes are dropped


class Tape(NamedTuple):
    """Steps, and the step at which each level begins."""

    steps: Indices
    level_starts: Indices


def record(operations: Indices, levels: Indices, n_levels: int, bundle: int) -> Tape:
    """Sort `operations[operation, field]` by level, and pad each level to whole bundles."""
    order = np.argsort(levels, kind="stable")
    place, level_starts = _pad_groups(levels[order], n_levels, bundle)
    steps = np.full((max(level_starts[-1], 1) * bundle, operations.shape[1]), _NOWHERE, np.uint32)
    steps[place] = operations[order]
    return Tape(steps.reshape(-1, bundle, operations.shape[1]).swapaxes(1, 2), level_starts.astype(np.int32))


def products(targets: Indices, slots: Indices, sources: Indices, terms: int, zero_slot: int) -> Indices:
    """Group `x[target] += a[slot] x[source]` into operations `(target, slot, source, slot, source, ...)`.

    Several terms share one read and write of the target. A short group is filled up with `zero_slot`.
    """
    order = np.argsort(targets, kind="stable")
    n_targets = int(targets.max(initial=-1)) + 1
    place, starts = _pad_groups(targets[order], n_targets, terms)
    target = np.repeat(np.arange(n_targets), np.diff(starts))
    pairs = np.stack([np.full(len(target) * terms, zero_slot), np.repeat(target, terms)], axis=1)
    pairs[place] = np.stack([slots[order], sources[order]], axis=1)
    return np.column_stack([target, pairs.reshape(-1, 2 * terms)])


def _pad_groups(groups: Indices, n_groups: int, width: int) -> tuple[Indices, Indices]:
    """Place sorted items in rows of `width`, a new row for each group. Return the places and first rows."""
    counts = np.bincount(groups, minlength=n_groups)
    first_row = np.concatenate([[0], np.cumsum(-(-counts // width))])
    first_item = np.cumsum(counts) - counts
    return first_row[groups] * width + np.arange(len(groups)) - first_item[groups], first_row


def play(
    tape: Tape, step: Callable[[State, Array], State], state: State, level: Array | None = None
) -> State:
    """Apply `step(state, fields[field, bundle])` along the whole tape, or along one level of it."""
    start: Any
    if level is None:
        start, stop = np.int32(0), tape.level_starts[-1]
    else:
        start, stop = _row(tape.level_starts, level), _row(tape.level_starts, level + 1)
    return lax.fori_loop(start, stop, lambda i, state: step(state, _row(tape.steps, i)), state)


def _row(table: Indices | Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)


def read(x: Array, rows: Array) -> Array:
    if len(rows) == 1:
        return lax.dynamic_slice_in_dim(x, rows[0], 1)
    return x.at[rows].get(mode="clip")


def write(x: Array, rows: Array, values: Array) -> Array:
    if len(rows) == 1:
        return lax.dynamic_update_slice_in_dim(x, values, rows[0], 0)
    return x.at[rows].set(values, mode="drop")


def add(x: Array, rows: Array, values: Array) -> Array:
    if len(rows) == 1:
        return write(x, rows, read(x, rows) + values)
    return x.at[rows].add(values, mode="drop")


def raise_to(x: Array, rows: Array, values: Array) -> Array:
    if len(rows) == 1:
        return write(x, rows, lax.max(read(x, rows), values))
    return x.at[rows].max(values, mode="drop")


def combine_rows(
    bundle: int, combine: Callable[[Array, Array, Array], Array], x: Array, into: Indices, n: int
) -> Array:
    """Start from `n` rows of zeros, and `add` or `raise_to` row `into[k]` with each row `x[k]`."""
    return combine_into(bundle, combine, jnp.zeros((n, *x.shape[1:]), x.dtype), x, into)


def combine_into(
    bundle: int, combine: Callable[[Array, Array, Array], Array], out: Array, x: Array, into: Indices
) -> Array:
    if not len(x):
        return out
    if bundle > 1:
        return combine(out, jnp.asarray(into), x)
    tape = record(np.column_stack([into, np.arange(len(x))]), np.zeros(len(x), int), 1, bundle)
    x = lax.optimization_barrier(x)
    return play(tape, lambda out, at: combine(out, at[0], read(x, at[1])), out)


def reduce_rows(bundle: int, operator: Any, transform: Callable[[Array], Array], x: Array) -> Array:
    """Reduce `transform(x)` over its first axis with `jnp.add` or `jnp.maximum`, starting from zero."""
    if bundle > 1:
        return operator.reduce(transform(x), axis=0, initial=0)
    zero = jnp.zeros(x.shape[1:], x.dtype)
    return lax.fori_loop(0, len(x), lambda i, total: operator(total, transform(_row(x, i))), zero)
