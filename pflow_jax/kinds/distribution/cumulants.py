"""Cumulants, which add over independent inputs, and the Gram-Charlier series that they give."""

import math

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from pflow_jax.kinds.distribution.linear import Expansion
from pflow_jax.kinds.distribution.marginals import Curves
from pflow_jax.network.tables import Floats

_SCORES = np.linspace(-8, 8, 1025)
# A series whose density is negative over more probability than this is not to be trusted.
_MOST_NEGATIVE = 0.01


def cumulants_of(moments: Floats) -> Floats:
    """Return the cumulants of the orders 1, 2, ... from the raw moments of those, along the first axis."""
    cumulants = np.array(moments)
    for n in range(len(moments)):
        cumulants[n] -= sum(math.comb(n, k) * cumulants[k] * moments[n - 1 - k] for k in range(n))
    return cumulants


def moments_of(cumulants: Floats) -> Floats:
    """Undo `cumulants_of`."""
    moments = np.array(cumulants)
    for n in range(len(cumulants)):
        moments[n] += sum(math.comb(n, k) * cumulants[k] * moments[n - 1 - k] for k in range(n))
    return moments


def raw_moments(values: Floats, weights: Floats, order: int) -> Floats:
    return np.array([weights @ values**power for power in range(1, order + 1)])


def mixture_cumulants(expansions: list[Expansion], order: int) -> Floats:
    """Return `[order, column]`. Moments are taken about a centre, to keep the digits of a small spread."""
    origin, moments = expansions[len(expansions) // 2].centre, np.zeros(())
    for expansion in expansions:
        cumulants = np.zeros((order, len(origin)))
        cumulants[:2] = expansion.centre - origin, expansion.variance
        for effect in expansion.effects:
            cumulants += cumulants_of(raw_moments(effect.changes, effect.probabilities, order))
        moments = moments + expansion.weight * moments_of(cumulants)
    cumulants = cumulants_of(moments)
    cumulants[0] += origin
    return cumulants


def spread(variance: Floats, resolution: Floats) -> Floats:
    """Return the standard deviation: 0 within rounding, and NaN for a negative variance."""
    return np.where(np.abs(variance) <= resolution**2, 0, np.sqrt(np.where(variance < 0, np.nan, variance)))


def gram_charlier(cumulants: Floats, std: Floats) -> tuple[Curves, tuple[str, ...]]:
    """Return `F(z) = Φ(z) − φ(z) Σ cₙ Heₙ₋₁(z)`, and a warning if that is far from a distribution.

    The cₙ n! are the moments that the standardised cumulants past the second would have alone.
    """
    orders = np.arange(1, len(cumulants) + 1)[:, None]
    standard = np.where((orders > 2) & (std > 0), cumulants / np.where(std > 0, std, 1) ** orders, 0)
    density = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi)
    terms = hermite_e.hermeval(_SCORES, moments_of(standard) / special.factorial(orders))
    series = special.ndtr(_SCORES) - density * terms
    improper = int((np.diff(series).clip(max=0).sum(axis=1) < -_MOST_NEGATIVE).sum())
    # Sorting is the monotone rearrangement, which is never further from the true distribution.
    cumulative = np.sort(series.clip(0, 1), axis=1)
    cumulative[:, 0], cumulative[:, -1] = 0, 1
    cumulative[np.isnan(std)] = np.nan
    warning = (
        f"The Gram-Charlier series is far from a distribution for {improper} of the outputs, so their "
        "quantiles and probabilities are unreliable; use convolution or monte-carlo."
    )
    return Curves(cumulants[0][:, None] + std[:, None] * _SCORES, cumulative), (warning,) * bool(improper)
