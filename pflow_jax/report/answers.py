"""Estimates as the sentences that open a report."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.report.content import Document
from pflow_jax.report.text import rounded

NO_ESTIMATE = "No sample gave an estimate."

_Z = 1.96
_CAUSES = 3
_QUANTITIES = {
    "vm_pu": "voltage",
    "vm_margin_pu": "margin to the voltage limits",
    "va_deg": "voltage angle",
    "flow_mva": "flow",
    "loading_pct": "loading",
    "current_pct": "current",
    "p_from_mw": "active flow",
    "p_to_mw": "active flow",
    "q_from_mvar": "reactive flow",
    "q_to_mvar": "reactive flow",
    "interface_mw": "interface flow",
    "slack_p_mw": "output of the slack",
    "gen_q_mvar": "reactive output",
    "loss_mw": "loss",
    "shed_mw": "load shed",
    "loading_margin": "loading margin",
}


def quantity_words(quantity: str) -> str:
    return _QUANTITIES.get(quantity) or quantity.removeprefix("<function ").removesuffix(">")


def axis_label(quantity: str, unit: str) -> str:
    words = quantity_words(quantity)
    return words[0].upper() + words[1:] + f" ({unit})" * bool(unit)


def with_unit(number: str, unit: str) -> str:
    return f"{number}{' ' * (unit not in ('', '%', '°'))}{unit}"


def limit_words(event: Document) -> str:
    """Return such as `a voltage below 0.95 pu or above 1.05 pu`."""
    sides = (side for side in ("below", "above") if side in event)
    limits = " or ".join(f"{side} {with_unit(f'{event[side]:g}', event['unit'])}" for side in sides)
    words = quantity_words(event["quantity"])
    return f"{'an' if words[0] in 'aeiou' else 'a'} {words} {limits}"


def amount(estimate: Estimate, unit: str = "", least: float = -math.inf) -> str:
    """Return such as `9.39 hours (95% interval: 9.21 to 9.58)`."""
    return f"{with_unit(_beside(estimate, estimate.value), unit)} ({interval(estimate, least)})"


def interval(estimate: Estimate, least: float = -math.inf, most: float = math.inf) -> str:
    value, stderr = estimate
    if not 0 < stderr < math.inf:
        return "no sampling error" if stderr == 0 else "error not known"
    low, high = (_beside(estimate, min(max(value + z * stderr, least), most)) for z in (-_Z, _Z))
    return f"95% interval: {low} to {high}"


def _beside(estimate: Estimate, number: float) -> str:
    """Round to the digits that tell the ends of the estimate's interval apart: two to five."""
    value, stderr = estimate
    digits = math.log10(abs(value) / stderr) + 1.2 if value and 0 < stderr < math.inf else 3
    return rounded(number, min(max(round(digits), 2), 5))


def one_in(probability: float) -> str:
    if not 0 < probability <= 0.25:
        return f"{rounded(100 * probability, 2 + (probability > 0.99))}%"
    number = 1 / probability
    for size, word in ((1e15, ""), (1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if number >= size:
            return (
                f"1 in {rounded(number / size, 2).removesuffix('.0')} {word}"
                if word
                else f"1 in {rounded(number, 2)}"
            )
    return f"1 in {rounded(number, 2)}"


def chance(estimate: Estimate, document: Document, bounds: Mapping[str, float] | None = None) -> str:
    """Return such as `1 in 130 (0.00754; 95% interval: 0.00739 to 0.00769)`, with hours if they apply."""
    value, stderr = estimate
    if not math.isfinite(value):
        return "not known"
    if value == 0 < stderr:
        return f"below {rounded(2 * stderr, 2)} at 95% confidence, as no sample showed it"
    sure = interval(estimate, 0, 1)
    if bounds:
        sure = f"{rounded(bounds['upper'], 3)} at most, with the states that were left out"
    hours = f", or {rounded(8760 * value, 2)} hours a year" * bool(value and follows_hours(document))
    return f"{one_in(value)}{hours} ({_beside(estimate, value)}; {sure})"


def follows_hours(document: Document) -> bool:
    study = document["study"]
    return study["demand"]["profile"] != "peak" or bool(study["series"])


def shares(rows: Iterable[Mapping[str, Any]], word: str, key: str = "share", most: int = _CAUSES) -> str:
    """Return the largest few, such as `91% at branch 6 (3-4); 5% at bus 8`."""
    large = sorted((x for x in rows if x[key].value >= 0.005), key=lambda x: -x[key].value)[:most]
    return "; ".join(f"{row[key].value:.0%} {word} {row['name']}" for row in large)


def labelled(parts: Mapping[str, str]) -> list[str]:
    return [f"{label}: {text}." for label, text in parts.items() if text]
