"""Runs a distribution study by its method, and words what it found."""

from typing import Any

import numpy as np

from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.distribution.convolution import convolve
from pflow_jax.kinds.distribution.cumulants import gram_charlier, mixture_cumulants, spread
from pflow_jax.kinds.distribution.linear import linearise
from pflow_jax.kinds.distribution.marginals import Approximation, Curves, Marginals
from pflow_jax.kinds.distribution.outputs import Column, Limits, Meter, build_meter
from pflow_jax.kinds.distribution.point_estimates import estimate_at_points
from pflow_jax.kinds.distribution.sampling import sample, unseen_bound
from pflow_jax.study.resolved import Study

_HISTOGRAM_BINS = 40
# The outer bins take in this much beyond each end, so that one stray sample does not squeeze the rest.
_HISTOGRAM_TAIL = 1e-4


def run(study: Study, runner: Runner) -> dict[str, Any]:
    spec, method = study.spec, study.spec.method
    meter, columns = build_meter(study)
    levels = np.unique(spec.quantiles)
    if not method.is_quick:
        found = sample(study, meter, levels, runner)
    else:
        quick = estimate_at_points if method.name == "point-estimate" else _from_linearisation
        found = quick(study, meter, runner).marginals(meter.limits, levels, spec.operation.unsolved)

    entries = [
        {
            **_described(column, meter.limits, found, k),
            "mean": found.mean.at(k),
            "std": found.std.at(k),
            "quantiles": {repr(level): found.quantiles.at(k, j) for j, level in enumerate(levels.tolist())},
            "histogram": histogram,
        }
        for k, (column, histogram) in enumerate(zip(columns, _histograms(found.curves), strict=True))
    ]
    n_outputs = len(columns) - len(meter.events)
    return {
        "method": "monte-carlo" if not method.is_quick else method.name,
        "evaluations": found.evaluations,
        "reached_target": found.reached_target,
        "unsolved": found.unsolved,
        "unseen_bound": unseen_bound(found) if not method.is_quick else None,
        "outputs": entries[:n_outputs],
        "events": entries[n_outputs:],
        "warnings": [*meter.model.warnings, *found.warnings, *_unsolved_warning(study, found)],
    }


def _from_linearisation(study: Study, meter: Meter, runner: Runner) -> Approximation:
    method, linear = study.spec.method, linearise(study, meter, runner)
    if not linear.expansions:
        warning = "The power flow has no solution where it would be linearised; use monte-carlo."
        return Approximation.failed(len(meter.limits.above), linear.evaluations, warning)
    cumulants = mixture_cumulants(linear.expansions, method.order)
    std = spread(cumulants[1].clip(min=0), meter.limits.resolution)
    curves, warnings = (
        gram_charlier(cumulants, std)
        if method.name == "cumulants"
        else (convolve(linear.expansions, std), ())
    )
    return Approximation(cumulants[0], std, curves, linear.unsolved, linear.evaluations, warnings)


def _described(column: Column, limits: Limits, found: Marginals, k: int) -> dict[str, Any]:
    entry: dict[str, Any] = {key: value for key, value in column._asdict().items() if value is not None}
    given = {
        side: float(x)
        for side, x in (("below", limits.below[k]), ("above", limits.above[k]))
        if np.isfinite(x)
    }
    return entry | given | ({"probability": found.beyond.at(k)} if given else {})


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
    counted = {
        "event": "break every limit",
        "safe": "break no limit",
        "discard": "are left out of the limits too",
    }
    return [
        f"A share of {found.unsolved.value:.2g} of the scenarios has no solution. They are left out of the "
        f"distributions, and {counted[study.spec.operation.unsolved]}."
    ]
