"""The entries of an inverse that lie on the matrix's own pattern, for twice the work of factoring it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.sparse.lu import block_times_block as times
from pflow_jax.sparse.pattern import Pattern
from pflow_jax.sparse.tape import add, play, read


def selected_inverse(pattern: Pattern, factors: Array) -> Array:
    """Return the block (j, i) of `A⁻¹` in the slot of each entry (i, j), from the factors of `A = L U D`.

    Takahashi's recurrences for W = U⁻¹ L⁻¹ touch the same triples of blocks as the factorisation, so its
    tapes serve again, from the last pivot k to the first. With i and j over k's later neighbours,

        W_jk = -Σ W_ji L_ik,    W_ki = -Σ U_kj W_ji,    W_kk = 1 - Σ W_ki L_ik.
    """

    def column(w: Array, at: Array) -> Array:
        return add(w, at[2], -times(read(w, at[0]), read(factors, at[1])))

    def row(w: Array, at: Array) -> Array:
        return add(w, at[1], -times(read(factors, at[2]), read(w, at[0])))

    def diagonal(w: Array, at: Array) -> Array:  # the tape also has U's column k, where W is still zero
        return add(w, at[1], -times(read(w, at[0]), read(factors, at[0])))

    n_levels = len(pattern.invert.level_starts) - 1

    def recover(done: Array, w: Array) -> Array:
        level = n_levels - 1 - done
        w = play(pattern.update, row, play(pattern.update, column, w, level), level)
        return play(pattern.scale, diagonal, w, level)

    on_diagonal = (jnp.arange(pattern.n_factor_slots) < pattern.size)[:, None, None, None]
    identity = jnp.where(on_diagonal, np.eye(factors.shape[1])[None, :, :, None], jnp.zeros_like(factors))
    w = lax.fori_loop(np.int32(0), np.int32(n_levels), recover, identity)
    return times(factors[pattern.cols], w[: pattern.n_slots])
