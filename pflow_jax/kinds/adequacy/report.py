"""What an adequacy study shows."""

from pflow_jax.report.content import Bars, Chart, Curve, Document, Lines, Summary, Table
from pflow_jax.report.loss_of_load import INDEX_NAMES, index_notes, loss_answers

# Outages rarer than this would only squeeze the chart.
_LEAST_PROBABILITY_DRAWN = 1e-10


def summary(document: Document) -> Summary:
    installed_mw, peak_mw = document["installed_mw"], document["peak_load_mw"]
    largest = max(document["firm_capacity"]["units"], key=lambda unit: unit["capacity_mw"])
    causes = [
        f"Reserve: {installed_mw:,.6g} MW are installed for a peak of {peak_mw:,.6g} MW, which leaves "
        f"{installed_mw - peak_mw:,.6g} MW for outages.",
        f"Largest: {largest['name']}.",
    ]
    return Summary(loss_answers(document), causes)


def tables(document: Document) -> list[Table]:
    rows = [[name, document["indices"][key], unit] for key, (name, unit) in INDEX_NAMES.items()]
    if document["daily_peak_lole_d"] is not None:
        rows.append(["LOLE at daily peaks", document["daily_peak_lole_d"], "days"])
    sizes = f"{document['installed_mw']:,g} MW installed, for a peak of {document['peak_load_mw']:,g} MW."
    found = [Table("indices", "Adequacy", ["Index", "Value", "Unit"], rows, [sizes, *index_notes(document)])]
    if document["added_units"]:
        found.append(_added_units(document))
    outages = document["outage_table"]
    columns = ["Out (MW)", "Probability", "Probability of this or more"]
    levels = list(zip(outages["outage_mw"], outages["probability"], outages["cumulative"], strict=True))
    return [*found, _firm(document), Table("outage_table", "Capacity outages", columns, levels, (), 0)]


def _added_units(document: Document) -> Table:
    keys = ("name", "capacity_mw", "lole_h", "peak_capability_mw", "flat_capability_mw")
    return Table(
        "added_units",
        "Load-carrying capability, at equal LOLE",
        ["Added", "Capacity (MW)", "LOLE with it (h)", "More peak (MW)", "More flat load (MW)"],
        [[unit[key] for key in keys] for unit in document["added_units"]],
    )


def _largest_first(document: Document) -> list[Document]:
    return sorted(document["firm_capacity"]["units"], key=lambda unit: -unit["aumann_shapley_mw"])


def _firm(document: Document) -> Table:
    firm, keys = document["firm_capacity"], ("name", "aumann_shapley_mw", "marginal_mw", "marginal_share_mw")
    return Table(
        "firm_capacity",
        f"Firm capacity: {firm['capacity_mw']:,.6g} MW, short by {100 * firm['shortfall']:g}% on average",
        ["Unit", "Aumann-Shapley (MW)", "Marginal (MW)", "Marginal, rescaled (MW)"],
        [[unit[key] for key in keys] for unit in _largest_first(document)],
        ["Each share is that of one unit of its row."],
        terminal_rows=8,
    )


def charts(document: Document) -> list[Chart]:
    outages, units = document["outage_table"], _largest_first(document)[:20]
    drawn = sum(probability >= _LEAST_PROBABILITY_DRAWN for probability in outages["cumulative"])
    curve = Curve("this much or more", outages["outage_mw"][:drawn], outages["cumulative"][:drawn])
    return [
        Lines("Capacity on outage", "MW out", "probability", [curve], log_y=True),
        Bars(
            "Shares of the firm capacity",
            "Aumann-Shapley share of one unit (MW)",
            [unit["name"] for unit in units],
            [unit["aumann_shapley_mw"] for unit in units],
        ),
    ]
