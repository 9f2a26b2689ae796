"""KKT matrices, symmetric with a minimised and a maximised part, in 2×2 blocks.

Such a matrix has a nearly zero diagonal. A variable that shares a block with the multiplier of
the equation that governs it makes a sound pivot in any order, so the elimination can be fixed in advance.
Vectors are `[variable, scenario]`.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.typing import NDArray

from pflow_jax.sparse import lu
from pflow_jax.sparse.pattern import Pattern
from pflow_jax.sparse.tape import Indices, reduce_rows

_REFINEMENTS = 6
_IDENTITY = np.eye(2)[None, :, :, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """What the matrices of all scenarios share. A matrix is `[slot, 2, 2, scenario]`."""

    pattern: Pattern
    place: Indices
    """Twice each variable's block, plus its position there. A position may stay empty."""
    sign: NDArray[np.float64]
    """`[variable, 1]`: +1 for a variable that is minimised over, -1 for a multiplier."""
    regularisation: NDArray[np.float64]
    """`[variable, 1]`: keeps the pivots from zero. It shortens steps a little, and does not move answers."""

    def entry(self, rows: Indices, cols: Indices) -> Indices:
        """Return where pairs of variables stand in a matrix whose first three axes are flattened."""
        (row, i), (col, j) = np.divmod(self.place[rows], 2), np.divmod(self.place[cols], 2)
        return 4 * self.pattern.slot(row, col) + 2 * i + j

    def symmetric(self, half: Array) -> Array:
        """Return a matrix plus its transpose, from its flattened entries."""
        pattern, half = self.pattern, half.reshape(-1, 2, 2, half.shape[-1])
        mirrored = np.append(pattern.slot(pattern.cols[:-1], pattern.rows[:-1]), pattern.n_slots - 1)
        return half + half[mirrored].swapaxes(1, 2)

    def restricted(self, matrix: Array, free: Array, sigma: Array) -> Array:
        """Add ±`sigma` to the free variables' diagonal, and make the others' rows ±identity."""
        pattern, kept = self.pattern, self._blocks(free, False)
        matrix = jnp.where(kept[pattern.rows][:, :, None] & kept[pattern.cols][:, None], matrix, 0)
        diagonal = self._blocks(self.sign * jnp.where(free, sigma, 1), 1.0)
        return _add_diagonal(matrix, lax.optimization_barrier(diagonal), pattern.n_slots)

    def factor(self, matrix: Array, shift: Array) -> Array:
        """Factor the regularised matrix, with `shift` on the diagonal of the minimised variables."""
        extra = self._blocks(self.sign * self.regularisation + (self.sign > 0) * shift[None], 0.0)
        return lu.factor(self.pattern, _add_diagonal(matrix, extra, self.pattern.n_factor_slots))

    def solve(self, factors: Array, rhs: Array) -> Array:
        x = lu.solve(self.pattern, factors, self._blocks(rhs, 0.0))
        return lax.optimization_barrier(self._variables(x))

    def solve_refined(self, matrix: Array, rhs: Array) -> Array:
        """Solve with the matrix itself, by iterative refinement on its regularised factors."""
        factors = self.factor(matrix, jnp.zeros(1))

        def refine(_: Array, x: Array) -> Array:
            product = lu.multiply(self.pattern, lu.block_times_vector, matrix, self._blocks(x, 0.0))
            return x + self.solve(factors, rhs - self._variables(product))

        return lax.fori_loop(
            0, _REFINEMENTS, refine, jnp.zeros((len(rhs), max(rhs.shape[1], matrix.shape[-1])))
        )

    def multiply(self, matrix: Array, x: Array) -> Array:
        """Return `matrix x` without a tape, for JAX to differentiate."""
        terms = lu.block_times_vector(matrix, self._blocks(x, 0.0)[self.pattern.cols])
        return self._variables(jnp.zeros_like(terms[: self.pattern.size]).at[self.pattern.rows].add(terms))

    def has_correct_inertia(self, factors: Array) -> Array:
        """Return where there are no more negative eigenvalues than multipliers, as at a minimum."""
        pivot = factors[: self.pattern.size]
        determinant = pivot[:, 0, 0] * pivot[:, 1, 1] - pivot[:, 0, 1] * pivot[:, 1, 0]
        negative = jnp.where(determinant < 0, 1.0, jnp.where(pivot[:, 0, 0] > 0, 0.0, 2.0))
        return reduce_rows(self.pattern.bundle, jnp.add, jnp.positive, negative) <= np.sum(self.sign < 0)

    @functools.cached_property
    def _occupant(self) -> Indices:
        occupant = np.full(2 * self.pattern.size, -1)
        occupant[self.place] = np.arange(len(self.place))
        return occupant.reshape(-1, 2)

    def _blocks(self, x: ArrayLike, empty: float) -> Array:
        return jnp.where(self._occupant[..., None] < 0, empty, jnp.asarray(x)[self._occupant.clip(min=0)])

    def _variables(self, blocks: Array) -> Array:
        return blocks.reshape(-1, blocks.shape[-1])[self.place]


def _add_diagonal(matrix: Array, diagonal: Array, n_slots: int) -> Array:
    """Also append zeros, up to `n_slots`."""
    parts = (matrix, diagonal[:, :, None] * _IDENTITY)
    return jnp.add(*(jnp.pad(x, [(0, n_slots - len(x)), (0, 0), (0, 0), (0, 0)]) for x in parts))
