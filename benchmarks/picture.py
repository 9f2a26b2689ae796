"""Draws the pictures of the README and the tutorial: python -m benchmarks.picture"""

import contextlib
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from matplotlib.figure import Figure

import pflow_jax as pf

ROOT = Path(__file__).parents[1]


def draw(result: pf.Result, name: str, *titles: str) -> None:
    figure = Figure(figsize=(5.5 * len(titles), 3.6), layout="constrained")
    for title, axes in zip(titles, figure.subplots(1, len(titles), squeeze=False)[0], strict=True):
        result.plot(title, ax=axes)
    figure.savefig(ROOT / "docs" / name, dpi=90, metadata={"Software": None})


def printed(*arguments: str) -> str:
    return subprocess.check_output([sys.executable, "-m", "pflow_jax", *arguments], text=True)


def main() -> None:
    draw(pf.run(ROOT / "studies" / "rts79-overload.toml"), "risk.png", "each level", "on the grid")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed("solve", "rts79", "--out", "grid.m")
        result = pf.run(tomllib.loads(printed("new", "grid.m")))
    draw(result, "tutorial-exceedance.png", "overload: the chance")
    draw(result, "tutorial-map.png", "overload: on the grid")


if __name__ == "__main__":
    main()
