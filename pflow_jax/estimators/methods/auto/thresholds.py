"""The level that leads from common scores up to an event."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_LEAST_ELITE = 100
_LEAST_STEP_PROBABILITY = 0.03  # each level is at least this likely, given the last
_PATIENCE = 4
_TOO_RARE = 1e-40


class Threshold(NamedTuple):
    """How far an event's level has come. The elite are the samples above it; at 0 they are the event."""

    level: Any
    probability: Any
    """The probability of a score above the level."""
    rounds: Any
    """The rounds since the level last rose."""
    highest: Any
    """The highest score seen."""

    @classmethod
    def lowest(cls, events: int) -> "Threshold":
        return cls(np.full(events, -np.inf), np.ones(events), np.zeros(events, int), np.full(events, -np.inf))

    @property
    def reached(self) -> Any:
        return self.level == 0

    @property
    def abandoned(self) -> Any:
        return ~self.reached & ((self.rounds >= _PATIENCE) | (self.probability < _TOO_RARE))

    def elite(self, scores: Array, log_weight: Array) -> Array:
        """`[sample, event]`. An abandoned event keeps no elite, unless a sample should reach it after all."""
        return (scores > jnp.where(self.abandoned, 0, self.level)) & (log_weight > -jnp.inf)[:, None]

    def raised(self, scores: Array, log_weight: Array, stepwise: Array) -> "Threshold":
        """Raise one event's level as far as leaves enough samples above it.

        A `stepwise` rise also takes every level on the way, though the event be seen already: the causes
        found by gradients may not be the likeliest combination of discrete or rough inputs.
        """
        above = (scores > self.level) & (log_weight > -jnp.inf)
        scores, weight = jnp.where(above, scores, -jnp.inf), above * jnp.exp(log_weight)
        order, last = jnp.argsort(-scores), above.sum() - 1
        falling, tail = scores[order], jnp.cumsum(weight[order])
        rank = jnp.maximum(_LEAST_ELITE, stepwise * jnp.sum(tail < _LEAST_STEP_PROBABILITY * tail[-1]))
        lowest = falling[jnp.minimum(rank, last)]
        # Step over a tie, as when most samples have no outage.
        tied = (lowest == falling[last]) & (lowest < falling[0])
        lowest = jnp.where(tied, jnp.where(scores > lowest, scores, jnp.inf).min(), lowest)
        level = jnp.where(lowest > 0, 0, jnp.nextafter(lowest, -jnp.inf).clip(self.level, -1e-300))
        rounds = jnp.where(level > self.level * (1 - 1e-6), 0, self.rounds + 1)
        new = Threshold(level, weight @ (scores > level), rounds, falling[0])
        seen = Threshold(0.0, weight @ (scores > 0), 0, falling[0])
        cases = [self.abandoned | (last < 0), new.abandoned & (falling[0] > 0)]
        fields = zip(self._replace(rounds=self.rounds + 1), seen, new, strict=True)
        return Threshold(*(jnp.select(cases, [kept, settled], risen) for kept, settled, risen in fields))
