"""Limit-state functions: an event happens where a score is above 0."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.arrays import array_module, concatenate, take
from pflow_jax.compiling.programs import compiled_quickly
from pflow_jax.errors import InputError
from pflow_jax.estimators.batches import Batched, in_blocks
from pflow_jax.estimators.sampling import Scored, Source
from pflow_jax.estimators.structure import Structure
from pflow_jax.execution.blocks import Block, cut_into_blocks
from pflow_jax.execution.cancellation import in_threads
from pflow_jax.precision import require_x64
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.proposal import Proposal

Unsolved = Literal["event", "safe", "discard"]

BLOCK_SIZE = 1024
UNSOLVED = -1
"""Stands for the worst limit of a sample that has no scores."""

QUICK_BATCHES_PER_BLOCK = 4
# With more inputs and limits than this, a batch is long enough alone.
_MOST_QUICK_NUMBERS = 256


class Score(eqx.Module):
    """A score that can skip a draw. Override `batched` if a whole block needs more than a `vmap`."""

    def __call__(self, draw: Draw, where: Any = True) -> Array:
        raise NotImplementedError

    def batched(self) -> Callable[[Draw, Any], Array]:
        return Batched(self)


class _Plain(Score):
    function: Callable[[Draw], Array]

    def __call__(self, draw: Draw, where: Any = True) -> Array:
        return jnp.ravel(self.function(draw))


class Worst(NamedTuple):
    """Each sample's highest score in each event, and the limit that has it: `[sample, event]`."""

    score: Any
    """For an unsolved sample, +∞ if that counts as the event and otherwise −∞."""
    limit: Any


class Events(eqx.Module):
    """Events on a JAX function of one `Draw`, which returns how far it is beyond each of its limits.

    An event happens when any of its limits has a score above 0. NaN marks an unsolved sample.
    """

    score: Any
    """The function of a draw."""
    inputs: Inputs
    """The random inputs."""
    columns: np.ndarray
    """The outputs of `score` that are limits, event after event, and then the guides."""
    offsets: np.ndarray
    """What is taken from each of those outputs."""
    sizes: tuple[int, ...] = eqx.field(static=True)
    unsolved: Unsolved = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    """The draws in one batch."""
    autodiff: bool = eqx.field(static=True)
    rough: tuple[int, ...] = eqx.field(static=True)
    batches_per_block: int = eqx.field(static=True, default=1)
    least_outputs: int = eqx.field(static=True, default=0)
    given_structure: Structure | None = None

    looped = property(lambda self: self.batches_per_block > 1)

    @classmethod
    def of(
        cls,
        score: Callable[[Draw], Array],
        inputs: Inputs,
        *,
        sizes: Sequence[int] | None = None,
        guides: int = 0,
        unsolved: Unsolved = "event",
        block_size: int = BLOCK_SIZE,
        autodiff: bool = True,
        rough: Sequence[int] = (),
        slow: bool = False,
    ) -> Self:
        """Group a score's outputs into events of these `sizes`. By default all make one event.

        The last `guides` outputs are no limits, but scores that rise as a sample nears having no solution.
        `unsolved` says whether a sample with NaN counts as the "event", is "safe", or is left out with
        "discard". `block_size` is the number of draws in a batch.

        Without `autodiff`, gradients are finite differences: more evaluations, but less to compile. `rough`
        lists the normals in which the score has steps or flats, so that its gradient misleads; `Auto`
        conditions on those. Set `slow` if a batch takes a good part of a second: a run can stop only between
        blocks, and a block is then one batch instead of four.
        """
        require_x64()
        if unsolved not in ("event", "safe", "discard"):
            raise InputError("events", f'unsolved must be "event", "safe" or "discard", not {unsolved!r}')
        if sizes is None:
            like = Draw(np.zeros(inputs.n_normal), inputs.choice_probabilities, inputs.failure_rates)
            sizes = [jax.eval_shape(lambda draw: score(draw), like).size - guides]
        if min(sizes, default=0) < 1:
            raise InputError("events", "every event needs a limit")
        limits = sum(sizes) + guides
        batches = 1 if slow or limits + inputs.width > _MOST_QUICK_NUMBERS else QUICK_BATCHES_PER_BLOCK
        settings = tuple(map(int, sizes)), unsolved, int(block_size), autodiff, tuple(rough), batches, limits
        return cls(score, inputs, np.arange(limits), np.zeros(limits), *settings)

    @classmethod
    def without_score(cls, block_size: int, is_random: bool) -> Self:
        """For a problem that brings its own distribution, so that no method aims at a limit state."""
        return cls.of(None, Inputs.of(int(is_random)), sizes=[1], block_size=block_size, slow=True)  # type: ignore[arg-type]

    def __call__(self, draws: Draw) -> np.ndarray:
        """Return the scores of any number of draws, on the host: `[sample, limit]`."""
        return self.scores(in_blocks(self.evaluate, jax.device_get(draws), self.block_rows))

    @property
    def structure(self) -> Structure:
        return self.given_structure or Structure.of(self.inputs, self.rough)

    @property
    def has_strata(self) -> bool:
        """Whether there are rare outages, hours or regimes to condition on."""
        structure = self.structure
        return bool(
            np.any(structure.is_rare * np.asarray(self.inputs.failure_rates)) or len(structure.basis())
        )

    @property
    def nominal(self) -> Proposal:
        """The proposal that draws the inputs as they are, with no tilt."""
        return Proposal.of(self.inputs)

    @property
    def evaluate(self) -> Callable[[Draw, Any], Array]:
        """The score's outputs at a block of draws, or at those of them that are wanted."""
        score = self.score
        return score.batched() if isinstance(score, Score) else Batched(_Plain(score), self.block_size)

    @property
    def block_rows(self) -> int:
        return self.block_size * self.batches_per_block

    @property
    def limits(self) -> Self:
        """The events without their score: enough to read its outputs, and quick to pass to `jit`."""
        return dataclasses.replace(self, score=None, given_structure=None)

    @property
    def spans(self) -> list[slice]:
        """The limits of each event."""
        return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *self.sizes]).tolist())]

    @property
    def guides(self) -> slice:
        return slice(sum(self.sizes), len(self.columns))

    def scores(self, outputs: Any) -> Any:
        """Return `[sample, limit]`, from what `evaluate` gave."""
        if outputs.shape[1] < self.least_outputs:
            raise InputError("events", f"the score has {outputs.shape[1]} outputs, too few for the sizes")
        return outputs[:, self.columns] - self.offsets

    def worst(self, scores: Any) -> Worst:
        xp = array_module(scores)
        limit = xp.stack([span.start + scores[:, span].argmax(1) for span in self.spans], axis=1)
        score = xp.take_along_axis(scores, limit, 1)  # argmax finds a NaN first
        failed, penalty = xp.isnan(score), np.inf if self.unsolved == "event" else -np.inf
        return Worst(xp.where(failed, penalty, score), xp.where(failed, UNSOLVED, limit))

    def collect(self, source: Source, samples: int, ignored: Any = False) -> Scored:
        """Return the first samples with their `Worst` scores, on the device: a round of adaptation.

        The `ignored` limits count only when broken. One that never moves would hide how near the others come.
        """

        def scored(block: Block) -> Scored:
            draws, log_weight = source.draw(block.start, self.block_rows)
            outputs = self.evaluate(draws, np.arange(self.block_rows) < block.size)
            return Scored(draws, log_weight, jax.block_until_ready(outputs))

        blocks = in_threads(scored, cut_into_blocks(0, samples, self.block_rows))
        return _joined(self.limits, blocks, int(samples), np.broadcast_to(ignored, len(self.columns)))

    def only(self, *numbers: int) -> Self:
        """Return the events at these positions, from 0. They share the compiled score."""
        kept = np.r_[*map(self.spans.__getitem__, numbers), self.guides]
        sizes = tuple(self.sizes[number] for number in numbers)
        return dataclasses.replace(self, columns=self.columns[kept], offsets=self.offsets[kept], sizes=sizes)

    def raised(self, by: float) -> Self:
        """Return the events that the scores exceed `by`, in place of 0."""
        is_limit = np.arange(len(self.columns)) < self.guides.start
        return dataclasses.replace(self, offsets=self.offsets + by * is_limit)


@compiled_quickly
def _joined(events: Events, blocks: list[Scored], samples: int, ignored: Array) -> Scored:
    scored = take(concatenate(blocks), slice(samples))
    scores = events.scores(scored.values)
    return scored._replace(values=events.worst(jnp.where(ignored & (scores <= 0), -jnp.inf, scores)))


def limit_score(score: Callable[[Draw], Array], draw: Draw, column: Any) -> Array:
    """Return one output of a score."""
    return jnp.ravel(score(draw))[column].astype(float)
