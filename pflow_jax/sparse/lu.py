"""Block LU without pivoting, for 1×1 or 2×2 blocks.

Matrices are `[slot, b, b, scenario]` and vectors `[row, b, scenario]`. A scenario axis of length 1 is
shared: one matrix's factors then serve every right-hand side.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.sparse.pattern import Pattern
from pflow_jax.sparse.tape import add, play, read, write


def factor(pattern: Pattern, matrix: Array) -> Array:
    """Return the factors of `A = L U D`, where L and U have unit diagonals and D is stored inverted.

    `matrix` has `n_factor_slots`, with zeros for the fill-in. A singular pivot gives factors that are not
    finite, in its own scenario only.
    """

    def invert(a: Array, at: Array) -> Array:
        return write(a, at[0], _inverse(read(a, at[0])))

    def scale(a: Array, at: Array) -> Array:
        return write(a, at[0], block_times_block(read(a, at[0]), read(a, at[1])))

    def update(a: Array, at: Array) -> Array:
        return add(a, at[0], -block_times_block(read(a, at[1]), read(a, at[2])))

    def eliminate(level: Array, a: Array) -> Array:
        a = play(pattern.invert, invert, a, level)
        a = play(pattern.scale, scale, a, level)
        return play(pattern.update, update, a, level)

    return lax.fori_loop(np.int32(0), np.int32(len(pattern.invert.level_starts) - 1), eliminate, matrix)


def solve(pattern: Pattern, factors: Array, rhs: Array) -> Array:
    """Return `A⁻¹ rhs`, in the precision of the factors."""

    def substitute(x: Array, at: Array) -> Array:
        return add(x, at[0], -_sum_of_terms(block_times_vector, factors, x, at))

    x = play(pattern.sweep, substitute, _widen(rhs.astype(factors.dtype), factors))
    return block_times_vector(factors[: pattern.size], x)


def multiply(pattern: Pattern, times: Callable[[Array, Array], Array], matrix: Array, x: Array) -> Array:
    """Return `A x`, where `times` multiplies an entry of the matrix by one of the vector."""

    def accumulate(y: Array, at: Array) -> Array:
        return add(y, at[0], _sum_of_terms(times, matrix, x, at))

    return play(pattern.multiply, accumulate, _widen(jnp.zeros_like(x), matrix))


def _widen(x: Array, matrix: Array) -> Array:
    return jnp.broadcast_to(x, (*x.shape[:-1], max(x.shape[-1], matrix.shape[-1])))


def _sum_of_terms(times: Callable[[Array, Array], Array], matrix: Array, x: Array, at: Array) -> Array:
    first, *others = (times(read(matrix, at[k]), read(x, at[k + 1])) for k in range(1, len(at), 2))
    return sum(others, first)


# Block products are written by broadcasting: XLA fuses that into one loop, and `stack` or `dot` not.
def block_times_vector(a: Array, x: Array) -> Array:
    first = a[:, :, 0] * x[:, :1]
    return first if x.shape[1] == 1 else first + a[:, :, 1] * x[:, 1:]


def block_times_block(a: Array, b: Array) -> Array:
    first = a[:, :, :1] * b[:, :1]
    return first if b.shape[1] == 1 else first + a[:, :, 1:] * b[:, 1:]


def _inverse(a: Array) -> Array:
    if a.shape[1] == 1:
        return 1 / a
    determinant = a[:, :1, :1] * a[:, 1:, 1:] - a[:, :1, 1:] * a[:, 1:, :1]
    signs = np.array([[1, -1], [-1, 1]], a.dtype)[None, :, :, None]
    return a[:, ::-1, ::-1].swapaxes(1, 2) * signs / determinant
