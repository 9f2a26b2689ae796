"""The distribution that samples are drawn from: a mixture of tilted forms of the nominal inputs."""

import operator
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from pflow_jax.arrays import array_module, concatenate, is_traced
from pflow_jax.compiling.programs import compiled
from pflow_jax.errors import InputError
from pflow_jax.uncertainty.components import Form, MixtureComponents, components_of, unit
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.points import Sampling, random_points, standard_normal, stratified_points

Weighted = tuple[Draw, Float[Array, " size"]]
"""Draws, and the logarithms of their likelihood ratios."""


class Proposal(eqx.Module):
    """A mixture to draw from, with the likelihood ratio that weights each draw back to the nominal inputs.

    It is pure JAX. Mixtures of one length share their compiled code.
    """

    nominal: MixtureComponents
    components: MixtureComponents

    def __init__(self, nominal: Any = None, components: Any = None, *, truth: Any = None, tilts: Any = None):
        self.nominal, self.components = truth or nominal, tilts or components

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        *,
        shift: ArrayLike | None = None,
        choice_probabilities: ArrayLike | None = None,
        failure_rates: ArrayLike | None = None,
    ) -> Self:
        """Draw with other means of the normals (`shift`), other probabilities or other failure rates.

        What is left out stays nominal. A leading axis makes a mixture.
        """
        tilted = components_of(inputs, shift, choice_probabilities, failure_rates)
        for name, table in (("choice_probabilities", tilted.choice), ("failure_rates", tilted.count)):
            if table.size and not (
                is_traced(table) or (np.all(table >= 0) and np.allclose(table.sum(-1), 1))
            ):
                raise InputError("proposal", f"{name} are not probabilities")
        return cls(components_of(inputs), tilted)

    @classmethod
    def mix(cls, parts: Sequence[tuple[float, "Proposal"]]) -> Self:
        """Mix `(weight, proposal)` pairs. With a weight s on the nominal inputs, no ratio exceeds 1 / s."""
        if min(weight for weight, _ in parts) < 0 or (total := sum(weight for weight, _ in parts)) <= 0:
            raise InputError("proposal", "shares cannot be negative, or all zero")
        scaled = [part.components.scaled(weight / total) for weight, part in parts]
        return cls(parts[0][1].nominal, concatenate(scaled))

    def weighted_to(self, inputs: Inputs) -> "Proposal":
        """Return the same mixture, with likelihood ratios to these inputs, whose rates may be other ones."""
        nominal = components_of(inputs)
        if any(np.shape(new) != np.shape(old) for new, old in zip(nominal, self.nominal, strict=True)):
            raise InputError("proposal", "it was made for inputs of another shape")
        return Proposal(nominal, self.components)

    @property
    def dimension(self) -> int:
        """The number of uniforms that make one draw: the inputs', the component's and the edge's."""
        return sum(table.shape[1] for table in self.nominal[1:4]) + 2

    @property
    def nominal_weight(self) -> Any:
        """The weight of the nominal distribution in the mixture. No likelihood ratio exceeds its inverse."""
        xp, components = array_module(self), self.components
        same = [
            (xp.asarray(tilted) == xp.asarray(usual)).all(tuple(range(1, tilted.ndim)))
            for tilted, usual in zip(components[1:4], self.nominal[1:4], strict=True)
        ]
        return xp.sum(components.weight * (same[0] & same[1] & same[2] & (components.spread == 1).all(1)))

    # The first releases' names.
    truth = property(lambda self: self.nominal)
    tilts = property(lambda self: self.components)
    true_share = nominal_weight

    def sample(self, key: PRNGKeyArray, size: int, start: Any = 0, sampling: Sampling = "random") -> Weighted:
        """Return the draws `start` to `start + size` of this key, and their log likelihood ratios."""
        key_data, size = jax.random.key_data(key), operator.index(size)
        if sampling in ("random", "antithetic"):
            return _sample(
                self, key_data, array_module(start).asarray(start), size, sampling == "antithetic", self._form
            )
        return self.at(stratified_points(key_data, start, size, self.dimension, sampling))

    def at(self, points: Float[ArrayLike, "size dimension"]) -> Weighted:
        """Turn points of the unit cube into weighted draws, by inverting distributions."""
        return _at(self, points, self._form)

    def log_weight(self, draw: Draw, form: Form = "spreads") -> Array:
        """Return the log likelihood ratio, of the nominal density to the mixture's, for one draw or many."""
        return -self.components.log_ratio(self.nominal, draw, form)

    @property
    def _form(self) -> Form:
        if is_traced(self) or (np.asarray(self.components.spread) != 1).any():
            return "spreads"
        if np.asarray(self.components.edge_share).any():
            return "edges"
        return "nominal" if self.components.size == self.nominal_weight == 1 else "shifts"

    def _draw(self, point: Array, form: Form) -> Draw:
        t = self.components
        n_choice, n_option = t.choice.shape[1:]
        u_normal, u_choice, u_count = jnp.split(point[2:], np.cumsum([t.shift.shape[1], n_choice]))
        k = _invert(_survival(t.weight), point[0]) if t.size > 1 else 0
        normal, shift = standard_normal(u_normal), t.shift[k]
        if form == "spreads":
            shift += (t.spread[k] - 1) * normal
        if form in ("edges", "spreads"):
            direction, r = unit(t.shift)[k], t.sharpness[k]
            beyond = -ndtri(point[1] / t.edge_share[k] * (erfc(t.depth / np.sqrt(2)) / 2)[k])
            along = r * beyond + (jnp.sqrt(1 - r**2) - 1) * (direction @ normal)
            shift = jnp.where(point[1] < t.edge_share[k], along * direction, shift)
        choice = jax.nn.one_hot(_invert(_survival(t.choice)[k], u_choice), n_option, dtype=float)
        return Draw(normal + shift, choice, _invert(_survival(t.count)[k], u_count).astype(float))


@compiled
def _sample(proposal: Proposal, key_data: Any, start: Any, size: int, paired: bool, form: Form) -> Weighted:
    return _at(proposal, random_points(key_data, start, size, proposal.dimension, paired), form)


@compiled
def _at(proposal: Proposal, points: Array, form: Form) -> Weighted:
    draws = jax.vmap(lambda point: proposal._draw(point, form))(points)
    return draws, jnp.zeros(len(points)) if form == "nominal" else proposal.log_weight(draws, form)


def _survival(probabilities: Array) -> Array:
    """Return P(index > i). Summed from the top, a rare last option keeps its digits."""
    at_least = jax.lax.cumsum(probabilities, probabilities.ndim - 1, reverse=True)
    return at_least[..., 1:] / at_least[..., :1]


def _invert(survival: Array, uniform: Array) -> Array:
    return (1 - uniform[..., None] < survival).sum(-1)
