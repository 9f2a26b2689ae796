"""A sweep beside one run for each of its points: python -m benchmarks.sweep [POINTS]

The separate runs are timed in this process, so they are spared the start of a command each. Every run at a
new load compiles, so three are timed and the rest inferred; the warm rows time all, on one shared grid.
"""

import dataclasses
import os
import sys
import time
from pathlib import Path

import jax
import numpy as np

import pflow_jax as pf
from benchmarks.markdown import as_markdown
from benchmarks.timing import machine
from pflow_jax.report.content import Table
from pflow_jax.sweep.sharing import on_shared_grids

STUDY = Path(__file__).parents[1] / "studies" / "ieee14-overload.toml"
RANGES = {"event.above": (30, 39.5), "scale.load": (0.9, 1.09)}
COLD_RUNS = 3


def timed(study: pf.Study) -> tuple[pf.Result, float]:
    started = time.perf_counter()
    return pf.run(study), time.perf_counter() - started


def compare(key: str, points: int) -> list[list]:
    start, stop = RANGES[key]
    study = pf.load_study(STUDY, {f"sweep.{key}": {"start": start, "stop": stop, "points": points}})
    jax.clear_caches()
    cold_s = timed(study)[1]
    sweep, warm_s = timed(study)

    alone = [
        dataclasses.replace(at, spec=at.spec.model_copy(update={"seed": k}))
        for k, at in enumerate(study.sweep.studies)
    ]
    runs, seconds = zip(*map(timed, on_shared_grids(alone)), strict=True)
    jax.clear_caches()
    first_s, *later_s = (timed(at)[1] for at in alone[:COLD_RUNS])
    runs_cold_s = first_s + (points - 1) * np.mean(later_s)

    ours = np.array([point["indices"]["line 3-4: probability"] for point in sweep["sweep"]["points"]]).T
    theirs = np.array([run["events"][0]["probability"] for run in runs]).T
    gap = round(float(np.abs((ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1])).max()), 1)
    counts = [sweep["evaluations"], sum(run["evaluations"] for run in runs), gap]
    times = {"compiling": (cold_s, runs_cold_s), "warm": (warm_s, sum(seconds))}
    return [
        [key, name, *(round(float(x), 2) for x in (a, b, b / a)), *counts] for name, (a, b) in times.items()
    ]


def main(points: int = 20) -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [row for key in RANGES for row in compare(key, points)]
    columns = ["Key", "Start", "Sweep, s", "Runs, s", "Ratio", "Evaluations, sweep", "Runs", "Largest gap, σ"]
    print(as_markdown(Table("sweep", f"{points} points of {STUDY.name}", columns, rows, [machine()])))


if __name__ == "__main__":
    os.environ["PFLOW_JAX_CACHE"] = "off"
    main(*map(int, sys.argv[1:]))
