"""What a voltage stability study shows."""

import math

from pflow_jax.estimate import Estimate
from pflow_jax.report.answers import chance, labelled, shares
from pflow_jax.report.content import Bars, Cell, Chart, Curve, Document, GridMap, Lines, Summary, Table
from pflow_jax.report.contingencies import contingency_charts, contingency_tables, leading_outages
from pflow_jax.report.text import rounded, show_cell

_MEANINGS = {
    "instability": "any state but healthy",
    "healthy": "solved, with every margin above 0",
    "marginal": "solved, with a margin of 0 or less",
    "emergency": "no solution until set points are changed",
    "collapse": "no solution until load is shed",
}
_COLUMNS = {
    "collapse_share": "Share of the instability",
    "base_margin": "Base margin",
    "expected_margin": "Expected margin",
    "influence_pct": "Influence (%)",
}
_INFLUENCE = (
    "Influence is the change of a bus's expected margin from its base margin. It leaves out the states "
    "with no solution, so a bus that collapses may rank low on it. The share of the instability counts them."
)


def summary(document: Document) -> Summary:
    indices, bounds = document["indices"], document.get("bounds", {}).get("instability")
    answers = [f"The chance of voltage instability is {chance(indices['instability'], document, bounds)}."]
    if not (whole := indices["instability"].value) > 0:
        return Summary(answers)
    states = [
        {"name": _MEANINGS[x].removeprefix("solved, with "), "share": Estimate(indices[x].value / whole)}
        for x in list(_MEANINGS)[2:]
    ]
    collapse, shed_mw = indices["collapse"].value, document["expected_shed_mw"].value
    parts = {
        "Where it gives way": shares(_collapsing(document), "at", "collapse_share"),
        "Outages": leading_outages(document),
        "What happens": shares(states, "with"),
        "Typical collapse": f"{rounded(shed_mw / collapse, 2)} MW must be shed"
        if collapse * shed_mw > 0
        else "",
    }
    return Summary(answers, labelled(parts))


def _collapsing(document: Document) -> list[Document]:
    buses = (bus for bus in _weakest_first(document["buses"]) if _share(bus) > 0)
    return [{**bus, "name": f"bus {bus['id']}"} for bus in buses]


def _share(place: Document) -> float:
    return max(0, place["collapse_share"].value) if "collapse_share" in place else 0


def tables(document: Document) -> list[Table]:
    outages = [
        [outage["name"], outage["out_probability"], outage["share"], outage["contribution"]]
        for outage in document["outages"]
    ]
    note = (
        "Share: how often it is out when the grid is unstable. "
        "Contribution: the share of the risk that would go if it never failed."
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
    margin_pct = 100 * (math.nan if (margin := document["base_loading_margin"]) is None else margin)
    notes = [
        f"Base loading margin: all loads can grow by {rounded(margin_pct, 3)}%. " * math.isfinite(margin_pct)
        + f"Expected shed in restoration: {show_cell(document['expected_shed_mw'])} MW.",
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
    def influence(place: Document) -> float:
        return x if math.isfinite(x := place["influence_pct"].value) else math.inf

    return sorted(places, key=lambda place: (-_share(place), influence(place)))


def _places(document: Document, key: str, noun: str, terminal_rows: int) -> Table:
    known = [name for name in _COLUMNS if all(name in place for place in document[key])]
    rows = [[place["id"], *map(place.get, known)] for place in _weakest_first(document[key])]
    columns = [noun, *map(_COLUMNS.__getitem__, known)]
    return Table(
        key,
        f"{key.capitalize()}, weakest first",
        columns,
        rows,
        [_INFLUENCE] * (key == "buses"),
        terminal_rows,
    )


def charts(document: Document) -> list[Chart]:
    found: list[Chart] = []
    if collapsing := _collapsing(document):
        label, by_bus = _COLUMNS["collapse_share"], {bus["id"]: _share(bus) for bus in collapsing}
        labels, values = ([bus[key] for bus in collapsing] for key in ("name", "collapse_share"))
        found += [
            Bars("The weakest bus", label, labels, values),
            GridMap("Where it collapses", label, by_bus, log=True),
        ]
    found += contingency_charts(document, "Which outages make up the risk", "the instability")
    if curves := [_pv_curve(curve) for curve in document["pv_curves"]]:
        found.append(Lines("PV curves of the weakest bus", "load (% of base)", "voltage (pu)", curves))
    if margins := {
        bus["id"]: margin
        for bus in document["buses"]
        if math.isfinite(margin := bus["expected_margin"].value)
    }:
        found.append(
            GridMap("Expected margins, in states with a solution", "Margin", margins, low_is_bad=True)
        )
    if buses := [bus for bus in document["buses"] if bus["influence_pct"].value < 0]:
        buses.sort(key=lambda bus: bus["influence_pct"].value)
        labels, values = [f"bus {bus['id']}" for bus in buses], [bus["influence_pct"] for bus in buses]
        found.append(
            Bars(
                "The most vulnerable buses, in states with a solution", "Influence index (%)", labels, values
            )
        )
    if outages := [outage for outage in document["outages"] if outage["contribution"].value > 0]:
        labels, values = (
            [outage["name"] for outage in outages],
            [outage["contribution"] for outage in outages],
        )
        found.append(
            Bars(
                "Outages behind the risk",
                "Share of the risk that would go if it never failed",
                labels,
                values,
            )
        )
    if (trace := document.get("convergence")) and trace["samples"]:
        curve = Curve("instability", trace["samples"], trace["instability"], trace["stderr"])
        found.append(
            Lines(
                "Convergence of the instability risk",
                "samples",
                "probability",
                [curve],
                log_x=True,
                is_diagnostic=True,
            )
        )
    return found


def _pv_curve(curve: Document) -> Curve:
    case = "base case" if curve["outage"] is None else f"without {curve['outage']}"
    return Curve(f"bus {curve['bus']}, {case}", [100 * (1 + x) for x in curve["loading"]], curve["vm_pu"])
