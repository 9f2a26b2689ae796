"""Symbolic analysis: order a symmetric pattern once, and record its factorisation as tapes."""

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pflow_jax.sparse.tape import Indices, Tape, products, record

# Terms per tape step, near the mean length of a row: more would mostly multiply padding.
_SWEEP_TERMS = 2
_MULTIPLY_TERMS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """Where the blocks of a matrix stand, and how to factor it.

    A matrix is an array of blocks, one per *slot*: first the diagonal, then the other entries, then one
    slot that stays zero. Its factors add the fill-in after those.
    """

    size: int
    bundle: int
    rows: Indices
    cols: Indices
    """The row and column of each of the matrix's slots; the zero slot is given as (0, 0)."""
    n_factor_slots: int
    entries: Tape
    """Steps `(slot, row, column, slot of the mirrored entry)` for the entries off the diagonal."""
    multiply: Tape
    invert: Tape
    scale: Tape
    update: Tape
    sweep: Tape

    @property
    def n_slots(self) -> int:
        return len(self.rows)

    def slot(self, rows: Indices, cols: Indices) -> Indices:
        """Return the slots of entries that are in the pattern."""
        return _find(self.rows[:-1] * self.size + self.cols[:-1], rows * self.size + cols)


def analyse(size: int, ends: Indices, other_ends: Indices, bundle: int) -> Pattern:
    """Return the pattern of a graph's matrix: the diagonal, and both entries of each edge."""
    diagonal = np.arange(size) * (size + 1)
    edges = np.setdiff1d(np.concatenate([ends * size + other_ends, other_ends * size + ends]), diagonal)
    order, later = _eliminate(size, edges // size, edges % size)
    level = _levels(order, later) if bundle > 1 else np.argsort(order)
    n_levels = int(level.max()) + 1

    counts = np.array([len(neighbours) for neighbours in later])
    pivot = np.repeat(np.arange(size), counts)
    other = np.array([node for neighbours in later for node in neighbours], dtype=np.int64)
    lower_keys, upper_keys = other * size + pivot, pivot * size + other
    fill = np.setdiff1d(np.concatenate([lower_keys, upper_keys]), edges)
    keys = np.concatenate([diagonal, edges, [-1], fill])
    zero_slot = size + len(edges)
    rows, cols = np.divmod(np.append(keys[:zero_slot], 0), size)
    lower, upper = _find(keys, lower_keys), _find(keys, upper_keys)

    # Eliminating a pivot updates every pair (i, j) of its later neighbours.
    i = np.repeat(np.arange(len(pivot)), counts[pivot])
    first_pair = np.cumsum(counts[pivot]) - counts[pivot]
    j = (np.cumsum(counts) - counts)[pivot[i]] + np.arange(len(i)) - first_pair[i]
    updates = np.column_stack([_find(keys, other[i] * size + other[j]), lower[i], upper[j]])
    scalings = np.column_stack([np.concatenate([lower, upper]), np.concatenate([pivot, other])])

    forward = products(other, lower, pivot, _SWEEP_TERMS, zero_slot)
    backward = products(pivot, upper, other, _SWEEP_TERMS, zero_slot)
    sweep_levels = np.concatenate([level[forward[:, 0]], 2 * n_levels - 1 - level[backward[:, 0]]])
    terms = products(rows[:-1], np.arange(zero_slot), cols[:-1], _MULTIPLY_TERMS, zero_slot)
    entries = np.column_stack([np.arange(zero_slot + 1), rows, cols, _find(keys, cols * size + rows)])[
        size:-1
    ]
    return Pattern(
        size=size,
        bundle=bundle,
        rows=rows,
        cols=cols,
        n_factor_slots=len(keys),
        entries=record(entries, np.zeros(len(entries), int), 1, bundle),
        multiply=record(terms, np.zeros(len(terms), int), 1, bundle),
        invert=record(np.arange(size)[:, None], level, n_levels, bundle),
        scale=record(scalings, level[scalings[:, 1]], n_levels, bundle),
        update=record(updates, level[pivot[i]], n_levels, bundle),
        sweep=record(np.concatenate([forward, backward]), sweep_levels, 2 * n_levels, bundle),
    )


def _find(keys: Indices, wanted: Indices) -> Indices:
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], wanted)]


def _eliminate(size: int, rows: Indices, cols: Indices) -> tuple[Indices, list[list[int]]]:
    """Return a minimum-degree order, and each node's neighbours when it is eliminated, in that order."""
    graph = sparse.csc_array((np.ones(len(rows)), (rows, cols)), shape=(size, size))
    # SciPy offers its ordering only as part of a factorisation, so factor a matrix that needs no pivoting.
    dominant = (sparse.diags_array(graph.sum(axis=0) + 1) - graph).tocsc()
    position = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).perm_c
    order, step_of = np.argsort(position), position.tolist()

    pending: list[set[int]] = [set() for _ in range(size)]
    for row, col in zip(rows.tolist(), cols.tolist(), strict=True):
        if step_of[col] > step_of[row]:
            pending[row].add(col)
    later: list[list[int]] = [[] for _ in range(size)]
    for node in order.tolist():
        later[node] = sorted(pending[node], key=step_of.__getitem__)
        if later[node]:
            pending[later[node][0]].update(later[node][1:])
    return order, later


def _levels(order: Indices, later: list[list[int]]) -> Indices:
    """Return each node's height in the elimination tree: nodes of one height can go together."""
    height = np.zeros(len(order), np.int64)
    for node in order.tolist():
        for parent in later[node][:1]:
            height[parent] = max(height[parent], height[node] + 1)
    return height
