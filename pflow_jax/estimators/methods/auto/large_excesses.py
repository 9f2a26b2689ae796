"""Rare outages that add little to a common event's probability, but much to its expected excess."""

import numpy as np

from pflow_jax.arrays import copies
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.uncertainty.components import MixtureComponents, components_of

_NOTABLE = 0.02  # of the expected excess
_SAMPLES, _SEEN = 4096, 10  # so many plain samples need so many effective ones with such an outage
_MOST_COMPONENTS = 16


def large_excesses(
    probe: Probe, numbers: np.ndarray, excess: np.ndarray
) -> tuple[MixtureComponents, np.ndarray]:
    """Return components for the single outages that plain sampling would seldom show, and their events.

    `numbers` are the common events, and `excess` has a rough expected excess for every event.
    """
    inputs, rates = probe.events.inputs, np.asarray(probe.events.inputs.failure_rates)
    groups = np.flatnonzero(probe.structure.is_rare & (rates > 0) & bool(len(numbers)))
    scores = [np.zeros((0, len(numbers)))]
    for start in range(0, len(groups), probe.least_rows):
        draws = copies(inputs.mode(), len(own := groups[start : start + probe.least_rows]))
        draws.count[np.arange(len(own)), own] = 1
        scores.append(probe.events.worst(probe.scores(draws)).score[:, numbers])
    ratio = np.nan_to_num(np.vstack(scores), posinf=0).clip(min=0) / excess[numbers].clip(min=1e-100)
    part = rates[groups, None] * ratio
    # Many such outages are shown together, though each is rare.
    is_seldom = _SAMPLES * part.sum(0) ** 2 < _SEEN * (part * ratio).sum(0)
    part *= is_seldom & (part.sum(0) > _NOTABLE)
    order = np.argsort(-part, axis=None, kind="stable")[: min(np.count_nonzero(part), _MOST_COMPONENTS)]
    row, event = np.unravel_index(order, part.shape) if part.size else (order, order)
    forced = np.where(groups[row, None] == np.arange(len(rates)), 0.95, rates)
    weight = part[row, event] / (1 + part.sum(0)[event])
    return components_of(inputs, failure_rates=forced)._replace(weight=weight), numbers[event]
