"""An event's part of the result document."""

import math
from typing import Any

import numpy as np

from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.risk import Risk
from pflow_jax.estimators.sums import Diagnostics
from pflow_jax.kinds.estimation import bounds
from pflow_jax.kinds.risk.drivers import drivers_of, elements_of
from pflow_jax.kinds.risk.problem import SIGNS, MonitoredEvent
from pflow_jax.scenarios import Scenarios

_MOST_DRIVERS = 50
_BINS = 40
_NOTABLE_UNSOLVED = 0.1  # of the event's probability
_UNSOLVED_RULES = {
    "event": "count as the event, with no excess",
    "safe": "count as safe",
    "discard": "are left out",
}


def event_entry(monitored: MonitoredEvent, model: Scenarios, found: Estimates, part: int) -> dict[str, Any]:
    risk, trace = Risk.of(found, part), found.trace.reshape(-1, 1 + 2 * found.problem.parts)
    scores, weights = (x[: risk.samples * (found.space is None)] for x in found.details[1:])
    return {
        "name": monitored.name,
        "quantity": monitored.quantity.quantity,
        "unit": monitored.quantity.unit,
        **monitored.limits,
        "limits_watched": len(monitored.limits) * len(monitored.quantity.labels),
        "probability": risk.probability,
        "expected_excess": risk.expected_excess,
        "conditional_excess": risk.conditional_excess,
        "unsolved": risk.unsolved,
        "unsolved_samples": int(found.statistics.of("hits", "unsolved")[part]),
        "samples": risk.samples,
        "evaluations": risk.evaluations,
        "reached_target": risk.reached_target,
        "upper_bound": risk.upper_bound,
        "lower_bound": risk.lower_bound,
        "statement": _statement(monitored, risk, found.plan.nearest[part]) if found.space is None else None,
        "diagnostics": diagnostics_of(risk.diagnostics),
        "drivers": drivers_of(model, found, part)[:_MOST_DRIVERS],
        "elements": elements_of(monitored, model, found, part),
        "convergence": {
            "samples": trace[:, 0].astype(int).tolist(),
            "probability": _rounded(trace[:, 1 + 2 * part]),
            "error": _rounded(trace[:, 2 + 2 * part]),
        },
        "histogram": _histogram(monitored, scores[:, part], weights),
    } | ({} if found.space is None else {"bounds": {"probability": bounds(found, risk.probability.value)}})


def diagnostics_of(diagnostics: Diagnostics) -> dict[str, Any]:
    return diagnostics._asdict() | {"degenerate": diagnostics.degenerate}


def _statement(monitored: MonitoredEvent, risk: Risk, nearest: float) -> str | None:
    """Say in words what a number alone would not: that an event is certain, unseen or out of reach."""
    if math.isnan(risk.probability.value):
        return "No sample had a power flow solution." if risk.samples else "No sample was taken."
    if risk.upper_bound == 0 or risk.lower_bound == 1:
        answer = "is certain" if risk.lower_bound else "does not happen"
        return f"Nothing in the study is random, and the event {answer}."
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
    if math.isnan(nearest):
        return unseen
    gap = f"{abs(nearest):.4g} {monitored.quantity.unit}".strip()
    how_near = f": the search came no nearer to the limit than {gap}" if math.isfinite(nearest) else ""
    return f"It is unreachable, or too rare to find{how_near}. {unseen}"


def warnings_of(name: str, found: Estimates, part: int, policy: str) -> list[str]:
    risk = Risk.of(found, part)
    warnings = [risk.diagnostics.warning(name)] if found.space is None else []
    if risk.unsolved.value > _NOTABLE_UNSOLVED * risk.probability.value:
        warnings.append(
            f"For {name}, samples with no power flow solution (probability {risk.unsolved.value:.2g}) "
            f"{_UNSOLVED_RULES[policy]}; operation.unsolved decides."
        )
    if (
        not risk.reached_target
        and risk.diagnostics.hits
        and found.stop == "exhausted"
        and found.space is None
    ):
        warnings.append(f"For {name}, method.max_samples ran out at an error of {risk.probability.cov:.1%}.")
    return [warning for warning in warnings if warning]


def _histogram(monitored: MonitoredEvent, scores: np.ndarray, weights: np.ndarray) -> dict[str, Any] | None:
    """Bin the worst element's value, or its excess if there are two limits, as sampled and as weighted."""
    solved = np.isfinite(scores)
    if solved.sum() < 100:
        return None
    sign, limit = 1.0, 0.0
    if len(monitored.limits) == 1:
        ((side, limit),) = monitored.limits.items()
        sign = SIGNS[side]
    values = limit + sign * scores[solved]
    low, high = np.quantile(values, [0.0005, 0.9995])
    if high - low <= 1e-7 * max(abs(low), 1):
        return None
    edges = np.linspace(low, high, _BINS + 1)
    return {
        "of": "value" if len(monitored.limits) == 1 else "excess",
        "limit": limit,
        "edges": edges.tolist(),
        "true": _rounded(np.histogram(values, edges, weights=weights[solved])[0] / len(scores)),
        "sampled": _rounded(np.histogram(values, edges)[0] / len(scores)),
    }


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.5g}") for value in values]
