"""Runs a chronological study."""

import math
from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.indices import Ratio
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.chronological import tail
from pflow_jax.kinds.chronological.credit import capacity_credit
from pflow_jax.kinds.chronological.methods import Simulation
from pflow_jax.kinds.chronological.model import DURATIONS_H
from pflow_jax.kinds.chronological.periods import Periods
from pflow_jax.kinds.chronological.problem import Posed, posed
from pflow_jax.kinds.chronological.typical import typical_shortfall
from pflow_jax.scenarios.chronology import yearly
from pflow_jax.study.resolved import Study

_INDICES = "lolp", "epns_mw", "lole_h", "eens_mwh", "lolf_per_yr", "lold_h", "lole_d", "neue_ppm"


def pose(study: Study, runner: Runner) -> Posed | None:
    """For a sweep. A capacity credit has stages of its own, so its points run one by one."""
    return None if study.spec.capacity_credit else posed(Simulation.of(study))


def run(study: Study, runner: Runner) -> dict[str, Any]:
    problem = posed(simulation := Simulation.of(study))
    found, is_plain = problem.estimate(runner), isinstance(problem.sampler, Periods)
    estimates = found.part()
    indices = {
        key: x if math.isfinite((x := estimates[key]).value) or key != "lold_h" else None for key in _INDICES
    }
    result: dict[str, Any] = {
        "method": "monte-carlo" if is_plain else "short-days",
        "samples": found.samples,
        "evaluations": found.evaluations,
        "reached_target": bool(found.reached.all()),
        "period_h": simulation.period_h,
        "weather_years": len(simulation.starts),
        "indices": indices,
        "yearly": yearly(indices, simulation.period_h),
        "durations": {str(hours): estimates[f"durations.{hours}"] for hours in DURATIONS_H},
        "warnings": [*problem.warnings, *found.warnings()],
    }
    if is_plain and found.samples:
        result["periods"] = {
            "loss_probability": estimates["periods.loss_probability"],
            "cvar_mwh": _cvar(found),
        }
    if estimates["eens_mwh"].value > 0:
        result["timing"] = _timing(found, simulation)
        result["typical_shortfall"] = runner.unless_stopped(
            lambda: typical_shortfall(problem, found.samples), None
        )
    if study.spec.capacity_credit:
        credit = capacity_credit(simulation, runner)
        result["capacity_credit"] = credit.estimates
        result["evaluations"] += credit.evaluations
        result["reached_target"] &= credit.reached
        result["warnings"] += credit.warnings
    return result


def _cvar(found: Estimates) -> Estimate:
    """If under 5% of the periods fail, it is EENS over 5%, which the controls make more precise."""
    estimates, share = found.part(), tail.WORST_SHARE
    failing, eens = estimates["periods.loss_probability"], estimates["eens_mwh"]
    if failing.value + 3 * failing.stderr < share:
        return Estimate(eens.value / share, eens.stderr / share)
    value, stderr = tail.cvar(found.details[2])
    return Estimate(float(value), 0.0 if found.statistics.exact else float(stderr))


def _timing(found: Estimates, simulation: Simulation) -> dict[str, Any]:
    by_time, cells, _ = found.details
    values, errors = (x[0].tolist() for x in Ratio(is_share=True).estimate(found.detail(by_time)))
    shares = list(map(Estimate, values, errors))
    return {
        "dated": simulation.system.timing.local_times is not None,
        "by_month": shares[:12],
        "by_hour": shares[12:],
        "by_month_and_hour": (cells / cells.sum()).tolist(),
    }
