"""Puts components together into proposals of one length, so that drawing compiles once."""

import numpy as np

from pflow_jax.estimators.auto.levels import Ladder
from pflow_jax.estimators.auto.pool import Pool, thinned
from pflow_jax.estimators.auto.shares import best_shares
from pflow_jax.estimators.batches import take
from pflow_jax.estimators.events import Events, has_discrete
from pflow_jax.uncertainty.proposal import Proposal
from pflow_jax.uncertainty.tilts import Tilts, join, tilts_of

TRUE_SHARE = 0.04
"""The least part of every mixture that is the true distribution. No weight exceeds its inverse."""

_EXTRA_FAILURES = np.array([1.0, 3.0, 9.0])
_MOST_JUDGED = 1500


def slots_for(events: Events, causes: Tilts) -> int:
    """Return a length of mixture with room for every cause that is not negligible."""
    needed = np.sum(np.cumsum(np.sort(causes.share)) > 2e-3) * 3 // 2 + 4 * len(events.sizes)
    return 96 * (1 + int(needed) // 96)


class Mixer:
    def __init__(self, events: Events, causes: Tilts, slots: int) -> None:
        inputs = events.inputs
        self.truth = tilts_of(inputs)
        self.causes, self.slots = causes, slots
        rates, choices = np.asarray(inputs.failure_rates), np.asarray(inputs.choice_probabilities)
        can_fail = (rates > 0) & (rates < 1)
        extra = (
            _EXTRA_FAILURES[:, None] * can_fail / max(np.sum(np.asarray(inputs.group_sizes) * can_fail), 1)
        )
        even = (choices > 0) / np.maximum((choices > 0).sum(-1, keepdims=True), 1)
        self.stressed = tilts_of(
            inputs,
            choice_probabilities=choices + (even - choices) / max(2, len(choices) / 4),
            failure_rates=np.maximum(np.minimum(rates + extra, 0.6), rates),
        ).rows(slice(None if has_discrete(inputs) else 0))
        """Components in which every discrete value is common, so that none goes unseen."""

    def pilot(self) -> Proposal:
        stressed = self.stressed.totalling(2.0)
        return self._proposal(
            [stressed, self._leading(self.causes, 0.25, self.slots - 4).totalling(1.0)], 0.15
        )

    def mixtures(
        self,
        pool: Pool,
        ladders: tuple[Ladder, ...],
        broad: Tilts,
        close: Tilts,
        rng: np.random.Generator,
    ) -> tuple[Proposal, Proposal]:
        """Return the mixture to estimate with, and the one to explore with."""
        guards, most = join([broad, self.causes]), self.slots // 2
        best = self._best(pool, ladders, join([self.truth, self.stressed, close, guards]), most, rng)
        room = self.slots - best.size - 4

        def mixed(guard_share: float, stressed_share: float, power: float) -> Proposal:
            kept = self._leading(guards, power, room).totalling(guard_share)
            return self._proposal([best, kept, self.stressed.totalling(stressed_share)], TRUE_SHARE)

        # The more groups, the more combinations of failures that no round has shown.
        stressed_share = float(np.clip(self.truth.count.shape[1] / 500, 0.02, 0.2))
        return mixed(0.12, stressed_share, power=0.5), mixed(0.3, 2 * stressed_share, power=0.25)

    def _best(
        self, pool: Pool, ladders: tuple[Ladder, ...], candidates: Tilts, most: int, rng: np.random.Generator
    ) -> Tilts:
        live = [event for event, ladder in enumerate(ladders) if not ladder.abandoned]
        elite = pool.worst.score[:, live] > np.array([ladders[event].level for event in live])
        elite = elite[:, elite.any(0)]
        if not elite.size:
            return self.truth
        # Thin by each sample's largest part in any event, so that a rare event keeps its samples.
        weights = np.where(elite, np.exp(pool.log_weight)[:, None], 0)
        rows = np.flatnonzero(weights.any(1))
        log_part = np.log((weights[rows] / weights.sum(0)).max(1))
        kept, raised = thinned(log_part, _MOST_JUDGED * min(elite.shape[1] + 1, 8), rng)
        log_weight = pool.log_weight[rows[kept]] + raised - log_part[kept]
        log_ratios = candidates.log_ratios(self.truth, take(pool.draws, rows[kept]))
        shares = best_shares(log_ratios, log_weight, elite[rows[kept]], most)
        return candidates._replace(share=shares).rows(shares > 2e-2 / len(shares))

    @staticmethod
    def _leading(tilts: Tilts, power: float, most: int) -> Tilts:
        """Keep the likeliest components, with their shares flattened by a power."""
        kept = tilts.rows(np.argsort(-tilts.share, kind="stable")[:most])
        return kept._replace(share=np.maximum(kept.share, 1e-12) ** power)

    def _proposal(self, parts: list[Tilts], true_share: float) -> Proposal:
        tilted = join(parts).totalling(1 - true_share)
        padding = self.truth.rows(np.zeros(self.slots - tilted.size - 1, int)).scaled(0)
        return Proposal(self.truth, join([self.truth.scaled(true_share), tilted, padding]).totalling(1))
