"""How plain sampling of a study scales with cores, with samples and on a cluster. Linux only.

A shared machine's speed drifts within seconds. So the contenders stay alive, paused, and take short
turns. Times leave out starting and compiling.
"""

import contextlib
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.processes import STUDIES, run_python, start_python
from benchmarks.timing import machine

ONE_EVENT = "rts79-risk, one event"
WORKLOADS = {
    ONE_EVENT: ("rts79-risk", {"event": [{"quantity": "vm_pu", "buses": [4], "below": 0.95}]}),
    **{
        name: (name, {})
        for name in ("ieee14-overload", "ieee118-overload", "rts79-distribution", "mrts79-reliability")
    },
}
TURNS, TURN_SECONDS = 20, 0.5
ENDLESS = 4_000_000_000
# A cluster's second worker may still be compiling when the first block is in.
SETTLING_SECONDS = {"": 1, "local:2": 10}


def sample(workload: str, samples: int, cluster: str, log: str) -> None:
    """After each block, log the samples so far, the time and this process's own CPU time."""
    import pflow_jax as pf

    name, changes = WORKLOADS[workload]
    with open(log, "wb", buffering=0) as file:
        pf.run(
            STUDIES / f"{name}.toml",
            {"method.name": "monte-carlo", "method.samples": samples, **changes},
            cluster=cluster or None,
            on_progress=lambda _, now: file.write(
                np.array([now.fraction * samples, time.perf_counter(), time.process_time()]).tobytes()
            ),
        )


_ROW_BYTES = 24


def read_log(log: Path) -> np.ndarray:
    return np.fromfile(log).reshape(-1, 3)


class Contender(NamedTuple):
    """An endless run, which is paused outside its turns."""

    group: int
    log: Path

    @property
    def samples(self) -> float:
        return np.fromfile(
            self.log, count=1, offset=(self.log.stat().st_size // _ROW_BYTES - 1) * _ROW_BYTES
        )[0]


@contextlib.contextmanager
def contender(workload: str, cores: Sequence[int], cache: str, cluster: str = "") -> Iterator[Contender]:
    with tempfile.NamedTemporaryFile() as file:
        log, arguments = Path(file.name), ("-m", __spec__.name, workload, ENDLESS, cluster, file.name)
        with start_python(*arguments, cache=cache, cores=cores, start_new_session=True) as process:
            try:
                while not log.stat().st_size:
                    if process.poll() is not None:
                        raise SystemExit(f"{workload} failed")
                    time.sleep(0.1)
                time.sleep(SETTLING_SECONDS[cluster])
                os.killpg(process.pid, signal.SIGSTOP)
                yield Contender(process.pid, log)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def take_turn(team: Sequence[Contender]) -> tuple[float, float]:
    """Let a team run at once. Return the samples that it finished, and the seconds."""
    before, started = sum(member.samples for member in team), time.perf_counter()
    for member in team:
        os.killpg(member.group, signal.SIGCONT)
    time.sleep(TURN_SECONDS)
    for member in team:
        os.killpg(member.group, signal.SIGSTOP)
    seconds = time.perf_counter() - started
    time.sleep(0.01)  # a signal takes a moment to arrive
    return sum(member.samples for member in team) - before, seconds


def compare_cores(workload: str, cache: str) -> None:
    with contextlib.ExitStack() as stack:
        first, second, threads, dask = (
            stack.enter_context(contender(workload, cores, cache, cluster))
            for cores, cluster in [([0], ""), ([1], ""), ([0, 1], ""), ([0, 1], "local:2")]
        )
        teams, settled = [[first], [second], [threads], [first, second], [dask]], len(read_log(dask.log))
        samples, seconds = np.sum([[take_turn(team) for team in teams] for _ in range(TURNS)], axis=0).T
        marks = read_log(dask.log)[settled:]
    one_core = samples[:2].sum() / seconds[:2].sum()
    speedups = " | ".join(f"{speedup:.2f}×" for speedup in samples[2:] / seconds[2:] / one_core)
    block, _, cpu_seconds = (marks[-1] - marks[0]) / (len(marks) - 1)
    per_block = f"{block / one_core * 1e3:.0f} | {cpu_seconds * 1e3:.1f}"
    print(f"| {workload} | {1e6 / one_core:.1f} | {speedups} | {per_block} |", flush=True)


def compare_lengths(cache: str) -> None:
    for samples in (1_000_000, 10_000_000, 1_000_000):
        with tempfile.NamedTemporaryFile() as log:
            finished = run_python("-m", __spec__.name, ONE_EVENT, samples, "", log.name, cache=cache, cores=2)
            marks = read_log(Path(log.name))
        covered, seconds, _ = marks[-1] - marks[0]
        print(
            f"| {samples:,} | {seconds:.1f} | {seconds / covered * 1e6:.2f} | {finished.peak_mb:.0f} |",
            flush=True,
        )


def main() -> None:
    print(f"{machine()}\n")
    with tempfile.TemporaryDirectory() as cache:
        print(
            "| Study | One core, µs per sample | Two cores | Two unrelated processes | Two Dask workers "
            "| A block on one core, ms | Dask's main process, CPU ms per block |\n" + "|---" * 7 + "|"
        )
        for workload in WORKLOADS:
            compare_cores(workload, cache)
        print("\n| Samples | Seconds | µs per sample | Peak memory, MB |\n" + "|---" * 4 + "|")
        compare_lengths(cache)


if __name__ == "__main__":
    sample(sys.argv[1], int(sys.argv[2]), *sys.argv[3:]) if sys.argv[1:] else main()
