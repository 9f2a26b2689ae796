"""Who computes the blocks. Whoever it is, their results come back in index order."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, Protocol

import jax

from pflow_jax.errors import InputError
from pflow_jax.execution.blocks import Block, Sums, Task
from pflow_jax.sparse.tuning import available_threads

POLL_SECONDS = 0.1


class Workers(Protocol):
    @property
    def processes_used(self) -> int:
        """How many processes have computed a block that was used."""

    def results(
        self, task: Task[Sums], params: Any, blocks: Iterable[Block], give_up: Callable[[], bool]
    ) -> Generator[Sums]:
        """Yield each block's result in order, working ahead. End early if `give_up()` while waiting."""


def compute(task: Task[Sums], params: Any, block: Block) -> Sums:
    with jax.enable_x64(True):
        return jax.device_get(task(params, block))


class LocalWorkers:
    """Threads of this process. With several JAX devices, the blocks are sharded across them in turn."""

    processes_used = 1

    def __init__(self, threads: int | None = None) -> None:
        if threads is not None and not (isinstance(threads, int) and threads >= 1):
            raise InputError("threads", f"expected a whole number from 1, not {threads!r}")
        self._devices = jax.local_devices()
        # A spare thread keeps the cores busy while another waits for its turn at Python.
        self.threads = threads or max(available_threads(per_core=2), len(self._devices))

    def results(
        self, task: Task[Sums], params: Any, blocks: Iterable[Block], give_up: Callable[[], bool]
    ) -> Generator[Sums]:
        def compute_on(device: Any, block: Block) -> Sums:
            # Naming the only device would compile again what the caller has compiled without naming it.
            with jax.default_device(device if len(self._devices) > 1 else None):
                return compute(task, params, block)

        jobs, pool = zip(itertools.cycle(self._devices), blocks), futures.ThreadPoolExecutor(self.threads)
        try:
            # Twice the threads, so that none waits while a slow block holds up the order.
            pending = collections.deque(
                pool.submit(compute_on, *job) for job in itertools.islice(jobs, 2 * self.threads)
            )
            while pending:
                if futures.wait([pending[0]], POLL_SECONDS).done:
                    yield pending.popleft().result()
                    pending.extend(pool.submit(compute_on, *job) for job in itertools.islice(jobs, 1))
                elif give_up():
                    return
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def open_workers(cluster: Any, threads: int | None) -> Iterator[Workers]:
    """Yield local threads, or the workers of a Dask client, a scheduler's address or `"local:N"`."""
    if cluster is None:
        yield LocalWorkers(threads)
        return
    try:
        from pflow_jax.execution.cluster import ClusterWorkers, open_client
    except ModuleNotFoundError as missing:
        raise InputError("cluster", f"{missing.name} is not installed; install the extra [cluster]") from None
    with open_client(cluster) as client:
        yield ClusterWorkers(client)
