"""Puts components together into proposals of one length, so that drawing compiles once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.arrays import array_module, concatenate
from pflow_jax.estimators.methods.auto.weights import best_weights
from pflow_jax.estimators.sampling import Scored
from pflow_jax.uncertainty.components import MixtureComponents

NOMINAL_WEIGHT = 0.04
"""The least weight of the nominal distribution in every mixture. No likelihood ratio exceeds its inverse."""

_FIXED = 4  # the nominal component and the three stressed ones lead every list


def slots_for(events: int, causes: MixtureComponents) -> int:
    """Return a length of mixture with room for the fits, and for every cause that is not negligible."""
    needed = _FIXED + 10 * events + np.sum(np.cumsum(np.sort(causes.weight)) > 2e-3)
    return 32 * (1 + int(needed) // 32)


def leading(components: MixtureComponents, size: int, filler: MixtureComponents) -> MixtureComponents:
    """Return the `size` heaviest components. Where there are fewer, `filler` follows with no weight."""
    padded = concatenate([components, filler.rows(np.zeros(max(size - components.size, 0), int)).scaled(0)])
    return padded.rows(array_module(padded).argsort(-padded.weight, stable=True)[:size])


def first_mixture(fixed: MixtureComponents, causes: MixtureComponents, slots: int) -> MixtureComponents:
    causes = leading(causes, slots - _FIXED, fixed)
    tilted = concatenate([fixed.rows(slice(1, None)).totalling(2), _flattened(causes, 0.25).totalling(1)])
    return concatenate([fixed.rows([0]).totalling(0.15), tilted.totalling(0.85)]).totalling(1)


def mixtures(
    scored: Scored, elite: Array, fixed: MixtureComponents, close: MixtureComponents, guards: Any, slots: int
) -> tuple[MixtureComponents, MixtureComponents]:
    """Return the mixture to estimate with, and the one to explore with, which spends more on minor causes.

    Both give the `guards`, the broad fits and the causes found, a weight whatever the samples say.
    """
    candidates = concatenate([fixed, close, guards])
    log_ratios = candidates.log_ratios(fixed.rows(slice(1)), scored.draws)
    best = best_weights(log_ratios, candidates.weight > 0, scored.log_weight, elite)
    # The more groups, the more combinations of failures that no round has shown.
    stressed = float(np.clip(fixed.count.shape[1] / 500, 0.02, 0.2)) * fixed.weight.at[0].set(0)

    def mixed(guard_weight: float, stressed_factor: float, power: float) -> MixtureComponents:
        guarding = _flattened(guards, power).totalling(guard_weight).weight
        weight = best + jnp.concatenate([stressed_factor * stressed, jnp.zeros(close.size), guarding])
        rows = jnp.argsort(-weight.at[:_FIXED].set(jnp.inf), stable=True)[:slots]
        kept = candidates._replace(weight=weight).rows(rows).totalling(1 - NOMINAL_WEIGHT)
        return kept._replace(weight=kept.weight.at[0].add(NOMINAL_WEIGHT))

    return mixed(0.12, 1, power=0.5), mixed(0.3, 2, power=0.25)


def _flattened(components: MixtureComponents, power: float) -> MixtureComponents:
    weight = components.weight
    return components._replace(weight=(weight > 0) * weight.clip(min=1e-12) ** power)
