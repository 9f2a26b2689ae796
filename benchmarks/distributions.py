"""The quick methods' errors beside the sampled answer: python -m benchmarks.distributions [SAMPLES]"""

import sys
from pathlib import Path

import pflow_jax as pf
from benchmarks.markdown import as_markdown
from pflow_jax.report.content import Table

STUDIES = Path(__file__).parents[1] / "studies"
QUICK = {
    "convolution": {"name": "convolution"},
    "convolution, 9 points": {"name": "convolution", "points": 9},
    "cumulants, order 4": {"name": "cumulants", "order": 4},
    "cumulants, order 6": {"name": "cumulants"},
    **{scheme: {"name": "point-estimate", "scheme": scheme} for scheme in ("2m", "2m+1", "4m+1")},
}
# For each study: outputs, each with the quantile on the side of its limit.
TAILS = {
    "ieee14-distribution": {"line 3-4": "0.999"},
    "rts79-distribution": {"bus 4": "0.001", "line 16-17": "0.999"},
}


def figures_of(output: dict, level: str) -> list:
    estimates = [output["mean"], output["std"], output["quantiles"][level], output["probability"]]
    return [x if x.stderr >= 0 else float(f"{x.value:.4g}") for x in estimates]


def main(samples: int = 4_000_000) -> None:
    for study, tails in TAILS.items():
        methods = {"monte-carlo": {"samples": samples}} | QUICK
        results = {
            name: pf.run(STUDIES / f"{study}.toml", {"method": keys}) for name, keys in methods.items()
        }
        for name, level in tails.items():
            rows = [
                [method, result["evaluations"], *figures_of(output, level)]
                for method, result in results.items()
                for output in result["outputs"]
                if output["name"] == name
            ]
            columns = ["Method", "Evaluations", "Mean", "Std", f"Quantile {level}", "Beyond the limit"]
            print(as_markdown(Table(name, f"{study}: {name}", columns, rows)), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
