"""Which stations and branches cause loss of load, after Manso, Manso, Leite da Silva and Castro.

In each failed state, each failed component is repaired in turn: one unit, for a station. If that cures
the failure, a branch scores 1 and a station the fraction of its units that are out. A component's
relevance is its mean score over the failed states.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.arrays import take
from pflow_jax.compiling.programs import compiled
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.batches import for_each
from pflow_jax.estimators.indices import Ratio
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.reliability import study as reliability
from pflow_jax.kinds.reliability.problem import Losses
from pflow_jax.kinds.reliability.system import Assessment, System
from pflow_jax.scenarios import InputLabel
from pflow_jax.scenarios.contingencies import failing_labels, refuse_custom_inputs
from pflow_jax.scenarios.failures import number_of
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_MOST_BUSES_NAMED = 3


class Component(NamedTuple):
    kind: str
    number: int
    name: str
    size: int


class _Repair(eqx.Module):
    """Assesses states, and scores the failed ones. An *item* is a group of a draw, or a derated unit."""

    system: System
    losses: Losses
    derated: np.ndarray
    component_of_item: np.ndarray
    sizes: np.ndarray

    def __call__(self, draws: Draw, wanted: Any) -> Assessment:
        found = self.system(draws, wanted)
        out = self._out(draws, found)

        def still_fails(trials: np.ndarray, wanted: np.ndarray) -> Array:
            return self._failed(self.system(self._repaired(draws, trials), wanted))

        fails = for_each(np.asarray(out) > 0, still_fails, np.ones(out.size, bool), len(wanted))
        return found._replace(**self._scores(out, fails))

    @compiled
    def _failed(self, found: Assessment) -> Array:
        return self.losses(found)["failed"]

    @compiled
    def _out(self, draws: Draw, found: Assessment) -> Array:
        """`[state, item]`: how many are out, in the failed states."""
        return jnp.hstack([draws.count, 1 - draws.choice[:, self.derated, 0]]) * self._failed(found)[:, None]

    @compiled
    def _repaired(self, draws: Draw, trials: Array) -> Draw:
        states, items = jnp.divmod(trials, len(self.component_of_item))
        draws, repaired = take(draws, states), items[:, None] == np.arange(len(self.component_of_item))
        groups, units = jnp.split(repaired, [draws.count.shape[1]], axis=1)
        intact = np.arange(draws.choice.shape[2]) == 0
        whole = jnp.where(units[..., None], intact, draws.choice[:, self.derated])
        return Draw(draws.normal, draws.choice.at[:, self.derated].set(whole), draws.count - groups)

    @compiled
    def _scores(self, out: Array, fails: Array) -> dict[str, Any]:
        members = jax.nn.one_hot(self.component_of_item, len(self.sizes))
        relevance = (~fails.reshape(out.shape) @ members > 0) * (out @ members) / self.sizes
        return {"relevance": relevance, "repairs": (out > 0).sum(1)}


def _component(study: Study, label: InputLabel) -> Component:
    units = study.outages.units
    if label.kind != "unit" or units is None:
        return Component(label.kind, number_of(study.grid, label), label.name, 1)
    number = int(units.station[label.element])
    rows = units.station == number
    count, sizes_mw, buses = int(units.count[rows].sum()), set(units.capacity_mw[rows]), units.bus[rows]
    buses = np.unique(buses)
    what = f"{count} × {sizes_mw.pop():g} MW" if len(sizes_mw) == 1 else f"{count} units"
    where = f"bus {', '.join(map(str, buses))}" if len(buses) <= _MOST_BUSES_NAMED else f"{len(buses)} buses"
    return Component("station", number, f"station {number} ({what} at {where})", count)


def run(study: Study, runner: Runner) -> dict[str, Any]:
    refuse_custom_inputs(study)
    posed = reliability.pose(study, runner, keep_rows=False)
    study, system = posed.study, reliability.system_of(posed)
    of_item = [_component(study, label) for label in failing_labels(system.model)]
    places = {component: place for place, component in enumerate(dict.fromkeys(of_item))}
    place_of_item = np.array([places[component] for component in of_item], np.int64)
    losses: Any = dataclasses.replace(posed.problem.outputs, components=len(places))  # type: ignore[call-arg]
    sizes, derated = np.array([c.size for c in places], float), system.model.failures.derated_choice
    repair = _Repair(system, losses, np.asarray(derated), place_of_item, sizes)
    problem = dataclasses.replace(posed.problem, evaluate=repair, outputs=losses)

    sampled = posed._replace(problem=problem).estimate(runner)
    whole = reliability.sampled(posed, sampled)
    scores = np.array(Ratio(is_share=True).estimate(sampled.detail(sampled.details[1])))[:, 0]
    relevance, values = [Estimate(*pair) for pair in scores.T.tolist()], np.nan_to_num(scores[0])
    ranked = values >= study.spec.method.min_relevance
    may_fail = ranked[place_of_item]
    found = reliability.enumerated(posed, posed.enumerate(runner, may_fail=may_fail), may_fail)
    names = [{"kind": c.kind, "number": c.number, "name": c.name} for c in places]
    entries = [name | {"relevance": own} for name, own in zip(names, relevance, strict=True)]
    order = np.argsort(-values, kind="stable")
    return found | {
        "method": whole["method"],
        "samples": whole["samples"],
        "evaluations": whole["evaluations"] + found["evaluations"],
        "reached_target": whole["reached_target"] and found["reached_target"],
        "ranking": [entries[place] for place in order if ranked[place]],
        "unranked": [entries[place] for place in order if not ranked[place] and values[place] > 0],
        "sampled_indices": whole["indices"],
        "warnings": [
            *runner.unless_stopped(posed.base_warnings, list[str]()),
            *whole["warnings"],
            *found["warnings"],
        ],
    }
