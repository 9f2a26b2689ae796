"""How the loss-of-load indices are shown, by every kind that has them."""

from pflow_jax.report.content import Document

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
    if document["indices"]["lolf_per_yr"] is None:
        notes.append("LOLF and LOLD need times to failure and repair, and a load that follows one profile.")
    return notes
