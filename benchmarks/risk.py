"""The eight published events to 1%: plain Monte Carlo, the published cross-entropy method and `auto`.

Times are without compilation, which the methods share. Plain Monte Carlo would take many minutes, so it runs
to 10% and its row is scaled up a hundredfold. With `--large`, one rare event on case1354pegase instead.
"""

import sys
from pathlib import Path

import pflow_jax as pf
from benchmarks.peers import case_path
from benchmarks.timing import machine
from pflow_jax.report.text import show_estimate

STUDIES = ("ieee14-overload", "rts79-risk", "ieee118-overload")
TARGETS = {"monte-carlo": 0.1, "cross-entropy": 0.01, "auto": 0.01}


def compare(studies: list[str]) -> None:
    print("| Study | Method | Evaluations | Seconds | Evaluations / auto's | Seconds / auto's |")
    print("|---|---|---|---|---|---|")
    totals = {method: [0.0, 0.0] for method in TARGETS}
    for study in studies:
        path, costs = Path(__file__).parents[1] / "studies" / f"{study}.toml", {}
        pf.run(path, {"method.name": "monte-carlo", "method.samples": 2048})
        for method, cov in TARGETS.items():
            result = pf.run(path, {"method.name": method, "method.target_cov": cov})
            seconds = result["seconds"]["total"] - result["seconds"]["compile"]
            costs[method] = [x * (cov / 0.01) ** 2 for x in (result["evaluations"], seconds)]
            totals[method] = [a + b for a, b in zip(totals[method], costs[method], strict=True)]
        print_rows(study, costs)
    print_rows("All", totals)


def print_rows(name: str, costs: dict[str, list[float]]) -> None:
    for method, (evaluations, seconds) in costs.items():
        ratios = f"{evaluations / costs['auto'][0]:.1f} | {seconds / costs['auto'][1]:.1f}"
        print(f"| {name} | {method} | {evaluations:,.0f} | {seconds:.1f} | {ratios} |", flush=True)


def large() -> None:
    """Every load uncertain by 5%, and the event that any bus is below 0.968 pu."""
    result = pf.run(
        {
            "kind": "risk",
            "case": str(case_path("case1354pegase")),
            "load": [{"buses": "all", "distribution": "normal", "std_pct": 5}],
            "event": [{"quantity": "vm_pu", "buses": "all", "below": 0.968}],
            "method": {"target_cov": 0.05},
        }
    )
    seconds = result["seconds"]
    print("| Case | Probability | Evaluations | Seconds | Of which compiling |\n|---|---|---|---|---|")
    print(
        f"| case1354pegase | {show_estimate(result['events'][0]['probability'])} | {result['evaluations']:,} "
        f"| {seconds['total']:.1f} | {seconds['compile']:.1f} |"
    )


if __name__ == "__main__":
    print(f"{machine()}\n")
    large() if sys.argv[1:] == ["--large"] else compare(sys.argv[1:] or list(STUDIES))
