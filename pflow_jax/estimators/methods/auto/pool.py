"""The elite of all rounds, weighted as if they had come from one mixture. It stays on the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.arrays import array_module, concatenate, take
from pflow_jax.estimators.methods.auto.thresholds import Threshold
from pflow_jax.estimators.sampling import Scored
from pflow_jax.uncertainty.proposal import Proposal


class Pool(NamedTuple):
    """A sample that later rounds would have missed keeps a large weight, which draws the next fit to it."""

    scored: Scored
    """Summed over the samples in a set, the weights estimate its probability. Free rows have none."""
    proposal: Proposal
    """The last round's."""
    samples: Any
    """Those of all rounds."""

    @classmethod
    def empty(cls, size: int, like: Scored, proposal: Proposal) -> "Pool":
        zeros = jax.tree.map(lambda x: np.zeros((size, *x.shape[1:]), x.dtype), like)
        return cls(zeros._replace(log_weight=np.full(size, -np.inf)), proposal, np.zeros(()))

    def joined(self, new: Scored, proposal: Proposal) -> Scored:
        """Add a round by multiple importance sampling, with the balance heuristic.

        The last proposal stands for all the earlier ones. The two parts of a weight still add up to 1.
        """
        samples, both = len(new.log_weight), concatenate([self.scored, new])
        pair = jax.tree.map(lambda *x: jnp.stack(x), self.proposal, proposal)
        earlier, latest = jax.lax.map(lambda own: own.log_weight(both.draws), pair)
        odds = jnp.log(self.samples / samples) + latest - earlier  # of coming from the earlier rounds
        is_new = jnp.arange(len(odds)) >= len(self.scored.log_weight)
        shares = jax.nn.log_sigmoid(jnp.where(is_new, -odds, odds)) - is_new * np.log(samples)
        return both._replace(log_weight=both.log_weight + shares)


def elite_of(scored: Scored, thresholds: Threshold, size: int, uniform: Array) -> Scored:
    """Keep `size` rows. The root of a sample's largest part in any event decides, so minor causes stay."""
    elite = thresholds.elite(scored.values.score, scored.log_weight)
    log_part = jnp.where(elite, scored.log_weight[:, None] - jnp.log(thresholds.probability), -jnp.inf).max(1)
    rows, raised = thinned(log_part / 2, size, uniform)
    kept = take(scored, rows)
    return kept._replace(log_weight=jnp.where(elite.any(1)[rows], kept.log_weight + raised, -jnp.inf))


def thinned(log_size: Any, most: int, uniform: Any) -> tuple[Any, Any]:
    """Priority sampling: return `most` rows, the large ones for sure, and what their log weights gain."""
    xp = array_module(log_size)
    priority = xp.append(log_size - xp.log(uniform), -np.inf)
    order = xp.argsort(-priority, stable=True)
    rows, least = order[:most], priority[order[most]]
    return rows, xp.where(least > log_size[rows], least - log_size[rows], 0)
