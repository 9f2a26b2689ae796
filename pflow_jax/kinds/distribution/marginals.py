"""What every method finds: each column's distribution."""

from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.kinds.distribution.outputs import Limits
from pflow_jax.network.tables import Floats


class Curves(NamedTuple):
    """Cumulative distributions, as straight lines between knots: `[column, knot]`. Neither array falls."""

    x: Floats
    cumulative: Floats

    def quantiles(self, levels: Floats) -> Floats:
        """Return `[column, level]`."""
        return _interpolate(levels, self.cumulative, self.x)

    def share_below(self, x: Floats) -> Floats:
        """Return the probability of less than `x[column, point]`."""
        return _interpolate(x, self.x, self.cumulative)


class Marginals(NamedTuple):
    """The distributions are those of the solved scenarios. The estimates hold arrays, by column."""

    mean: Any
    std: Any
    quantiles: Any
    """`[column, level]`."""
    beyond: Any
    """The probability of breaking a limit, under the study's rule for unsolved scenarios."""
    curves: Curves
    unsolved: Estimate
    evaluations: int
    reached_target: bool
    warnings: tuple[str, ...] = ()


class Approximation(NamedTuple):
    """What a quick method finds."""

    mean: Floats
    std: Floats
    curves: Curves
    unsolved: float
    evaluations: int
    warnings: tuple[str, ...] = ()

    @classmethod
    def failed(cls, columns: int, evaluations: int, warning: str) -> "Approximation":
        unknown, knots = np.full(columns, np.nan), np.full((columns, 2), np.nan)
        return cls(unknown, unknown, Curves(knots, knots), np.nan, evaluations, (warning,))

    def marginals(self, limits: Limits, levels: Floats, policy: str) -> Marginals:
        ends = np.column_stack([limits.below - limits.resolution, limits.above + limits.resolution])
        under, within = self.curves.share_below(ends).T
        beyond = under + (1 - within)
        if policy != "discard":
            beyond = beyond * (1 - self.unsolved) + (policy == "event") * self.unsolved
        values: Any = self.mean, self.std, self.curves.quantiles(levels), beyond
        estimates = (Estimate(x, np.nan * x) for x in values)  # an approximation's error is unknown
        counts = self.evaluations, bool(np.isfinite(self.mean).all()), self.warnings
        return Marginals._make([*estimates, self.curves, Estimate(self.unsolved, np.nan), *counts])


def _interpolate(at: Floats, x: Floats, y: Floats) -> Floats:
    """`np.interp` for each row, taking the first of knots that share an x."""
    at = np.broadcast_to(at, (len(x), np.shape(at)[-1]))
    after = np.array([np.searchsorted(row, points) for row, points in zip(x, at, strict=True)])
    ends = (after - 1).clip(min=0), after.clip(max=x.shape[1] - 1)
    x0, x1, y0, y1 = (np.take_along_axis(table, end, 1) for table in (x, y) for end in ends)
    return y0 + (y1 - y0) * np.divide(at - x0, x1 - x0, out=np.zeros(at.shape), where=x1 > x0)
