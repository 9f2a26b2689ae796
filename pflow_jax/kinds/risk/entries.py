"""An event's part of the result document."""

import math
from typing import Any

import numpy as np

from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.risk import Risk
from pflow_jax.kinds.estimation import bounds
from pflow_jax.kinds.risk.drivers import drivers_of, elements_of
from pflow_jax.kinds.risk.problem import SIGNS, MonitoredEvent
from pflow_jax.scenarios import Scenarios

_MOST_DRIVERS = 50
_BINS = 40
_LEAST_EFFECTIVE_SAMPLES, _PAST_THE_LIMIT = 10, 0.01  # of an exceedance curve
_NOTABLE_UNSOLVED = 0.1  # of the event's probability
_RULES = {"event": "count as the event, with no excess", "safe": "count as safe", "discard": "are left out"}


def event_entry(
    monitored: MonitoredEvent, model: Scenarios, found: Estimates, part: int, each: Any = None
) -> dict[str, Any]:
    risk, trace = Risk.of(found, part), found.trace.reshape(-1, 1 + 2 * found.problem.parts)
    scores, weights = (x[: risk.samples * (found.space is None)] for x in found.details[1:3])
    values, errors = map(_rounded, trace[:, 1 + 2 * part :].T[:2])
    kept = max(1 - risk.unsolved.value * (found.problem.events.unsolved == "discard"), 1e-300)
    return {
        **named(monitored),
        **monitored.limits,
        "limits_watched": len(monitored.limits) * len(monitored.quantity.labels),
        **fields_of(risk),
        "unsolved_samples": int(found.statistics.of("hits", "unsolved")[part]),
        "unexamined": found.unexamined(part) if risk.samples else math.nan,
        "statement": _statement(monitored, risk, found.plan.nearest[part]) if found.space is None else None,
        "drivers": drivers_of(model, found, part)[:_MOST_DRIVERS],
        "elements": elements_of(monitored, model, found, part, each),
        "convergence": {"samples": trace[:, 0].astype(int).tolist(), "probability": values, "error": errors},
        "histogram": _histogram(monitored, scores[:, part], weights),
        "exceedance": _exceedance(monitored, scores[:, part], weights / kept, risk.probability.value),
    } | (
        {}
        if found.space is None
        else {"bounds": {"probability": bounds(found, risk.probability.value, 1 / kept)}}
    )


def named(monitored: MonitoredEvent) -> dict[str, Any]:
    return {"name": monitored.name, "quantity": monitored.quantity.quantity, "unit": monitored.quantity.unit}


def fields_of(found: Any) -> dict[str, Any]:
    """The fields of a `Risk` or a `Limit` are keys of the result."""
    diagnostics = found.diagnostics._asdict() | {"degenerate": found.diagnostics.degenerate}
    return found._asdict() | {"diagnostics": diagnostics}


def _statement(monitored: MonitoredEvent, risk: Risk, nearest: float) -> str | None:
    """Say in words what a number alone would not: that an event is certain, unseen or out of reach."""
    if math.isnan(risk.probability.value):
        return "No sample had a power flow solution." if risk.samples else "No sample was taken."
    if risk.upper_bound == 0 or risk.lower_bound == 1:
        answer = "is certain" if risk.lower_bound else "does not happen"
        return f"Nothing in the study is random, and the event {answer}."
    if risk.lower_bound is not None:
        seen = f"It is certain, or nearly: it happened in all {risk.diagnostics.hits:,} samples."
        return f"{seen} Its probability is above {risk.lower_bound:.4f} at 95% confidence."
    if risk.upper_bound is None:
        return None
    unseen = f"It was not seen in {risk.samples:,} samples. "
    unseen += f"Its probability is below {risk.upper_bound:.2g} at 95% confidence."
    if math.isnan(nearest):
        return unseen
    gap = f"{abs(nearest):.4g} {monitored.quantity.unit}".strip()
    how_near = f": the search came no nearer to the limit than {gap}" if math.isfinite(nearest) else ""
    return f"It is unreachable, or too rare to find{how_near}. {unseen}"


def warnings_of(name: str, found: Estimates, part: int, policy: str) -> list[str]:
    risk, reached = Risk.of(found, part), found.reached[part]
    warnings = [found.caveat(name, "hit", part)]
    if risk.unsolved.value > _NOTABLE_UNSOLVED * risk.probability.value:
        warnings.append(
            f"For {name}, samples with no power flow solution (probability {risk.unsolved.value:.2g}) "
            f"{_RULES[policy]}; operation.unsolved decides."
        )
    if found.stop == "exhausted" and found.space is None and risk.diagnostics.hits and not reached:
        warnings.append(f"For {name}, method.max_samples ran out at an error of {risk.probability.cov:.1%}.")
    return [warning for warning in warnings if warning]


def _axis(monitored: MonitoredEvent) -> tuple[float, float]:
    """Return the limit and the sign that turn a score into the value. With two limits it stays an excess."""
    (side, limit), *others = monitored.limits.items()
    return (0.0, 1.0) if others else (limit, SIGNS[side])


def _exceedance(
    monitored: MonitoredEvent, scores: np.ndarray, weights: np.ndarray, probability: float
) -> dict[str, Any] | None:
    """Return the chance that the worst element passes each level, from the median to well past the limit."""
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > -np.inf)]
    scores, total, square = scores[order], weights[order].cumsum(), (weights[order] ** 2).cumsum()
    chance, is_firm = total / max(len(weights), 1), total**2 >= _LEAST_EFFECTIVE_SAMPLES * square
    matters = (chance >= _PAST_THE_LIMIT * probability) & ((chance <= 0.5) | (scores >= 0))
    shown = scores[is_firm & matters & np.isfinite(scores) & (total > 0)]
    if not shown.size or np.ptp(shown) <= 1e-7:
        return None
    levels, (limit, sign) = np.linspace(shown.min(), shown.max(), 2 * _BINS), _axis(monitored)
    last = np.searchsorted(-scores, -levels, side="right") - 1
    levels, last = levels[is_firm[last]], last[is_firm[last]]
    errors = np.sqrt(np.maximum(square[last] - total[last] * chance[last], 0)) / len(weights)
    chances = _rounded(chance[last].clip(max=1))
    return {"levels": (limit + sign * levels).tolist(), "probability": chances, "error": _rounded(errors)}


def _histogram(monitored: MonitoredEvent, scores: np.ndarray, weights: np.ndarray) -> dict[str, Any] | None:
    """Bin the worst element's value, or its excess if there are two limits, as sampled and as weighted."""
    solved = np.isfinite(scores)
    if solved.sum() < 100:
        return None
    limit, sign = _axis(monitored)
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
