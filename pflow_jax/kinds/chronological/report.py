"""What a chronological study shows."""

import math

from pflow_jax.report.answers import amount, labelled, shares
from pflow_jax.report.content import Cell, Chart, Curve, Document, HeatMap, Lines, Summary, Table
from pflow_jax.report.loss_of_load import INDEX_NAMES, index_notes, loss_answers
from pflow_jax.report.text import rounded

_NAMES = INDEX_NAMES | {"lole_d": ("LOLE in days", "days"), "neue_ppm": ("EENS, of the demand", "ppm")}
_CREDITS = {
    "elcc_mw": ("ELCC: the flat load that they can carry", "MW"),
    "efc_mw": ("EFC: the firm capacity that could replace them", "MW"),
    "marginal": ("Firm capacity that one more MW of them is worth", "MW per MW"),
    "eens_per_mw": ("EENS added by one more MW of flat load", "MWh per MW"),
}
_MONTHS = "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"
_HOURS = [f"{hour:02}:00 to {hour + 1:02}:00" for hour in range(24)]
_UNDATED = "The rows have no dates, so they are taken to start on 1 January at midnight."


def summary(document: Document) -> Summary:
    answers, parts = loss_answers(document), {}
    if (credit := document.get("capacity_credit")) and math.isfinite(credit["elcc_mw"].value):
        stores = " and ".join(f'"{name}"' for name in document["study"]["capacity_credit"]["of"])
        more = amount(credit["elcc_mw"], "MW more load")
        answers.append(f"At equal risk, {stores} lets the system carry {more}.")
    if timing := document.get("timing"):
        for key, names, word in (("month", _MONTHS, "in"), ("hour", _HOURS, "from")):
            rows = ({"name": name, "share": x} for name, x in zip(names, timing[f"by_{key}"], strict=True))
            parts[f"Energy lost, by {key}"] = shares(rows, word)
        lolp, epns_mw = (document["indices"][key].value for key in ("lolp", "epns_mw"))
        parts["Typical failure"] = f"{rounded(epns_mw / lolp, 2)} MW is shed" if lolp > 0 else ""
    return Summary(answers, labelled(parts))


def tables(document: Document) -> list[Table]:
    rows = [[name, document["indices"][key], unit] for key, (name, unit) in _NAMES.items()]
    if periods := document.get("periods"):
        rows.append(["Chance of any failure in a period", periods["loss_probability"], ""])
        rows.append(["CVaR: mean of the worst 5% of periods", periods["cvar_mwh"], "MWh"])
    years = document["weather_years"]
    notes = [*index_notes(document), *[f"They are means over {years} weather years."] * (years > 1)]
    found = [Table("indices", "Adequacy, hour by hour", ["Index", "Value", "Unit"], rows, notes)]
    if credit := document.get("capacity_credit"):
        title = f"Capacity credit of {', '.join(document['study']['capacity_credit']['of'])}"
        rows = [[name, credit[key], unit] for key, (name, unit) in _CREDITS.items()]
        found.append(Table("capacity_credit", title, ["Measure", "Value", "Unit"], rows))
    rows = [[int(hours), events] for hours, events in document["durations"].items()]
    found.append(Table("durations", "How long failures last", ["At least (h)", "Failures in a period"], rows))
    if timing := document.get("timing"):
        notes = [_UNDATED] * (not timing["dated"])
        labels: dict[str, list[Cell]] = {"month": list(_MONTHS), "hour": list(range(24))}
        for noun, names in labels.items():
            shares, columns = (
                list(zip(names, timing[f"by_{noun}"], strict=True)),
                [noun.title(), "Share of EENS"],
            )
            found.append(Table(f"by_{noun}", f"Risk by {noun}", columns, shares, notes, terminal_rows=0))
    return found


def charts(document: Document) -> list[Chart]:
    found: list[Chart] = []
    if timing := document.get("timing"):
        percent = [[100 * share for share in month] for month in timing["by_month_and_hour"]]
        hours = [str(hour) for hour in range(24)]
        found.append(
            HeatMap("When the risk falls", "Share of EENS (%)", "Hour of the day", hours, _MONTHS, percent)
        )
    if shown := document.get("typical_shortfall"):
        start = shown["time"].replace("T", " ") if shown["time"] else f"row {shown['row']:,}"
        hours, since = shown["hours"], f"Hours since it began ({start})"
        curves = [Curve("short without the stores", hours, shown["short_mw"])] * bool(shown["stores"])
        curves.append(Curve("shed", hours, shown["shed_mw"]))
        found.append(Lines("A typical shortfall", since, "MW", curves, markers=True))
        if charges := [Curve(store["name"], hours, store["charge_mwh"]) for store in shown["stores"]]:
            found.append(Lines("The stores in that shortfall", since, "Charge after each row (MWh)", charges))
    return found
