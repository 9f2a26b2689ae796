"""What a reliability study shows."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.answers import labelled, shares
from pflow_jax.report.content import Bars, Cell, Chart, Curve, Document, GridMap, Lines, Summary, Table
from pflow_jax.report.contingencies import contingency_charts, contingency_tables, leading_outages
from pflow_jax.report.loss_of_load import INDEX_NAMES, index_notes, loss_answers
from pflow_jax.report.text import rounded

_LOSS_COLUMNS = ["LOLP", "EPNS (MW)", "EENS (MWh)"]
_CAUSES = {"generation": "too little generation", "network": "the limits of the network"}
_SETTLED_BY = {
    "screen": "a quick check",
    "barrier": "the barrier method",
    "highs": "HiGHS",
    "nothing": "nothing: unsolved",
}


def summary(document: Document) -> Summary:
    lolp, epns_mw = (document["indices"][key].value for key in ("lolp", "epns_mw"))
    if not epns_mw > 0:
        return Summary(loss_answers(document))

    def of_energy(parts: dict[str, Document], word: str) -> str:
        rows = ({"name": name, "share": Estimate(x["epns_mw"].value / epns_mw)} for name, x in parts.items())
        return shares(rows, word)

    causes = {_CAUSES[key]: part for key, part in document["causes"].items()}
    parts = {
        "Outages behind the failures": leading_outages(document),
        "Why energy is lost": of_energy(causes, "from"),
        "Where it is lost": of_energy({f"bus {bus['id']}": bus for bus in document["buses"]}, "at"),
        "Typical failure": f"{rounded(epns_mw / lolp, 2)} MW is shed",
    }
    return Summary(loss_answers(document), labelled(parts))


def tables(document: Document) -> list[Table]:
    causes = [[cause, *_loss(part)] for cause, part in document["causes"].items()]
    note = "Generation is the cause where the units cannot cover the load. All further shed is the network's."
    return [
        indices_table(document),
        *contingency_tables({"": document}, "LOLP"),
        Table("causes", "By cause", ["Cause", *_LOSS_COLUMNS], causes, [note]),
        _places(document, "buses", "Bus", terminal_rows=5),
        _places(document, "areas", "Area", terminal_rows=5 if len(document["areas"]) > 1 else 0),
        *_settled(document),
    ]


def indices_table(document: Document, title: str = "Composite reliability") -> Table:
    extra = {}
    if "bounds" in document:
        for side in ("lower", "upper"):
            extra[f"{side.capitalize()} bound"] = {
                k: pair and pair[side] for k, pair in document["bounds"].items()
            }
    if "sampled_indices" in document:
        extra["Whole system, sampled"] = document["sampled_indices"]
    rows = [
        [name, document["indices"][key], *(column[key] for column in extra.values()), unit]
        for key, (name, unit) in INDEX_NAMES.items()
    ]
    notes = [*index_notes(document), *_method_notes(document)]
    return Table("indices", title, ["Index", "Value", *extra, "Unit"], rows, notes)


def _method_notes(document: Document) -> list[str]:
    notes = []
    if listed := document.get("enumeration"):
        notes.append(
            f"{listed['contingencies']:,} contingencies in {listed['states']:,} states cover a probability "
            f"of {listed['covered']:.7g}."
        )
    if screen := document.get("clustering"):
        notes.append(
            f"{screen['safe_classes']} of {screen['classes']} classes were taken as safe, and "
            f"{screen['evaluated_share']:.1%} of the samples evaluated."
        )
    return notes


def _settled(document: Document) -> list[Table]:
    rows = [
        [name, document["settled_by"][key]] for key, name in _SETTLED_BY.items() if "settled_by" in document
    ]
    title = f"How the {document.get('samples', 0):,} samples were solved"
    return [Table("settled_by", title, ["By", "Samples"], rows, is_diagnostic=True)] * bool(rows)


def _loss(part: Document) -> list[Cell]:
    return [part["lolp"], part["epns_mw"], part["eens_mwh"]]


def _worst_first(places: list[Document]) -> list[Document]:
    return sorted(places, key=lambda place: -place["eens_mwh"].value)


def _places(document: Document, key: str, noun: str, terminal_rows: int) -> Table:
    rows = [[place["id"], *_loss(place)] for place in _worst_first(document[key])]
    return Table(key, f"By {noun.lower()}, worst first", [noun, *_LOSS_COLUMNS], rows, (), terminal_rows)


def charts(document: Document) -> list[Chart]:
    buses = [bus for bus in _worst_first(document["buses"]) if bus["eens_mwh"].value > 0]
    labels, worst = [f"bus {bus['id']}" for bus in buses[:20]], [bus["eens_mwh"] for bus in buses[:20]]
    by_bus = {bus["id"]: bus["eens_mwh"].value for bus in buses}
    found = contingency_charts(document, "Which outages make up the risk", "LOLP")
    if buses:
        found += [
            Bars("Energy not supplied", "EENS (MWh)", labels, worst),
            GridMap("Where load is shed", "EENS (MWh)", by_bus, log=True),
        ]
    if (trace := document.get("convergence")) and trace["samples"]:
        for name, value, stderr in (
            ("LOLP", "lolp", "lolp_stderr"),
            ("EPNS (MW)", "epns_mw", "epns_stderr_mw"),
        ):
            curve = Curve(name, trace["samples"], trace[value], trace[stderr])
            found.append(
                Lines(f"Convergence of {name}", "samples", name, [curve], log_x=True, is_diagnostic=True)
            )
    return found
