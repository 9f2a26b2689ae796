"""How the loss-of-load indices are shown, by every kind that has them."""

from pflow_jax.report.content import Document
from pflow_jax.report.text import show_estimate

INDEX_NAMES = {
    "lolp": ("LOLP", ""),
    "epns_mw": ("EPNS", "MW"),
    "lole_h": ("LOLE", "h"),
    "eens_mwh": ("EENS", "MWh"),
    "lolf_per_yr": ("LOLF", "failures"),
    "lold_h": ("LOLD", "h"),
}


def index_notes(document: Document) -> list[str]:
    notes = [f"LOLE, EENS and LOLF are over {document['period_h']:,g} hours."]
    if (yearly := document.get("yearly")) and round(document["period_h"] / 8760, 1) != 1:
        known = ((*INDEX_NAMES[key], x) for key, x in yearly.items() if x is not None)
        figures = ", ".join(f"{name} is {show_estimate(x)} {unit}" for name, unit, x in known)
        notes.append(f"Over a year of such hours, {figures}.")
    if document["indices"]["lolf_per_yr"] is None:
        notes.append("LOLF and LOLD need times to failure and repair, and a load that follows one profile.")
    return notes
