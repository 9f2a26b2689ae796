"""Samples every point of a sweep on the same random numbers, and keeps the covariances between them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimators.sampling import Sampler, Source, draw_block
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import WeightedSums, weighted_sums
from pflow_jax.execution.blocks import Block, Progress, Stop
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.plan import Plan
from pflow_jax.network.tables import Flags, Floats, Ints

Plans = Sequence[Sequence[Plan]]
"""`[point][part]`. The parts, such as a study's events, are the same at every point."""

# Points pair best on equal numbers of samples, so one stops early only when it has this many times enough.
_SURPLUS = 1.6


class Phase(NamedTuple):
    """The task's `params`: which streams are sampled, and from which sample on."""

    sources: tuple[Source, ...]
    running: Flags
    first_sample: Any


@dataclasses.dataclass(frozen=True)
class Joint:
    """The task. A *stream* is a sampler with a source; the plans that share one share its solves."""

    samplers: tuple[Sampler, ...]
    stream: Ints
    """`[point, part]`."""
    outputs: tuple[tuple[Any, ...], ...]
    width: int
    """How many outputs each plan has."""
    source: Ints
    """Of each stream. The streams of one source share its draws."""

    @classmethod
    def of(cls, plans: Plans) -> tuple["Joint", Phase]:
        streams = {(id(plan.sampler), id(plan.source)): plan for parts in plans for plan in parts}
        sources = {id(plan.source): plan.source for plan in streams.values()}
        number = {key: k for keys in (streams, sources) for k, key in enumerate(keys)}
        task = cls(
            tuple(plan.sampler for plan in streams.values()),
            np.array([[number[id(plan.sampler), id(plan.source)] for plan in parts] for parts in plans]),
            tuple(tuple(plan.outputs for plan in parts) for parts in plans),
            _width(plans[0][0]),
            np.array([number[source] for _, source in streams]),
        )
        return task, Phase(tuple(sources.values()), np.ones(len(streams), bool), np.int64(0))

    @property
    def block_size(self) -> int:
        return min(sampler.block_size for sampler in self.samplers)

    def empty(self) -> WeightedSums:
        """`[part, point × output]`."""
        points, parts = self.stream.shape
        return WeightedSums.empty(parts, points * self.width)

    def own(self, sums: WeightedSums, point: int, part: int) -> WeightedSums:
        """Return the sums of one plan."""
        span = slice(point * self.width, (point + 1) * self.width)
        return sums.part((part, span))._replace(comoment=sums.comoment[part, span, span])

    def __call__(self, phase: Phase, block: Block) -> WeightedSums:
        size, block = self.block_size, Block(block.start + int(phase.first_sample), block.size)
        terms = np.zeros((size, *self.stream.T.shape, self.width))
        for stream, weight, values in self._scored(phase, block):
            for point, part in np.argwhere(self.stream == stream):
                outputs_of = self.outputs[point][part]
                outputs = np.asarray(values if outputs_of is None else outputs_of(values))[:size]
                terms[:, part, point] = np.where(weight > 0, outputs, 0) * weight
        padding = np.where(np.arange(size) < block.size, 0, -np.inf)
        return weighted_sums(terms.reshape(*terms.shape[:2], -1), padding, group=self.samplers[0].group)

    def _scored(self, phase: Phase, block: Block) -> Iterator[tuple[int, Floats, Any]]:
        for number, source in enumerate(phase.sources):
            streams = np.flatnonzero(phase.running & (self.source == number)).tolist()
            if streams:
                first = self.samplers[streams[0]]
                draws, log_weight = draw_block(source, block, first.block_size, first.sampling)
                weight = np.exp(log_weight)[: self.block_size, None]
                yield from ((stream, weight, self.samplers[stream].function(draws)) for stream in streams)


class Paired(NamedTuple):
    sums: list[list[WeightedSums]]
    """`[point][part]`."""
    covariance: Floats
    """Of the means: `[part, point, output, point, output]`."""
    reached: Flags
    """`[point, part]`."""
    evaluations: int


def sample_jointly(plans: Plans, target: Target, runner: Runner) -> Paired:
    """Sample in phases. Each ends when all its streams have enough, or one has far more; those then stop."""
    task, phase = Joint.of(plans)
    so_far = [[WeightedSums.empty(task.width) for _ in parts] for parts in plans]
    comoment, evaluations = task.empty().comoment, 0
    most_samples = task.samplers[0].whole_groups(target.most_samples)

    def pooled(sums: WeightedSums) -> list[list[WeightedSums]]:
        running = phase.running[task.stream]
        return [
            [
                own.merge(task.own(sums, point, part)) if running[point, part] else own
                for part, own in enumerate(row)
            ]
            for point, row in enumerate(so_far)
        ]

    def progress(sums: WeightedSums, _: int) -> Progress:
        if target.samples is not None:
            return Progress(0.0)
        done = _of_streams(task, _fractions(plans, pooled(sums), target))[phase.running]
        return Progress(max(done.min(), done.max() / _SURPLUS), f"{len(done)} still sampling")

    while phase.running.any():
        done = runner.accumulate(
            "sweep",
            task,
            phase,
            empty=task.empty(),
            block_size=task.block_size,
            max_samples=most_samples - int(phase.first_sample),
            progress=progress,
            merge=WeightedSums.merge,
        )
        so_far, comoment = pooled(done.sums), comoment + done.sums.comoment
        evaluations += done.samples * int(phase.running.sum())
        fractions = _fractions(plans, so_far, target)
        running = phase.running & (_of_streams(task, fractions) < 1)
        phase = Phase(phase.sources, running, phase.first_sample + done.samples)
        if done.stop != Stop.ENOUGH or phase.first_sample >= most_samples:
            break

    seen = [
        [not unseen(*pair) for pair in zip(*rows, strict=True)] for rows in zip(plans, so_far, strict=True)
    ]
    reached = (fractions >= 1) & np.array(seen)
    if target.samples is not None:
        reached = np.full_like(reached, done.stop == Stop.EXHAUSTED)
    return Paired(so_far, _covariance(comoment, so_far), reached, evaluations)


def _width(plan: Plan) -> int:
    values = plan.sampler(plan.source, Block(0, 1)).values
    return np.shape(values if plan.outputs is None else plan.outputs(values))[-1]


def _fractions(plans: Plans, sums: list[list[WeightedSums]], target: Target) -> Floats:
    def fraction(plan: Plan, own: WeightedSums) -> float:
        if not _is_random(plan.source):
            return 1.0
        if plan.progress is not None:
            return plan.progress(own)
        found = plan.indices(own)
        return min(
            target.progress(own, output, found[name]).fraction for name, output in plan.targets.items()
        )

    return np.nan_to_num([list(map(fraction, parts, row)) for parts, row in zip(plans, sums, strict=True)])


def _of_streams(task: Joint, fractions: Floats) -> Floats:
    least = np.full(len(task.samplers), np.inf)
    np.minimum.at(least, task.stream, fractions)
    return least


def unseen(plan: Plan, sums: WeightedSums) -> list[str]:
    """Return the targets that no sample showed, unless that is exact because nothing is random."""
    names = [name for name, output in plan.targets.items() if not sums.hits[output]]
    return names if _is_random(plan.source) else []


def _is_random(source: Source) -> bool:
    truth = source.proposal.truth
    return truth.shift.size > 0 or any(
        ((table > 0) & (table < 1)).any() for table in (truth.choice, truth.count)
    )


def _covariance(comoment: Floats, sums: list[list[WeightedSums]]) -> Floats:
    """Two means covary over the samples that they share, and each divides by its own number of them."""
    groups = np.array([[own.groups for own in row] for row in sums]).T
    scale = np.where(groups > 1, groups * (groups - 1), np.nan) ** -0.5
    parts, points = groups.shape
    blocks = comoment.reshape(parts, points, -1, points, comoment.shape[-1] // points)
    return blocks * scale[:, :, None, None, None] * scale[:, None, None, :, None]
