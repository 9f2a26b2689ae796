"""Runs the stages of a study, and merges their blocks in index order."""

import collections
import contextlib
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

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
from pflow_jax.execution.checkpoint import Checkpoint, SavedAdaptation, SavedStage
from pflow_jax.execution.signals import handling_ctrl_c
from pflow_jax.execution.workers import LocalWorkers, Workers

# The trace gets a row whenever the samples have grown by this factor, so it stays short.
_TRACE_GROWTH = 1.15
# Another machine repeats a stage's parameters only to within rounding.
_SAME_PARAMETERS = 1e-6


class Runner:
    """Results never depend on who the `workers` are, on their number or on which finishes first.

    `deadline` is a time on `time.monotonic`'s clock.
    """

    def __init__(
        self,
        threads: int | None = None,
        *,
        workers: Workers | None = None,
        checkpoint: Checkpoint | None = None,
        deadline: float = math.inf,
        on_progress: Callable[[str, Progress], None] | None = None,
    ) -> None:
        self.workers = workers or LocalWorkers(threads)
        self._checkpoint, self._deadline, self._on_progress = checkpoint, deadline, on_progress
        self._interrupted = False
        self._cut_short: Stop | None = None
        self._samples_dropped = 0
        self._stages: collections.Counter[str] = collections.Counter()

    @property
    def stopped(self) -> Stop | None:
        """Why the study should wind up now, if it should. A long adaptation looks here between rounds."""
        if self._interrupted:
            return Stop.INTERRUPTED
        return Stop.OUT_OF_TIME if time.monotonic() >= self._deadline else None

    @property
    def warnings(self) -> list[str]:
        """What the user should know about how the stages ran."""
        reasons = {Stop.INTERRUPTED: "was interrupted", Stop.OUT_OF_TIME: "reached method.max_seconds"}
        warnings = []
        if self._cut_short:
            warnings.append(f"The study {reasons[self._cut_short]}: these are the estimates so far.")
        if self._samples_dropped:
            warnings.append(
                f"{self._samples_dropped:,} samples of the checkpoint were drawn again: their stages now "
                "sample differently, as they may with another target, memory budget, machine or release."
            )
        return warnings + (
            [self._checkpoint.failure] if self._checkpoint and self._checkpoint.failure else []
        )

    def interrupt(self) -> None:
        """End this stage after the block in hand, and every later one at once."""
        self._interrupted = True

    def stopping_on_ctrl_c(self) -> contextlib.AbstractContextManager[None]:
        """Within this, the first Ctrl-C calls `interrupt`, and the second raises as usual."""

        def handle(*_: object) -> None:
            if self._interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        return handling_ctrl_c(handle)

    def map(self, task: Task[Sums], params: Any, blocks: Iterable[Block]) -> list[Sums]:
        """Return every block's result. For short rounds, such as those of adaptation, which are not saved."""
        return list(self.workers.results(task, params, blocks, lambda: False))

    def adapted(
        self, stage: str, problem: Any, adapt: Callable[[], list[NDArray[Any]]]
    ) -> list[NDArray[Any]]:
        """Return the arrays of `adapt()`, or those that the checkpoint holds for this `problem`, a pytree.

        Adaptation can magnify a last digit, so another machine might not find the proposal of the saved sums.
        """
        if self._checkpoint is None:
            return adapt()
        name, signature = self._numbered(stage), _signature(problem)
        if (saved := self._checkpoint.adaptations.get(name)) and _alike(saved.signature, signature):
            return saved.arrays
        arrays = adapt()
        if not self.stopped:  # or it may have been cut short
            self._checkpoint.keep(name, SavedAdaptation(arrays, signature))
        return arrays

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
        trace: Callable[[Sums], ArrayLike] | None = None,
    ) -> Accumulated[Sums]:
        """Merge blocks until `progress(sums, samples)` reaches 1, or `max_samples` are done.

        `stage` names it to the user and in the checkpoint. `trace` picks the numbers whose history is kept.
        Out of time, a stage still takes one block, so that it has an estimate. Interrupted, it may have none.
        """
        name, signature, checkpoint = self._numbered(stage), _signature(params), self._checkpoint
        sums, samples, rows = self._resumed(name, signature, empty, block_size)
        # Neither a shorter run, nor one whose adaptation was cut short, may overwrite another's progress.
        if samples > max_samples or (self.stopped and not samples):
            sums, samples, rows, checkpoint = empty, 0, [], None
        if checkpoint is not None and name in checkpoint.stages and not samples:
            self._samples_dropped += checkpoint.stages[name].samples

        def has_enough() -> bool:
            now = Progress(0.0) if progress is None else progress(sums, samples)
            if self._on_progress is not None:
                shown = max(now.fraction, samples / max_samples)
                self._on_progress(stage, Progress(shown, now.text or f"{samples:,} samples"))
            return now.fraction >= 1

        def must_stop() -> bool:
            return self._interrupted or (samples > 0 and self.stopped is not None)

        enough = samples > 0 and has_enough()
        blocks = () if enough or must_stop() else cut_into_blocks(samples, max_samples, block_size)
        with contextlib.closing(self.workers.results(task, params, blocks, must_stop)) as results:
            for result in results:
                sums, samples = merge(sums, result), min(samples + block_size, max_samples)
                if trace is not None and (not rows or samples >= _TRACE_GROWTH * rows[-1][0]):
                    rows.append(np.append(samples, trace(sums)))
                if checkpoint is not None and samples % block_size == 0:
                    checkpoint.keep(
                        name, SavedStage(jax.tree.leaves(sums), samples, np.array(rows), signature)
                    )
                if (enough := has_enough()) or must_stop():
                    break
        if self._checkpoint is not None:
            self._checkpoint.save()
        if trace is not None and rows and rows[-1][0] != samples:
            rows.append(np.append(samples, trace(sums)))
        return Accumulated(sums, samples, self._ending(enough, samples >= max_samples), np.array(rows))

    def _numbered(self, stage: str) -> str:
        self._stages[stage] += 1
        return f"{stage} #{self._stages[stage]}"

    def _ending(self, enough: bool, exhausted: bool) -> Stop:
        if enough or exhausted:
            return Stop.ENOUGH if enough else Stop.EXHAUSTED
        self._cut_short = self.stopped or Stop.INTERRUPTED
        return self._cut_short

    def _resumed(
        self, name: str, signature: NDArray[np.float64], empty: Sums, block_size: int
    ) -> tuple[Sums, int, list[NDArray[np.float64]]]:
        """Return a stage's saved sums, samples and trace, or empty ones."""
        saved, tree = self._checkpoint and self._checkpoint.stages.get(name), jax.tree.structure(empty)
        if (
            saved
            and saved.samples % block_size == 0
            and len(saved.sums) == len(jax.tree.leaves(empty))
            and _alike(saved.signature, signature)
        ):
            return jax.tree.unflatten(tree, saved.sums), saved.samples, list(saved.trace)
        return empty, 0, []


def _alike(saved: NDArray[np.float64], signature: NDArray[np.float64]) -> bool:
    return saved.shape == signature.shape and np.allclose(saved, signature, rtol=_SAME_PARAMETERS, atol=0)


def _signature(params: Any) -> NDArray[np.float64]:
    """Return the summed size of each array of numbers in `params`."""
    arrays = [x for x in jax.tree.leaves(params) if getattr(getattr(x, "dtype", None), "kind", "O") in "biuf"]
    return np.array([np.abs(np.nan_to_num(np.asarray(x, float), posinf=0, neginf=0)).sum() for x in arrays])
