"""Times whole commands, each in a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

STUDIES = Path(__file__).parents[1] / "studies"
_RSS_UNIT_MB = 1e-6 if sys.platform == "darwin" else 1024e-6


class Finished(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


@contextlib.contextmanager
def _pinned(cores: int | None) -> Iterator[None]:
    """A process that starts within this inherits the cores."""
    if cores is None:
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def run_python(*arguments: object, cache: str, cores: int | None = None) -> Finished:
    """Run Python with JAX's compilation cache in the folder `cache`, pinned to some `cores` (Linux only)."""
    line, environment = (
        [sys.executable, *map(str, arguments)],
        os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
    )
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        with _pinned(cores), subprocess.Popen(line, env=environment, stdout=output) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise SystemExit(f"{' '.join(line)} failed")
        output.seek(0)
        return Finished(seconds, usage.ru_maxrss * _RSS_UNIT_MB, output.read())


def run_study(name: str, *options: object, cache: str, cores: int | None = None) -> Finished:
    return run_python(
        "-m", "pflow_jax", "run", STUDIES / f"{name}.toml", "--json", *options, cache=cache, cores=cores
    )
