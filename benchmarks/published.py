"""Reproduces the published tables, with our figures beside theirs: python -m benchmarks.published [--quick]

The quick form takes the smallest system of each source, at a precision of 3% in place of 1%.
docs/sources.md has the references.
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
    "Line 3-4: the model as written gives 7.54e-3, near Castro's fixed-sample rows (7.35e-3, 7.8e-3).",
    "Line 8-9: the expected excess leans on states at the edge of solvability, so it depends on the solver.",
    "Line 16-17: the two published expected excesses disagree with each other.",
)
_MEANS_NOTES = (
    "Castro's distorted means are those of the final sampling distribution, and have no errors. Ours are "
    "means given the event, which that distribution tends to for each input, but not for a flow.",
    "Table 4.2 leaves the discrete load of bus 9 at its usual mean, though it is 5 MW lower in the event. "
    "That, and bus 4, put the slack of table 4.5 some 7 MW above ours.",
    "Table 4.8's original means have each unit's availability in them twice: 600 MW × 0.88² is 464.64.",
)


def tables(quick: bool = False) -> Iterator[Table]:
    """Yield each table as soon as it is done."""
    cov, systems = (0.03, 1) if quick else (0.01, None)
    with jax.enable_x64(True):
        yield gaussian_rounds()
        yield gaussian_tail(cov)
    yield from risks(list(figures.EVENTS)[:systems], cov)
    yield means(list(figures.MEANS)[:systems], cov)
    yield reliability(list(figures.RELIABILITY)[:systems], cov)
    if not quick:
        yield clustering()
        yield from ranking()


def gaussian_event() -> pf.Events:
    inputs = pf.Inputs(1, np.zeros((0, 0)), np.zeros(0), np.zeros(0))
    return pf.Events.of(lambda draw: (100 + 30 * draw.normal) ** 2 - 40_000, inputs)


def gaussian_rounds() -> Table:
    events, method, keys = gaussian_event(), pf.CrossEntropy(), jax.random.split(jax.random.key(0), 9)
    state, rows = method.init(events, key=keys[0]), []
    for number, (level, mean) in enumerate(figures.GAUSSIAN_ROUNDS, 1):
        state = method.step(state, events, key=keys[number])
        ours = 40_000 + state.levels[-1], 100 + 30 * state.shift.item()
        rows.append([number, level, round(ours[0]), mean, round(ours[1], 2)])
    columns = ["Round", "Level, published", "Ours", "Mean, published", "Ours"]
    note = "Exactly, the first round gives 28,829 and 179.96, and the last a mean of 207.84."
    return Table(
        "gaussian_rounds", "Castro (2017), table 3.1: the rounds of cross-entropy", columns, rows, [note]
    )


def gaussian_tail(cov: float) -> Table:
    events = gaussian_event()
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
    return Table("gaussian", "Castro (2017), table 3.2: P(X² ≥ 40,000) for X ~ N(100, 30²)", columns, rows)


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
    yield Table(
        "risk", "Castro (2017): the risks", columns, values, _RISK_NOTES[: 1 if len(studies) == 1 else None]
    )
    columns = ["Table", "Event", "Published samples, CE at 1%", "Ours, CE", "Ours, auto"]
    note = "Ours include the adaptation. Under auto, the events of one study share all their evaluations."
    yield Table("evaluations", f"Castro (2017): the evaluations, ours for {cov:.0%}", columns, costs, [note])


def means(studies: list[str], cov: float) -> Table:
    rows = []
    for study in studies:
        keys = tomllib.loads((STUDIES / f"{study}.toml").read_text())
        outputs, published = [], {}
        for table, quantity, line, *values in figures.MEANS[study]:
            name = f"{quantity} of {line}" if line else quantity
            measured = {"quantity": slack_q_mvar if quantity == "slack_q_mvar" else quantity}
            outputs.append({"name": name} | measured | ({"branches": [line]} if line else {}))
            published[name] = table, *values
        for (table, what), by_bus in figures.BUS_MEANS[study].items():
            published |= {f"{what} at bus {bus}": (table, *values) for bus, values in by_bus.items()}
        changes = {"event": keys["event"][:1], "output": outputs, "method.target_cov": cov}
        ours = {row.name: row for row in pf.run(keys, changes).events[0].conditional_means}
        for name, (table, usual, distorted) in published.items():
            rows.append([table, name, usual, ours[name].usually, distorted, ours[name].in_the_event])
    rows.sort(key=lambda row: int(row[0].partition(".")[2]))
    columns = [
        "Table",
        "Quantity",
        "Published, original",
        "Ours, usually",
        "Published, distorted",
        "Ours, in the event",
    ]
    return Table("means", "Castro (2017): the means, usually and in the event", columns, rows, _MEANS_NOTES)


def slack_q_mvar(solution: pf.Solution) -> jax.Array:
    return solution.gen_q_mvar @ solution.gen_at_reference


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
    return Table("reliability", "Assis et al., tables 1 and 2: composite reliability", columns, rows, [note])


def clustering() -> Table:
    rows = []
    for study, by_classes in figures.CLUSTERING.items():
        path, samples = STUDIES / f"{study}.toml", figures.RELIABILITY[study][0]
        rated = {"operation.ratings": "long-term-after-outage"} if study == "mrts79-reliability" else {}
        lolp = pf.run(
            path, rated | {"method": {"name": "monte-carlo", "samples": samples}}
        ).indices.lolp.value
        for classes, by_algorithm in by_classes.items():
            for algorithm, (evaluated, shortfall_pct) in by_algorithm.items():
                method = {
                    "name": "clustering",
                    "algorithm": algorithm,
                    "clusters": classes,
                    "samples": samples,
                }
                ours = pf.run(path, rated | {"method": method, "method.audit_fraction": 0})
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
    note = (
        "As published, without the audit: each is set against plain sampling of the same states. The doubled "
        "system has its long-term ratings after an outage, as the published indices imply."
    )
    return Table(
        "clustering", "Assis et al., tables 1 and 2: skipping states by clustering", columns, rows, [note]
    )


def ranking() -> Iterator[Table]:
    result = pf.run(STUDIES / "mrts79-ranking.toml")
    ours = {(x["kind"], x["number"]): x["relevance"] for x in (*result["ranking"], *result["unranked"])}
    rows = [
        [f"{kind} {number}", published, ours.get((kind, number)), independent]
        for (kind, number), (published, independent) in figures.RELEVANCE.items()
    ]
    note = "Manso et al. drew 360 states, so their values and order are rough."
    yield Table(
        "ranking",
        "Manso et al., table 1: relevance",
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
    yield Table("ranked_indices", "Manso et al., table 2: the indices at the peak", columns, rows, [note])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    print("MC is plain Monte Carlo, and CE cross-entropy. Each ± is one standard error.")
    print("The full references are in docs/sources.md.\n")
    for table in tables(parser.parse_args().quick):
        print(as_markdown(table), flush=True)


if __name__ == "__main__":
    main()
