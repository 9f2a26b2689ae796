"""A simpler system whose shortages are known exactly: the same units on one node, with no stores.

Its outages are rounded up to whole steps, and a unit that is out counts with its largest capacity. So on one
node it is short whenever the real system is. It gives the control variates, and it finds the short days.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pflow_jax.network.tables import Flags, Floats, Ints
from pflow_jax.operation.dc.problem import FAILURE_MW

FORECAST_CLASS = 0.25
"""The bounding system's forecast error is rounded to multiples of this many standard deviations."""
MOST_CLASSES = 24
CONTROLS = 5

_EXACT_STEP_MW = 1e-9
_MOST_NUMBERS, _LEVELS = 2**22, (2**11, 2**16)


def outage_step_mw(outages_mw: Sequence[Floats]) -> float:
    """Return the outages' common divisor, or a coarser step if the tables would be too long."""
    divisor_mw = math.gcd(*(round(x / _EXACT_STEP_MW) for x in np.concatenate([[0], *outages_mw])))
    levels = np.clip(_MOST_NUMBERS // max(len(outages_mw), 1), *_LEVELS)
    return max(divisor_mw * _EXACT_STEP_MW, sum(x.max() for x in outages_mw) / levels) or 1.0


def whole_steps(outage_mw: Floats, step_mw: float) -> Ints:
    return np.ceil(outage_mw / step_mw - 1e-9).astype(np.int32)


class OutageTable(NamedTuple):
    step_mw: Any
    steps: Any
    """`[unit, state]`: each state's outage."""
    partial: Any
    """`[unit, level]`: the distribution of the outage of the units before each."""
    tail: Any
    """`[2, level]`: P(X ≥ level) and E[X; X ≥ level] for the whole outage X in MW. The last are 0."""

    @classmethod
    def of(cls, steady: Floats, steps: Ints, step_mw: float) -> "OutageTable":
        partial = np.zeros((len(steady) + 1, steps.max(1).sum() + 2))
        partial[0, 0], levels = 1, partial.shape[1]
        for unit, own in enumerate(zip(steady, steps.tolist(), strict=True)):
            for probability, shift in zip(*own, strict=True):
                partial[unit + 1, shift:] += probability * partial[unit, : levels - shift]
        terms = partial[-1] * [np.ones(levels), step_mw * np.arange(levels)]
        return cls(np.float64(step_mw), steps, partial[:-1], terms[:, ::-1].cumsum(1)[:, ::-1].copy())

    def first_short(self, reserve_mw: Floats) -> Ints:
        """Return the least level that exceeds each reserve."""
        level = np.floor((reserve_mw + FAILURE_MW) / self.step_mw) + 1
        return level.clip(0, self.tail.shape[1] - 1).astype(np.int32)

    def shortfall(self, reserve_mw: Floats) -> Floats:
        """Return the probability of a shortage and its expected MW, for each reserve."""
        probability, outage_mw = self.tail[:, self.first_short(reserve_mw)]
        return np.stack([probability, np.maximum(outage_mw - probability * reserve_mw, 0)])

    def expected(self, reserve_mw: Floats, std_mw: Floats, restarts: Flags, stores_mw: float) -> Floats:
        """Return the expected counts that serve as controls.

        They are the short rows and their MW, the same beyond the stores' power, and the shortages that a
        rise in load begins.
        """
        classes = np.arange(-MOST_CLASSES, MOST_CLASSES + 1) * FORECAST_CLASS if std_mw.any() else np.zeros(1)
        weights = np.diff(special.ndtr([-np.inf, *(classes[1:] - FORECAST_CLASS / 2), np.inf]))
        found = np.zeros(CONTROLS)
        for error, weight in zip(classes, weights, strict=True):
            short, beyond = (self.shortfall(reserve_mw - error * std_mw + mw) for mw in (0, stores_mw))
            rises = np.maximum(short[0] - np.roll(short[0], 1) * ~restarts, 0)
            found += weight * np.vstack([short, beyond, rises]).sum(1)
        return found
