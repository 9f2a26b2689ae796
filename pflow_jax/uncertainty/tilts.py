"""Tilted forms of the inputs, and their densities over the true one."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from scipy import special

from pflow_jax.uncertainty.inputs import Draw, Inputs

_TINY = 1e-300


class Tilts(NamedTuple):
    """The components of a mixture, one per row. Within one, the discrete inputs are independent.

    Its normals are shifted or, with the probability `edge_share`, drawn beyond a soft edge. That has the
    density φ(z) Φ((r a·z − c) / √(1 − r²)) / Φ(−c), for the shift's direction a, the `sharpness` r and
    the `depth` c. As r nears 1 it becomes the half-space a·z > c, the ideal proposal for a linear limit.
    """

    share: Any
    shift: Any
    choice: Any
    """`[component, choice, option]`: the probability of each option."""
    count: Any
    """`[component, group, failures]`: the probability of each number of failures."""
    edge_share: Any
    sharpness: Any
    depth: Any

    @property
    def size(self) -> int:
        return len(self.share)

    def rows(self, index: Any) -> "Tilts":
        return Tilts(*(field[index] for field in self))

    def scaled(self, factor: ArrayLike) -> "Tilts":
        return self._replace(share=self.share * factor)

    def totalling(self, share: float) -> "Tilts":
        """Scale the shares so that they sum to `share`."""
        return self.scaled(share / self.share.sum()) if self.size else self

    def directions(self, xp: ModuleType = np) -> Any:
        return unit(self.shift, xp)

    def log_ratios(self, truth: "Tilts", draws: Draw, xp: ModuleType = np, sp: ModuleType = special) -> Any:
        """Return log(density / true density) as `[..., component]`, by NumPy and SciPy or by JAX's."""
        length = xp.sqrt((self.shift**2).sum(-1))
        along = draws.normal @ self.directions(xp).T
        inside = sp.erfc((self.depth - self.sharpness * along) / xp.sqrt(2 - 2 * self.sharpness**2))
        edge = self.edge_share * inside / sp.erfc(self.depth / np.sqrt(2))
        # The cap keeps a ratio finite; at e^700 the draw's weight is nothing either way.
        shifted = (1 - self.edge_share) * xp.exp(xp.minimum(length * (along - length / 2), 700))
        discrete = self.indicators(draws, xp) @ self.discrete_log_ratios(truth, xp).T
        return xp.log(xp.maximum(edge + shifted, _TINY)) + discrete

    def indicators(self, draws: Draw, xp: ModuleType = np) -> Any:
        """Return, in one row per draw, a 1 at each option taken and at each group's number of failures."""
        return _side_by_side(draws.choice, self.one_hot_counts(draws), xp)

    def discrete_log_ratios(self, truth: "Tilts", xp: ModuleType = np) -> Any:
        """Return each component's log ratio for each of the `indicators`."""
        tilted, true = (_side_by_side(tilts.choice, tilts.count, xp) for tilts in (self, truth))
        return xp.log(xp.maximum(tilted, _TINY)) - xp.log(xp.maximum(true, _TINY))

    def one_hot_counts(self, draws: Draw) -> Any:
        return draws.count[..., None] == np.arange(self.count.shape[-1])


def _side_by_side(choice: Any, count: Any, xp: ModuleType) -> Any:
    rows = [table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1]) for table in (choice, count)]
    return xp.concatenate([row.astype(float) for row in rows], axis=-1)


def unit(vectors: Any, xp: ModuleType = np) -> Any:
    """Scale vectors to a length of 1. Zero stays zero."""
    return vectors / xp.sqrt(xp.maximum((vectors**2).sum(-1, keepdims=True), _TINY))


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
        edge_share=np.zeros(n),
        sharpness=np.zeros(n),
        depth=np.zeros(n),
    )
