"""The question that an estimator answers: how likely is it that a score exceeds 0?"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.errors import InputError
from pflow_jax.estimators.batches import Batched, in_batches, in_one_call
from pflow_jax.estimators.sampling import BLOCK_SIZE
from pflow_jax.precision import require_x64
from pflow_jax.uncertainty.inputs import Draw, Inputs

Score = Callable[[Draw], Array]
Unsolved = Literal["event", "safe", "discard"]

UNSOLVED = -1
"""Stands for the worst limit of a sample that has no scores."""

_QUICK_BATCHES_PER_BLOCK = 4
# With more inputs and limits than this, a batch is long enough alone, and padding it would cost too much.
_MOST_LOOPED_NUMBERS = 256


class Worst(NamedTuple):
    """Each sample's highest score in each event, and the limit that has it: `[sample, event]`."""

    score: np.ndarray
    """For an unsolved sample, +∞ if that counts as the event and otherwise −∞."""
    limit: np.ndarray


class Events(eqx.Module):
    """Events on a JAX function of one `Draw`, which returns how far it is beyond each of its limits.

    An event happens when any of its limits has a score above 0. NaN marks an unsolved sample.
    """

    score: Score
    inputs: Inputs
    columns: np.ndarray
    """The outputs of `score` that are limits, event after event, and then the guides."""
    offsets: np.ndarray
    """What is taken from each of those outputs."""
    sizes: tuple[int, ...] = eqx.field(static=True)
    unsolved: Unsolved = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    autodiff: bool = eqx.field(static=True)
    rough: tuple[int, ...] = eqx.field(static=True)
    looped: bool = eqx.field(static=True, default=False)
    """Whether one compiled call takes all the batches of a block."""

    @classmethod
    def of(
        cls,
        score: Score,
        inputs: Inputs,
        *,
        sizes: Sequence[int] | None = None,
        guides: int = 0,
        unsolved: Unsolved = "event",
        block_size: int = BLOCK_SIZE,
        autodiff: bool = True,
        rough: Sequence[int] = (),
    ) -> Self:
        """Group a score's outputs into events of these `sizes`. By default all make one event.

        The last `guides` outputs are negative scores that rise as a sample nears having no solution.
        Without `autodiff`, gradients are finite differences: more evaluations, but less to compile.
        `rough` lists the normals in which the score has steps or flats, so that its gradient misleads.
        """
        require_x64()
        if unsolved not in ("event", "safe", "discard"):
            raise InputError("events", f'unsolved must be "event", "safe" or "discard", not {unsolved!r}')
        if sizes is None:
            sizes = [jax.eval_shape(lambda draw: score(draw), central_draw(inputs)).size - guides]
        if min(sizes, default=0) < 1:
            raise InputError("events", "every event needs a limit")
        columns = np.arange(sum(sizes) + guides)
        return cls(
            score,
            inputs,
            columns,
            np.zeros(len(columns)),
            tuple(sizes),
            unsolved,
            block_size,
            autodiff,
            tuple(rough),
            looped=block_size == BLOCK_SIZE and len(columns) + inputs.width <= _MOST_LOOPED_NUMBERS,
        )

    def __call__(self, draws: Draw) -> np.ndarray:
        """Return the scores of the draws: `[sample, limit]`. Multiples of `block_size` compile only once."""
        outputs = np.asarray(_outputs(self, draws), float).reshape(len(draws.normal), -1)
        if outputs.shape[1] <= self.columns.max():
            raise InputError("events", f"the score has {outputs.shape[1]} outputs, too few for the sizes")
        return outputs[:, self.columns] - self.offsets

    @property
    def batches_per_block(self) -> int:
        """How many batches of `block_size` a long run takes at a time. A slow score has a smaller size."""
        return _QUICK_BATCHES_PER_BLOCK if self.block_size == BLOCK_SIZE else 1

    @property
    def spans(self) -> list[slice]:
        """The limits of each event."""
        return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *self.sizes]).tolist())]

    @property
    def guides(self) -> slice:
        return slice(sum(self.sizes), len(self.columns))

    def worst(self, scores: np.ndarray) -> Worst:
        limit = np.stack([span.start + scores[:, span].argmax(1) for span in self.spans], axis=1)
        score = np.take_along_axis(scores, limit, 1)  # argmax finds a NaN first
        failed = np.isnan(score)
        score[failed] = np.inf if self.unsolved == "event" else -np.inf
        return Worst(score, np.where(failed, UNSOLVED, limit))

    def only(self, *numbers: int) -> Self:
        """Return some of the events. They share the compiled score."""
        kept = np.r_[*(self.spans[number] for number in numbers), self.guides]
        sizes = tuple(self.sizes[number] for number in numbers)
        return dataclasses.replace(self, columns=self.columns[kept], offsets=self.offsets[kept], sizes=sizes)

    def raised(self, by: float) -> Self:
        """Return the events that a score exceeds `by`, not 0."""
        is_limit = np.arange(len(self.columns)) < self.guides.start
        return dataclasses.replace(self, offsets=self.offsets + by * is_limit)


def _outputs(events: Events, draws: Draw) -> Any:
    batches, rest = divmod(len(draws.normal), events.block_size)
    if events.looped and batches <= events.batches_per_block and not rest:
        return in_one_call(events.score, draws, events.block_size, events.batches_per_block)
    if batches > 1 and not rest:
        return in_batches(Batched(events.score), jax.device_get(draws), events.block_size)
    return Batched(events.score)(draws)


class WorstScores(eqx.Module):
    """The batch function that keeps only each event's worst limit."""

    events: Events
    ignored: np.ndarray | None = None
    """Limits that count only when broken. One that never moves would hide how near the others come."""

    def __call__(self, draws: Draw) -> Worst:
        scores = self.events(draws)
        if self.ignored is not None and self.ignored.any():
            scores[self.ignored & (scores <= 0)] = -np.inf
        return self.events.worst(scores)


def central_draw(inputs: Inputs) -> Draw:
    """Return the likeliest draw."""
    choices, sizes = np.asarray(inputs.choice_probabilities, float), np.asarray(inputs.group_sizes, float)
    taken = np.zeros_like(choices)
    if choices.size:
        taken[np.arange(len(choices)), choices.argmax(1)] = 1
    count = np.minimum(np.floor((sizes + 1) * np.asarray(inputs.failure_rates)), sizes)
    return Draw(np.zeros(inputs.n_normal), taken, count)


def is_random(inputs: Inputs) -> bool:
    return inputs.n_normal > 0 or has_discrete(inputs)


def has_discrete(inputs: Inputs) -> bool:
    """Whether a choice or a count can take more than one value."""
    rates, choices = np.asarray(inputs.failure_rates), np.asarray(inputs.choice_probabilities)
    return bool(
        np.any(rates * (1 - rates) * np.asarray(inputs.group_sizes)) or np.any((choices > 0).sum(-1) > 1)
    )


def limit_score(score: Score, draw: Draw, column: Any) -> Array:
    """Return one output of a score."""
    return jnp.ravel(score(draw))[column].astype(float)
