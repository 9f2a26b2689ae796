"""Build a grid from a pypowsybl network. Its merged buses are numbered from 1, and named by identifier."""

import collections
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.builder import Row
from pflow_jax.io.powsybl.branches import add_branches
from pflow_jax.io.powsybl.injections import add_injections, is_solved
from pflow_jax.io.powsybl.model import Model, known
from pflow_jax.io.start import with_estimated_voltages, without_unsupplied
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType

_INJECTIONS = (
    "loads generators batteries shunt_compensators static_var_compensators boundary_lines "
    "vsc_converter_stations lcc_converter_stations"
)
_BRANCHES = {"lines": "12", "2_windings_transformers": "12", "3_windings_transformers": "123"}
_LEAST_IMBALANCE_MW = 1e-3


def read_network(network: Any, source: str) -> Grid:
    if network.get_validation_level().name == "EQUIPMENT":
        raise InputError(source, "the model lacks set points or tap positions; in CGMES, add its SSH profile")
    model = Model(network, source)
    if converters := model.rows("voltage_source_converters") + model.rows("dc_lines"):
        raise InputError(
            source, f"{converters[0]['id']} is part of a detailed DC grid, which is not modelled"
        )
    add_injections(model, solved := is_solved(model))
    add_branches(model)
    _choose_slacks(model, solved)
    grid = without_unsupplied(model.builder.build())
    return grid if model.has_voltages else with_estimated_voltages(grid)


def _choose_slacks(model: Model, solved: bool) -> None:
    """pypowsybl's slack is any bus. Ours holds a voltage, so each synchronous area needs such a generator."""
    builder = model.builder
    area_of = {model.numbers[bus["id"]]: bus["synchronous_component"] for bus in model.rows("buses")}
    named = [model.numbers.get(x["bus_id"]) for x in model.extension("slackTerminal").values()]
    priority = {name: x["priority"] for name, x in model.extension("referencePriorities").items()}
    remote = {gen["id"] for gen in model.rows("generators") if gen["regulated_bus_id"] != gen["bus_id"]}

    def rank(gen: Row) -> tuple[bool, bool, float, float]:
        is_local = gen["name"] not in remote
        return is_local, gen["bus"] in named, -(priority.get(gen["name"]) or 1e9), gen["p_max_mw"]

    candidates = collections.defaultdict(list)
    for gen in builder.gens:
        if gen["on"] and not gen["fixed_q"]:
            candidates[area_of[gen["bus"]]].append(gen)
    slacks = {area: max(gens, key=rank)["bus"] for area, gens in candidates.items()}
    for compensator in builder.compensators:  # an area that only a DC line feeds
        slacks.setdefault(area_of[compensator["bus"]], compensator["bus"])
    if not slacks:
        raise InputError(builder.source, "no generator in service holds a voltage, so none can be the slack")
    for bus in slacks.values():
        builder.buses[bus]["type"] = BusType.SLACK
        if bus not in named:
            builder.note("The slack is put at {}, whose generator holds a voltage.", bus)
    for name, imbalance_mw in _imbalances(model).items() if solved else ():
        if (bus := model.numbers[name]) in named and bus not in slacks.values():
            builder.add_static_gen(0, bus, imbalance_mw, name=f"imbalance at {name}")
            builder.note("The imbalance that the stored solution leaves at {} is a fixed injection.", bus)


def _imbalances(model: Model) -> dict[str, float]:
    """Return the MW that leave each bus by the stored flows, where all are known and do not cancel."""
    leaving_mw: dict[str, float] = collections.defaultdict(float)
    for table, sides in (dict.fromkeys(_INJECTIONS.split(), ("",)) | _BRANCHES).items():
        unstated = 0.0 if table in ("shunt_compensators", "static_var_compensators") else float("nan")
        for row in model.rows(table):
            for side in sides:
                leaving_mw[row[f"bus{side}_id"]] += known(row[f"p{side}"], unstated)
    return {bus: mw for bus, mw in leaving_mw.items() if bus and abs(mw) > _LEAST_IMBALANCE_MW}
