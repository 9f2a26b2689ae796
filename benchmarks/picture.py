"""Draws the README's picture, docs/risk.png: python -m benchmarks.picture"""

from pathlib import Path

from matplotlib.figure import Figure

import pflow_jax as pf

ROOT = Path(__file__).parents[1]


def main() -> None:
    result = pf.run(ROOT / "studies" / "ieee14-overload.toml")
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    for title, axes in zip(("distribution", "convergence"), figure.subplots(1, 2), strict=True):
        result.plot(title, ax=axes)
    figure.savefig(ROOT / "docs" / "risk.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
