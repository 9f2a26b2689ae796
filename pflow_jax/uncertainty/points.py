"""Points in the unit cube, from which samples are made. Point i depends on the key and on i alone."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pflow_jax.errors import InputError
from pflow_jax.sparse.compiling import tuned

Sampling = Literal["random", "antithetic", "latin-hypercube", "sobol"]

GROUP_SIZES: dict[Sampling, int] = {"random": 1, "antithetic": 2, "latin-hypercube": 256, "sobol": 256}
"""Points within a group depend on each other. Groups are independent, and give the standard error."""

_HALF_STEP = 2.0**-53  # keeps a point off the faces of the cube


def unit_points(
    key_data: Any, start: int, size: int, dimension: int, sampling: Sampling = "random"
) -> Float[ArrayLike, "size dimension"]:
    """Return the points `start` to `start + size`. Each is uniform, whatever the sampling.

    `key_data` is that of `jax.random.key_data`, which pickles and is quicker to pass than a key.
    """
    if sampling in ("random", "antithetic"):
        return _independent_points(key_data, start, size, dimension, sampling == "antithetic")
    group = GROUP_SIZES[sampling]
    numbers = range(start // group, -(-(start + size) // group))
    points = np.concatenate([_spread_points(key_data, number, dimension, sampling) for number in numbers])
    return points[start % group :][:size].clip(_HALF_STEP, 1 - _HALF_STEP)


def standard_normal(uniform: Array) -> Array:
    """Invert the normal distribution, to 7 digits in either tail: 32 bits are several times as fast."""
    tail = jax.scipy.special.ndtri(jnp.minimum(uniform, 1 - uniform).astype(jnp.float32))
    return jnp.where(uniform < 0.5, tail, -tail).astype(uniform.dtype)


@tuned(static_argnums=(2, 3, 4))
def _independent_points(key_data: Any, start: int, size: int, dimension: int, paired: bool) -> Array:
    key = jax.random.wrap_key_data(key_data)

    def point(index: Array) -> Array:
        own = jax.random.fold_in(key, index // 2 if paired else index)
        uniform = jax.random.uniform(own, (dimension,), jnp.float64) + _HALF_STEP
        return jnp.where(index % 2 == 1, 1 - uniform, uniform) if paired else uniform

    return jax.vmap(point)(start + jnp.arange(size))


def _spread_points(key_data: Any, number: int, dimension: int, sampling: Sampling) -> np.ndarray:
    """Return one group: a Latin hypercube, or a scrambled Sobol net."""
    from scipy.stats import qmc  # takes most of a second to import

    rng = np.random.default_rng([*np.asarray(key_data).tolist(), number])
    group = GROUP_SIZES[sampling]
    if sampling == "latin-hypercube":
        return qmc.LatinHypercube(dimension, rng=rng).random(group)
    if dimension > qmc.Sobol.MAXDIM:
        raise InputError("sampling", f"sobol takes {qmc.Sobol.MAXDIM:,} inputs at most; try latin-hypercube")
    engine = qmc.Sobol(dimension, rng=rng)
    return engine.random(group) + rng.random((group, dimension)) / 2**engine.bits  # fills in the last bits
