"""The `contingencies` of a result: which outages make up the risk, by the user's rows and names."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pflow_jax.estimators.cut_sets import cut_sets
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.likeliest import FailureSearch
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.estimation import Posed
from pflow_jax.kinds.exports import Exporter
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.equipment import UnitTable
from pflow_jax.scenarios.contingencies import OUTAGE_KEYS, failing_labels
from pflow_jax.scenarios.failures import unit_label, units_taken
from pflow_jax.study.resolved import Study

_MOST_SCENARIOS = 5
_LEAST_EXPORTED_SHARE = 0.01


def contingencies_of(
    found: Estimates,
    posed: Posed,
    runner: Runner,
    exporters: Sequence[tuple[str, Exporter]],
    study: Study | None = None,
    merged_into: Any = None,
) -> tuple[list[dict[str, Any]], int]:
    """Return each part's `contingencies` and, if wanted, its `scenarios`; and the evaluations spent.

    Each part has an exporter, after the stem of its files. `study` is the user's, where identical rows of its
    units were merged: `merged_into` then has the model's row for each.
    """
    study, labels = study or posed.study, failing_labels(posed.model)
    units, derated = study.outages.units or UnitTable.empty(), np.asarray(posed.model.failures.derated_choice)
    each_unit, circuits = np.arange(len(units)).repeat(units.count), circuits_of(study.grid)
    model_row = each_unit if merged_into is None else merged_into[each_unit]

    def entry(failed: np.ndarray) -> dict[str, Any]:
        out = collections.Counter(labels[item] for item in np.arange(len(labels)).repeat(failed.astype(int)))
        rows: dict[str, list[int]] = {key: [] for key in OUTAGE_KEYS.values()}
        names = []
        for label, count in sorted(out.items(), key=lambda item: item[0].kind == "unit"):
            alike = (
                each_unit[model_row == label.element] if label.kind == "unit" else np.array([label.element])
            )
            rows[OUTAGE_KEYS[label.kind]] += (alike[:count] + 1).tolist()
            names.append(_name(units, alike, count) if label.kind == "unit" else label.name)
        branches = [k for number in rows["branches"] for k in circuits.together(number - 1)]
        for together in (study.outages.together[row - 1] for row in rows["common_mode"]):
            taken = np.isin(each_unit, units_taken(study, together, "outages.common_mode"))
            branches += together.branches
            rows["units"] = [x for x in rows["units"] if x - 1 not in each_unit[taken]] + (
                each_unit[taken] + 1
            ).tolist()
        name, rows["branches"] = " + ".join(names) or "no outage", circuits.rows_from_1(branches)
        return {"name": name, **{key: sorted(own) for key, own in rows.items()}}

    def scenarios(part: int) -> list[dict[str, Any]]:
        (stem, export), search, files = exporters[part], FailureSearch(found, posed.key, part, derated), []
        leading = [x.out for k, x in enumerate(sets[part]) if not k or x.share.value >= _LEAST_EXPORTED_SHARE]
        if not leading and found.statistics.sums.hits[part, 0]:
            leading = [out for out in [search.any_outages()] if out is not None]
        for number, out in enumerate(leading[:_MOST_SCENARIOS], 1):
            if (draw := search.likeliest(out)) is not None:
                name, file = entry(out)["name"], f"{stem}_{number}"
                files.append(
                    {"file": f"scenarios/{file}.m", "contingency": name, "text": export(draw, file, name)}
                )
        return files

    none: Any = [[]] * found.problem.parts, 0
    sets, evaluations = runner.unless_stopped(lambda: cut_sets(found, posed.key, derated), none, needed=True)
    parts: list[dict[str, Any]] = [
        {"contingencies": [entry(x.out) | {"share": x.share} for x in own]} for own in sets
    ]
    for part, keys in enumerate(parts if study.exports else ()):
        keys["scenarios"] = runner.unless_stopped(functools.partial(scenarios, part), list[Any]())
    return parts, evaluations


def _name(units: UnitTable, alike: np.ndarray, count: int) -> str:
    """Return a name such as `2 of units 12, 13, 14 (197 MW at bus 13)`. `alike` has a row for each unit."""
    if len(rows := np.unique(alike)) == 1:
        return f"{count} of " * (len(alike) > 1) + unit_label(units, rows[0])
    names = ", ".join(str(units.name[row] or row + 1) for row in rows)
    return f"{count} of units {names} ({units.capacity_mw[rows[0]]:g} MW at bus {units.bus[rows[0]]})"
