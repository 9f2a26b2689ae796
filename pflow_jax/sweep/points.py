"""Runs the points of a sweep: paired sample by sample where the method allows, otherwise one by one."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.paired import compare
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds import part_of_kind
from pflow_jax.kinds.estimation import Posed, target_of
from pflow_jax.study.methods import SAMPLERS
from pflow_jax.study.resolved import Study
from pflow_jax.study.sweep import Sweep
from pflow_jax.sweep.elements import worst_elements
from pflow_jax.sweep.proposals import Planner
from pflow_jax.sweep.sharing import on_shared_grids

_MOST_COVARIANCES = 2**23
_UNKNOWN = Estimate(math.nan, math.nan)
# What each of a result's lists gives to a sweep, under `<name>: <key>`.
_LISTED = {
    "outputs": ("mean", "std", "probability"),
    "events": ("probability", "expected_excess", "unsolved"),
    "limits": ("limit",),
    "ranking": ("relevance",),
    "unranked": ("relevance",),
}


class _Found(NamedTuple):
    indices: dict[str, tuple[list[Estimate], np.ndarray]]
    """Each one's estimates, and the errors of their differences."""
    reached: list[bool]
    evaluations: int
    warnings: list[list[str]]
    """Of each point."""
    elements: Mapping[int, list[dict[str, Any]]] = {}
    """At some of the points."""


def run_sweep(study: Study, runner: Runner) -> dict[str, Any]:
    sweep: Sweep = study.sweep
    asked = {key: getattr(study.spec, key, None) for key in ("sensitivities", "design")}
    if study.spec.kind == "risk":
        asked |= {"output": study.spec.output, "event.each": any(event.each for event in study.spec.event)}
    for key in filter(asked.get, asked):
        raise study.error(key, "a sweep would leave this out; run it on one point, without [sweep]")
    own: Any = {"custom_inputs": study.custom_inputs, "method": study.method}
    studies = [dataclasses.replace(at, **own) for at in sweep.studies]
    studies = studies if study.spec.kind == "chronological" else on_shared_grids(studies)
    posed = _posed(studies, sweep, runner)
    found = _one_by_one(studies, runner) if posed is None else _paired(posed, sweep, runner)
    indices = ({name: x[k] for name, (x, _) in found.indices.items()} for k in range(len(studies)))
    rows = zip(sweep.points, found.reached, indices, strict=True)
    points = [dict(zip(("values", "reached_target", "indices"), row, strict=True)) for row in rows]
    for number, elements in found.elements.items():
        points[number]["elements"] = elements
    differences = {name: _rounded(stderr) for name, (_, stderr) in found.indices.items()}
    swept = {"paired": posed is not None, "points": points, "difference_stderr": differences}
    record = {"evaluations": found.evaluations, "reached_target": all(found.reached)}
    return record | {"sweep": swept, "warnings": _placed(found.warnings)}


def _posed(studies: Sequence[Study], sweep: Sweep, runner: Runner) -> list[Posed] | None:
    """Return each point's problem, or None if the points cannot be sampled together."""
    spec = studies[0].spec
    pose = getattr(part_of_kind("study", spec.kind), "pose", None)
    if any(key == "seed" or key.startswith("method.") for key in sweep.axes):
        return None
    if pose is None or spec.method.name not in (*SAMPLERS, "short-days") or spec.method.control_variates:
        return None
    first = pose(studies[0], runner)
    return None if first is None else [first, *(pose(study, runner) for study in studies[1:])]


def _paired(points: list[Posed], sweep: Sweep, runner: Runner) -> _Found:
    study, problem = points[0].study, points[0].problem
    if problem.parts * (len(problem.outputs.names) * len(points)) ** 2 > _MOST_COVARIANCES:
        cause = f"{problem.parts:,} outputs at {len(points)} points are too many to pair; list fewer of them"
        raise study.error("sweep", cause)
    planner, problems = Planner(points, runner), [point.problem for point in points]
    settings = {"key": points[0].key, "runner": runner, "sampling": study.spec.method.sampling}
    paired = compare(problems, plans := planner.plans(sweep.lines), target_of(study), **settings)
    points[len(points) // 2].count_locked(runner, plans[len(points) // 2].proposal)
    everywhere = [name for name in problem.indices if all(name in other.indices for other in problems)]
    names = problem.names or {name: (name, 0) for name in problem.indices}
    stderr = {index: paired.difference_stderr(index) for index in everywhere}
    indices = {
        name: ([point.part(part)[index] for point in paired.points], stderr[index][part])
        for name, (index, part) in names.items()
        if index in stderr
    }
    warnings = [
        [*runner.unless_stopped(x.base_warnings, list[str]()), *x.warnings, *found.warnings()]
        for x, found in zip(points, paired.points, strict=True)
    ]
    reached = [bool(point.reached.all()) for point in paired.points]
    nothing: Any = {}, 0
    elements, spent = runner.unless_stopped(lambda: worst_elements(points, paired.points), nothing)
    return _Found(indices, reached, planner.evaluations + paired.evaluations + spent, warnings, elements)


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
    swept = {}
    for name in dict.fromkeys(name for own in indices for name in own):
        estimates = [own.get(name, _UNKNOWN) for own in indices]
        # However two estimates are correlated, their difference errs by no more than their errors' sum.
        stderr = np.array([estimate.stderr for estimate in estimates])
        swept[name] = estimates, stderr[:, None] + stderr
    return _Found(swept, reached, evaluations, warnings)


def _indices_in(found: Mapping[str, Any], study: Study) -> dict[str, Estimate]:
    indices = dict(found.get("indices", {}))
    for section, keys in _LISTED.items():
        for entry in found.get(section, ()):
            indices |= {f"{entry['name']}: {key}": entry.get(key) for key in keys}
            if "quantiles" in entry and study.spec.has_own_quantiles:
                indices |= {f"{entry['name']}: quantile {q}": x for q, x in entry["quantiles"].items()}
    for section in ("durations", "periods", "capacity_credit"):
        indices |= {f"{section}.{key}": x for key, x in found.get(section, {}).items()}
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
    stderr = np.where(np.eye(len(stderr), dtype=bool), 0, stderr)
    return [[float(f"{x:.4g}") for x in row] for row in stderr.tolist()]
