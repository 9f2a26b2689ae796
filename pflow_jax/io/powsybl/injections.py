"""Loads, generators, shunts, compensators and DC lines, as PowSyBl's own power flow takes them."""

import collections
import math

from pflow_jax.io.builder import Row
from pflow_jax.io.controls import positions_of
from pflow_jax.io.powsybl.model import Model, known
from pflow_jax.network.tables import BusType
from pflow_jax.powerflow.controls.plants import RemoteControl, Svc
from pflow_jax.powerflow.controls.shunts import SwitchedShunt

_FUELS = {"HYDRO": "hydro", "NUCLEAR": "nuclear", "WIND": "wind", "SOLAR": "solar"}
# OpenLoadFlow does not hold a target outside this range, at buses above this voltage.
_PLAUSIBLE_PU, _CHECKED_ABOVE_KV = (0.8, 1.2), 20.0
_SAME_MW = 1e-3
_ADDED = "The SVCs and VSC converters at {} are added as generators of 0 MW that hold the voltage."


def is_solved(model: Model) -> bool:
    """Tell a power flow of these very loads and targets, in which generators only shared an imbalance."""
    main = {bus["id"] for bus in model.rows("buses") if bus["connected_component"] == 0}
    loads, gens = ([x for x in model.rows(table) if x["bus_id"] in main] for table in ("loads", "generators"))
    moved = [-gen["p"] - gen["target_p"] for gen in gens]
    return (
        model.has_voltages
        and all(abs(known(load["p"], load["p0"]) - load["p0"]) < _SAME_MW for load in loads)
        and (all(mw > -_SAME_MW for mw in moved) or all(mw < _SAME_MW for mw in moved))
    )


def add_injections(model: Model, solved: bool) -> None:
    for load in model.rows("loads"):
        bus, on = model.terminal(load)
        model.builder.add_load(0, bus["id"], complex(load["p0"], load["q0"]) if on else 0j)
    _add_generators(model, solved)
    _add_shunts(model)
    for svc in model.rows("static_var_compensators"):
        _add_svc(model, svc)
    stations = {x["id"]: x for kind in ("vsc", "lcc") for x in model.rows(f"{kind}_converter_stations")}
    droops = model.extension("hvdcAngleDroopActivePowerControl")
    for line in model.rows("hvdc_lines"):
        ends = [stations[line[f"converter_station{side}_id"]] for side in "12"]
        _add_dc_line(model, line, ends, solved, bool(droops.get(line["id"], {}).get("enabled")))


def add_boundary_injection(model: Model, line: Row, generation: Row | None, bus: Row) -> None:
    model.builder.add_load(0, bus["id"], complex(line["p0"], line["q0"]))
    if generation is None:
        return
    power = complex(known(generation["target_p"], 0.0), known(generation["target_q"], 0.0))
    holds = bool(generation["voltage_regulator_on"])
    voltage = {"fixed_q": False, "vm_pu": generation["target_v"] / bus["base_kv"]} if holds else {}
    bus["type"] = BusType.PV if holds else BusType.PQ
    if holds or power:
        model.builder.add_static_gen(0, bus["id"], power, name=line["id"], **voltage)


def _limits(row: Row) -> Row:
    return {
        "q_min_mvar": known(row["min_q_at_target_p"], -math.inf),
        "q_max_mvar": known(row["max_q_at_target_p"], math.inf),
    }


def _target(model: Model, row: Row, bus: Row) -> tuple[Row, float, float]:
    """Return the bus that a device holds, its target, and the set point of the device's own bus."""
    held = model.held_bus(row.get("regulated_bus_id", ""), bus)
    vm_pu = row.get("target_v", math.nan) / held["base_kv"]
    return held, vm_pu, bus["vm_pu"] if held is not bus and model.has_voltages else vm_pu


def _add_generators(model: Model, solved: bool) -> None:
    builder, keys = model.builder, model.extension("coordinatedReactiveControl")
    plants: dict[tuple[int, int], list[tuple[float, float, float]]] = collections.defaultdict(list)
    for gen in model.rows("generators") + model.rows("batteries"):
        bus, on = model.terminal(gen)
        held, vm_pu, own_pu = _target(model, gen, bus)
        is_stopped = abs(gen["target_p"]) < 1e-4 < gen["min_p"] and not gen.get("condenser")
        holds = bool(gen.get("voltage_regulator_on")) and not is_stopped
        if (
            holds
            and held["base_kv"] > _CHECKED_ABOVE_KV
            and not _PLAUSIBLE_PU[0] <= vm_pu <= _PLAUSIBLE_PU[1]
        ):
            builder.note(
                "The generators at {} hold no voltage, since their target is not plausible.", bus["id"]
            )
            holds = False
        p_mw = known(0.0 - gen["p"], gen["target_p"]) if solved and on else gen["target_p"]
        if abs(p_mw - gen["target_p"]) > _SAME_MW:
            builder.note(
                "The generators at {} give the MW of the stored solution, not their targets.", bus["id"]
            )
        limits = _limits(gen)
        builder.add_gen(
            0,
            bus["id"],
            name=gen["id"],
            on=on,
            p_mw=p_mw,
            q_mvar=known(gen["target_q"], 0.0),
            vm_pu=own_pu if holds else bus["vm_pu"],
            p_min_mw=known(gen["min_p"], -math.inf),
            p_max_mw=known(gen["max_p"], math.inf),
            fixed_q=not holds,
            fuel=_FUELS.get(gen.get("energy_source", ""), ""),
            **limits,
        )
        if holds and on:
            bus["type"] = BusType.PV
            key = keys.get(gen["id"], {}).get("q_percent", math.nan)
            plants[bus["id"], held["id"]].append((vm_pu, key, limits["q_max_mvar"] - limits["q_min_mvar"]))
    _add_plants(model, plants)


def _add_plants(model: Model, plants: dict[tuple[int, int], list[tuple[float, float, float]]]) -> None:
    """Plants that hold one bus share by their keys if all have one, else by their ranges, else by unit."""
    sharing: dict[int, list[tuple[float, float, float]]] = collections.defaultdict(list)
    for (_, held), units in plants.items():
        sharing[held] += units
    for (bus, held), units in plants.items():
        usable = [at for at in (1, 2) if all(0 < unit[at] < 1e4 for unit in sharing[held])]
        own, every = (
            sum(unit[usable[0]] for unit in x) if usable else len(x) for x in (units, sharing[held])
        )
        model.builder.add_plant(RemoteControl(bus, held, units[0][0], 100 * (own / every)))


def _add_shunts(model: Model) -> None:
    per_section = {x["id"]: x["b_per_section"] for x in model.rows("linear_shunt_compensator_sections")}
    sections = collections.defaultdict(list)
    for section in model.rows("non_linear_shunt_compensator_sections"):
        sections[section["id"]].append(section["b"])
    for shunt in model.rows("shunt_compensators"):
        bus, on = model.terminal(shunt)
        if not on:
            continue
        to_mva, count = bus["base_kv"] ** 2, shunt["max_section_count"]
        model.builder.add_shunt(0, bus["id"], shunt["b"] * to_mva, known(shunt["g"], 0.0) * to_mva)
        if shunt["voltage_regulation_on"]:
            reach = [0.0, *(sections[shunt["id"]] or [per_section[shunt["id"]] * count])]
            held, half_kv = (
                model.held_bus(shunt["regulating_bus_id"], bus),
                known(shunt["target_deadband"], 0) / 2,
            )
            low, high = ((shunt["target_v"] + kv) / held["base_kv"] for kv in (-half_kv, half_kv))
            least, most, now = (b * to_mva for b in (min(reach), max(reach), shunt["b"]))
            model.builder.controls.append(
                SwitchedShunt(bus["id"], held["id"], (low, high), least, most, positions_of(count + 1), now)
            )


def _add_svc(model: Model, svc: Row) -> None:
    builder, (bus, on) = model.builder, model.terminal(svc)
    if not (on and svc["regulating"]):
        return
    if svc["regulation_mode"] != "VOLTAGE":
        builder.add_static_gen(0, bus["id"], -1j * svc["target_q"], name=svc["id"])
        return
    if known(svc.get("slope", 0), 0) or svc["id"] in model.extension("standbyAutomaton"):
        builder.note(
            "The slope and the standby of the static var compensators at {} are left out.", bus["id"]
        )
    held, vm_pu, own_pu = _target(model, svc, bus)
    limits = {f"q_{end}_mvar": svc[f"b_{end}"] * bus["base_kv"] ** 2 for end in ("min", "max")}
    builder.add_compensator(0, bus["id"], own_pu, Svc(bus["id"], held["id"], vm_pu), name=svc["id"], **limits)
    builder.note(_ADDED, bus["id"])


def _add_dc_line(model: Model, line: Row, ends: list[Row], solved: bool, has_droop: bool) -> None:
    """The target is the rectifier's AC power. Each converter loses a share, and the line R (P / V)²."""
    sent_mw = line["target_p"]
    ends = ends if line["converters_mode"].startswith("SIDE_1_RECTIFIER") else ends[::-1]
    if has_droop:
        model.builder.note("The DC lines from {} do not follow the angles.", model.terminal(ends[0])[0]["id"])
        if solved and all(math.isfinite(end["p"]) for end in ends):
            ends = sorted(ends, key=lambda end: -end["p"])
            sent_mw = ends[0]["p"]
    terminals = [model.terminal(end) for end in ends]
    is_whole = all(on for _, on in terminals)
    dc_mw = sent_mw * (1 - ends[0]["loss_factor"] / 100)
    received_mw = (dc_mw - line["r"] * (dc_mw / line["nominal_v"]) ** 2) * (1 - ends[1]["loss_factor"] / 100)
    q_mvar = [
        _converter_mvar(model, end, bus, p_mw, is_whole) if on else 0.0
        for end, (bus, on), p_mw in zip(ends, terminals, (sent_mw, received_mw), strict=True)
    ]
    model.builder.add_dcline(
        0,
        [bus["id"] for bus, _ in terminals],
        on=is_whole,
        p_mw=sent_mw,
        loss_mw=sent_mw - received_mw,
        q_from_mvar=q_mvar[0],
        q_to_mvar=q_mvar[1],
    )


def _converter_mvar(model: Model, station: Row, bus: Row, p_mw: float, is_whole: bool) -> float:
    """A VSC converter goes on with its voltage or its Mvar while the line is open."""
    if "power_factor" in station:
        return -abs(p_mw * math.tan(math.acos(station["power_factor"])))
    if station["voltage_regulator_on"]:
        held, vm_pu, own_pu = _target(model, station, bus)
        control = None if held is bus else RemoteControl(bus["id"], held["id"], vm_pu)
        model.builder.add_compensator(0, bus["id"], own_pu, control, name=station["id"], **_limits(station))
        model.builder.note(_ADDED, bus["id"])
        return 0.0
    if not is_whole:
        model.builder.add_static_gen(0, bus["id"], 1j * station["target_q"], name=station["id"])
    return float(station["target_q"])
