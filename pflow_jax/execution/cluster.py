"""Blocks on a Dask distributed cluster."""

import collections
import contextlib
import itertools
import logging
import re
import signal
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import dask
import distributed

from pflow_jax.errors import InputError
from pflow_jax.execution import serialisation
from pflow_jax.execution.blocks import Block, Sums, Task
from pflow_jax.execution.signals import handling_ctrl_c
from pflow_jax.execution.workers import POLL_SECONDS

# The scheduler takes milliseconds for each job, so short blocks travel in batches of about this long.
_SECONDS_PER_JOB = 0.25
_SECONDS_BETWEEN_COUNTS = 2.0
_CONNECT_SECONDS = 10
_LOCAL_SETTINGS = {
    # By default Dask has glibc hand freed memory straight back, and every block then faults it in again.
    "distributed.nanny.pre-spawn-environ": dict.fromkeys(
        ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1
    ),
    # Only the dashboard would show the profile.
    "distributed.worker.profile.enabled": False,
}


@contextlib.contextmanager
def open_client(cluster: Any) -> Iterator[distributed.Client]:
    """Yield a client. One that the caller gave stays open, and a local cluster listens on loopback alone."""
    if isinstance(cluster, distributed.Client):
        yield cluster
        return
    with contextlib.ExitStack() as stack:
        if isinstance(cluster, str) and (local := re.fullmatch(r"local:([1-9]\d{0,2})", cluster)):
            address = stack.enter_context(_local_cluster(int(local[1])))
        elif isinstance(cluster, str) and re.fullmatch(r"(?!local:)((tcp|tls)://)?\S+:\d{1,5}", cluster):
            address = cluster
        else:
            raise InputError(
                "cluster", f"expected tcp://host:port, or local:N with N from 1, not {cluster!r}"
            )
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError("cluster", f"no Dask scheduler answers at {cluster}: {error}") from None
        yield stack.enter_context(client)


def _local_cluster(processes: int) -> distributed.LocalCluster:
    # A terminal sends Ctrl-C to the workers too. Started deaf to it, they finish the blocks in hand.
    with handling_ctrl_c(signal.SIG_IGN), dask.config.set(_LOCAL_SETTINGS):
        return distributed.LocalCluster(
            n_workers=processes,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )


class ClusterWorkers:
    """The scheduler keeps what each job needs, so it hands a lost worker's jobs to another."""

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._grids: dict[str, distributed.Future] = {}
        self._processes: set[str] = set()
        self._threads: dict[str, int] = {}
        self._next_count = 0.0

    @property
    def processes_used(self) -> int:
        return max(len(self._processes), 1)

    def results(
        self, task: Task[Sums], params: Any, blocks: Iterable[Block], give_up: Callable[[], bool]
    ) -> Generator[Sums]:
        work, grids = serialisation.pack((task, params))
        for grid in grids:
            if grid.name not in self._grids:
                self._grids[grid.name] = self._publish(grid)
        needs = [self._publish(work), *(self._grids[grid.name] for grid in grids)]

        blocks, per_job = iter(blocks), 1
        pending: collections.deque[tuple[str | None, distributed.Future]] = collections.deque()
        try:
            while True:
                while len(pending) < 2 * max(sum(self._worker_threads().values()), 1):
                    if not (batch := list(itertools.islice(blocks, per_job))):
                        break
                    pending.append(
                        self._submit(batch, needs, [worker for worker, job in pending if not job.done()])
                    )
                if not pending or (done := _finished(pending[0][1], give_up)) is None:
                    return
                pending.popleft()
                self._processes.add(done.process)
                per_job = max(
                    1, min(per_job + 1 + per_job // 4, int(_SECONDS_PER_JOB / done.seconds_per_block))
                )
                yield from done.results
        finally:
            for _, job in pending:
                job.release()

    def _publish(self, data: serialisation.Serialised) -> distributed.Future:
        # A job, not `scatter`: scattered data dies with the worker that holds it.
        return self._client.submit(serialisation.Serialised, *data, key=f"pflow-jax-data-{uuid.uuid4().hex}")

    def _submit(
        self, batch: list[Block], needs: list[distributed.Future], busy: list[str | None]
    ) -> tuple[str | None, distributed.Future]:
        """Left to itself, the scheduler would favour the one worker that first has the task."""
        threads, jobs = self._worker_threads(), collections.Counter(busy)
        worker = min(threads, key=lambda worker: jobs[worker] / threads[worker], default=None)
        placement = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        ranges = [tuple(block) for block in batch]
        return worker, self._client.submit(
            serialisation.compute_blocks, ranges, *needs, pure=False, **placement
        )

    def _worker_threads(self) -> dict[str, int]:
        """Return each worker's number of threads. Workers may come and go during a study."""
        if time.monotonic() > self._next_count:
            self._threads = self._client.nthreads()
            self._next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
        return self._threads


def _finished(job: distributed.Future, give_up: Callable[[], bool]) -> serialisation.Done | None:
    # Not `result(timeout)`: running out of time in the middle of a fetch leaves Dask's client in disorder.
    finished = threading.Event()
    job.add_done_callback(lambda _: finished.set())
    while not finished.wait(POLL_SECONDS):
        if give_up():
            return None
    return job.result()
