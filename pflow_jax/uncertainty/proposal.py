"""The distribution that samples are drawn from: a mixture of tilted forms of the true inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import special

from pflow_jax.errors import InputError
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.points import standard_normal, unit_points

_TINY = 1e-300


class Tilts(NamedTuple):
    """The components of a mixture, one per row.

    The normals of a component have the density φ(y) Φ((r a·y − c) / √(1 − r²)) / Φ(−c) in y = z − shift,
    for the unit `direction` a, the `sharpness` r in [0, 1) and the `depth` c. That is the normal beyond
    a soft edge: a plain shift at r = 0, and the half-space a·y > c as r nears 1.
    """

    share: Any
    shift: Any
    choice: Any
    """`[component, choice, option]`: the probability of each option."""
    count: Any
    """`[component, group, failures]`: the probability of each number of failures."""
    direction: Any
    sharpness: Any
    depth: Any

    def rows(self, index: Any) -> "Tilts":
        return Tilts(*(field[index] for field in self))

    def scaled(self, factor: ArrayLike) -> "Tilts":
        return self._replace(share=self.share * factor)


def join(parts: Sequence[Tilts]) -> Tilts:
    return Tilts(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


def count_probabilities(group_sizes: ArrayLike, rates: ArrayLike) -> np.ndarray:
    """Return the binomial probability of 0, 1, ... failures in each group, along a new last axis."""
    size, rate = np.asarray(group_sizes, float)[:, None], np.asarray(rates, float)[..., None]
    failed = np.arange(size.max(initial=0) + 1)
    working = np.maximum(size - failed, 0)
    ways = special.gammaln(size + 1) - special.gammaln(failed + 1) - special.gammaln(working + 1)
    logarithm = ways + special.xlogy(failed, rate) + special.xlog1py(working, -rate)
    return np.exp(np.where(failed <= size, logarithm, -np.inf))


def tilts_of(
    inputs: Inputs,
    shift: ArrayLike | None = None,
    choice_probabilities: ArrayLike | None = None,
    failure_rates: ArrayLike | None = None,
) -> Tilts:
    """Return equally likely components: one, or as many as the arguments' leading axis."""
    shift = np.zeros(inputs.n_normal) if shift is None else np.asarray(shift, float)
    choice = np.asarray(inputs.choice_probabilities if choice_probabilities is None else choice_probabilities)
    rates = np.asarray(inputs.failure_rates if failure_rates is None else failure_rates, float)
    count = count_probabilities(inputs.group_sizes, rates)
    (n,) = np.broadcast_shapes((1,), shift.shape[:-1], choice.shape[:-2], rates.shape[:-1])
    return Tilts(
        share=np.ones(n) / max(n, 1),
        shift=np.broadcast_to(shift, (n, inputs.n_normal)).copy(),
        choice=np.broadcast_to(choice, (n, *np.shape(inputs.choice_probabilities))).astype(float),
        count=np.broadcast_to(count, (n, *count.shape[-2:])).copy(),
        direction=np.zeros((n, inputs.n_normal)),
        sharpness=np.zeros(n),
        depth=np.zeros(n),
    )


class Proposal(eqx.Module):
    """A mixture to draw from, which weights each draw back to the true inputs.

    Build it outside `jit`; its methods are pure JAX. Mixtures of one length share their compiled code.
    """

    truth: Tilts
    tilts: Tilts

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        *,
        shift: ArrayLike | None = None,
        choice_probabilities: ArrayLike | None = None,
        failure_rates: ArrayLike | None = None,
    ) -> Self:
        """Tilt each input within its family. What is left out stays true; a leading axis makes a mixture."""
        truth, tilts = tilts_of(inputs), tilts_of(inputs, shift, choice_probabilities, failure_rates)
        for name, table in (("choice_probabilities", tilts.choice), ("failure_rates", tilts.count)):
            if table.size and not (np.all(table >= 0) and np.allclose(table.sum(-1), 1)):
                raise InputError("proposal", f"{name} are not probabilities")
        return cls(truth, tilts)

    @classmethod
    def mix(cls, parts: Sequence[tuple[float, "Proposal"]]) -> Self:
        """Mix `(share, proposal)` pairs. With a share s of the true inputs, no weight exceeds 1 / s."""
        if min(share for share, _ in parts) < 0 or (total := sum(share for share, _ in parts)) <= 0:
            raise InputError("proposal", "shares cannot be negative, or all zero")
        return cls(parts[0][1].truth, join([part.tilts.scaled(share / total) for share, part in parts]))

    @property
    def dimension(self) -> int:
        """The number of uniforms that make one draw: the inputs', the component's and the edge's."""
        return self.truth.shift.shape[1] + self.truth.choice.shape[1] + self.truth.count.shape[1] + 2

    def sample(self, key: PRNGKeyArray, size: int, start: int = 0) -> tuple[Draw, Float[Array, " size"]]:
        """Return the draws `start` to `start + size` of this key, and their log weights."""
        return self.at(unit_points(key, start, size, self.dimension))

    @jax.jit
    def at(self, points: Float[ArrayLike, "size dimension"]) -> tuple[Draw, Float[Array, " size"]]:
        """Turn points of the unit cube into draws and their log weights, by inverting distributions."""
        draws = jax.vmap(self._draw)(points)
        return draws, jax.vmap(self.log_weight)(draws)

    def log_weight(self, draw: Draw) -> Array:
        """Return the logarithm of the true density over the mixture's, for one draw."""
        return -jax.nn.logsumexp(self.log_ratios(draw) + jnp.log(self.tilts.share))

    def log_ratios(self, draw: Draw) -> Float[Array, " component"]:
        """Return the logarithm of each component's density over the true one, for one draw."""
        t = self.tilts
        counts = draw.count[:, None] == jnp.arange(t.count.shape[-1])
        along = t.direction @ draw.normal - (t.direction * t.shift).sum(-1)
        edge = _upper_tail((t.depth - t.sharpness * along) / jnp.sqrt(1 - t.sharpness**2))
        return (
            t.shift @ draw.normal
            - (t.shift**2).sum(-1) / 2
            + jnp.log(jnp.maximum(edge, _TINY) / _upper_tail(t.depth))
            + jnp.tensordot(_log_ratio(t.choice, self.truth.choice), draw.choice, 2)
            + jnp.tensordot(_log_ratio(t.count, self.truth.count), counts.astype(float), 2)
        )

    def _draw(self, point: Array) -> Draw:
        t = self.tilts
        n_choice, n_option = t.choice.shape[1:]
        u_normal, u_choice, u_count = jnp.split(point[2:], np.cumsum([t.shift.shape[1], n_choice]))
        k = _invert(_survival(t.share), point[0])
        normal = standard_normal(u_normal)
        r, direction = t.sharpness[k], t.direction[k]
        beyond = -ndtri(point[1] * _upper_tail(t.depth[k]))
        along = r * beyond + (jnp.sqrt(1 - r**2) - 1) * (direction @ normal)
        option = _invert(_survival(t.choice)[k], u_choice)
        return Draw(
            normal=normal + t.shift[k] + along * direction,
            choice=jax.nn.one_hot(option, n_option, dtype=float),
            count=_invert(_survival(t.count)[k], u_count).astype(float),
        )


def _upper_tail(x: Array) -> Array:
    return jax.lax.erfc(x / np.sqrt(2)) / 2


def _log_ratio(tilted: Array, true: Array) -> Array:
    return jnp.log(jnp.maximum(tilted, _TINY)) - jnp.log(jnp.maximum(true, _TINY))


def _survival(probabilities: Array) -> Array:
    """Return P(index > i). Summed from the top, a rare last option keeps its digits."""
    at_least = jax.lax.cumsum(probabilities, probabilities.ndim - 1, reverse=True)
    return at_least[..., 1:] / at_least[..., :1]


def _invert(survival: Array, uniform: Array) -> Array:
    return (1 - uniform[..., None] < survival).sum(-1)
