"""How long files take to read: MATPOWER cases beside two other readers, and long series beside pandas.

Arguments choose among the cases, and `series`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import powerio
from matpowercaseframes import CaseFrames

from benchmarks.peers import case_path
from benchmarks.timing import best_seconds, machine
from pflow_jax.io.case import read_grid
from pflow_jax.io.series import read_series

CASES = ("case1354pegase", "case_ACTIVSg10k", "case_SyntheticUSA")
LAYOUTS = {"Time stamps": {}, "Decimal commas": {"sep": ";", "decimal": ","}, "Year, Month, Day, Period": {}}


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


def series_row(layout: str, path: Path) -> str:
    """Ten years of hours for 50 sites."""
    times = pd.date_range("2011-01-01", periods=87_600, freq="h", name="time")
    values = (100 * np.random.default_rng(0).random((len(times), 50))).round(2)
    frame, options = pd.DataFrame(values, times).add_prefix("site_"), LAYOUTS[layout]
    if layout.startswith("Year"):
        frame.index = pd.MultiIndex.from_arrays(
            [times.year, times.month, times.day, times.hour + 1], names=layout.split(", ")
        )
    frame.to_csv(path, **options)
    contenders = {
        "ours": lambda: len(read_series(path).values),
        "pandas": lambda: len(pd.read_csv(path, **options)),
    }
    seconds = best_seconds(contenders, rounds=3)
    ours = seconds["ours"]
    return f"| {layout} | {path.stat().st_size / 1e6:.1f} | {ours:.2f} | {ours / seconds['pandas']:.1f} |"


def main() -> None:
    chosen = sys.argv[1:] or [*CASES, "series"]
    print(machine())
    if cases := [case for case in chosen if case != "series"]:
        print("\n| Case | MB | Seconds | Seconds per MB | Time ÷ powerio's | Time ÷ matpowercaseframes' |")
        print("|---|---|---|---|---|---|")
        for case in cases:
            print(row(case), flush=True)
    if "series" in chosen:
        print("\n| Series | MB | Seconds | Time ÷ pandas.read_csv's |\n|---|---|---|---|")
        with tempfile.TemporaryDirectory() as folder:
            for layout in LAYOUTS:
                print(series_row(layout, Path(folder) / "series.csv"), flush=True)


if __name__ == "__main__":
    main()
