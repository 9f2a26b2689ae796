"""Runs the points of a sweep: paired sample by sample where the method allows, otherwise one by one."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.stopping import Target
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds import part_of_kind
from pflow_jax.kinds.sweep import distribution, risk
from pflow_jax.kinds.sweep.differences import Swept, paired_indices, separate_indices
from pflow_jax.kinds.sweep.joint import Plans, sample_jointly, unseen
from pflow_jax.kinds.sweep.mixing import KindPlanner, Planner
from pflow_jax.study.resolved import Study
from pflow_jax.study.sweep import Sweep
from pflow_jax.sweep.sharing import on_shared_grids

_SAMPLING_METHODS = ("auto", "monte-carlo", "cross-entropy")
# What each of a result's lists gives to a sweep, under `<name>: <key>`.
_LISTED = {
    "outputs": ("mean", "std", "probability"),
    "events": ("probability", "expected_excess", "unsolved"),
    "limits": ("limit",),
    "ranking": ("relevance",),
    "unranked": ("relevance",),
}


class _Found(NamedTuple):
    indices: dict[str, Swept]
    reached: list[bool]
    evaluations: int
    warnings: list[list[str]]
    """Of each point."""


def run_sweep(study: Study, runner: Runner) -> dict[str, Any]:
    sweep: Sweep = study.sweep
    for key in ("sensitivities", "design"):
        if getattr(study.spec, key, None):
            raise study.error(key, "a sweep would leave this out; run it on one point, without [sweep]")
    studies = on_shared_grids(
        [dataclasses.replace(at, custom_inputs=study.custom_inputs) for at in sweep.studies]
    )
    planned = None if any(map(_changes_the_sampling, sweep.axes)) else _planned(studies, sweep, runner)
    found = _one_by_one(studies, runner) if planned is None else _paired(*planned, study, runner)
    points = [
        {
            "values": values,
            "reached_target": found.reached[k],
            "indices": {name: swept.estimates[k] for name, swept in found.indices.items()},
        }
        for k, values in enumerate(sweep.points)
    ]
    return {
        "evaluations": found.evaluations,
        "reached_target": all(found.reached),
        "sweep": {
            "paired": planned is not None,
            "points": points,
            "difference_stderr": {
                name: _rounded(swept.difference_stderr) for name, swept in found.indices.items()
            },
        },
        "warnings": _placed(found.warnings),
    }


def _changes_the_sampling(key: str) -> bool:
    return key == "seed" or key.startswith("method.")


def _planned(studies: Sequence[Study], sweep: Sweep, runner: Runner) -> tuple[Plans, int] | None:
    """Return each point's plans and the evaluations that they took, or None for a method that has none."""
    study, kind = studies[0], studies[0].spec.kind
    planner: Planner | None = None
    if kind == "distribution" and distribution.can_pair(study):
        return distribution.distribution_plans(studies, runner), 0
    if kind == "risk" and risk.can_pair(study):
        planner = risk.RiskPlanner(studies, runner)
    plan_of = getattr(part_of_kind("study", kind), "plan", None)
    if plan_of is not None and study.spec.method.name in _SAMPLING_METHODS:
        planner = KindPlanner(studies, runner, plan_of)
    return None if planner is None else (planner.plan(sweep.lines), planner.evaluations)


def _paired(plans: Plans, evaluations: int, study: Study, runner: Runner) -> _Found:
    method = study.spec.method
    paired = sample_jointly(plans, Target(method.target_cov, method.max_samples, method.samples), runner)
    warnings = []
    for parts, row in zip(plans, paired.sums, strict=True):
        found: list[str | None] = [warning for plan in parts for warning in plan.warnings]
        for plan, sums in zip(parts, row, strict=True):
            found += [sums.diagnostics(output).warning(f'"{name}"') for name, output in plan.targets.items()]
            found += [
                f'No sample showed "{name}": it is out of reach, or too rare.' for name in unseen(plan, sums)
            ]
        warnings.append([warning for warning in found if warning])
    reached = [bool(parts.all()) for parts in paired.reached]
    return _Found(paired_indices(plans, paired), reached, evaluations + paired.evaluations, warnings)


def _one_by_one(studies: Sequence[Study], runner: Runner) -> _Found:
    indices: list[dict[str, Estimate]] = []
    reached, evaluations, warnings = [], 0, []
    for study in studies:
        if indices and runner.stopped:  # an exact method would not look
            found: Mapping[str, Any] = {"reached_target": False}
        else:
            found = part_of_kind("study", study.spec.kind).run(study, runner)
        indices.append(_indices_in(found, study))
        reached.append(bool(found["reached_target"]))
        evaluations += found.get("evaluations", 0)
        warnings.append(list(found.get("warnings", ())))
    return _Found(separate_indices(indices), reached, evaluations, warnings)


def _indices_in(found: Mapping[str, Any], study: Study) -> dict[str, Estimate]:
    indices = dict(found.get("indices", {}))
    for section, keys in _LISTED.items():
        for entry in found.get(section, ()):
            indices |= {f"{entry['name']}: {key}": entry.get(key) for key in keys}
            if "quantiles" in entry and distribution.asks_for_quantiles(study):
                indices |= {f"{entry['name']}: quantile {q}": x for q, x in entry["quantiles"].items()}
    indices["unsolved"] = found.get("unsolved")
    return {name: estimate for name, estimate in indices.items() if isinstance(estimate, Estimate)}


def _placed(warnings: list[list[str]]) -> list[str]:
    """Say each warning once, with the points that it is about unless that is all of them."""
    points: dict[str, list[str]] = {}
    for number, of_point in enumerate(warnings, 1):
        for warning in dict.fromkeys(of_point):
            points.setdefault(warning, []).append(str(number))
    return [
        warning if len(at) == len(warnings) else f"At point{'s' * (len(at) > 1)} {', '.join(at)}: {warning}"
        for warning, at in points.items()
    ]


def _rounded(stderr: np.ndarray) -> list[list[float]]:
    return [[float(f"{x:.4g}") for x in row] for row in stderr.tolist()]
