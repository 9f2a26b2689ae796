"""Running sums of weighted samples: they merge, take constant memory, and give standard errors."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pflow_jax.estimate import Estimate

Index = int | tuple[int, ...]


class Diagnostics(NamedTuple):
    """How evenly the samples contribute to an estimate."""

    hits: int
    """The samples that contribute at all."""
    effective_samples: float
    """(Σ|term|)² / Σterm²: so many equal terms would be as precise."""
    largest_share: float
    """The largest term's share of the sum."""

    @property
    def degenerate(self) -> bool:
        """Whether a few heavy samples carry the estimate, so that its standard error may be too small."""
        if not self.hits:
            return False
        lopsided = self.largest_share > max(0.02, 10 / self.hits)
        return lopsided or self.effective_samples < min(0.02 * self.hits, 1000)

    def warning(self, subject: str) -> str | None:
        if not self.degenerate:
            return None
        return (
            f"The weights of {subject} have degenerated: {self.hits:,} samples count as "
            f"{self.effective_samples:,.0f}, and one holds {self.largest_share:.1%} of the estimate. "
            "Its error may be larger than stated."
        )


class WeightedSums(NamedTuple):
    """The moments of weight × output, for outputs of the shape `[..., k]`.

    Covariances are kept along the last axis only: put there the outputs that will be combined, and give
    it a length of 1 if there are none. An `Index` picks one output.
    """

    samples: Any
    groups: Any
    """The independent groups that the samples came in."""
    mean: Any
    comoment: Any
    """`[..., k, k]`: the sum over the groups of the products of their means' deviations."""
    hits: Any
    absolute: Any
    square: Any
    largest: Any

    @classmethod
    def empty(cls, *shape: int) -> Self:
        zeros = np.zeros(shape)
        comoment = np.zeros((*shape, shape[-1]))
        return cls(np.zeros(()), np.zeros(()), zeros, comoment, zeros, zeros, zeros, zeros)

    def merge(self, other: "WeightedSums") -> "WeightedSums":
        """Pool two sets of samples. Centred moments keep the digits of a small spread about a large mean."""
        other = WeightedSums(*map(np.asarray, other))
        groups = self.groups + other.groups
        gap, part = other.mean - self.mean, other.groups / max(groups, 1)
        between = gap[..., :, None] * gap[..., None, :] * (self.groups * part)
        return WeightedSums(
            self.samples + other.samples,
            groups,
            self.mean + gap * part,
            self.comoment + other.comoment + between,
            self.hits + other.hits,
            self.absolute + other.absolute,
            self.square + other.square,
            np.maximum(self.largest, other.largest),
        )

    def part(self, index: Any) -> "WeightedSums":
        """Index the leading axes of the outputs."""
        return WeightedSums(self.samples, self.groups, *(field[index] for field in self[2:]))

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the means, which is unknown (NaN) with under two groups."""
        return self.comoment / (self.groups * (self.groups - 1) if self.groups > 1 else math.nan)

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def estimate(self, index: Index) -> Estimate:
        """Return the expectation of one output."""
        return Estimate(float(self.mean[index]) if self.samples else math.nan, float(self.stderr[index]))

    def combined(self, value: float, gradient: dict[int, float]) -> Estimate:
        """Give a function of the means its error, from its derivative by each. For outputs `[k]`."""
        at, slope = list(gradient), np.array(list(gradient.values()))
        variance = slope @ self.covariance[np.ix_(at, at)] @ slope
        return Estimate(float(value) if self.samples else math.nan, float(np.sqrt(np.maximum(variance, 0))))

    def ratio(self, top: int, bottom: int) -> Estimate:
        """Return the ratio of two expectations, such as a conditional mean. For outputs `[k]`."""
        if not self.mean[bottom]:
            return Estimate(math.nan, math.nan)
        value = self.mean[top] / self.mean[bottom]
        return self.combined(value, {top: 1 / self.mean[bottom], bottom: -value / self.mean[bottom]})

    def controlled(self, controls: Sequence[int], expected: ArrayLike) -> "WeightedSums":
        """Regress the `controls`, whose expectations are known, out of every output. For outputs `[k]`."""
        at = list(controls)
        if self.groups <= len(at) + 2:
            return self
        spread = np.sqrt(np.diagonal(self.comoment)[at])
        scale = np.divide(1, spread, out=np.zeros(len(at)), where=spread > 0)
        inverse = np.linalg.pinv(self.comoment[np.ix_(at, at)] * np.outer(scale, scale), hermitian=True)
        slopes = self.comoment[:, at] @ (inverse * np.outer(scale, scale))
        residual = self.comoment - slopes @ self.comoment[at]
        np.fill_diagonal(residual, np.diagonal(residual).clip(min=0))
        return self._replace(
            mean=self.mean - slopes @ (self.mean[at] - np.asarray(expected)),
            comoment=residual * (self.groups - 1) / (self.groups - 1 - len(at)),
        )

    def diagnostics(self, index: Index) -> Diagnostics:
        total, square = float(self.absolute[index]), float(self.square[index])
        if not square:
            return Diagnostics(0, 0.0, 0.0)
        return Diagnostics(int(self.hits[index]), total**2 / square, float(self.largest[index]) / total)


@functools.partial(jax.jit, static_argnames="group")
def weighted_sums(
    outputs: Float[ArrayLike, "sample ... k"], log_weight: Float[ArrayLike, " sample"], group: int = 1
) -> WeightedSums:
    """Reduce a block. A log weight of −∞ marks padding, which must fill whole groups."""
    outputs, log_weight = jnp.asarray(outputs, float), jnp.asarray(log_weight)
    column = (-1,) + (1,) * (outputs.ndim - 1)
    used: Array = (log_weight != -jnp.inf).reshape(column)
    terms = jnp.where(used, outputs * jnp.exp(log_weight).reshape(column), 0)
    samples = used.sum().astype(float)
    mean = terms.sum(0) / jnp.maximum(samples, 1)
    deviations = jnp.where(used[::group], terms.reshape(-1, group, *mean.shape).mean(1) - mean, 0)
    return WeightedSums(
        samples,
        samples / group,
        mean,
        jnp.einsum("n...i,n...j->...ij", deviations, deviations),
        (terms != 0).sum(0).astype(float),
        jnp.abs(terms).sum(0),
        (terms**2).sum(0),
        jnp.abs(terms).max(0),
    )


def host_sums(outputs: np.ndarray, weight: np.ndarray, samples: int, group: int = 1) -> WeightedSums:
    """Reduce a block in NumPy, where a few outputs do not repay a compiled call.

    Of its `samples`, whole groups whose outputs are all 0 may be left out.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        terms = np.multiply(np.moveaxis(outputs, 0, -1), weight, order="C")  # NumPy reduces long rows fastest
        mean, size, groups = terms.sum(-1) / samples, np.abs(terms), samples / group
        grouped = terms if group == 1 else terms.reshape(*mean.shape, len(weight) // group, group).mean(-1)
        deviations = grouped - mean[..., None]
        left_out = (groups - grouped.shape[-1]) * mean[..., :, None] * mean[..., None, :]
        return WeightedSums(
            np.asarray(samples, float),
            np.asarray(groups),
            mean,
            deviations @ deviations.swapaxes(-1, -2) + left_out,
            np.count_nonzero(terms, axis=-1).astype(float),
            size.sum(-1),
            (size**2).sum(-1),
            size.max(-1, initial=0),
        )


def merge_trees(left: Any, right: Any) -> Any:
    """Merge pytrees whose leaves are `WeightedSums`, or plain arrays, which add."""

    def merge(a: Any, b: Any) -> Any:
        return a.merge(b) if isinstance(a, WeightedSums) else a + b

    return jax.tree.map(merge, left, right, is_leaf=lambda node: isinstance(node, WeightedSums))
