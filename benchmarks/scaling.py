"""How plain sampling of a study scales with cores, with samples and on a cluster. Linux only.

Sampling time runs from the first merged block to the last, so it leaves out starting and compiling.
"""

import json
import sys
import tempfile
import time

from benchmarks.processes import STUDIES, run_python
from benchmarks.timing import machine

STUDY = STUDIES / "rts79-risk.toml"
EVENT = {"quantity": "vm_pu", "buses": [4], "below": 0.95}
RUNS = (
    *[("1 core", 1, 1_000_000, ""), ("2 cores", 2, 1_000_000, "")] * 3,  # in turns, as machines are noisy
    ("2 cores", 2, 10_000_000, ""),
    ("2 Dask workers", 2, 1_000_000, "local:2"),
)


def sample(samples: int, cluster: str) -> None:
    """Print the time, the samples that it covers, and this process's own CPU time over it."""
    import pflow_jax as pf
    from pflow_jax.execution.compilation import keep_compilations_on_disk

    keep_compilations_on_disk()
    marks = []
    result = pf.run(
        STUDY,
        {"method.name": "monte-carlo", "method.samples": samples, "event": [EVENT]},
        cluster=cluster or None,
        on_progress=lambda _, now: marks.append(
            (time.perf_counter(), now.fraction * samples, time.process_time())
        ),
    )
    spans = [last - first for first, last in zip(marks[0], marks[-1], strict=True)]
    print(json.dumps([*spans, samples / len(marks), result["events"][0]["probability"].value]))


def main() -> None:
    print(f"{machine()}\n")
    print(
        "| On | Samples | Sampling, s | µs per sample | Main process's CPU per block, ms "
        "| Peak memory, MB | Probability |"
    )
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        run_python("-m", __spec__.name, 10_000, "", cache=cache)
        for label, cores, samples, cluster in RUNS:
            finished = run_python("-m", __spec__.name, samples, cluster, cache=cache, cores=cores)
            seconds, covered, cpu_seconds, block, probability = json.loads(finished.output)
            print(
                f"| {label} | {samples:,} | {seconds:.1f} | {seconds / covered * 1e6:.2f} "
                f"| {cpu_seconds / covered * block * 1e3:.2f} | {finished.peak_mb:.0f} | {probability:.9e} |",
                flush=True,
            )
    print(f"\nA block has {block:.0f} samples.")


if __name__ == "__main__":
    sample(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
