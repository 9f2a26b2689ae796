"""Which stations and branches cause loss of load, after Manso, Manso, Leite da Silva and Castro.

In each failed state, each failed component is repaired in turn: one unit, for a station. If that cures
the failure, a branch scores 1 and a station the fraction of its units that are out. A component's
relevance is its mean score over the failed states.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.reliability.enumeration import enumerated_findings
from pflow_jax.kinds.reliability.findings import sampled_findings
from pflow_jax.kinds.reliability.sampling import sample
from pflow_jax.kinds.reliability.study import prepare
from pflow_jax.kinds.reliability.system import System
from pflow_jax.kinds.reliability.terms import Scoring
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.scenarios import InputLabel
from pflow_jax.scenarios.chronology import period_hours
from pflow_jax.scenarios.contingencies import failing_labels, refuse_custom_inputs
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_MOST_BUSES_NAMED = 3


class Component(NamedTuple):
    kind: str
    number: int
    name: str
    size: int


@dataclasses.dataclass(frozen=True, eq=False)
class _Repair:
    """Scores failed states. An *item* is a group of a draw, or a derated unit."""

    system: System
    scoring: Scoring
    component_of_item: Ints
    sizes: Floats

    def __call__(self, draws: Draw) -> tuple[Floats, int]:
        derated = np.asarray(self.system.model.failures.derated_choice)
        out = np.hstack([draws.count, 1 - draws.choice[:, derated, 0]])
        states, items = np.nonzero(out)
        cured = np.zeros(len(states), bool)
        for first in range(0, len(states), size := self.system.block_size):
            trials = first + np.arange(size)
            wanted, trials = trials < len(states), trials.clip(max=len(states) - 1)
            repaired = _repaired(Draw(*(x[states[trials]] for x in draws)), items[trials], derated)
            cured[trials[wanted]] = ~self.scoring.failed(self.system.assess(repaired, wanted))[wanted]
        n_out, cures = np.zeros((2, len(out), len(self.sizes)))
        at = states, self.component_of_item[items]
        np.add.at(n_out, at, out[states, items])
        np.maximum.at(cures, at, cured)
        return cures * n_out / self.sizes, len(states)


def _repaired(draws: Any, items: Ints, derated: Ints) -> Draw:
    """Repair one item in each draw, in place."""
    n_groups = draws.count.shape[1]
    grouped, single = np.flatnonzero(items < n_groups), np.flatnonzero(items >= n_groups)
    draws.count[grouped, items[grouped]] -= 1
    draws.choice[single, derated[items[single] - n_groups]] = np.arange(draws.choice.shape[2]) == 0
    return draws


def _component(study: Study, label: InputLabel) -> Component:
    units = study.outages.units
    if label.kind != "unit" or units is None:
        return Component(label.kind, label.element + 1, label.name, 1)
    number = int(units.station[label.element])
    rows = units.station == number
    count, sizes_mw, buses = (
        int(units.count[rows].sum()),
        set(units.capacity_mw[rows]),
        np.unique(units.bus[rows]),
    )
    what = f"{count} × {sizes_mw.pop():g} MW" if len(sizes_mw) == 1 else f"{count} units"
    where = f"bus {', '.join(map(str, buses))}" if len(buses) <= _MOST_BUSES_NAMED else f"{len(buses)} buses"
    return Component("station", number, f"station {number} ({what} at {where})", count)


def run(study: Study, runner: Runner) -> dict[str, Any]:
    refuse_custom_inputs(study)
    study, task, warnings = prepare(study)
    system, scoring = task.system, task.scoring
    of_item = [_component(study, label) for label in failing_labels(system.model)]
    places = {component: place for place, component in enumerate(dict.fromkeys(of_item))}
    place_of_item = np.array([places[component] for component in of_item], np.int64)
    repair = _Repair(
        system, scoring, place_of_item, np.array([component.size for component in places], float)
    )

    sampled = sample(study, dataclasses.replace(task, probe=repair, n_scores=len(places)), runner)
    whole = sampled_findings(sampled, task, period_hours(study), system.rates is not None)
    relevance = [sampled.done.sums.scores.part(place).ratio(0, 1) for place in places.values()]
    values = np.nan_to_num([estimate.value for estimate in relevance])
    ranked = values >= study.spec.method.min_relevance
    found = enumerated_findings(study, system, scoring, runner, ranked[place_of_item])
    entries = [
        {"kind": c.kind, "number": c.number, "name": c.name, "relevance": relevance[place]}
        for c, place in places.items()
    ]
    order = np.argsort(-values, kind="stable")
    return found | {
        "method": whole["method"],
        "samples": whole["samples"],
        "evaluations": whole["evaluations"] + found["evaluations"],
        "reached_target": whole["reached_target"] and found["reached_target"],
        "ranking": [entries[place] for place in order if ranked[place]],
        "unranked": [entries[place] for place in order if not ranked[place] and values[place] > 0],
        "sampled_indices": whole["indices"],
        "warnings": [*warnings, *whole["warnings"], *found["warnings"]],
    }
