"""Times whole commands, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

STUDIES = Path(__file__).parents[1] / "studies"
_RSS_UNIT_MB = 1e-6 if sys.platform == "darwin" else 1024e-6


class Finished(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def run_python(*arguments: object, cache: str, cores: int | None = None) -> Finished:
    """Run Python with JAX's compilation cache in the folder `cache`, pinned to some `cores` (Linux only)."""

    def pin() -> None:
        if cores is not None:
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    line, environment = (
        [sys.executable, *map(str, arguments)],
        os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
    )
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        with subprocess.Popen(line, env=environment, stdout=output, preexec_fn=pin) as process:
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
