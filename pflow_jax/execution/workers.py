"""Who computes the blocks. Whoever it is, their results come back in index order."""

import collections
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent import futures
from typing import Any, Protocol

import jax

from pflow_jax.errors import InputError
from pflow_jax.execution.blocks import Block, Sums, Task
from pflow_jax.execution.cancellation import THREAD_NAME, Scope
from pflow_jax.sparse.tuning import available_threads

POLL_SECONDS = 0.1


class WorkersFailed(Exception):
    """They can compute no more blocks. The message is one sentence, with the cause and the remedy."""


class Workers(Protocol):
    @property
    def processes_used(self) -> int:
        """How many processes have computed a block that was used."""

    @property
    def obstacle(self) -> str | None:
        """A sentence on what held them up, if a wait was given up because of it."""

    @property
    def abandoned(self) -> Sequence[futures.Future]:
        """The blocks that this process may still be computing, although their stage has ended."""

    def results(
        self, task: Task[Sums], params: Any, blocks: Iterable[Block], give_up: Callable[[], bool]
    ) -> Generator[Sums]:
        """Yield each block's result in order, working ahead. End early if `give_up()` while waiting."""


class LocalWorkers:
    """Threads of this process. With several JAX devices, the blocks are sharded across them in turn."""

    processes_used, obstacle = 1, None

    def __init__(self, threads: int | None = None) -> None:
        if threads is not None and not (isinstance(threads, int) and threads >= 1):
            raise InputError("threads", f"expected a whole number from 1, not {threads!r}")
        self._devices = jax.local_devices()
        # A core idles while XLA passes a call between its own threads, unless another block is ready.
        self.threads = threads or max(available_threads(per_core=2), len(self._devices))
        self.abandoned: list[futures.Future] = []

    def results(
        self, task: Task[Sums], params: Any, blocks: Iterable[Block], give_up: Callable[[], bool]
    ) -> Generator[Sums]:
        def compute_on(device: Any, block: Block) -> Sums:
            # Naming the only device would compile again what the caller has compiled without naming it.
            with jax.default_device(device if len(self._devices) > 1 else None):
                return jax.device_get(scope.run(task, params, block))

        jobs, scope = zip(itertools.cycle(self._devices), blocks), Scope(threading.Event())
        pool = futures.ThreadPoolExecutor(self.threads, THREAD_NAME)
        pending = collections.deque[futures.Future]()
        try:
            # Twice the threads, so that none waits while a slow block holds up the order.
            pending.extend(pool.submit(compute_on, *job) for job in itertools.islice(jobs, 2 * self.threads))
            while pending:
                if futures.wait([pending[0]], POLL_SECONDS).done:
                    yield pending.popleft().result()
                    pending.extend(pool.submit(compute_on, *job) for job in itertools.islice(jobs, 1))
                elif give_up():
                    return
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise WorkersFailed(
                "A block did not fit in memory: use fewer threads, or lower PFLOW_JAX_MEMORY_MB."
            ) from error
        finally:
            scope.cancelled.set()
            pool.shutdown(wait=False, cancel_futures=True)
            self.abandoned = [job for job in (*self.abandoned, *pending) if not job.done()]
