"""How often the 95% intervals of `auto` hold the exact value, over many seeds. It counts; it times nothing.

python -m benchmarks.coverage [--seeds 200] [--cov 0.03] [exact | STUDY]...
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import pflow_jax as pf
from tests.estimators.problems import EXACT
from tests.kinds.test_risk import REFERENCE


def measure(events: pf.Events, references: dict[str, tuple[float, float]], seeds: int, cov: float) -> None:
    """`references` has each event's probability, and the error to which that is known."""
    runs = [
        pf.estimate_risk(events, key=jax.random.key(seed), target=pf.Target(cov)) for seed in range(seeds)
    ]
    for number, (name, (reference, reference_error)) in enumerate(references.items()):
        values, errors = np.array([run[number].probability for run in runs]).T
        covered = np.mean(np.abs(values - reference) < 1.96 * np.hypot(errors, reference_error))
        bias_error = np.hypot(values.std() / seeds**0.5, reference_error)
        bias = f"{values.mean() / reference - 1:+.2%} ± {bias_error / reference:.2%}"
        spread = values.std(ddof=1) / np.sqrt(np.mean(errors**2))
        evaluations = np.mean([run[number].evaluations for run in runs])
        print(
            f"| {name} | {reference:.3g} | {covered:.1%} | {bias} | {spread:.2f} | {evaluations:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=["exact"], help=f"exact, {', '.join(REFERENCE)}")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--cov", type=float, default=0.03)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Event | Probability | Covered | Mean error | Spread / stated error | Evaluations |")
    print("|---|---|---|---|---|---|")
    for problem in options.problems:
        if problem == "exact":
            for name, make in EXACT.items():
                events, exact = make()
                measure(events, {name: (exact, 0.0)}, options.seeds, options.cov)
        else:
            study = pf.load_study(Path(__file__).parents[1] / "studies" / f"{problem}.toml")
            references = {f"{problem}: {name}": row[:2] for name, row in REFERENCE[problem].items()}
            measure(pf.events_of(study), references, options.seeds, options.cov)
