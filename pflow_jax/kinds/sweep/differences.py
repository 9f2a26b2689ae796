"""Each index at every point, and the standard errors of its differences between points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.kinds.plan import Plan
from pflow_jax.kinds.sweep.joint import Paired, Plans
from pflow_jax.network.tables import Floats

UNKNOWN = Estimate(math.nan, math.nan)

_STEP = 1e-3  # of a mean's standard error


class Swept(NamedTuple):
    estimates: list[Estimate]
    difference_stderr: Floats
    """`[point, point]`."""


def paired_indices(plans: Plans, paired: Paired) -> dict[str, Swept]:
    """Carry the covariances of the means over to the indices, by their derivatives."""
    swept = {}
    for part, covariance in enumerate(paired.covariance):
        at_points = [(parts[part], sums[part]) for parts, sums in zip(plans, paired.sums, strict=True)]
        found = [plan.indices(sums) for plan, sums in at_points]
        names = _names(found)
        slopes = np.array([_slopes(plan, sums, names) for plan, sums in at_points])
        between = np.einsum("ain,aibj,bjn->nab", slopes, covariance, slopes, optimize=True)
        for name, matrix in zip(names, between, strict=True):
            estimates = [indices.get(name) or UNKNOWN for indices in found]
            # A point's own error is the larger where it stands for an event that no sample showed.
            variance = np.maximum(np.diagonal(matrix), [estimate.stderr**2 for estimate in estimates])
            stderr = np.sqrt((variance[:, None] + variance - 2 * matrix).clip(min=0))
            swept[name] = Swept(estimates, _with_zero_diagonal(stderr))
    return swept


def separate_indices(found: Sequence[dict[str, Estimate]]) -> dict[str, Swept]:
    """However two estimates are correlated, their difference errs by no more than their errors' sum."""
    swept = {}
    for name in _names(found):
        estimates = [indices.get(name) or UNKNOWN for indices in found]
        stderr = np.array([estimate.stderr for estimate in estimates])
        swept[name] = Swept(estimates, _with_zero_diagonal(stderr[:, None] + stderr))
    return swept


def _names(found: Sequence[dict[str, Estimate]]) -> list[str]:
    return list(dict.fromkeys(name for indices in found for name, x in indices.items() if x is not None))


def _slopes(plan: Plan, sums: WeightedSums, names: list[str]) -> Floats:
    """Return `[output, index]`, by central differences."""

    def values(change: Floats) -> Floats:
        found = plan.indices(sums._replace(mean=sums.mean + change))
        return np.array([(found.get(name) or UNKNOWN).value for name in names])

    still = np.zeros(len(names))
    steps = np.diag(np.nan_to_num(_STEP * sums.stderr))
    return np.array([(values(h) - values(-h)) / (2 * h.sum()) if h.any() else still for h in steps])


def _with_zero_diagonal(stderr: Floats) -> Floats:
    return np.where(np.eye(len(stderr), dtype=bool), 0, stderr)
