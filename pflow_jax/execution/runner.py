"""Runs the stages of a study, and merges their blocks in index order."""

import collections
import contextlib
import math
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pflow_jax.compiling.programs import rehearsing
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
from pflow_jax.execution.cancellation import (
    THREAD_NAME,
    Cancelled,
    Result,
    Scope,
    is_cancelled,
)
from pflow_jax.execution.checkpoint import Checkpoint, SavedAdaptation, SavedStage, restored
from pflow_jax.execution.signals import handling_ctrl_c
from pflow_jax.execution.workers import POLL_SECONDS, LocalWorkers, Workers, WorkersFailed

# The trace gets a row whenever the samples have grown by this factor, so it stays short.
_TRACE_GROWTH = 1.15
# Another machine repeats a stage's parameters only to within rounding.
_SAME_PARAMETERS = 1e-6
_PRIME = 65_521  # an index must match exactly, and its remainder is small enough to show any change
# Out of time, a stage with no sample yet waits so much longer for its first block.
_GRACE_SECONDS = 4.0
# A study that was stopped waits so long for the calls in hand to end.
_WIND_UP_SECONDS = 2.0
_REASONS = {
    Stop.INTERRUPTED: "was interrupted",
    Stop.OUT_OF_TIME: "reached method.max_seconds",
    Stop.WORKERS_FAILED: "could not go on",
}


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
        self._threads = getattr(self.workers, "threads", None) or LocalWorkers(threads).threads
        self._checkpoint, self._deadline, self._on_progress = checkpoint, deadline, on_progress
        self._interrupted = False
        self._failure: str | None = None
        self._abandoned: list[futures.Future] = []
        self._cut_short: Stop | None = None
        self._stages: collections.Counter[str] = collections.Counter()
        self.samples_dropped = 0
        self.revision: list[int] = []
        """Negative, unlike a sum of sizes. It starts every signature of a model that has been corrected."""
        self.notes: list[str] = []
        """Further warnings."""

    @property
    def stopped(self) -> Stop | None:
        """Why the study should wind up now, if it should."""
        if self._failure:
            return Stop.WORKERS_FAILED
        if self._interrupted:
            return Stop.INTERRUPTED
        return Stop.OUT_OF_TIME if time.monotonic() >= self._deadline else None

    @property
    def warnings(self) -> list[str]:
        """What the user should know about how the stages ran."""
        warnings = list(self.notes)
        if self._cut_short:
            warnings.append(f"The study {_REASONS[self._cut_short]}: these are the estimates so far.")
            warnings += filter(None, [self._failure or self.workers.obstacle])
        if self.samples_dropped:
            warnings.append(
                f"{self.samples_dropped:,} samples of the checkpoint were drawn again: their stages now "
                "sample differently, as they may with another target, method, machine or release."
            )
        return warnings + (
            [self._checkpoint.failure] if self._checkpoint and self._checkpoint.failure else []
        )

    def interrupt(self) -> None:
        """End this stage, and every later one, at once."""
        self._interrupted = True

    def stopping_on_ctrl_c(self) -> contextlib.AbstractContextManager[None]:
        """Within this, the first Ctrl-C calls `interrupt`, and the second raises as usual."""

        def handle(*_: object) -> None:
            if self._interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        return handling_ctrl_c(handle)

    def unless_stopped(self, function: Callable[[], Result], default: Result, needed: bool = False) -> Result:
        """Return `function()`, or `default` as soon as the study must stop. `needed` work gets the grace."""
        scope, pool = Scope(threading.Event(), self._threads), futures.ThreadPoolExecutor(1, THREAD_NAME)
        try:
            job = None
            while not self._must_stop(patient=needed):
                job = job or pool.submit(scope.run, function)
                if futures.wait([job], POLL_SECONDS).done and not isinstance(job.exception(), Cancelled):
                    return job.result()
        except WorkersFailed as failure:
            self._failure = str(failure)
        finally:
            scope.cancelled.set()
            pool.shutdown(wait=False)
        self._cut_short = self.stopped
        self._abandoned += filter(None, [job])
        return default

    def wind_up(self) -> None:
        """Wait for the work that was abandoned, which ends after its compiled call. Briefly, once stopped."""
        in_hand = [*self._abandoned, *self.workers.abandoned]
        while futures.wait(in_hand, POLL_SECONDS).not_done and not self.stopped:
            pass
        futures.wait(in_hand, _WIND_UP_SECONDS)

    def rehearse(self, calls: Callable[[], Any]) -> None:
        """Start compiling what these calls need, if they will be made here and a thread is spare."""
        if isinstance(self.workers, LocalWorkers) and self._threads > 1:
            self.unless_stopped(rehearsing()(calls), None)

    def map(self, task: Task[Sums], params: Any, blocks: Iterable[Block]) -> list[Sums]:
        """Return every block's result. For short work that is not saved: call it within `unless_stopped`."""
        results = list(self._results(task, params, blocks, is_cancelled))
        if self._failure or is_cancelled():
            raise Cancelled
        return results

    def adapted(
        self,
        stage: str,
        problem: Any,
        adapt: Callable[[], Result],
        default: Result,
        needed: bool = False,
        migrate: Callable[[list[Any]], list[Any]] = list,
    ) -> Result:
        """As `unless_stopped`, but keep the result in the checkpoint if it is a pytree like `default`.

        Adaptation can magnify a last digit, so another machine might not find the proposal of the saved sums.
        `migrate` may turn the arrays that an earlier release kept into today's.
        """
        if self._checkpoint is None:
            return self.unless_stopped(adapt, default, needed)
        name, signature = self._numbered(stage), np.r_[self.revision, _signature(problem)]
        tree: Any = jax.tree.structure(default)
        saved = self._checkpoint.adaptations.get(name)
        if (
            saved
            and _alike(saved.signature, signature)
            and len(arrays := migrate(saved.arrays)) == tree.num_leaves
        ):
            return tree.unflatten(arrays)
        found = self.unless_stopped(adapt, default, needed)
        if found is not default and tree == jax.tree.structure(found):
            self._checkpoint.keep_adaptation(name, SavedAdaptation(jax.tree.leaves(found), signature))
        return found

    def released(self, stage: str) -> list[SavedStage]:
        """Return the stages of this name that an earlier release kept, in their order."""
        stages = self._checkpoint.released.items() if self._checkpoint else ()
        return [saved for name, saved in stages if name.rpartition(" #")[0] == stage]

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
        first: int = 0,
        identity: Any = None,
        migrate: Callable[[SavedStage, bool], Callable[[Sums], Sums] | None] | None = None,
    ) -> Accumulated[Sums]:
        """Merge blocks from the sample `first` on, until `progress(sums, samples)` is 1, or `max_samples`.

        `stage` names it to the user and in the checkpoint, whose sums count if they have the same `identity`:
        by default, the `params`. `trace` picks the numbers whose history is kept. An earlier release's sums
        stay apart: `migrate(saved, same_identity)` returns what pools them with the new ones, or None.
        """
        name, checkpoint = self._numbered(stage), self._checkpoint
        signature = np.r_[_signature(params if identity is None else identity), first, first % _PRIME]
        signature = np.r_[self.revision, signature]
        released, saved = (
            (checkpoint.released.get(name), checkpoint.stages.get(name)) if checkpoint else (None, None)
        )
        most_saved = first + max([0, *(found.samples for found in (released, saved) if found)])
        sums, samples, rows, pool = empty, first, [], None
        if most_saved <= max_samples:
            if released and migrate and (pool := migrate(released, _alike(released.signature, signature))):
                samples, rows = released.samples, list(released.trace)
            if saved and _alike(saved.signature, signature) and (pool or not released):
                sums, samples, rows = restored(empty, saved.sums), first + saved.samples, list(saved.trace)
        # Neither a shorter run, nor one whose adaptation was cut short, may overwrite another's progress.
        if (
            checkpoint is None
            or most_saved > max_samples
            or (self.stopped and (samples < most_saved or not saved))
        ):
            checkpoint = None
        elif samples < most_saved:
            self.samples_dropped += most_saved - samples
            checkpoint.forget(name, released=not pool)
        pooled = pool or (lambda sums: sums)

        def has_enough() -> bool:
            now = Progress(0.0) if progress is None else progress(pooled(sums), samples)
            if self._on_progress is not None:
                shown = max(now.fraction, samples / max_samples)
                self._on_progress(stage, Progress(float(shown), now.text or f"{samples:,} samples"))
            return now.fraction >= 1

        def must_stop() -> bool:
            return self._must_stop(patient=not samples)

        enough = samples > 0 and has_enough()
        blocks = () if enough or must_stop() else cut_into_blocks(samples, max_samples, block_size)
        with contextlib.closing(self._results(task, params, blocks, must_stop)) as results:
            for result in results:
                sums, whole = merge(sums, result), (samples // block_size + 1) * block_size
                samples = min(whole, max_samples)
                if trace and samples == whole and (not rows or samples >= _TRACE_GROWTH * rows[-1][0]):
                    rows.append(np.append(samples, trace(pooled(sums))))
                if checkpoint is not None:
                    checkpoint.keep_stage(
                        name, SavedStage(jax.tree.leaves(sums), samples - first, np.array(rows), signature)
                    )
                if (enough := has_enough()) or must_stop():
                    break
        if self._checkpoint is not None:
            self._checkpoint.save()
        if trace is not None and samples and (not rows or rows[-1][0] != samples):
            rows.append(np.append(samples, trace(pooled(sums))))
        return Accumulated(
            pooled(sums), samples, self._ending(enough, samples >= max_samples), np.array(rows)
        )

    def _results(
        self, task: Task[Sums], params: Any, blocks: Iterable[Block], give_up: Callable[[], bool]
    ) -> Generator[Sums]:
        try:
            yield from self.workers.results(task, params, blocks, give_up)
        except WorkersFailed as failure:
            self._failure = str(failure)

    def _must_stop(self, patient: bool) -> bool:
        out_of_time = time.monotonic() >= self._deadline + patient * _GRACE_SECONDS
        return self._interrupted or out_of_time or self._failure is not None

    def _numbered(self, stage: str) -> str:
        self._stages[stage] += 1
        return f"{stage} #{self._stages[stage]}"

    def _ending(self, enough: bool, exhausted: bool) -> Stop:
        if enough or exhausted:
            return Stop.ENOUGH if enough else Stop.EXHAUSTED
        self._cut_short = self.stopped or Stop.INTERRUPTED
        return self._cut_short


def _alike(saved: NDArray[np.float64], signature: NDArray[np.float64]) -> bool:
    """A later release may add to the end of a signature."""
    signature = signature[: len(saved)]
    return saved.shape == signature.shape and np.allclose(saved, signature, rtol=_SAME_PARAMETERS, atol=0)


def _signature(params: Any) -> NDArray[np.float64]:
    """Return the summed size of each array of numbers in `params`, apart from parts that are derived."""
    leaves = jax.tree.leaves(params, lambda part: hasattr(part, "is_derived"))
    arrays = [x for x in leaves if getattr(getattr(x, "dtype", None), "kind", "O") in "biuf"]
    return np.array([np.abs(np.nan_to_num(np.asarray(x, float), posinf=0, neginf=0)).sum() for x in arrays])
