"""The task that reduces a block of samples to everything that an estimate of risk reports."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from pflow_jax.estimators.events import UNSOLVED, Events, Unsolved, Worst
from pflow_jax.estimators.sampling import BLOCK_SIZE, BatchFunction, Sampler, Source, take
from pflow_jax.estimators.sums import WeightedSums, weighted_sums
from pflow_jax.execution.blocks import Block
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import Sampling
from pflow_jax.uncertainty.tilts import Tilts

HIT, MISS, EXCESS, SOLVED_HIT, NO_SOLUTION, FIRST_CONTROL = range(6)
"""The outputs of each event."""

_KEPT_SCORES = 8192
# Threads take turns at the Python between blocks, so a block holds several batches of a quick score.
_BATCHES_PER_BLOCK = 4


def outputs_of(worst: Worst, policy: Unsolved) -> np.ndarray:
    """Return `[sample, event, output]`, up to the first control."""
    unsolved, hit = worst.limit == UNSOLVED, worst.score > 0
    miss = ~hit & ~(unsolved & (policy == "discard"))
    solved_hit = hit & ~unsolved
    return np.stack([hit, miss, np.where(solved_hit, worst.score, 0), solved_hit, unsolved], axis=-1)


class GivenEvent(NamedTuple):
    """Sums for means given an event. In each group of hits, a = Σ weight × feature and b = Σ weight."""

    a: Any
    aa: Any
    ab: Any
    b: Any
    bb: Any

    @classmethod
    def empty(cls, features: int) -> Self:
        return cls(*np.zeros((3, features)), *np.zeros((2, 1)))

    @classmethod
    def of(cls, weights: np.ndarray, features: np.ndarray, groups: np.ndarray) -> Self:
        """Reduce the samples in the event, which come with the sorted numbers of their groups."""
        a, b = weights[:, None] * features, weights[:, None]
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        if len(starts) < len(groups):
            a, b = np.add.reduceat(a, starts), np.add.reduceat(b, starts)
        return cls(
            a.sum(0), np.einsum("gf,gf->f", a, a), np.einsum("gf,g->f", a, b[:, 0]), b.sum(0), (b**2).sum(0)
        )

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the conditional means and their standard errors: NaN if the event was not seen."""
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = self.a / self.b
            return mean, np.sqrt(np.maximum(self.aa - 2 * mean * self.ab + mean**2 * self.bb, 0)) / self.b


class Tallied(NamedTuple):
    """The sums of a run. Merge them with `merge_trees`."""

    outputs: WeightedSums
    """`[event, output]`."""
    inputs: tuple[GivenEvent, ...]
    """Of each event: the normals, the options and the counts of a draw, in one row."""
    limits: tuple[GivenEvent, ...]
    """Of each event: whether each limit is the worst, and then whether each is broken."""
    first_scores: Any
    """`[sample, event]` for the first samples only: enough to draw a histogram."""
    first_weights: Any


class Setting(NamedTuple):
    """What changes from stage to stage."""

    source: Source
    controls: Tilts
    """As many for each event, one event after another. A density over the true one has a mean of 1."""


@dataclasses.dataclass(frozen=True)
class Tally:
    events: Events
    sampling: Sampling = "random"
    normals: BatchFunction | None = None
    """Gives the normals whose means to report, if not the draw's own."""

    @property
    def sampler(self) -> Sampler:
        size = self.events.block_size
        return Sampler(self._scores, size * (_BATCHES_PER_BLOCK if size == BLOCK_SIZE else 1), self.sampling)

    def _scores(self, draws: Draw) -> np.ndarray:
        draws, size = jax.device_get(draws), self.events.block_size
        starts = range(0, len(draws.normal), size)
        return np.concatenate([self.events(take(draws, slice(start, start + size))) for start in starts])

    def empty(self, setting: Setting) -> Tallied:
        sizes, inputs = self.events.sizes, self.events.inputs
        features = inputs.n_normal + np.size(inputs.choice_probabilities) + np.size(inputs.group_sizes)
        kept = max(_KEPT_SCORES // -(-len(sizes) // 8), 1024)
        return Tallied(
            WeightedSums.empty(len(sizes), FIRST_CONTROL + setting.controls.size // len(sizes)),
            (GivenEvent.empty(features),) * len(sizes),
            tuple(GivenEvent.empty(2 * size) for size in sizes),
            np.zeros((kept, len(sizes))),
            np.zeros(kept),
        )

    def __call__(self, setting: Setting, block: Block) -> Tallied:
        sampler = self.sampler
        draws, log_weight, scores = sampler(setting.source, block)
        normals = draws.normal if self.normals is None else self.normals(draws)
        draws = Draw(*map(np.asarray, draws))
        worst, weights = self.events.worst(scores), np.exp(log_weight)
        features = np.hstack([normals, draws.choice.reshape(len(weights), -1), draws.count])
        inputs, limits = [], []
        for event, span in enumerate(self.events.spans):
            hits = np.flatnonzero((worst.score[:, event] > 0) & (weights > 0))
            is_worst = worst.limit[hits, event, None] == np.arange(span.start, span.stop)
            blamed = np.hstack([is_worst, scores[hits, span] > 0])
            inputs.append(GivenEvent.of(weights[hits], features[hits], hits // sampler.group))
            limits.append(GivenEvent.of(weights[hits], blamed, hits // sampler.group))

        first_scores, first_weights = self.empty(setting)[-2:]
        kept = slice(block.start, min(block.start + block.size, len(first_weights)))
        if (number := kept.stop - kept.start) > 0:
            first_scores[kept], first_weights[kept] = worst.score[:number], weights[:number]
        sums = weighted_sums(self._outputs(worst, draws, setting), log_weight, group=sampler.group)
        return Tallied(sums, tuple(inputs), tuple(limits), first_scores, first_weights)

    def _outputs(self, worst: Worst, draws: Draw, setting: Setting) -> np.ndarray:
        outputs = outputs_of(worst, self.events.unsolved)
        if not setting.controls.size:
            return outputs
        ratios = np.exp(setting.controls.log_ratios(setting.source.proposal.truth, draws))
        return np.concatenate([outputs, ratios.reshape(*worst.score.shape, -1)], axis=-1)
