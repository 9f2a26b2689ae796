"""The ladder that leads from common scores up to an event."""

from typing import NamedTuple

import numpy as np

_LEAST_ELITE = 100
_RUNG = 0.03  # each level is at least this likely, given the last
_PATIENCE = 4
_TOO_RARE = 1e-40


class Ladder(NamedTuple):
    """How far one event's level has come. The elite are the samples above it; at 0 they are the event."""

    level: float = -np.inf
    probability: float = 1.0
    """The probability of a score above the level."""
    rounds: int = 0
    """The rounds since the level last rose."""
    highest: float = -np.inf
    """The highest score seen."""

    @property
    def reached(self) -> bool:
        return self.level == 0

    @property
    def abandoned(self) -> bool:
        return not self.reached and (self.rounds >= _PATIENCE or self.probability < _TOO_RARE)

    def climbed(self, scores: np.ndarray, log_weight: np.ndarray, stepwise: bool) -> "Ladder":
        """Raise the level as far as leaves enough samples above it.

        A `stepwise` climb also takes every rung on the way, though the event be seen already: the
        causes found by gradients may not be the likeliest combination of discrete or rough inputs.
        """
        above = scores > self.level
        if self.abandoned or not above.any():
            return self._replace(rounds=self.rounds + 1)
        order = np.argsort(-scores[above], kind="stable")
        scores, tail = scores[above][order], np.cumsum(np.exp(log_weight[above][order]))
        rank = max(_LEAST_ELITE, np.searchsorted(tail, _RUNG * tail[-1]) if stepwise else 0)
        lowest = scores[min(rank, len(scores) - 1)]
        if lowest == scores[-1] < scores[0]:
            lowest = scores[scores > lowest][-1]  # steps over a tie, as when most samples have no outage
        level = 0.0 if lowest > 0 else max(float(np.nextafter(lowest, -np.inf)), self.level)
        level = min(level, -1e-300) if lowest <= 0 else level
        rose = level > self.level * (1 - 1e-6)
        ladder = Ladder(level, tail[scores > level][-1], 0 if rose else self.rounds + 1, float(scores[0]))
        if ladder.abandoned and scores[0] > 0:
            return Ladder(0.0, tail[scores > 0][-1], 0, ladder.highest)
        return ladder
