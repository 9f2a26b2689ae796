"""Reproduces the published tables, with our figures beside theirs: python -m benchmarks.published [--quick]

The quick form takes the smallest system of each source, at a precision of 3% in place of 1%.
"""

import argparse
import tomllib
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from scipy import special

import pflow_jax as pf
from benchmarks import published_figures as figures
from benchmarks.markdown import as_markdown
from pflow_jax.report.content import Table

STUDIES = Path(__file__).parents[1] / "studies"

_RISK_NOTES = (
    "Line 3-4: the model as written gives 7.54e-3, near the source's fixed-sample rows (7.35e-3, 7.8e-3).",
    "Line 8-9: the expected excess leans on states at the edge of solvability, so it depends on the solver.",
    "Line 16-17: the two published expected excesses disagree with each other.",
)


def tables(quick: bool = False) -> Iterator[Table]:
    """Yield each table as soon as it is done."""
    cov, systems = (0.03, 1) if quick else (0.01, None)
    with jax.enable_x64(True):
        yield gaussian_tail(cov)
    yield from risks(list(figures.EVENTS)[:systems], cov)
    yield means(list(figures.MEANS)[:systems], 50_000 if quick else 500_000)
    yield reliability(list(figures.RELIABILITY)[:systems], cov)
    if not quick:
        yield clustering()
        yield from ranking()


def gaussian_tail(cov: float) -> Table:
    inputs = pf.Inputs(1, np.zeros((0, 0)), np.zeros(0), np.zeros(0))
    events = pf.Events.of(lambda draw: (100 + 30 * draw.normal) ** 2 - 40_000, inputs)
    (risk,) = pf.estimate_risk(events, key=jax.random.key(0), method=pf.CrossEntropy(), target=pf.Target(cov))
    rows = [
        [
            "probability",
            4.2698e-4,
            4.3413e-4,
            risk.probability,
            float(special.ndtr(-10 / 3) + special.ndtr(-10)),
        ],
        ["samples", 23_411_000, 38_000, risk.samples, None],
    ]
    columns = ["Index", "Published, MC", "Published, CE", "Ours, CE", "Exact"]
    return Table("gaussian", "Castro, table 3.2: P(X² ≥ 40,000) for X ~ N(100, 30²)", columns, rows)


def risks(studies: list[str], cov: float) -> Iterator[Table]:
    values, costs = [], []
    for study in studies:
        auto, tilted = (
            pf.run(STUDIES / f"{study}.toml", {"method.name": name, "method.target_cov": cov})["events"]
            for name in ("auto", "cross-entropy")
        )
        for ours, theirs in zip(auto, tilted, strict=True):
            event = figures.EVENTS[study][ours["name"]]
            costs.append(
                [event.table, ours["name"], event.samples, theirs["evaluations"], ours["evaluations"]]
            )
            for index in ("probability", "expected_excess"):
                *published, independent = getattr(event, index)
                values.append(
                    [event.table, ours["name"], index, *published, theirs[index], ours[index], independent]
                )
    columns = [
        "Table",
        "Event",
        "Index",
        "Published, MC",
        "Published, CE",
        "Ours, CE",
        "Ours, auto",
        "Independent",
    ]
    yield Table("risk", "Castro: the risks", columns, values, _RISK_NOTES[: 1 if len(studies) == 1 else None])
    columns = ["Table", "Event", "Published samples, CE at 1%", "Ours, CE", "Ours, auto"]
    note = "Ours include the adaptation. Under auto, the events of one study share all their evaluations."
    yield Table("evaluations", f"Castro: the evaluations, ours for {cov:.0%}", columns, costs, [note])


def means(studies: list[str], samples: int) -> Table:
    rows = []
    for study in studies:
        keys, published = tomllib.loads((STUDIES / f"{study}.toml").read_text()), figures.MEANS[study]
        outputs = [{"quantity": q} | ({"branches": [line]} if line else {}) for _, q, line, _ in published]
        changes = {"kind": "distribution", "event": [], "output": outputs, "method.samples": samples}
        for (table, *_, mean), ours in zip(published, pf.run(keys, changes)["outputs"], strict=True):
            rows.append([table, ours["name"], mean, ours["mean"]])
    note = "The source gives these without errors."
    return Table("means", "Castro: mean flows", ["Table", "Quantity", "Published", "Ours"], rows, [note])


def reliability(studies: list[str], cov: float) -> Table:
    rows = []
    for study in studies:
        usual, relaxed = (
            pf.run(STUDIES / f"{study}.toml", {"method.target_cov": cov, "operation.ratings": ratings})[
                "indices"
            ]
            for ratings in ("continuous", "long-term-after-outage")
        )
        for index, (published, independent) in figures.RELIABILITY[study][1].items():
            rows.append([study, index, published, usual[index], independent, relaxed[index]])
    columns = [
        "Study",
        "Index",
        "Published",
        "Ours",
        "Independent",
        "Ours, long-term ratings after an outage",
    ]
    note = "The published indices have errors of 3 to 5%. No one choice of ratings matches both systems."
    return Table("reliability", "Assis, tables 1 and 2: composite reliability", columns, rows, [note])


def clustering() -> Table:
    rows = []
    for study, by_classes in figures.CLUSTERING.items():
        path, samples = STUDIES / f"{study}.toml", figures.RELIABILITY[study][0]
        lolp = pf.run(path, {"method": {"name": "monte-carlo", "samples": samples}})["indices"]["lolp"].value
        for classes, by_algorithm in by_classes.items():
            for algorithm, (evaluated, shortfall_pct) in by_algorithm.items():
                method = {
                    "name": "clustering",
                    "algorithm": algorithm,
                    "clusters": classes,
                    "samples": samples,
                }
                ours = pf.run(path, {"method": method, "method.audit_fraction": 0})
                ours_pct = round(100 * (1 - ours["indices"]["lolp"].value / lolp), 2)
                rows.append(
                    [study, classes, algorithm, evaluated, ours["evaluations"], shortfall_pct, ours_pct]
                )
    columns = [
        "Study",
        "Classes",
        "Algorithm",
        "Evaluated, published",
        "Ours",
        "LOLP short by, %, published",
        "Ours",
    ]
    note = "As published, without the audit: each is set against plain sampling of the same states."
    return Table("clustering", "Assis, tables 1 and 2: skipping states by clustering", columns, rows, [note])


def ranking() -> Iterator[Table]:
    result = pf.run(STUDIES / "mrts79-ranking.toml")
    ours = {(x["kind"], x["number"]): x["relevance"] for x in (*result["ranking"], *result["unranked"])}
    rows = [
        [f"{kind} {number}", published, ours.get((kind, number)), independent]
        for (kind, number), (published, independent) in figures.RELEVANCE.items()
    ]
    note = "The source drew 360 states, so its values, and their order, are rough."
    yield Table(
        "ranking",
        "Manso, table 1: relevance",
        ["Component", "Published", "Ours", "Independent"],
        rows,
        [note],
    )

    rows = []
    whole = pf.run(STUDIES / "mrts79-reliability.toml", {"demand.profile": "peak"})
    for (method, (lolp, eens_gwh)), found in zip(
        figures.RANKED_INDICES.items(), (result, whole), strict=True
    ):
        energies = (part["eens_mwh"] for part in (found["causes"]["network"], found["indices"]))
        network, total = (pf.Estimate(mwh.value / 1000, mwh.stderr / 1000) for mwh in energies)
        rows.append([method, lolp, found["indices"]["lolp"], eens_gwh, network, total])
    columns = [
        "Method",
        "LOLP, published",
        "Ours",
        "EENS, GWh, published",
        "Ours, of the network",
        "Ours, in all",
    ]
    note = "The published EENS leaves out the generation's deficit. Each list is its own ranking's."
    yield Table("ranked_indices", "Manso, table 2: the indices at the peak", columns, rows, [note])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    print("MC is plain Monte Carlo, and CE cross-entropy. Each ± is one standard error.\n")
    for table in tables(parser.parse_args().quick):
        print(as_markdown(table), flush=True)


if __name__ == "__main__":
    main()
