"""Components for limits that many inputs break together, from a model that adds up their separate effects.

For the score g₀ + s·z + Σ effect(discrete input), the best tilt of independent inputs multiplies the
density by exp(θ · score), with θ such that the mean score is 0: the saddle point.
"""

import numpy as np
from scipy import special

from pflow_jax.arrays import copies
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.methods.auto.survey import Survey
from pflow_jax.uncertainty.components import MixtureComponents, components_of

_LIMITS_PER_EVENT = 16
_BISECTIONS = 20
_NOMINAL_WEIGHT = 0.02


def saddle_points(probe: Probe, survey: Survey) -> tuple[MixtureComponents, np.ndarray]:
    """Return components, weighted by Chernoff's bounds on their probabilities, and the limit of each."""
    inputs, nominal = probe.events.inputs, components_of(probe.events.inputs)
    limits, effects = _promising(probe, survey)
    gap = survey.gaps[limits]
    slopes = np.zeros((len(limits), inputs.n_normal))
    if inputs.n_normal:
        slopes = probe.slopes(copies(survey.centre, len(limits)), limits)[1] / gap[:, None]
    tables = list(zip((nominal.choice, nominal.count), _effect_tables(survey, nominal, effects), strict=True))
    variance = (slopes**2).sum(1)

    def mean_score(theta: np.ndarray) -> np.ndarray:
        return theta * variance + sum((_tilted(*table, theta)[0] * table[1]).sum((1, 2)) for table in tables)

    low, high = np.full(len(limits), np.log(1e-2)), np.full(len(limits), np.log(1e4))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = mean_score(np.exp(middle)) < 0.999
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    theta = np.exp(high)
    (choice, choice_mass), (count, count_mass) = (_tilted(*table, theta) for table in tables)
    log_bound = theta**2 * variance / 2 + choice_mass + count_mass - theta
    components = components_of(inputs, shift=theta[:, None] * slopes)._replace(
        weight=np.exp(np.minimum(log_bound, 0)),
        choice=choice + _NOMINAL_WEIGHT * (nominal.choice - choice),
        count=count + _NOMINAL_WEIGHT * (nominal.count - count),
    )
    reachable = np.flatnonzero((mean_score(theta) >= 0.999) & (log_bound > -250))
    return components.rows(reachable), limits[reachable]


def _promising(probe: Probe, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits that the inputs move most, and each change's effect as a part of their gap."""
    effects = survey.effects()
    reach = 3 * survey.spread / survey.gaps + np.linalg.norm(effects.clip(min=0), axis=0)
    ranked = [s.start + np.argsort(-reach[s], kind="stable")[:_LIMITS_PER_EVENT] for s in probe.events.spans]
    limits = np.concatenate(ranked)
    limits = limits[np.isfinite(survey.gaps[limits])]
    return limits, effects[:, limits]


def _effect_tables(survey: Survey, nominal: MixtureComponents, effects: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lay the effects out as `[limit, input, value]`. Each further failure in a group does as much again."""
    row, value, n_choice = survey.changes.row, survey.changes.value, nominal.choice.shape[1]
    chosen, counted = (row >= 0) & (row < n_choice), row >= n_choice
    choice = np.zeros((effects.shape[1], *nominal.choice.shape[1:]))
    choice[:, row[chosen], value[chosen]] = effects[chosen].T
    per_failure = np.zeros((effects.shape[1], nominal.count.shape[1], 1))
    per_failure[:, row[counted] - n_choice, 0] = effects[counted].T
    return choice, per_failure * (np.arange(nominal.count.shape[2]) - survey.centre.count[:, None])


def _tilted(nominal: np.ndarray, effects: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the tilted tables, and the logarithm of what normalises them."""
    if not effects.size:
        return effects, np.zeros(len(theta))
    with np.errstate(divide="ignore"):
        logits = np.log(nominal) + theta[:, None, None] * effects
    log_mass = special.logsumexp(logits, axis=-1, keepdims=True)
    return np.exp(logits - log_mass), log_mass.sum((1, 2))
