"""Times whole commands, each in a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

STUDIES = Path(__file__).parents[1] / "studies"
_RSS_UNIT_MB = 1e-6 if sys.platform == "darwin" else 1024e-6


class Finished(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def start_python(
    *arguments: object, cache: str, cores: Sequence[int] | None = None, **options: Any
) -> subprocess.Popen:
    """Start Python with its compiled code in the folder `cache`, pinned to `cores` (Linux only)."""
    line, environment = (
        [sys.executable, *map(str, arguments)],
        os.environ | {"PFLOW_JAX_CACHE": cache},
    )
    with contextlib.ExitStack() as stack:
        if cores is not None:  # the new process inherits them
            allowed = sorted(os.sched_getaffinity(0))
            stack.callback(os.sched_setaffinity, 0, allowed)
            os.sched_setaffinity(0, [allowed[core] for core in cores])
        return subprocess.Popen(line, env=environment, **options)


def run_python(*arguments: object, cache: str, cores: int | None = None) -> Finished:
    """Run Python to its end, on so many `cores` or on all."""
    with tempfile.TemporaryFile("w+") as output:
        start, pinned = time.perf_counter(), None if cores is None else range(cores)
        with start_python(*arguments, cache=cache, cores=pinned, stdout=output) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise SystemExit(f"python {' '.join(map(str, arguments))} failed")
        output.seek(0)
        return Finished(seconds, usage.ru_maxrss * _RSS_UNIT_MB, output.read())


def run_study(name: str, *options: object, cache: str, cores: int | None = None) -> Finished:
    return run_python(
        "-m", "pflow_jax", "run", STUDIES / f"{name}.toml", "--json", *options, cache=cache, cores=cores
    )
