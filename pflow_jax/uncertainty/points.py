"""Points in the unit cube, from which samples are made. Point i depends on the key and on i alone."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from pflow_jax.arrays import is_traced
from pflow_jax.errors import InputError

Sampling = Literal["random", "antithetic", "latin-hypercube", "sobol"]

GROUP_SIZES: dict[Sampling, int] = {"random": 1, "antithetic": 2, "latin-hypercube": 256, "sobol": 256}
"""Points within a group depend on each other. Groups are independent, and give the standard error."""

_HALF_STEP = 2.0**-53  # keeps a point off the faces of the cube
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
# Wichura's algorithm AS 241 (1988): the numerator and the denominator, from the cubic term down. The columns
# are for the centre, the tails and the far tails.
_PPND7 = np.array(
    [
        [
            [59.109374720, 0.17023821103, 0.017337203997],
            [159.29113202, 1.3067284816, 0.42868294337],
            [50.434271938, 2.7568153900, 3.0812263860],
            [3.3871327179, 1.4234372777, 6.6579051150],
        ],
        [
            [67.187563600, 0, 0],
            [78.757757664, 0.12021132975, 0.012258202635],
            [17.895169469, 0.73700164250, 0.24197894225],
            [1, 1, 1],
        ],
    ],
    np.float32,
)


def seeded(seed: int) -> PRNGKeyArray:
    """Return a key that does not depend on JAX's settings. Derive others by `fold_in`: `split` does."""
    return key_of(np.array(divmod(seed, 2**32), np.uint32))


def key_of(key_data: Any) -> PRNGKeyArray:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def folded_in(key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """Return `jax.random.fold_in(key, number)`, without compiling it if that can be helped."""
    if is_traced(key, number) or jax.random.key_impl(key) != "threefry2x32":
        return jax.random.fold_in(key, number)
    words = threefry(np.asarray(jax.random.key_data(key))[:, None], (np.uint32(0), np.uint32(number)))
    return key_of(np.concatenate(words))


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
    own = _once(start, lambda: threefry(key_data, ((number >> 32).astype("u4"), number.astype("u4"))))

    def uniforms() -> Array:
        high, low = threefry(
            own, (0, jnp.arange(dimension, dtype="u4")[:, None])
        )  # samples last: it vectorises
        bits = high.astype(jnp.uint64) << 20 | low >> 12 | np.float64(1).view(np.uint64)
        return bits.view(jnp.float64) - 1

    uniform = _once(start, uniforms) + _HALF_STEP
    return (jnp.where(index % 2 == 1, 1 - uniform, uniform) if antithetic else uniform).T


def _once(start: Any, compute: Callable[[], Any]) -> Any:
    """XLA would compute these again in every user, even past a barrier. It fuses nothing out of a branch."""
    return jax.lax.cond(start >= 0, compute, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))


def threefry(key: Any, counter: tuple[Any, Any]) -> tuple[Array, Array]:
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
    """Invert the normal distribution, to 7 digits in either tail. JAX's `ndtri` takes twice as long."""
    tail, centred = jnp.minimum(uniform, 1 - uniform).astype("f4"), jnp.abs(uniform - 0.5).astype("f4")
    root, central = jnp.sqrt(-jnp.log(tail)), centred <= 0.425
    x = jnp.where(central, 0.180625 - centred**2, jnp.where(root <= 5, root - 1.6, root - 5))

    def horner(total: Any, term: np.ndarray) -> Array:
        return total * x + jnp.where(central, term[0], jnp.where(root <= 5, term[1], term[2]))

    above, below = (functools.reduce(horner, terms, jnp.zeros_like(x)) for terms in _PPND7)
    normal = jnp.where(central, centred, 1) * above / below
    return jnp.where(uniform < 0.5, -normal, normal).astype(uniform.dtype)
