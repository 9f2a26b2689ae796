"""What travels to a cluster's workers, and their side of the work.

Grids are packed apart from the tasks that refer to them, so each is sent once however many stages use it.
"""

import functools
import hashlib
import importlib.metadata
import io
import pickle
import platform
import statistics
import time
import uuid
from typing import Any, NamedTuple

import cloudpickle
import jax

from pflow_jax.execution.blocks import Block
from pflow_jax.execution.workers import WorkersFailed
from pflow_jax.network.grid import Grid

_PROCESS = uuid.uuid4().hex
# Another JAX may round differently, and the answer would then depend on which worker had which block.
_RELEASE = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("pflow-jax", "jax", "jaxlib"))


class Serialised(NamedTuple):
    name: str
    release: str
    content: bytes


class Done(NamedTuple):
    results: list[Any]
    process: str
    seconds_per_block: float


def pack(work: Any) -> tuple[Serialised, list[Serialised]]:
    """Return `work` without its grids, and those."""
    grids: list[Grid] = []

    class WithoutGrids(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, Grid):
                return None
            if value not in grids:
                grids.append(value)
            return grids.index(value)

    content = io.BytesIO()
    WithoutGrids(content).dump(work)
    return _named(content.getvalue()), [_serialised_grid(grid) for grid in grids]


def compute_blocks(ranges: list[tuple[int, int]], work: Serialised, *grids: Serialised) -> Done:
    """Run on a worker. What it has unpacked and compiled stays there for the next job."""
    task, params = _unpack(work, *grids)
    results, seconds = [], []
    for block in ranges:
        started = time.perf_counter()
        with jax.enable_x64(True):
            results.append(jax.device_get(task(params, Block(*block))))
        seconds.append(time.perf_counter() - started)
    # Not the mean: one block that compiles, or is held up, would shrink the jobs that follow.
    return Done(results, _PROCESS, statistics.median_low(seconds))


def _named(content: bytes) -> Serialised:
    return Serialised(hashlib.sha256(content).hexdigest(), _RELEASE, content)


@functools.lru_cache(maxsize=8)
def _serialised_grid(grid: Grid) -> Serialised:
    return _named(pickle.dumps(grid))


@functools.lru_cache(maxsize=16)
def _unpack(packed: Serialised, *grids: Serialised) -> Any:
    if packed.release != _RELEASE:
        raise WorkersFailed(
            f"A worker on {platform.node()} has {_RELEASE}, but the study runs on {packed.release}: "
            "install the same versions on every machine."
        )

    class WithGrids(pickle.Unpickler):
        def persistent_load(self, number: int) -> Grid:
            return _unpack(grids[number])

    with jax.enable_x64(True):  # or JAX would cut the arrays down to 32 bits
        return WithGrids(io.BytesIO(packed.content)).load()
