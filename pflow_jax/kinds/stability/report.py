"""What a voltage stability study shows."""

import math

from pflow_jax.report.content import Bars, Cell, Chart, Curve, Document, GridMap, Lines, Table
from pflow_jax.report.contingencies import contingency_charts, contingency_tables
from pflow_jax.report.text import show_cell

_MEANINGS = {
    "instability": "any state but healthy",
    "healthy": "solved, with every margin above 0",
    "marginal": "solved, with a margin of 0 or less",
    "emergency": "no solution until controls move",
    "collapse": "no solution until load is shed",
}
_MARGIN_COLUMNS = ["Base margin", "Expected margin", "Influence (%)"]


def tables(document: Document) -> list[Table]:
    outages = [
        [outage["name"], outage["out_probability"], outage["share"], outage["contribution"]]
        for outage in document["outages"]
    ]
    note = (
        "Share: of the unstable states in which it is out. Contribution: of the risk that would go with it."
    )
    columns = ["Outage", "Probability", "Share", "Contribution"]
    return [
        _indices(document),
        *contingency_tables({"": document}, "the instability"),
        _places(document, "buses", "Bus", terminal_rows=5),
        _places(document, "areas", "Area", terminal_rows=5 if len(document["areas"]) > 1 else 0),
        Table("outages", "Outages behind the risk", columns, outages, [note], 5 if outages else 0),
    ]


def _indices(document: Document) -> Table:
    sides = ("lower", "upper") if "bounds" in document else ()
    rows: list[list[Cell]] = [
        [name, document["indices"][name], *(document["bounds"][name][side] for side in sides), meaning]
        for name, meaning in _MEANINGS.items()
    ]
    notes = [
        f"Base loading margin: {show_cell(document['base_loading_margin'])}. "
        f"Expected shed in restoration: {show_cell(document['expected_shed_mw'])} MW.",
        f"Apart from these, outages cut off load with a probability of "
        f"{show_cell(document['cut_off']['probability'])}.",
    ]
    if listed := document.get("enumeration"):
        notes.append(
            f"{listed['contingencies']:,} contingencies in {listed['states']:,} states cover a probability "
            f"of {listed['covered']:.7g}."
        )
    columns = ["State", "Probability", *(f"{side.capitalize()} bound" for side in sides), "Meaning"]
    return Table("indices", "Voltage stability", columns, rows, notes)


def _weakest_first(places: list[Document]) -> list[Document]:
    return sorted(
        places, key=lambda place: x if math.isfinite(x := place["influence_pct"].value) else math.inf
    )


def _places(document: Document, key: str, noun: str, terminal_rows: int) -> Table:
    rows = [
        [place["id"], place["base_margin"], place["expected_margin"], place["influence_pct"]]
        for place in _weakest_first(document[key])
    ]
    return Table(
        key, f"{key.capitalize()}, most vulnerable first", [noun, *_MARGIN_COLUMNS], rows, (), terminal_rows
    )


def charts(document: Document) -> list[Chart]:
    found = contingency_charts(document, "Which outages make up the risk", "the instability")
    if curves := [_pv_curve(curve) for curve in document["pv_curves"]]:
        found.append(Lines("PV curves of the weakest bus", "load (% of base)", "voltage (pu)", curves))
    if margins := {
        bus["id"]: margin
        for bus in document["buses"]
        if math.isfinite(margin := bus["expected_margin"].value)
    }:
        found.append(GridMap("Expected margins", "margin", margins, low_is_bad=True))
    if buses := [bus for bus in _weakest_first(document["buses"]) if bus["influence_pct"].value < 0]:
        labels, values = [f"bus {bus['id']}" for bus in buses], [bus["influence_pct"] for bus in buses]
        found.append(Bars("The most vulnerable buses", "influence index (%)", labels, values))
    if outages := [outage for outage in document["outages"] if outage["contribution"].value > 0]:
        labels, values = (
            [outage["name"] for outage in outages],
            [outage["contribution"] for outage in outages],
        )
        found.append(
            Bars("Outages behind the risk", "share of the risk that would go with it", labels, values)
        )
    if (trace := document.get("convergence")) and trace["samples"]:
        curve = Curve("instability", trace["samples"], trace["instability"], trace["stderr"])
        found.append(
            Lines("Convergence of the instability risk", "samples", "probability", [curve], log_x=True)
        )
    return found


def _pv_curve(curve: Document) -> Curve:
    case = "base case" if curve["outage"] is None else f"without {curve['outage']}"
    return Curve(f"bus {curve['bus']}, {case}", [100 * (1 + x) for x in curve["loading"]], curve["vm_pu"])
