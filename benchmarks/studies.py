"""Each published study from the command line: with an empty compilation cache, and then a second time.

Name studies to run only those.
"""

import json
import sys
import tempfile

from benchmarks.processes import run_python, run_study
from benchmarks.timing import machine

NAMES = (
    "ieee14-overload",
    "rts79-risk",
    "ieee118-overload",
    "rts79-adequacy",
    "rts79-reliability",
    "mrts79-reliability",
    "mrts79-ranking",
    "rts79-stability",
)

if __name__ == "__main__":
    print(f"{machine()}\n")
    print("| Study | Evaluations | First run, s | Second run, s | Peak memory, MB |")
    print("|---|---|---|---|---|")
    for name in sys.argv[1:] or NAMES:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = run_study(name, cache=cache), run_study(name, cache=cache)
        evaluations = json.loads(cold.output)["evaluations"]
        print(
            f"| {name} | {evaluations:,} | {cold.seconds:.1f} | {warm.seconds:.1f} | {cold.peak_mb:.0f} |",
            flush=True,
        )
    print(f"\n--help takes {run_python('-m', 'pflow_jax', '--help', cache='').seconds:.2f} s")
