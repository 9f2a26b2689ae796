"""DC links, FACTS devices and substations: what is approximated, and what is refused."""

import collections
import contextlib
import math

from scipy.cluster.hierarchy import DisjointSet

from pflow_jax.io import converters
from pflow_jax.io.builder import GridBuilder
from pflow_jax.io.errors import RecordError
from pflow_jax.io.fields import Fields
from pflow_jax.io.psse.layouts import VERSIONS, field_names
from pflow_jax.io.psse.records import Line, RawFile
from pflow_jax.network.tables import BusType
from pflow_jax.powerflow.controls.plants import RemoteControl, Statcom

_POWER_CONTROL = 1
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2
_BRIDGE_RATIO = 3 * math.sqrt(2) / math.pi
# A larger angle shows that the stored tap and voltage are not a solution.
_LARGEST_CREDIBLE_ANGLE_DEG = 45.0
_NO_CONVERTER = (
    "The DC converters at {} have no bridges or no voltage, so they transfer fixed MW and no Mvar."
)
_ADDED = "The STATCOMs and VSC converters at {} are added as generators of 0 MW that hold the voltage."


def add_devices(builder: GridBuilder, raw: RawFile) -> None:
    for kind, converter, add in (
        ("two-terminal DC line", "converter", _add_link),
        ("VSC DC line", "VSC converter", _add_vsc_link),
    ):
        lines = raw.sections[kind]
        for head, *ends in zip(lines[::3], lines[1::3], lines[2::3], strict=True):
            link = head.fields(kind, raw.names(kind))
            with builder.errors.gathering():
                try:
                    add(builder, link, [end.fields(kind, raw.names(converter)) for end in ends])
                except ValueError as error:
                    raise link.error(str(error)) from None
    for device in raw.records("FACTS device"):
        with builder.errors.gathering():
            _add_facts(builder, device)
    with builder.errors.gathering():
        _check_substations(builder, raw.sections["substation"])
    _refuse_unmodelled(builder, raw)


def held_bus(builder: GridBuilder, own: int, remote: int) -> int:
    """A device holds its own bus if the remote one is the swing bus or out of service."""
    kind = builder.buses.get(remote, {}).get("type")
    return own if not remote or kind in (BusType.SLACK, BusType.ISOLATED) else remote


def _add_link(builder: GridBuilder, link: Fields, ends: list[Fields]) -> None:
    buses, mode = [end.whole("IP") for end in ends], link.code("MDC", 0, range(3))
    if not mode or not (setting := link.number("SETVL")):
        builder.add_dcline(link.line, buses, on=False)
        return
    if mode == _POWER_CONTROL and not link.number("VSCHD", 0):
        builder.note(_NO_CONVERTER, buses[0])
        builder.add_dcline(link.line, buses, on=True, p_mw=abs(setting))
        return
    r_ohm, compounding_ohm, held_kv = link.number("RDC"), link.number("RCOMP", 0), link.positive("VSCHD")
    # The voltage is held RCOMP up the line from the inverter. A negative power is set at the inverter.
    upstream_ohm = r_ohm * (setting > 0) - compounding_ohm
    dc_ka = (
        converters.current_ka(abs(setting), held_kv, upstream_ohm)
        if mode == _POWER_CONTROL
        else abs(setting) / 1e3
    )
    inverter_kv = held_kv - compounding_ohm * dc_ka
    sent_mw, q_from = _converter(builder, ends[0], inverter_kv + r_ohm * dc_ka, dc_ka, sign=1)
    received_mw, q_to = _converter(builder, ends[1], inverter_kv, dc_ka, sign=-1)
    flows = {"p_mw": sent_mw, "loss_mw": sent_mw - received_mw, "q_from_mvar": -q_from, "q_to_mvar": -q_to}
    builder.add_dcline(link.line, buses, on=True, **flows)


def _converter(
    builder: GridBuilder, end: Fields, dc_kv: float, dc_ka: float, sign: int
) -> tuple[float, float]:
    """Return the AC side's MW, and the Mvar absorbed at the angle that the stored tap and voltage give."""
    if not (end.number("NB", 0) and end.number("EBAS", 0)):
        builder.note(_NO_CONVERTER, end.whole("IP"))
        return dc_kv * dc_ka, 0.0
    bridges, vm_pu = end.positive("NB"), builder.bus(end.line, end.whole("IP"))["vm_pu"]
    dc_kv += sign * 2 * bridges * end.number("RC", 0) * dc_ka
    drop_kv = converters.commutation_drop_kv(bridges, end.number("XC", 0), dc_ka)
    ac_kv = vm_pu * end.positive("EBAS") * end.positive("TR", 1) / end.positive("TAP", 1)
    cosine = (dc_kv + drop_kv) / (bridges * _BRIDGE_RATIO * ac_kv)
    lowest, highest = sorted((end.number("ANMN", 0), end.number("ANMX", 0)))
    angle_deg = max(math.degrees(math.acos(max(min(cosine, 1), 0))), lowest)
    if angle_deg > max(highest, _LARGEST_CREDIBLE_ANGLE_DEG):
        angle_deg = highest
    return dc_kv * dc_ka, converters.absorbed_mvar(dc_kv, dc_ka, drop_kv, angle_deg)


def _add_vsc_link(builder: GridBuilder, link: Fields, ends: list[Fields]) -> None:
    buses, types = [end.whole("IBUS") for end in ends], [end.code("TYPE", 1, range(3)) for end in ends]
    if not link.code("MDC", 1, range(2)) or not all(types):
        builder.add_dcline(link.line, buses, on=False)
        return
    if sorted(types) != [_HOLDS_DC_VOLTAGE, _HOLDS_POWER]:
        raise link.error("one converter must hold the DC voltage and the other the power")
    powered, holding = (ends[types.index(kind)] for kind in (_HOLDS_POWER, _HOLDS_DC_VOLTAGE))
    set_mw, held_kv, dc_ka = powered.number("DCSET"), holding.positive("DCSET"), 0.0
    for _ in range(3):  # the converter's loss depends a little on the current
        dc_ka = converters.current_ka(-set_mw - _vsc_loss_mw(powered, dc_ka), held_kv, link.number("RDC", 0))
    other_mw = held_kv * dc_ka - _vsc_loss_mw(holding, dc_ka)
    into_ac_mw = [set_mw if end is powered else other_mw for end in ends]
    q_from, q_to = (_vsc_mvar(builder, end, p_mw) for end, p_mw in zip(ends, into_ac_mw, strict=True))
    flows = {"p_mw": -into_ac_mw[0], "loss_mw": -sum(into_ac_mw), "q_from_mvar": q_from, "q_to_mvar": q_to}
    builder.add_dcline(link.line, buses, on=True, **flows)


def _vsc_loss_mw(end: Fields, dc_ka: float) -> float:
    return max(
        end.number("ALOSS", 0) / 1e3 + end.number("BLOSS", 0) * abs(dc_ka), end.number("MINLOSS", 0) / 1e3
    )


def _vsc_mvar(builder: GridBuilder, end: Fields, p_mw: float) -> float:
    """A converter keeps a power factor, or holds a voltage through a compensator of its own."""
    if end.code("MODE", 1, range(1, 3)) == 2:
        if not 0 < abs(factor := end.number("ACSET", 1)) <= 1:
            raise end.error(f"the power factor ACSET is {factor:g}")
        return p_mw * math.sqrt(1 - factor**2) / factor
    limits = end.number("MINQ", -9999), end.number("MAXQ", 9999)
    _hold_voltage(
        builder, RemoteControl, end, end.whole("IBUS"), end.number("ACSET", 1), end.whole("REMOT", 0), limits
    )
    return 0.0


def _add_facts(builder: GridBuilder, device: Fields) -> None:
    if not device.whole("MODE", 1):
        return
    if device.whole("J", 0):
        raise device.error(f"{device.text('NAME')} has a series element, which is not modelled")
    limit = device.number("SHMX", 9999)
    _hold_voltage(
        builder,
        Statcom,
        device,
        device.whole("I"),
        device.number("VSET", 1),
        device.whole("FCREG", 0),
        (-limit, limit),
    )


def _hold_voltage(
    builder: GridBuilder,
    kind: type[RemoteControl],
    fields: Fields,
    bus: int,
    vm_pu: float,
    remote: int,
    limits_mvar: tuple[float, float],
) -> None:
    held, control = held_bus(builder, bus, remote), None
    if held != bus or kind is Statcom:
        with builder.reading_control():
            control = kind(bus, held, vm_pu, fields.number("RMPCT", 100) or 100, line=fields.line)
    vm_pu = vm_pu if held == bus else builder.bus(fields.line, bus)["vm_pu"]
    low, high = limits_mvar
    builder.add_compensator(
        fields.line, bus, vm_pu, control, name=f"{fields.kind} at {bus}", q_min_mvar=low, q_max_mvar=high
    )
    builder.note(_ADDED, bus)


def _refuse_unmodelled(builder: GridBuilder, raw: RawFile) -> None:
    kind, advice = (
        "multi-terminal DC line",
        "is in service and is not modelled; replace it by loads or generators",
    )
    lines, at = raw.sections[kind], 0
    with builder.errors.gathering():
        while at < len(lines):
            link = lines[at].fields(kind, raw.names(kind))
            at += 1 + sum(abs(link.whole(name)) for name in ("NCONV", "NDCBS", "NDCLN"))
            if link.whole("MDC", 0):
                builder.errors.add(str(link.error(f"{link.text('NAME')} {advice}")))
    for machine in raw.records("induction machine"):
        with builder.errors.gathering():
            if machine.whole("STAT", 1):
                raise machine.error(f"the machine at bus {machine.text('I')} {advice}")
    for line in raw.sections["GNE device"][:1]:
        builder.errors.add(f"line {line.number}: GNE devices are user-written models, which cannot be read")


def _check_substations(builder: GridBuilder, lines: list[Line]) -> None:
    """The bus records already give the topology, unless open switches split a bus."""
    parts: list[list[Line]] = [[]]
    for line in lines:
        if line.values[0] == "0":
            parts.append([])
        else:
            parts[-1].append(line)
    for nodes, switches, terminals in zip(parts[::3], parts[1::3], parts[2::3], strict=False):
        _check_substation(builder, nodes[1:], switches, terminals)
        with contextlib.suppress(RecordError):  # a place on the map is no reason to refuse a case
            for station in _records("substation", nodes[:1]):
                place = station.number("LONG"), station.number("LATI")
                builder.coordinates |= {node.whole("I"): place for node in _records("node", nodes[1:])}


def _records(kind: str, lines: list[Line]) -> list[Fields]:
    return [line.fields(kind, field_names(kind, VERSIONS[-1])) for line in lines]


def _check_substation(
    builder: GridBuilder, nodes: list[Line], switches: list[Line], terminals: list[Line]
) -> None:
    joined = DisjointSet(node.whole("NI") for node in _records("node", nodes))
    for switch in _records("substation switch", switches):
        ends = switch.whole("NI"), switch.whole("NJ", 0)
        if switch.whole("STATUS", 1) and all(end in joined for end in ends):
            joined.merge(*ends)
    sections: dict[int, collections.Counter[int]] = collections.defaultdict(collections.Counter)
    for terminal in _records("substation terminal", terminals):
        if (node := terminal.whole("NI")) in joined:
            bus = terminal.whole("I")
            sections[bus][joined[node]] += 1
            if sections[bus][joined[node]] == 2 and sum(count > 1 for count in sections[bus].values()) > 1:
                raise terminal.error(f"open switches split bus {bus}; save the case in bus-branch form")
    for bus in (bus for bus, counts in sections.items() if len(counts) > 1):
        builder.note(
            "Substation switches are open beside equipment at {}, which keeps its own record's status.", bus
        )
