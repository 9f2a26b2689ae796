"""The distribution that samples are drawn from: a mixture of tilted forms of the true inputs."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from pflow_jax.errors import InputError
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.points import standard_normal, unit_points
from pflow_jax.uncertainty.tilts import Tilts, join, tilts_of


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

    @property
    def true_share(self) -> float:
        """The part of the mixture that is the true distribution. No weight exceeds its inverse."""
        same = [
            (np.asarray(tilted) == np.asarray(true)).all(tuple(range(1, tilted.ndim)))
            for tilted, true in zip(self.tilts[1:4], self.truth[1:4], strict=True)
        ]
        return float(np.sum(self.tilts.share * np.all(same, axis=0)))

    def sample(self, key: PRNGKeyArray, size: int, start: int = 0) -> tuple[Draw, Float[Array, " size"]]:
        """Return the draws `start` to `start + size` of this key, and their log weights."""
        return self.at(unit_points(jax.random.key_data(key), start, size, self.dimension))

    # Not `tuned`: a change in the last bit moves adaptation, and format 1 checkpoints must repeat theirs.
    @jax.jit
    def at(self, points: Float[ArrayLike, "size dimension"]) -> tuple[Draw, Float[Array, " size"]]:
        """Turn points of the unit cube into draws and their log weights, by inverting distributions."""
        draws = jax.vmap(self._draw)(jnp.asarray(points))
        return draws, self.log_weight(draws)

    def log_weight(self, draw: Draw) -> Array:
        """Return the logarithm of the true density over the mixture's, for one draw or many."""
        ratios = self.tilts.log_ratios(self.truth, draw, jnp, jax.scipy.special)
        return -jax.nn.logsumexp(ratios + jnp.log(self.tilts.share), axis=-1)

    def _draw(self, point: Array) -> Draw:
        t = self.tilts
        n_choice, n_option = t.choice.shape[1:]
        u_normal, u_choice, u_count = jnp.split(point[2:], np.cumsum([t.shift.shape[1], n_choice]))
        k = _invert(_survival(t.share), point[0])
        normal, direction, r = standard_normal(u_normal), t.directions(jnp)[k], t.sharpness[k]
        beyond = -ndtri(point[1] / t.edge_share[k] * (erfc(t.depth / np.sqrt(2)) / 2)[k])
        along = r * beyond + (jnp.sqrt(1 - r**2) - 1) * (direction @ normal)
        option = _invert(_survival(t.choice)[k], u_choice)
        return Draw(
            normal=normal + jnp.where(point[1] < t.edge_share[k], along * direction, t.shift[k]),
            choice=jax.nn.one_hot(option, n_option, dtype=float),
            count=_invert(_survival(t.count)[k], u_count).astype(float),
        )


def _survival(probabilities: Array) -> Array:
    """Return P(index > i). Summed from the top, a rare last option keeps its digits."""
    at_least = jax.lax.cumsum(probabilities, probabilities.ndim - 1, reverse=True)
    return at_least[..., 1:] / at_least[..., :1]


def _invert(survival: Array, uniform: Array) -> Array:
    return (1 - uniform[..., None] < survival).sum(-1)
