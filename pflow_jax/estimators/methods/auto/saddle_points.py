"""Tilts toward a limit that many inputs break together, from a model that adds up their separate effects.

For the score g₀ + s·z + Σ effect(discrete input), the best tilt of independent inputs multiplies the
density by exp(θ · score), with θ such that the mean score is 0: the saddle point. With normals alone, that
is the design point.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.methods.auto.strata import Discrete
from pflow_jax.uncertainty.inputs import Draw

_BISECTIONS = 24
_NOMINAL_WEIGHT = 0.02


class Tilts(NamedTuple):
    shift: np.ndarray
    table: np.ndarray
    """`[tilt, varied variable, value]`."""
    chance: np.ndarray
    """That of a score above 0, by Bahadur and Rao's approximation."""
    excess: np.ndarray
    """The mean score, given that."""


def saddle_points(offset: np.ndarray, slopes: np.ndarray, effects: np.ndarray, table: np.ndarray) -> Tilts:
    """The effects are `[model, variable, value]`, and `table` has the probabilities of those values."""
    variance = (slopes**2).sum(1)
    unit = np.sqrt(variance + np.ptp(effects, axis=2).max(1, initial=0) ** 2).clip(min=1e-100)
    log_table = np.log(table.clip(min=1e-300))

    def tilted(theta: np.ndarray) -> tuple[np.ndarray, ...]:
        logits = log_table + theta[:, None, None] * effects
        peak = logits.max(2, keepdims=True)
        weights = np.exp(logits - peak) * (table > 0)
        total = weights.sum(2, keepdims=True).clip(min=1e-300)
        means = (weights * effects).sum(2, keepdims=True) / total
        return weights / total, means, (peak + np.log(total)).sum((1, 2))

    low, high = np.log(1e-3 / unit), np.log(200 / unit)
    for _ in range(_BISECTIONS):
        theta = np.exp(middle := (low + high) / 2)
        short = offset + theta * variance + tilted(theta)[1].sum((1, 2)) < -1e-3 * unit
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    theta = np.exp(high)
    tilts, means, log_total = tilted(theta)
    spread = np.sqrt(variance + (tilts * (effects - means) ** 2).sum((1, 2)))
    log_bound = np.minimum(theta * offset + theta**2 * variance / 2 + log_total, 0)
    mean = offset + theta * variance + means.sum((1, 2))
    chance = (mean >= -2e-3 * unit) * np.exp(log_bound) * special.erfcx(theta * spread / np.sqrt(2)) / 2
    excess = spread / (1.25 + theta * spread) + mean.clip(min=0)
    return Tilts(theta[:, None] * slopes, tilts + _NOMINAL_WEIGHT * (table - tilts), chance, excess)


def effects_at(probe: Probe, discrete: Discrete, varied: Any, draws: Draw, limits: Any, scores: Any) -> Any:
    """Return what each value of each `varied` variable adds to a limit's score at a draw.

    A group is changed by one failure, and each further one is taken to do as much again.
    """
    table, variables = discrete.table[varied], np.flatnonzero(varied)
    if not len(variables):
        return np.zeros((len(limits), *table.shape))
    values = np.hstack([draws.choice.argmax(2), draws.count]).astype(int)
    _, first, point = np.unique(
        np.hstack([draws.normal, values]), axis=0, return_index=True, return_inverse=True
    )
    now, is_group, steps = values[:, varied], variables >= discrete.n_choice, np.arange(table.shape[1])
    most = (steps * (table > 0)).max(1)
    other = np.where(now < most, now + 1, now - 1)
    tried = np.where(is_group[:, None], steps == other[..., None], (steps != now[..., None])) & (table > 0)

    effects = np.zeros(tried.shape)
    for own in np.array_split(np.arange(len(first)), -(-tried[first].sum() // probe.least_rows) or 1):
        row, variable, value = np.nonzero(tried[first[own]])
        changed = values[first[own][row]]
        changed[np.arange(len(row)), variables[variable]] = value
        found = probe.scores(discrete.draws(draws.normal[first[own][row]], changed))
        model, trial = np.nonzero(point[:, None] == own[row])
        effects[model, variable[trial], value[trial]] = found[trial, limits[model]] - scores[model]
    # An effect beyond the margin is no better than one that closes it, and would hide the others.
    margin = np.where(scores < 0, -scores, np.inf)[:, None, None]
    effects = np.nan_to_num(effects, nan=0, posinf=0).clip(-margin, margin)
    if probe.structure.is_flat:  # a repair that ends the failure does more than the score can show
        cures = (effects < 0) & (effects <= -scores[:, None, None])
        effects = np.where(cures, np.minimum(effects, -effects.max((1, 2), keepdims=True)), effects)
    per_failure = effects.sum(2, keepdims=True) * (other - now)[..., None]
    return np.where(is_group[:, None], per_failure * (steps - now[..., None]), effects) * (table > 0)
