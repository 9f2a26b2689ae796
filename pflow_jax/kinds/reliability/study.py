"""Runs a reliability study by the method that it names."""

import dataclasses
import math
from typing import Any

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.indices import Mean
from pflow_jax.execution.blocks import cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.cut_sets import contingencies_of
from pflow_jax.kinds.estimation import Posed, bounds, coverage_warnings
from pflow_jax.kinds.exports import LOSS_OF_LOAD, Exporter, uncurtailed
from pflow_jax.kinds.reliability import clustering
from pflow_jax.kinds.reliability.preparation import merged_rows
from pflow_jax.kinds.reliability.problem import CAUSES, pose
from pflow_jax.kinds.reliability.system import System
from pflow_jax.operation.dc.exact import SettledBy
from pflow_jax.scenarios.chronology import period_hours, yearly
from pflow_jax.study.elements import own_buses
from pflow_jax.study.resolved import Study

_INDICES = "lolp", "epns_mw", "lole_h", "eens_mwh", "lolf_per_yr", "lold_h"
_LOSS = "lolp", "epns_mw", "eens_mwh"
# The user is warned when the states left out could add more than this share to LOLP.
_TOLERATED_SHARE = 0.05
# Of LOLP. Importance sampling also meets states that weigh nothing; `settled_by` still shows them.
_NOTABLE_UNSOLVED = 1e-6
_UNSOLVED_RULES = {"event": "count as failures", "safe": "count as successes", "discard": "are left out"}
_NO_AUDIT = (
    "Without the audit, failures in the classes taken as safe are missed: the indices can only be too low, "
    "and their errors do not show by how much. Set method.audit_fraction above 0."
)


def run(study: Study, runner: Runner) -> dict[str, Any]:
    method = study.spec.method
    posed = pose(study, runner, keep_rows=method.states is not None)
    plan, screen = clustering.train(posed, runner) if method.name == "clustering" else (None, None)
    found = posed.estimate(runner, plan)
    result = enumerated(posed, found) if method.name == "enumeration" else sampled(posed, found)
    result["warnings"] = runner.unless_stopped(posed.base_warnings, list[str]()) + result["warnings"]
    if screen is not None:
        screen["evaluated_share"] = sum(result["settled_by"].values()) / max(result["samples"], 1)
        result |= {
            "clustering": screen,
            "warnings": result["warnings"] + [_NO_AUDIT] * (not method.audit_fraction),
        }
    model, rows = uncurtailed(system_of(posed).model), posed.problem.events.block_rows
    exporter = "loss_of_load", Exporter(model, posed.model.grid, rows, LOSS_OF_LOAD, applies_ratings=True)
    (causes,), spent = contingencies_of(
        found, posed, runner, [exporter], study, merged_rows(study, posed.study)
    )
    return result | causes | {"evaluations": result["evaluations"] + spent}


def sampled(posed: Posed, found: Estimates) -> dict[str, Any]:
    settled, repairs = found.details[2:]
    names = "samples", "lolp", "lolp_stderr", "epns_mw", "epns_stderr_mw"
    return _document(posed, found, found.warnings()) | {
        "evaluations": int(found.plan.evaluations + settled.sum() + repairs),
        "unexamined": found.unexamined(),
        "settled_by": {way.name.lower(): int(settled[way]) for way in SettledBy},
        "convergence": dict(zip(names, found.trace.reshape(-1, 5).T.tolist(), strict=True)),
    }


def enumerated(posed: Posed, found: Any, may_fail: np.ndarray | None = None) -> dict[str, Any]:
    """With `may_fail`, the indices are of a system in which nothing else fails. Bounds are of the whole."""
    names, system = posed.problem.outputs.names, system_of(posed)
    totals = dict(zip(names, found.statistics.sums.mean[0].tolist(), strict=True))
    if posed.study.spec.operation.unsolved == "discard":
        found = dataclasses.replace(found, covered=found.covered - totals["unsolved"])
    rest_works, rest_rate = (1.0, 0.0) if may_fail is None else _rest_in_service(system, ~may_fail)
    places = found.details[0]
    mean, by_place = found.statistics.sums.mean / rest_works, places.mean / rest_works
    mean[0, names.index("frequency")] -= rest_rate * mean[0, names.index("failed")]
    statistics = found.statistics._replace(sums=found.statistics.sums._replace(mean=mean))
    own = dataclasses.replace(found, statistics=statistics, details=[places._replace(mean=by_place)])
    left_out = 1 - found.covered / rest_works
    warnings = coverage_warnings(posed.study, left_out, "a LOLP", mean[0, 0], _TOLERATED_SHARE)
    return _document(posed, own, warnings) | {"bounds": _bounds(found, totals, system, posed.study)}


def system_of(posed: Posed) -> System:
    return posed.problem.events.score.system


def _document(posed: Posed, found: Estimates, warnings: list[str]) -> dict[str, Any]:
    """Return the indices of the system, of each cause, and of each bus and area."""
    indices, grid, period_h = found.part(), posed.model.grid, period_hours(posed.study)
    unsolved, rule = indices["unsolved"].value, posed.study.spec.operation.unsolved
    load_mw = np.asarray(posed.model.loads.mean)[0].clip(min=0)
    load_mw = np.append(load_mw, np.bincount(np.unique(grid.bus.area, return_inverse=True)[1], load_mw))
    # A place that no sample cut is not safe for sure: it may have shed all its load.
    largest, kept = np.column_stack([load_mw > 0, load_mw]).ravel(), 1 - unsolved * (rule == "discard")
    index = Mean("value", within="given", largest=largest, scale=1 / kept if kept > 0 else math.nan)
    places = np.reshape(index.estimate(found.detail(found.details[0])), (2, -1, 2)).transpose(1, 2, 0)

    def place(number: int, row: int) -> dict[str, Any]:
        losses = (Estimate(*x.tolist()) for x in (*places[row], period_h * places[row, 1]))
        return {"id": int(number)} | dict(zip(_LOSS, losses, strict=True))

    if unsolved > _NOTABLE_UNSOLVED * np.nan_to_num(indices["lolp"].value):
        warnings.append(
            f"States with a probability of {unsolved:.3g} in all were not brought within their limits by "
            f"any shedding found. They {_UNSOLVED_RULES[rule]}; operation.unsolved changes that."
        )
    known = {key: x for key, x in indices.items() if key != "lold_h" or math.isfinite(x.value)}
    system = {key: known.get(key) for key in _INDICES}
    shown = own_buses(grid) | (places[: grid.n_bus, 1, 0] > 0)
    return posed.record(found) | {
        "period_h": period_h,
        "indices": system,
        "yearly": yearly(system, period_h),
        "causes": {cause: {key: indices[f"{cause} {key}"] for key in _LOSS} for cause in CAUSES},
        "buses": [place(grid.bus_ids[row], int(row)) for row in np.flatnonzero(shown)],
        "areas": [place(area, grid.n_bus + row) for row, area in enumerate(np.unique(grid.bus.area))],
        "unsolved": indices["unsolved"],
        "warnings": [*posed.warnings, *warnings],
    }


def _rest_in_service(system: System, rest: np.ndarray) -> tuple[float, float]:
    """Return the probability that all of the `rest` works, and what it then adds to a state's net rate."""
    inputs, rates = system.model.inputs, system.rates
    sizes = np.asarray(inputs.group_sizes) * rest[: len(inputs.group_sizes)]
    choices = np.asarray(system.model.failures.derated_choice)[rest[len(sizes) :]]
    working = np.prod((1 - np.asarray(inputs.failure_rates)) ** sizes)
    probability = float(working * np.asarray(inputs.choice_probabilities)[choices, 0].prod())
    if rates is None:
        return probability, 0.0
    return probability, float(sizes @ np.asarray(rates.working) + np.asarray(rates.options)[choices, 0].sum())


def _bounds(found: Estimates, totals: dict[str, float], system: System, study: Study) -> dict[str, Any]:
    """A state that was left out may or may not fail, and sheds at most the whole load."""
    size, space, period_h = system.block_size, found.space, period_hours(study)
    # Outages do not change the demand, so one contingency's conditions show it all.
    blocks = cut_into_blocks(0, len(space.condition_probability), size)
    load_mw = max(
        float(np.asarray(system.balances(space.conditions(block, size)).demand_mw).max()) for block in blocks
    )
    lolp = np.array([*bounds(found, totals["failed"]).values()])
    epns = np.array([*bounds(found, totals["shed_mw"], load_mw).values()])
    pairs: Any = {"lolp": lolp, "epns_mw": epns, "lole_h": lolp * period_h, "eens_mwh": epns * period_h}
    if system.rates is not None:
        extremes = system.rates.extremes(np.asarray(system.model.inputs.group_sizes))
        least, most = (bounds(found, totals["frequency"], rate)["upper"] for rate in extremes)
        pairs["lolf_per_yr"] = max(least, 0) * period_h, most * period_h
        pairs["lold_h"] = lolp[0] / most if most > 0 else 0.0, lolp[1] / least if least > 0 else math.inf
    known = {key: {"lower": float(lower), "upper": float(upper)} for key, (lower, upper) in pairs.items()}
    return dict.fromkeys(_INDICES) | known
