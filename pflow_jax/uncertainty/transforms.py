"""Turns independent standard normals into correlated ones, and those into other distributions."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]

_EIGENVALUE_ROUNDING = 1e-9
# Linear interpolation between these normal scores is good to about 1e-6 of a distribution's range.
_SCORES = np.linspace(-8.5, 8.5, 4097)
TABULATED_PROBABILITIES = special.ndtr(_SCORES)


class Copula(eqx.Module):
    """The symmetric square root of a correlation matrix, so that each normal stays closest to its own input.

    Members of a *group* are interchangeable, which makes the root a diagonal plus a matrix between the
    groups' means: a thousand loads with one correlation cost a thousand operations, not a million.
    """

    own: Float[Array, " normal"]
    members: Float[Array, "group normal"]
    between: Float[Array, "group group"]

    @classmethod
    def of(cls, size: int, groups: list[NDArray[np.int64]], coefficients: Floats) -> "Copula":
        """`coefficients[g, h]` is the correlation of any member of group g with any other member of h."""
        own, members = np.ones(size), np.zeros((len(groups), size))
        counts, apart = np.array([len(group) for group in groups]), 1 - np.diag(coefficients)
        for row, group, variance in zip(members, groups, apart, strict=True):
            row[group], own[group] = len(group) ** -0.5, variance**0.5
        values, vectors = np.linalg.eigh(np.diag(apart) + coefficients * np.sqrt(np.outer(counts, counts)))
        if values.min() < -_EIGENVALUE_ROUNDING * counts.sum():
            raise ValueError(f"no inputs can have these correlations (an eigenvalue is {values.min():.3g})")
        root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
        return cls(own, members, root - np.diag(apart**0.5))  # type: ignore[arg-type]

    def __call__(self, normal: Array) -> Array:
        return self.own * normal + (self.between @ (self.members @ normal)) @ self.members


def weibull(normal: Array, shape: Array, scale: Array) -> Array:
    return scale * (-log_ndtr(-normal)) ** (1 / shape)


def lognormal(normal: Array, std: Array) -> Array:
    """Return a factor with a mean of 1 and this standard deviation."""
    variance = jnp.log1p(std**2)
    return jnp.exp(jnp.sqrt(variance) * normal - variance / 2)


def from_table(normal: Float[Array, " input"], tables: Float[Array, "input score"]) -> Array:
    """Return draws from distributions given by their quantiles at `TABULATED_PROBABILITIES`."""
    position = jnp.clip((normal - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0, len(_SCORES) - 1)
    below = jnp.minimum(position.astype(int), len(_SCORES) - 2)
    low, high = (tables[np.arange(len(tables)), below + step] for step in (0, 1))
    return low + (position - below) * (high - low)


class Rows(eqx.Module):
    """A table whose rows are drawn whole, all equally likely, by one normal.

    The rows are sorted by a measure of stress, so that a tilt of the normal moves to harder rows. A step
    function has no derivative to guide that tilt, so it is given the slope of its trend.
    """

    values: Float[Array, "row column"]
    trend: Float[Array, " column"]

    @classmethod
    def of(cls, values: Floats, stress: Floats) -> "Rows":
        values = values[np.argsort(stress, kind="stable")]
        scores = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        return cls(values, scores @ values / max(scores @ scores, 1))  # type: ignore[arg-type]

    def __call__(self, normal: Float[Array, ""]) -> Float[Array, " column"]:
        fixed = lax.stop_gradient(normal)
        row = jnp.minimum((ndtr(fixed) * len(self.values)).astype(int), len(self.values) - 1)
        return self.values[row] + (normal - fixed) * self.trend
