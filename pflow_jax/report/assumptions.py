"""What a result takes for granted, from the study that it records."""

from collections.abc import Iterator
from typing import Any

from pflow_jax.report.answers import labelled
from pflow_jax.report.content import Document

_CONTROLS = {
    "remote": "remote voltage control",
    "taps": "taps",
    "shunts": "shunts",
    "phase": "phase shifters",
}
_DISPATCH = {
    "case": "outputs stay as in the case",
    "available": "every unit gives all that it can",
    "proportional": "units share the load in proportion to their capacity",
    "merit-order": "units run in merit order",
}
_CURTAILMENT = {
    "none": "no load is shed",
    "pro-rata": "all loads are cut alike when generation is short",
    "penalty": "units are redispatched, and the least load is shed, to meet the limits",
    "exact": "units are redispatched, and the least load is shed, to meet the limits",
}
_RATINGS = {
    "continuous": "continuous ratings",
    "long-term": "long-term ratings",
    "long-term-after-outage": "long-term ratings once a branch is out",
}
_UNSOLVED = {"event": "counts as a failure", "safe": "counts as safe", "discard": "is left out"}
_EQUIPMENT = {
    "units": "units",
    "branches": "branches",
    "compensators": "compensators",
    "common_mode": "groups",
}


def assumptions(document: Document) -> list[str]:
    study = document["study"]
    if document["kind"] == "contingency":
        after = "outputs stay as in the case, and the slack makes up any loss; no load is shed"
        limits = "the case's continuous ratings and voltage limits, unless a list's .mon file sets others"
        network = _power_flow(study["network"], study["solver"])
        return labelled({"Network": network, "Operation": after, "Limits": limits})
    has_operation = document["kind"] not in ("adequacy", "chronological")
    parts = {
        "Network": _network(document),
        "Operation": _operation(document) if has_operation else "",
        "Loads": ", ".join(_loads(study)),
        "Generation": ", ".join(_generation(study)),
        "Outages": _outages(study),
        "Storage": "stores discharge only to avoid shedding, and recharge from any surplus"
        * bool(study.get("storage")),
        "Your own inputs": ", ".join(document.get("custom_inputs", ())),
        "No solution": _unsolved(document) if has_operation else "",
    }
    return labelled(parts)


def _is_pras(study: Document) -> bool:
    return study["case"].lower().endswith(".pras")


def _network(document: Document) -> str:
    study = document["study"]
    network = study["operation"].get("network", "transport" if _is_pras(study) else "none")
    if network == "none":
        return "none, so any unit can serve any load"
    if network == "transport":
        return "areas joined by lossless ties, with no power flow"
    spread = ", ".join(f"{entry['std_pct']:g}%" for entry in study["impedance"])
    return _power_flow(network, study["solver"]) + f"; impedances vary by {spread}" * bool(spread)


def _power_flow(network: str, solver: Document) -> str:
    if network == "dc":
        return "DC power flow, with no voltages, reactive power or losses"
    controls = solver.get("controls")
    acting = "taps and other controls act" if controls else "taps and other controls stay fixed"
    if controls and not isinstance(controls, bool):
        acting = f"only these controls act: {', '.join(map(_CONTROLS.__getitem__, controls))}"
    return f"AC power flow, {'with' if solver['q_limits'] else 'without'} reactive limits; {acting}"


def _operation(document: Document) -> str:
    study, kind = document["study"], document["kind"]
    operation = study["operation"]
    if kind in ("reliability", "ranking") and operation["network"] == "none":
        return "load is shed only when the units cannot cover it"
    slack = "all units" if study["solver"]["distributed_slack"] else "the slack"
    dispatch = f"{_DISPATCH[operation['dispatch']]}, balanced by {slack}"
    if kind == "stability":
        return dispatch
    is_rated = operation["curtailment"] in ("penalty", "exact")
    return f"{dispatch}; {_CURTAILMENT[operation['curtailment']]}" + (
        f" ({_RATINGS[operation['ratings']]})" * is_rated
    )


def _scaled(study: Document, key: str) -> list[str]:
    is_swept = f"scale.{key}" in study.get("sweep", ())
    factor = study["scale"][key]
    return ["scaled as swept"] if is_swept else [f"scaled by {factor:g}"] * (factor != 1)


def _loads(study: Document) -> Iterator[str]:
    demand = study["demand"]
    tables = [entry["table"] for entry in study["series"] if entry["quantity"] == "load"]
    if tables:
        yield f"measured ({', '.join(dict.fromkeys(tables))})"
    elif demand["profile"] == "peak":
        yield "those of the case"
    else:
        yield "following " + {"case": "the hourly profile of the case"}.get(
            demand["profile"], demand["profile"]
        )
    yield from _scaled(study, "load")
    if demand.get("added_mw"):
        yield f"plus {demand['added_mw']:g} MW in each area"
    if demand["forecast_std_pct"]:
        yield f"with a forecast error of {demand['forecast_std_pct']:g}% on all"
    spreads = list(dict.fromkeys(map(_spread, study["load"])))
    yield from spreads if len(spreads) <= 4 else [*spreads[:3], f"and {len(spreads) - 3} more entries"]


def _spread(entry: Document) -> str:
    buses = entry["buses"]
    where = "every bus" if buses == "all" else f"bus {buses[0]}" if len(buses) == 1 else f"{len(buses)} buses"
    quantity = "with Mvar " * (entry["quantity"] == "q")
    if entry["distribution"] == "discrete":
        return f"{quantity}at one of {len(entry['values'])} levels at {where}"
    correlation = entry.get("correlation")
    tied = f", correlated by {correlation}" if correlation else ""
    return f"{quantity}varying randomly at {where} (standard deviation {_span(entry['std_pct'])}%{tied})"


def _span(values: Any) -> str:
    low, high = (f(values) if isinstance(values, list) else values for f in (min, max))
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _generation(study: Document) -> Iterator[str]:
    yield from _scaled(study, "generation")
    for key in ("wind", "solar"):
        if sites := sum(len(entry["buses"]) for entry in study[key]):
            yield f"random {key} at {sites} site{'s' * (sites > 1)}"
    if tables := [entry["table"] for entry in study["series"] if entry["quantity"] == "generation"]:
        yield f"measured outputs ({', '.join(dict.fromkeys(tables))})"
    if study.get("maintenance"):
        yield "with planned maintenance"


def _outages(study: Document) -> str:
    if _is_pras(study):
        return "at the rates in the file"
    outages, by_source = study["outages"], dict[str, list[str]]()
    for key, noun in _EQUIPMENT.items():
        if given := outages.get(key):
            source = "the rates in the study" if isinstance(given, list) else f"the rates in {given}"
            own = {"case": "the rates of the case", "generic": "generic rates, which are not this grid's own"}
            by_source.setdefault(own.get(str(given), source), []).append(noun)
    failing = "; ".join(f"{' and '.join(nouns)} fail at {source}" for source, nouns in by_source.items())
    scaled = f", times {outages['rate_scale']:g}" * (outages["rate_scale"] != 1)
    return failing + scaled if failing else "none, so all equipment stays in service"


def _unsolved(document: Document) -> str:
    owners = document, *document.get("events", ()), *document.get("limits", ())
    worst = max((x["unsolved"].value for x in owners if "unsolved" in x), default=0)
    if not worst > 0 or document["kind"] == "stability":
        return ""
    rule = _UNSOLVED[document["study"]["operation"]["unsolved"]]
    return f"such a state has a probability of {worst:.2g}" + f", and {rule}" * (
        document["kind"] != "distribution"
    )
