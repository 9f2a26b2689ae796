"""A planner's commands on case_ACTIVSg2000, and the risk at each element: python -m benchmarks.planning

Name some of the parts `outages`, `each` and `starters`. By default all run.
"""

import copy
import json
import sys
import tempfile
import time
from pathlib import Path

from pypower.api import ppoption, runpf

import pflow_jax as pf
from benchmarks.peers import case_path, read_matrices
from benchmarks.processes import run_python
from benchmarks.timing import machine

CASE = "case_ACTIVSg2000"
PEER_OUTAGES = 10


def outages() -> None:
    """The whole N-1 command, beside a loop over PYPOWER that is timed on a few of the outages."""
    with tempfile.TemporaryDirectory() as cache:
        command = "-m", "pflow_jax", "contingency", case_path(CASE), "--json"
        cold, warm = (run_python(*command, cache=cache) for _ in range(2))
    count, case = len(json.loads(cold.output)["contingencies"]), read_matrices(CASE)
    start = time.perf_counter()
    for row in range(PEER_OUTAGES):
        own = copy.deepcopy(case)
        own["branch"][row, 10] = 0
        runpf(own, ppoption(VERBOSE=0, OUT_ALL=0))
    peer_s = (time.perf_counter() - start) / PEER_OUTAGES * count
    print(f"{count:,} outages: {cold.seconds:.1f} s, and {warm.seconds:.1f} s with the code compiled.")
    print(f"PYPOWER would take {peer_s:.0f} s: {peer_s / cold.seconds:.0f} times the first.")


def each() -> None:
    """One study with `each = true`, beside one study for each branch that it found above the floor."""
    event = {"quantity": "loading_pct", "branches": "all", "above": 100}
    keys = {
        "kind": "risk",
        "case": str(case_path("case30")),
        "load": [{"buses": "all", "distribution": "normal", "std_pct": 8, "correlation": 0.3}],
        "outages": {"branches": [{"branch": "all", "forced_outage_rate": 3e-4}]},
        "operation": {"network": "dc"},
        "method": {"target_cov": 0.02},
    }
    together = pf.run(keys | {"event": [event | {"each": True}]})
    rows = [x.branch for x in together.events[0].elements if x.probability and x.probability.value > 1e-7]
    apart = sum(pf.run(keys | {"event": [event | {"branches": [row]}]}).evaluations for row in rows)
    print(f"{together.evaluations:,} evaluations for all 41 branches, and {apart:,} for {len(rows)} apart.")


def starters() -> None:
    """`new` and then `run`, with no compiled code."""
    for kind in ("risk", "reliability", "stability"):
        with (
            tempfile.TemporaryDirectory() as cache,
            tempfile.NamedTemporaryFile(suffix=".toml", dir=".") as file,
        ):
            new = run_python("-m", "pflow_jax", "new", case_path(CASE), "--kind", kind, cache=cache)
            Path(file.name).write_text(new.output)
            run = run_python("-m", "pflow_jax", "run", file.name, "--json", cache=cache)
        print(f"{kind}: {new.seconds:.0f} s for new, and {run.seconds:.0f} s for run.", flush=True)


if __name__ == "__main__":
    print(f"{machine()}\n")
    for part in (outages, each, starters):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
