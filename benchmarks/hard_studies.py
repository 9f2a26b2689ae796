"""Runs the studies on which a cause is easily missed, over many seeds, against their exact answers.

python -m benchmarks.hard_studies --cases FOLDER [--seeds 20] [STUDY]...

The folder holds RTS-GMLC's day-ahead series in `rts-gmlc/`. The first seed's seconds include compiling.
"""

import argparse

import jax
import numpy as np

from tests.kinds.hard_studies import HARD, run


def measure(name: str, seeds: int, cases: str) -> None:
    results, rows = zip(*(run(name, seed, cases) for seed in range(seeds)), strict=True)
    seconds, evaluations = [x.seconds.total for x in results], np.mean([x.evaluations for x in results])
    reached = sum(result.reached_target for result in results)
    cost = f"{reached} of {seeds} | {evaluations:,.0f} | {seconds[0]:.0f} | {np.median(seconds):.1f}"
    for number, index in enumerate(rows[0]):
        ratio, error, z = np.array([row[index] for row in rows]).T
        accuracy = (
            f"{ratio.mean():.3f} | {error.mean():.1%} | {np.mean(z**2) ** 0.5:.2f} | {abs(z).max():.1f}"
        )
        print(
            f"| {name * (not number)} | {index} | {accuracy} | {' | | |' if number else cost} |", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", default=list(HARD), help=", ".join(HARD))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--cases", required=True)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    accuracy, cost = (
        "Mean / exact | Error | RMS z | Worst z",
        "On target | Evaluations | First run, s | Median, s",
    )
    print(f"| Study | Estimate | {accuracy} | {cost} |\n|---|---|{'--:|' * 8}")
    for study in options.studies:
        measure(study, options.seeds, options.cases)
