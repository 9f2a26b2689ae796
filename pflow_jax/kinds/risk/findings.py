"""An event's part of the result document."""

import math
from typing import Any

import numpy as np

from pflow_jax.estimators.sums import Diagnostics
from pflow_jax.estimators.tally import NO_SOLUTION
from pflow_jax.kinds.risk.drivers import drivers_of, elements_of
from pflow_jax.kinds.risk.scores import SIGNS, Watched
from pflow_jax.kinds.risk.stages import Sampled
from pflow_jax.scenarios import Scenarios

_MOST_DRIVERS = 50
_BINS = 40
_NOTABLE_UNSOLVED = 0.1  # of the event's probability
_FATES = {"event": "count as the event, with no excess", "safe": "count as safe", "discard": "are left out"}


def event_findings(watched: Watched, model: Scenarios, sampled: Sampled) -> dict[str, Any]:
    risk, sums, place = sampled.risk, sampled.run.sums, sampled.place
    trace = sampled.run.trace.reshape(-1, 1 + 2 * len(sampled.plan.numbers))
    return {
        "name": watched.name,
        "quantity": watched.measure.quantity,
        "unit": watched.measure.unit,
        **watched.limits,
        "limits_watched": len(watched.limits) * len(watched.measure.labels),
        "probability": risk.probability,
        "expected_excess": risk.expected_excess,
        "conditional_excess": risk.conditional_excess,
        "unsolved": risk.unsolved,
        "unsolved_samples": int(sums.outputs.hits[place, NO_SOLUTION]),
        "samples": risk.samples,
        "evaluations": risk.evaluations,
        "reached_target": risk.reached_target,
        "upper_bound": risk.upper_bound,
        "lower_bound": risk.lower_bound,
        "statement": statement(watched, sampled),
        "diagnostics": diagnostics_of(risk.diagnostics),
        "drivers": drivers_of(model, sums.inputs[place])[:_MOST_DRIVERS],
        "elements": elements_of(watched, model, sums.limits[place]),
        "convergence": {
            "samples": trace[:, 0].astype(int).tolist(),
            "probability": _rounded(trace[:, 1 + 2 * place]),
            "error": _rounded(trace[:, 2 + 2 * place]),
        },
        "histogram": _histogram(
            watched, sums.first_scores[: risk.samples, place], sums.first_weights[: risk.samples]
        ),
    }


def diagnostics_of(diagnostics: Diagnostics) -> dict[str, Any]:
    return diagnostics._asdict() | {"degenerate": diagnostics.degenerate}


def statement(watched: Watched, sampled: Sampled) -> str | None:
    """Say in words what a number alone would not: that an event is certain, unseen or out of reach."""
    risk, nearest = sampled.risk, sampled.plan.nearest[sampled.place]
    if math.isnan(risk.probability.value):
        return "No sample had a power flow solution." if risk.samples else "No sample was taken."
    if risk.upper_bound == 0 or risk.lower_bound == 1:
        verdict = "is certain" if risk.lower_bound else "does not happen"
        return f"Nothing in the study is random, and the event {verdict}."
    if risk.lower_bound is not None:
        return (
            f"It is certain, or nearly: it happened in all {risk.diagnostics.hits:,} samples. "
            f"Its probability is above {risk.lower_bound:.4f} at 95% confidence."
        )
    if risk.upper_bound is None:
        return None
    unseen = (
        f"It was not seen in {risk.samples:,} samples. "
        f"Its probability is below {risk.upper_bound:.2g} at 95% confidence."
    )
    if nearest is None:
        return unseen
    gap = f"{abs(nearest):.4g} {watched.measure.unit}".strip()
    how_near = f": the search came no nearer to the limit than {gap}" if math.isfinite(nearest) else ""
    return f"It is unreachable, or too rare to find{how_near}. {unseen}"


def warnings_of(name: str, sampled: Sampled, policy: str) -> list[str]:
    risk = sampled.risk
    warnings = [risk.diagnostics.warning(name)]
    if risk.unsolved.value > _NOTABLE_UNSOLVED * risk.probability.value:
        warnings.append(
            f"For {name}, samples with no power flow solution (probability {risk.unsolved.value:.2g}) "
            f"{_FATES[policy]}; operation.unsolved decides."
        )
    if not risk.reached_target and risk.diagnostics.hits and sampled.run.stop == "exhausted":
        warnings.append(f"For {name}, method.max_samples ran out at an error of {risk.probability.cov:.1%}.")
    return [warning for warning in warnings if warning]


def _histogram(watched: Watched, scores: np.ndarray, weights: np.ndarray) -> dict[str, Any] | None:
    """Bin the worst element's value, or its excess if there are two limits, as sampled and as weighted."""
    solved = np.isfinite(scores)
    if solved.sum() < 100:
        return None
    sign, limit = 1.0, 0.0
    if len(watched.limits) == 1:
        ((side, limit),) = watched.limits.items()
        sign = SIGNS[side]
    values = limit + sign * scores[solved]
    low, high = np.quantile(values, [0.0005, 0.9995])
    if high - low <= 1e-7 * max(abs(low), 1):
        return None
    edges = np.linspace(low, high, _BINS + 1)
    return {
        "of": "value" if len(watched.limits) == 1 else "excess",
        "limit": limit,
        "edges": edges.tolist(),
        "true": _rounded(np.histogram(values, edges, weights=weights[solved])[0] / len(scores)),
        "sampled": _rounded(np.histogram(values, edges)[0] / len(scores)),
    }


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
