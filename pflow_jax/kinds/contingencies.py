"""The `contingencies` of a result: which outages make up the risk, by the user's rows and names."""

import collections
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.cut_sets import CutSet, cut_sets
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.execution.runner import Runner
from pflow_jax.network.equipment import UnitTable
from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.contingencies import failing_labels
from pflow_jax.scenarios.failures import unit_label

_KEYS = {"branch": "branches", "unit": "units", "compensator": "compensators"}


def contingencies_of(
    found: Estimates, model: Scenarios, key: PRNGKeyArray, runner: Runner, units: Any, merged_into: Any = None
) -> tuple[list[list[dict[str, Any]]], int]:
    """Return each part's entries, and the evaluations spent.

    `units` is the user's table. If identical rows were merged, `merged_into` has the model's row for each.
    """
    labels, units = failing_labels(model), units or UnitTable.empty()
    each_unit = np.arange(len(units)).repeat(units.count)
    model_row = each_unit if merged_into is None else merged_into[each_unit]

    def entry(found: CutSet) -> dict[str, Any]:
        out = collections.Counter(
            labels[item] for item in np.arange(len(labels)).repeat(found.out.astype(int))
        )
        rows: dict[str, list[int]] = {key: [] for key in _KEYS.values()}
        names = []
        for label, count in sorted(out.items(), key=lambda item: item[0].kind == "unit"):
            alike = (
                each_unit[model_row == label.element] if label.kind == "unit" else np.array([label.element])
            )
            rows[_KEYS[label.kind]] += (alike[:count] + 1).tolist()
            names.append(_name(units, alike, count) if label.kind == "unit" else label.name)
        name = " + ".join(names) or "no outage"
        return {"name": name, **{key: sorted(own) for key, own in rows.items()}, "share": found.share}

    derated = np.asarray(model.failures.derated_choice)
    none: Any = [[]] * found.problem.parts, 0
    sets, evaluations = runner.unless_stopped(lambda: cut_sets(found, key, derated), none, needed=True)
    return [list(map(entry, own)) for own in sets], evaluations


def _name(units: UnitTable, alike: np.ndarray, count: int) -> str:
    """Return a name such as `2 of units 12, 13, 14 (197 MW at bus 13)`. `alike` has a row for each unit."""
    if len(rows := np.unique(alike)) == 1:
        return f"{count} of " * (len(alike) > 1) + unit_label(units, rows[0])
    names = ", ".join(str(units.name[row] or row + 1) for row in rows)
    return f"{count} of units {names} ({units.capacity_mw[rows[0]]:g} MW at bus {units.bus[rows[0]]})"
