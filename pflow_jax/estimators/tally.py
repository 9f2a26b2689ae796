"""The task that reduces a block of samples to everything that an estimate of risk reports."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from pflow_jax.estimators.events import UNSOLVED, Events, Unsolved, Worst
from pflow_jax.estimators.sampling import BatchFunction, Sampler, Source
from pflow_jax.estimators.sums import WeightedSums, host_sums
from pflow_jax.execution.blocks import Block
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import Sampling
from pflow_jax.uncertainty.tilts import Tilts

HIT, MISS, EXCESS, SOLVED_HIT, NO_SOLUTION, FIRST_CONTROL = range(6)
"""The outputs of each event."""

_KEPT_SCORES = 8192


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
        return Sampler(self.events, self.events.block_size * self.events.batches_per_block, self.sampling)

    @property
    def _kept_scores(self) -> int:
        return max(_KEPT_SCORES // -(-len(self.events.sizes) // 8), 1024)

    def empty(self, setting: Setting) -> Tallied:
        sizes, kept = self.events.sizes, self._kept_scores
        return Tallied(
            WeightedSums.empty(len(sizes), FIRST_CONTROL + setting.controls.size // len(sizes)),
            (GivenEvent.empty(self.events.inputs.width),) * len(sizes),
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
        fields = np.asarray(normals), draws.choice.reshape(len(weights), -1), draws.count
        inputs, limits = [], []
        for event, span in enumerate(self.events.spans):
            hits = np.flatnonzero((worst.score[:, event] > 0) & (weights > 0))
            is_worst = worst.limit[hits, event, None] == np.arange(span.start, span.stop)
            blamed = np.hstack([is_worst, scores[hits, span] > 0])
            features = np.hstack([field[hits] for field in fields])
            inputs.append(GivenEvent.of(weights[hits], features, hits // sampler.group))
            limits.append(GivenEvent.of(weights[hits], blamed, hits // sampler.group))

        outputs = self._outputs(worst, draws, setting)
        sums = host_sums(outputs[: block.size], weights[: block.size], block.size, sampler.group)
        return Tallied(sums, tuple(inputs), tuple(limits), *self._first(worst, weights, block))

    def _first(self, worst: Worst, weights: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the block's part of the first scores and weights: a lone 0 if it has none."""
        number = min(block.size, self._kept_scores - block.start)
        if number <= 0:
            return np.zeros(()), np.zeros(())
        around = block.start, self._kept_scores - block.start - number
        return np.pad(worst.score[:number], (around, (0, 0))), np.pad(weights[:number], around)

    def _outputs(self, worst: Worst, draws: Draw, setting: Setting) -> np.ndarray:
        outputs = outputs_of(worst, self.events.unsolved)
        if not setting.controls.size:
            return outputs
        ratios = np.exp(setting.controls.log_ratios(setting.source.proposal.truth, draws))
        return np.concatenate([outputs, ratios.reshape(*worst.score.shape, -1)], axis=-1)
