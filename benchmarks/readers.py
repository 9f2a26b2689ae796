"""How long a MATPOWER file takes to read, beside two other readers. Time should follow the file's size."""

import sys
from pathlib import Path

import powerio
from matpowercaseframes import CaseFrames

from benchmarks.peers import case_path
from benchmarks.timing import best_seconds, machine
from pflow_jax.io.case import read_grid

CASES = ("case1354pegase", "case_ACTIVSg10k", "case_SyntheticUSA")


def row(case: str) -> str:
    path = str(case_path(case))
    contenders = {
        "ours": lambda: read_grid(path).n_bus,
        "powerio": lambda: len(powerio.parse(path).value.to_ppc()["bus"]),
        "matpowercaseframes": lambda: len(CaseFrames(path).bus),
    }
    seconds, megabytes = best_seconds(contenders, rounds=2), Path(path).stat().st_size / 1e6
    ours = seconds.pop("ours")
    ratios = " | ".join(f"{ours / peer:.1f}" for peer in seconds.values())
    return f"| {case} | {megabytes:.1f} | {ours:.2f} | {ours / megabytes:.2f} | {ratios} |"


def main() -> None:
    print(f"{machine()}\n")
    print("| Case | MB | Seconds | Seconds per MB | Time ÷ powerio's | Time ÷ matpowercaseframes' |")
    print("|---|---|---|---|---|---|")
    for case in sys.argv[1:] or CASES:
        print(row(case), flush=True)


if __name__ == "__main__":
    main()
