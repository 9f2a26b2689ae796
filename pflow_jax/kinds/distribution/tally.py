"""Moments and histograms of a stream of samples, in constant memory."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.kinds.distribution.marginals import Curves, Estimates
from pflow_jax.kinds.distribution.outputs import Reading
from pflow_jax.network.tables import Floats
from pflow_jax.sparse.compiling import tuned

# Half of the bins lie within this many standard deviations of the median.
_REACH = 3.0
# Bins on each side of the median: the most, unless there are so many columns that they would fill memory.
_MOST_SIDE_BINS, _LEAST_SIDE_BINS, _SIDE_BINS_IN_ALL = 128, 32, 2**20


class Scale(NamedTuple):
    """Places each column's bins. They widen away from the centre and cover the whole line.

    The middle bin holds the centre alone, so that a set point, or a shed of zero, stays exact.
    """

    centre: Floats
    width: Floats
    resolution: Floats

    @classmethod
    def of(cls, pilot: Floats, resolution: Floats) -> "Scale":
        """Fit to a few samples, `[sample, column]`. A poor fit costs precision in the quantiles only."""
        pilot = pilot if len(pilot) else np.zeros((1, len(resolution)))
        centre, std = np.median(pilot, axis=0), pilot.std(axis=0)
        # A column that has not moved yet may do so in a rare outage.
        width = np.where(std > resolution, _REACH * std, 0.05 * np.abs(centre) + 1e6 * resolution)
        return cls(centre, width, resolution)


class Tally(NamedTuple):
    samples: Any
    solved: Any
    powers: Any
    """`[4, column]`: sums of the first four powers of the distance from the centre."""
    beyond: Any
    counts: Any
    """`[column, bin]`, as are the least and the greatest value seen in each bin."""
    least: Any
    greatest: Any

    @classmethod
    def empty(cls, columns: int) -> "Tally":
        bins, zero = np.zeros((columns, 2 * _side_bins(columns) + 1)), np.zeros(())
        return cls(zero, zero, np.zeros((4, columns)), np.zeros(columns), bins, bins + np.inf, bins - np.inf)

    def merge(self, other: "Tally") -> "Tally":
        samples, solved, powers, beyond, counts = map(np.add, self[:5], other[:5])
        least, greatest = np.minimum(self.least, other.least), np.maximum(self.greatest, other.greatest)
        return Tally(samples, solved, powers, beyond, counts, least, greatest)

    def moments(self, scale: Scale) -> tuple[Estimates, Estimates]:
        """Return the means and the standard deviations, whose errors come from the fourth moments."""
        n = float(self.solved) if self.solved > 1 else np.nan
        m1, m2, m3, m4 = self.powers / n
        variance = (m2 - m1**2).clip(min=0)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        std = np.sqrt(variance * n / (n - 1)) * (variance > scale.resolution**2)
        variance_stderr = np.sqrt((fourth - variance**2 * (n - 3) / (n - 1)).clip(min=0) / n)
        std_stderr = np.divide(variance_stderr, 2 * std, out=0 * std, where=std > 0)
        return Estimates(scale.centre + m1, std / np.sqrt(n)), Estimates(std, std_stderr)

    def curves(self) -> Curves:
        """Spread each bin's samples evenly between the least and the greatest of them."""
        total = np.cumsum(self.counts, axis=1)
        shares = np.stack([total - self.counts, total], axis=2) / (self.solved or np.nan)
        seen = np.where(self.counts > 0, self.least, -np.inf)
        x = np.stack([seen, self.greatest], axis=2).reshape(len(seen), -1)
        x = np.maximum(np.maximum.accumulate(x, axis=1), self.least.min(axis=1, keepdims=True))
        return Curves(x if self.solved else np.full_like(x, np.nan), shares.reshape(x.shape))

    def quantiles(self, levels: Floats) -> Estimates:
        """The error is a quarter of the distance between the order statistics two binomial errors away."""
        curves, step = self.curves(), 2 * np.sqrt(levels * (1 - levels) / max(self.solved, 1))
        low, value, high = (curves.quantiles(levels + side * step) for side in (-1, 0, 1))
        stderr = np.hypot((high - low) / 4, self._lump_width(levels) / 2)
        bracketed = (levels > step) & (levels + step < 1)
        return Estimates(value, np.where(bracketed, stderr, np.nan))

    def _lump_width(self, levels: Floats) -> Floats:
        """The width of each level's bin, if that holds a value that recurs: its samples are not even."""
        total, padded = np.cumsum(self.counts, axis=1), np.pad(self.counts, ((0, 0), (1, 1)))
        is_lump = self.counts > padded[:, :-2] + padded[:, 2:]
        widths = np.where(is_lump, self.greatest - self.least, 0)
        return np.take_along_axis(widths, (total[:, :, None] < levels * self.solved).sum(axis=1), 1)


def _side_bins(columns: int) -> int:
    return int(np.clip(_SIDE_BINS_IN_ALL // columns, _LEAST_SIDE_BINS, _MOST_SIDE_BINS))


@tuned()
def tally(readings: Reading, wanted: Array, scale: Scale) -> Tally:
    """Reduce a block of readings, of which some may be padding."""
    used, columns = (readings.solved & wanted)[:, None], len(scale.centre)
    side = _side_bins(columns)
    gap = jnp.where(used, readings.values - scale.centre, 0)
    steps = jnp.ceil(side * jnp.abs(gap) / (scale.width + jnp.abs(gap))).astype(int)
    bins = side + jnp.where(jnp.abs(gap) > scale.resolution, jnp.where(gap > 0, steps, -steps), 0)
    zeros = jnp.zeros((columns, 2 * side + 1))
    places = jnp.where(used, jnp.arange(columns) * zeros.shape[1] + bins, zeros.size).ravel()

    def binned(start: float, how: str, values: Any) -> Array:
        scatter = functools.partial(getattr((zeros.ravel() + start).at[places], how), mode="drop")
        return scatter(values).reshape(zeros.shape)

    return Tally(
        wanted.sum(),
        used.sum(),
        jnp.stack([(gap**power).sum(axis=0) for power in (1, 2, 3, 4)]),
        (used & readings.beyond).sum(axis=0),
        binned(0, "add", 1.0),
        binned(jnp.inf, "min", readings.values.ravel()),
        binned(-jnp.inf, "max", readings.values.ravel()),
    )
