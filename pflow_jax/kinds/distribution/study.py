"""Runs a distribution study by its method, and words what it found."""

import functools
from typing import Any

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.indices import Probability
from pflow_jax.estimators.stopping import upper_bound
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.base_case import unsolved_warnings
from pflow_jax.kinds.distribution.convolution import convolve
from pflow_jax.kinds.distribution.cumulants import gram_charlier, mixture_cumulants, spread
from pflow_jax.kinds.distribution.linear import linearise
from pflow_jax.kinds.distribution.marginals import Approximation, Curves, Marginals
from pflow_jax.kinds.distribution.outputs import Column, Limits, Monitor, base_warnings, build_monitor
from pflow_jax.kinds.distribution.point_estimates import estimate_at_points
from pflow_jax.kinds.distribution.problem import pose as pose
from pflow_jax.kinds.distribution.problem import posed_on
from pflow_jax.kinds.estimation import Posed, coverage_warnings
from pflow_jax.scenarios import Scenarios
from pflow_jax.study.resolved import Study

_HISTOGRAM_BINS = 40
# The outer bins take in this much beyond each end, so that one stray sample does not squeeze the rest.
_HISTOGRAM_TAIL = 1e-4
_UNSOLVED_RULES = {"event": "break every limit", "safe": "break no limit"}
_UNSOLVED_RULES["discard"] = "are left out of the limits too"


def run(study: Study, runner: Runner) -> dict[str, Any]:
    spec, method, model = study.spec, study.spec.method, Scenarios.of(study)
    monitor, columns = build_monitor(study, model)
    levels = np.unique(spec.quantiles)
    if method.is_quick:
        quick = estimate_at_points if method.name == "point-estimate" else _from_linearisation
        warning = f"{method.name} has no answer until it is through."
        unfinished = Approximation.failed(len(columns), 0, warning)
        approximation = runner.unless_stopped(lambda: quick(study, monitor), unfinished, needed=True)
        found = approximation.marginals(monitor.limits, levels, spec.operation.unsolved)
        record = {"method": method.name, "unseen_bound": None}
        about_base: Any = functools.partial(base_warnings, monitor, columns, monitor.block_size)
        if not spec.event:  # which spares compiling a block
            about_base = functools.partial(unsolved_warnings, monitor.model)
    else:
        posed = posed_on(study, model, monitor, columns, runner)
        (found, record), about_base = _estimated(posed, levels, runner), posed.base_warnings
    warnings = [*runner.unless_stopped(about_base, []), *monitor.model.warnings, *found.warnings]

    entries = [
        {
            **_described(column, monitor.limits, found, k),
            "mean": _at(found.mean, k),
            "std": _at(found.std, k),
            "quantiles": {repr(q): _at(found.quantiles, k, j) for j, q in enumerate(levels.tolist())},
            "histogram": histogram,
        }
        for k, (column, histogram) in enumerate(zip(columns, _histograms(found.curves), strict=True))
    ]
    n_outputs = len(columns) - len(monitor.events)
    return {
        **record,
        "evaluations": found.evaluations,
        "reached_target": found.reached_target,
        "unsolved": found.unsolved,
        "outputs": entries[:n_outputs],
        "events": entries[n_outputs:],
        "warnings": [*warnings, *_unsolved_warning(study, found)],
    }


def _estimated(posed: Posed, levels: np.ndarray, runner: Runner) -> tuple[Marginals, dict[str, Any]]:
    found, warnings = posed.estimate(runner), []
    solved, exact = float(found.statistics.of("effective_samples", "solved")[0]), found.statistics.exact
    quantiles = found.details[0].quantiles(levels, 1e30 if exact else solved)
    is_zero = (quantiles.value == 0) & (quantiles.stderr == 0) & (not exact)
    outputs: Any = posed.problem.outputs
    quantiles.stderr[:] += is_zero * outputs.scale.resolution[:, None]
    mean, std, beyond = (found.indices[name] for name in ("mean", "std", "probability"))
    unsolved = Estimate(*map(float, Probability("value").estimate(found.detail(found.details[1]))))
    record = posed.record(found)
    if found.covered is not None:
        warnings = coverage_warnings(posed.study, 1 - found.covered, "a probability", found.covered, 1e-3)
    if not (enough := bool(np.isfinite(std.value).all())):
        warnings.append("Too few samples have a solution to give a distribution.")
    record.pop("samples", None)
    record["unseen_bound"] = None if exact else float(upper_bound(solved))
    counts = found.evaluations, record["reached_target"] and enough, tuple(warnings)
    return Marginals(mean, std, quantiles, beyond, found.details[0].curves(), unsolved, *counts), record


def _from_linearisation(study: Study, monitor: Monitor) -> Approximation:
    method, linear = study.spec.method, linearise(study, monitor)
    if not linear.expansions:
        warning = "The power flow has no solution where it would be linearised; use monte-carlo."
        return Approximation.failed(len(monitor.limits.above), linear.evaluations, warning)
    cumulants = mixture_cumulants(linear.expansions, method.order)
    std = spread(cumulants[1].clip(min=0), monitor.limits.resolution)
    by_series = method.name == "cumulants"
    curves, warnings = gram_charlier(cumulants, std) if by_series else (convolve(linear.expansions, std), ())
    return Approximation(cumulants[0], std, curves, linear.unsolved, linear.evaluations, warnings)


def _at(estimates: Any, *index: int) -> Estimate:
    return Estimate(*(float(x[index]) for x in estimates))


def _described(column: Column, limits: Limits, found: Marginals, k: int) -> dict[str, Any]:
    entry: dict[str, Any] = {key: value for key, value in column._asdict().items() if value is not None}
    sides = {"below": float(limits.below[k]), "above": float(limits.above[k])}
    given = {side: limit for side, limit in sides.items() if np.isfinite(limit)}
    return entry | given | ({"probability": _at(found.beyond, k)} if given else {})


def _histograms(curves: Curves) -> list[dict[str, Any] | None]:
    """Return equal bins from `low` to `high`; None for a column that does not vary."""
    low, high = curves.quantiles(np.array([_HISTOGRAM_TAIL, 1 - _HISTOGRAM_TAIL])).T
    inner = curves.share_below(np.linspace(low, high, _HISTOGRAM_BINS + 1, axis=1)[:, 1:-1])
    probabilities = np.diff(inner, prepend=0, append=1).round(9)
    return [
        {"low": a, "high": b, "probabilities": p} if b - a > 1e-7 * max(abs(a), 1) else None
        for a, b, p in zip(low.tolist(), high.tolist(), probabilities.tolist(), strict=True)
    ]


def _unsolved_warning(study: Study, found: Marginals) -> list[str]:
    if not found.unsolved.value > 0:
        return []
    return [
        f"A share of {found.unsolved.value:.2g} of the scenarios has no solution. They are left out of the "
        f"distributions, and {_UNSOLVED_RULES[study.spec.operation.unsolved]}."
    ]
