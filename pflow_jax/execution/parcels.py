"""What travels to a cluster's workers, and their side of the work.

Grids are packed apart from the tasks that refer to them, so each is sent once however many stages use it.
"""

import functools
import hashlib
import importlib.metadata
import io
import pickle
import statistics
import time
import uuid
from typing import Any, NamedTuple

import cloudpickle
import jax

from pflow_jax.errors import InputError
from pflow_jax.execution.blocks import Block
from pflow_jax.execution.compilation import keep_compilations_on_disk
from pflow_jax.execution.workers import compute
from pflow_jax.network.grid import Grid

_PROCESS = uuid.uuid4().hex
_RELEASE = importlib.metadata.version("pflow-jax")


class Parcel(NamedTuple):
    name: str
    release: str
    content: bytes


class Done(NamedTuple):
    results: list[Any]
    process: str
    seconds_per_block: float


def pack(work: Any) -> tuple[Parcel, list[Parcel]]:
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
    return _parcel(content.getvalue()), [_grid_parcel(grid) for grid in grids]


def compute_blocks(ranges: list[tuple[int, int]], work: Parcel, *grids: Parcel) -> Done:
    """Run on a worker. What it has unpacked and compiled stays there for the next job."""
    task, params = _unpack(work, *grids)
    results, seconds = [], []
    for block in ranges:
        started = time.perf_counter()
        results.append(compute(task, params, Block(*block)))
        seconds.append(time.perf_counter() - started)
    # Not the mean: one block that compiles, or is held up, would shrink the jobs that follow.
    return Done(results, _PROCESS, statistics.median_low(seconds))


def _parcel(content: bytes) -> Parcel:
    return Parcel(hashlib.sha256(content).hexdigest(), _RELEASE, content)


@functools.lru_cache(maxsize=8)
def _grid_parcel(grid: Grid) -> Parcel:
    return _parcel(pickle.dumps(grid))


@functools.lru_cache(maxsize=16)
def _unpack(parcel: Parcel, *grids: Parcel) -> Any:
    if parcel.release != _RELEASE:
        raise InputError(
            "cluster", f"a worker has pflow-jax {_RELEASE} but the study runs on {parcel.release}"
        )
    keep_compilations_on_disk()

    class WithGrids(pickle.Unpickler):
        def persistent_load(self, number: int) -> Grid:
            return _unpack(grids[number])

    with jax.enable_x64(True):  # or JAX would cut the arrays down to 32 bits
        return WithGrids(io.BytesIO(parcel.content)).load()
