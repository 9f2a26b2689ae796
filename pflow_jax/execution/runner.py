"""Runs the stages of a study, and merges their blocks in index order."""

import collections
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from pflow_jax.execution.blocks import (
    Accumulated,
    Block,
    Progress,
    Stop,
    Sums,
    Task,
    add_sums,
    cut_into_blocks,
)


class Runner:
    """Runs blocks on local threads. Results never depend on their number or on which finishes first."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or os.cpu_count() or 1

    def map(self, task: Task[Sums], params: Any, blocks: Iterable[Block]) -> list[Sums]:
        """Return every block's result. For short rounds, such as adaptation, that a resumed run repeats."""
        return list(self._in_order(task, params, blocks))

    def accumulate(
        self,
        stage: str,
        task: Task[Sums],
        params: Any,
        *,
        empty: Sums,
        block_size: int,
        max_samples: int,
        progress: Callable[[Sums, int], Progress] | None = None,
        merge: Callable[[Sums, Sums], Sums] = add_sums,
    ) -> Accumulated[Sums]:
        """Merge blocks until `progress(sums, samples)` reaches 1, or `max_samples` are done.

        `stage` is a label, unique within the study. After an interruption every later stage returns at
        once, perhaps with no samples.
        """
        sums, samples = empty, 0
        for result in self._in_order(task, params, cut_into_blocks(0, max_samples, block_size)):
            sums, samples = merge(sums, result), min(samples + block_size, max_samples)
            if progress is not None and progress(sums, samples).fraction >= 1:
                return Accumulated(sums, samples, Stop.ENOUGH)
        return Accumulated(sums, samples, Stop.EXHAUSTED)

    def _in_order(self, task: Task[Sums], params: Any, blocks: Iterable[Block]) -> Iterator[Sums]:
        def run(block: Block) -> Sums:
            with jax.enable_x64(True):
                return jax.device_get(task(params, block))

        blocks = iter(blocks)
        with ThreadPoolExecutor(self.threads) as pool:
            pending = collections.deque(pool.submit(run, b) for b in itertools.islice(blocks, self.threads))
            while pending:
                yield pending.popleft().result()
                pending.extend(pool.submit(run, b) for b in itertools.islice(blocks, 1))
