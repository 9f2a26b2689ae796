"""Points in the unit cube, from which samples are made. Point i depends on the key and on i alone."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from pflow_jax.errors import InputError

Sampling = Literal["random", "antithetic", "latin-hypercube", "sobol"]

GROUP_SIZES: dict[Sampling, int] = {"random": 1, "antithetic": 2, "latin-hypercube": 256, "sobol": 256}
"""Points within a group depend on each other. Groups are independent, and give the standard error."""

_HALF_STEP = 2.0**-53  # keeps a point off the faces of the cube
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def seeded(seed: int) -> PRNGKeyArray:
    """Return a key that does not depend on JAX's settings. Derive others by `fold_in`: `split` does."""
    return jax.random.key(seed, impl="threefry2x32")


def group_size(sampling: Sampling) -> int:
    if sampling not in GROUP_SIZES:
        raise InputError("sampling", f"expected one of {', '.join(GROUP_SIZES)}, not {sampling!r}")
    return GROUP_SIZES[sampling]


def random_points(
    key_data: Any, start: Any, size: int, dimension: int, antithetic: bool = False
) -> Float[Array, "size dimension"]:
    """Return the points `start` to `start + size`. Each has a key of its own, made from its 64-bit index."""
    index = (start + jnp.arange(size)).astype(jnp.uint64)
    number = index // 2 if antithetic else index
    own = _threefry(key_data, ((number >> 32).astype(jnp.uint32), number.astype(jnp.uint32)))
    # Samples are the last axis, which vectorises.
    high, low = _threefry(jax.lax.optimization_barrier(own), (0, jnp.arange(dimension, dtype="u4")[:, None]))
    bits = high.astype(jnp.uint64) << 20 | low >> 12 | np.float64(1).view(np.uint64)
    uniform = jax.lax.optimization_barrier(bits.view(jnp.float64) - 1) + _HALF_STEP
    return (jnp.where(index % 2 == 1, 1 - uniform, uniform) if antithetic else uniform).T


def _threefry(key: Any, counter: tuple[Any, Any]) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al., 2011). JAX's gives the same bits, but on a CPU not in one fused loop."""
    words = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    x, y = counter[0] + words[0], counter[1] + words[1]
    for step in range(1, 6):
        for bits in _ROTATIONS[1 - step % 2]:
            x = x + y
            y = x ^ (y << bits | y >> (32 - bits))
        x, y = x + words[step % 3], y + words[(step + 1) % 3] + step
    return x, y


def stratified_points(
    key_data: Any, start: int, size: int, dimension: int, sampling: Sampling
) -> Float[ArrayLike, "size dimension"]:
    """Return points in groups that are each a Latin hypercube, or a scrambled Sobol net. SciPy makes them."""
    from scipy.stats import qmc  # takes most of a second to import

    group = GROUP_SIZES[sampling]
    if sampling == "sobol" and dimension > qmc.Sobol.MAXDIM:
        raise InputError("sampling", f"sobol takes {qmc.Sobol.MAXDIM:,} inputs at most; try latin-hypercube")

    def points(number: int) -> np.ndarray:
        rng = np.random.default_rng([*np.asarray(key_data).tolist(), number])
        if sampling == "latin-hypercube":
            return qmc.LatinHypercube(dimension, rng=rng).random(group)
        engine = qmc.Sobol(dimension, rng=rng)
        return engine.random(group) + rng.random((group, dimension)) / 2**engine.bits  # the last bits

    groups = np.concatenate([points(number) for number in range(start // group, -(-(start + size) // group))])
    return groups[start % group :][:size].clip(_HALF_STEP, 1 - _HALF_STEP)


def standard_normal(uniform: Array) -> Array:
    """Invert the normal distribution, to 7 digits in either tail: 32 bits are several times as fast."""
    tail = jax.scipy.special.ndtri(jnp.minimum(uniform, 1 - uniform).astype(jnp.float32))
    return jnp.where(uniform < 0.5, tail, -tail).astype(uniform.dtype)
