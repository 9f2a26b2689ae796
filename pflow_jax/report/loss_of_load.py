"""How the loss-of-load indices are shown, by every kind that has them."""

import math

from pflow_jax.estimate import Estimate
from pflow_jax.report.answers import NO_ESTIMATE, amount, follows_hours, one_in
from pflow_jax.report.content import Document
from pflow_jax.report.text import rounded, show_estimate

INDEX_NAMES = {
    "lolp": ("LOLP", ""),
    "epns_mw": ("EPNS", "MW"),
    "lole_h": ("LOLE", "h"),
    "eens_mwh": ("EENS", "MWh"),
    "lolf_per_yr": ("LOLF", "failures"),
    "lold_h": ("LOLD", "h"),
}
_MEANINGS = (
    "LOLP is the probability that load is lost, and EPNS the mean MW lost. LOLE is the hours with a loss, "
    "EENS the energy lost, LOLF the number of failures and LOLD their mean length."
)


def index_notes(document: Document) -> list[str]:
    notes = [_MEANINGS, f"LOLE, EENS and LOLF are over {document['period_h']:,g} hours."]
    if (yearly := document.get("yearly")) and not _is_a_year(document["period_h"]):
        known = ((*INDEX_NAMES[key], x) for key, x in yearly.items() if x is not None)
        figures = ", ".join(f"{name} is {show_estimate(x)} {unit}" for name, unit, x in known)
        notes.append(f"Over a year of such hours, {figures}.")
    if document["indices"]["lolf_per_yr"] is None:
        notes.append("LOLF and LOLD need times to failure and repair, and a load that follows one profile.")
    return notes


def loss_answers(document: Document, key: str = "indices") -> list[str]:
    """Say how often load is lost and how much, over a year if the period is about that long."""
    indices, period_h = document[key], document["period_h"]
    lole, eens, lolf, lold = (indices[name] for name in ("lole_h", "eens_mwh", "lolf_per_yr", "lold_h"))
    period = "a year" if _is_a_year(period_h) else f"in {period_h:,g} hours"
    if not math.isfinite(lole.value):
        return [NO_ESTIMATE]
    if lole == Estimate(0):
        return ["No load is lost" + " in the states that were enumerated" * ("enumeration" in document) + "."]
    if lole.value == 0:
        most = rounded(2 * lole.stderr, 2)
        return [f"No sample lost load. At 95% confidence, it is lost for under {most} hours {period}."]
    hours, bounds = amount(lole, f"hours {period}", 0), key == "indices" and document.get("bounds")
    if bounds:
        least, most = (rounded(x, 3) for x in bounds["lole_h"].values())
        hours = f"{least} hours {period} ({most} at most, with the states that were left out)"
    is_varying = follows_hours(document) or document["study"]["case"].lower().endswith(".pras")
    at_peak = ", if the load stays at its peak all year" * (not is_varying)
    odds = one_in(indices["lolp"].value)
    share = odds.replace("1 in", "1 hour in") if odds.startswith("1 in") else f"{odds} of the time"
    found = [f"Load is lost for {hours}, or {share}{at_peak}."]
    if eens.value > 0:
        energy = (
            f"at least {rounded(eens.value, 3)} MWh {period}" if bounds else amount(eens, f"MWh {period}", 0)
        )
        found.append(f"The energy not served is {energy}.")
    if lolf and lold and lolf.value > 0 and lold.value > 0:
        rate = lolf.value * 8760 / period_h
        often = f"{rounded(rate, 2)} times a year" if rate >= 1 else f"once in {rounded(1 / rate, 2)} years"
        found[-1] += f" A failure comes {often}, and lasts {rounded(lold.value, 2)} hours on average."
    return found


def _is_a_year(period_h: float) -> bool:
    return abs(period_h / 8760 - 1) <= 0.01
