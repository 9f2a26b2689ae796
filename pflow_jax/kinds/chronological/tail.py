"""The mean unserved energy of the worst periods (CVaR), from a histogram that merges by adding."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.estimate import Estimate
from pflow_jax.network.tables import Floats

WORST_SHARE = 0.05

_LEAST_MWH, _BINS, _LOG_WIDTH = 1e-6, 2048, 0.02


def empty() -> Floats:
    return np.zeros((3, _BINS))


def histogram(period_mwh: Array, weight: Array) -> Array:
    """Return each bin's count, sum and sum of squares. The first has the periods without a failure."""
    place = jnp.ceil(jnp.log(jnp.maximum(period_mwh / _LEAST_MWH, 1)) / _LOG_WIDTH).clip(max=_BINS - 1)
    moments = weight[:, None] * jnp.stack([jnp.ones_like(period_mwh), period_mwh, period_mwh**2])
    return jnp.zeros((3, _BINS)).at[:, place.astype(int)].add(moments)


def cvar(bins: Floats) -> Estimate:
    """CVaR = q + E[(U − q)⁺] / 0.05 at the quantile q (Rockafellar and Uryasev, 2000).

    That is stationary in q, so neither q's sampling error nor its bin's width counts to first order.
    """
    periods = bins[0].sum()
    last = np.flatnonzero(bins[0, ::-1].cumsum()[::-1] >= WORST_SHARE * periods)[-1]
    quantile, (worse, total, square) = bins[1, last] / bins[0, last], bins[:, last + 1 :].sum(1)
    mean = (total - worse * quantile) / periods
    variance = (square - 2 * quantile * total + worse * quantile**2) / periods - mean**2
    return Estimate(quantile + mean / WORST_SHARE, np.sqrt(max(variance, 0) / periods) / WORST_SHARE)
