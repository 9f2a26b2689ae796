"""Histograms of a stream of weighted samples, in constant memory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.compiling.programs import compiled
from pflow_jax.estimate import Estimate
from pflow_jax.kinds.distribution.marginals import Curves
from pflow_jax.kinds.distribution.outputs import Reading
from pflow_jax.network.tables import Floats

# Half of the bins lie within this many standard deviations of the median.
_REACH = 3.0
# Bins on each side of the median: the most, unless there are so many columns that they would fill memory.
_MOST_SIDE_BINS, _LEAST_SIDE_BINS, _SIDE_BINS_IN_ALL = 128, 32, 2**20


class Scale(NamedTuple):
    """Places each column's bins. They widen away from the centre and cover the whole line.

    The middle bin holds the centre alone, so that a set point, or a shed of zero, stays exact.
    """

    centre: Any
    width: Any
    resolution: Floats

    @staticmethod
    @compiled
    def of(pilot: Reading, resolution: Floats, samples: int) -> "Scale":
        """Fit to the first few samples. A poor fit costs precision in the quantiles only."""
        values = jnp.where(pilot.solved[:samples, None], pilot.values[:samples], jnp.nan)
        centre, std = jnp.nan_to_num(jnp.nanmedian(values, axis=0)), jnp.nanstd(values, axis=0)
        # A column that has not moved yet may do so in a rare outage.
        width = jnp.where(std > resolution, _REACH * std, 0.05 * jnp.abs(centre) + 1e6 * resolution)
        return Scale(centre, width, resolution)

    def gaps(self, reading: Reading) -> Array:
        gap = reading.values - self.centre
        return jnp.where(reading.solved[:, None] & (jnp.abs(gap) > self.resolution), gap, 0)


class Histogram(NamedTuple):
    counts: Any
    """`[column, bin]`: the summed weights. The least and the greatest value in each bin follow."""
    least: Any
    greatest: Any

    @classmethod
    def empty(cls, columns: int) -> "Histogram":
        bins = np.zeros((columns, 2 * _side_bins(columns) + 1))
        return cls(bins, bins + np.inf, bins - np.inf)

    @classmethod
    def of(cls, reading: Reading, weight: Array, scale: Scale) -> "Histogram":
        """Reduce a block, inside `jit`."""
        gap, (columns, size) = scale.gaps(reading), cls.empty(len(scale.centre)).counts.shape
        steps = jnp.ceil(size // 2 * jnp.abs(gap) / (scale.width + jnp.abs(gap))).astype(jnp.int32)
        bins = jnp.arange(columns, dtype=jnp.int32) * size + size // 2 + jnp.where(gap > 0, steps, -steps)
        places = jnp.where((reading.solved & (weight > 0))[:, None], bins, columns * size).ravel()

        def binned(start: float, how: str, values: Array) -> Array:
            scatter = getattr(
                jnp.full(columns * size + 1, start).at[places], how
            )  # the last takes the unused
            found = scatter(
                jnp.broadcast_to(values, gap.shape).ravel(),
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
            return found[:-1].reshape(columns, size)

        extremes = binned(np.inf, "min", reading.values), binned(-np.inf, "max", reading.values)
        return cls(binned(0.0, "add", weight[:, None]), *extremes)

    def merge(self, other: "Histogram") -> "Histogram":
        least, greatest = np.minimum(self.least, other.least), np.maximum(self.greatest, other.greatest)
        return Histogram(self.counts + other.counts, least, greatest)

    def curves(self) -> Curves:
        """Spread each bin's samples evenly between the least and the greatest of them."""
        total = np.cumsum(self.counts, axis=1)
        shares = np.stack([total - self.counts, total], axis=2) / (total[0, -1] or np.nan)
        seen = np.where(self.counts > 0, self.least, -np.inf)
        x = np.stack([seen, self.greatest], axis=2).reshape(len(seen), -1)
        x = np.maximum(np.maximum.accumulate(x, axis=1), self.least.min(axis=1, keepdims=True))
        return Curves(x if total[0, -1] else np.full_like(x, np.nan), shares.reshape(x.shape))

    def quantiles(self, levels: Floats, samples: float) -> Any:
        """The error is a quarter of the distance between the order statistics two binomial errors away."""
        curves, step = self.curves(), 2 * np.sqrt(levels * (1 - levels) / max(samples, 1))
        low, value, high = (curves.quantiles(levels + side * step) for side in (-1, 0, 1))
        stderr = np.hypot((high - low) / 4, self._lump_width(levels) / 2)
        bracketed = (levels > step) & (levels + step < 1)
        return Estimate(value, np.where(bracketed, stderr, np.nan))  # type: ignore[arg-type]

    def _lump_width(self, levels: Floats) -> Floats:
        """The width of each level's bin, if that holds a value that recurs: its samples are not even."""
        total, padded = np.cumsum(self.counts, axis=1), np.pad(self.counts, ((0, 0), (1, 1)))
        is_lump = self.counts > padded[:, :-2] + padded[:, 2:]
        widths = np.where(is_lump, self.greatest - self.least, 0)
        return np.take_along_axis(widths, (total[:, :, None] < levels * total[:, -1:, None]).sum(axis=1), 1)


def _side_bins(columns: int) -> int:
    return int(np.clip(_SIDE_BINS_IN_ALL // columns, _LEAST_SIDE_BINS, _MOST_SIDE_BINS))
