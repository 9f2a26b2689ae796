"""Build a grid from a RAW or RAWX file. Branches are lines, switching devices, then transformers."""

import itertools
import math

from pflow_jax.errors import InputError
from pflow_jax.io.builder import GridBuilder
from pflow_jax.io.controls import switched_shunts
from pflow_jax.io.errors import RecordError
from pflow_jax.io.fields import NUMBER, Fields
from pflow_jax.io.psse.devices import add_devices, held_bus
from pflow_jax.io.psse.rawx import split_rawx
from pflow_jax.io.psse.records import RawFile, split_file
from pflow_jax.io.psse.transformers import add_transformers, ratings
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType
from pflow_jax.powerflow.controls.plants import RemoteControl

_UNLIMITED = 9999.0
_AT_LIMIT = (
    "In the stored solution the generators at {} are at a reactive limit, away from their set point; "
    "turn q_limits on to reproduce it."
)
_LIMITS_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR = 2, 3
_IN_STEPS, _CONTINUOUS = 1, 2


def read_raw(text: str, source: str) -> Grid:
    return _read(split_file(text, source), source)


def read_rawx(text: str, source: str) -> Grid:
    return _read(split_rawx(text, source), source)


def _read(raw: RawFile, source: str) -> Grid:
    try:
        builder, is_change = GridBuilder(source, raw.header.positive("SBASE", 100)), raw.header.whole("IC", 0)
    except RecordError as error:
        raise InputError(source, str(error)) from None
    if not is_change:
        return _build(builder, raw)
    builder.warnings.append(
        "IC is not 0, which marks changes to another case; the file is read as a whole one."
    )
    try:
        return _build(builder, raw)
    except InputError as error:
        cause = "IC is not 0, so the file may hold only changes to another case; save the whole case"
        raise InputError(source, [str(raw.header.error(cause)), *error.errors]) from None


def _build(builder: GridBuilder, raw: RawFile) -> Grid:
    for kind, add in (
        ("bus", _add_bus),
        ("load", _add_load),
        ("fixed shunt", _add_fixed_shunt),
        ("generator", _add_generator),
        ("branch", _add_line),
        ("switching device", _add_switch),
        ("switched shunt", _add_switched_shunt),
        ("area", _note_interchange),
        ("voltage droop", _note_droop),
    ):
        for record in raw.records(kind):
            with builder.errors.gathering():
                add(builder, record)
        if kind == "bus":
            builder.errors.check()  # or every record at a bad bus would be reported too
    for row in builder.branches:
        row["rated_by_current"] = raw.rates_by_current("NXFRAT")
    add_transformers(builder, raw)
    add_devices(builder, raw)
    return builder.build()


def _in_service(record: Fields, name: str) -> bool:
    return bool(record.code(name, 1, range(2)))


def _complex(record: Fields, real: str, imaginary: str) -> complex:
    return complex(record.number(real, 0), record.number(imaginary, 0))


def _add_bus(builder: GridBuilder, bus: Fields) -> None:
    builder.add_bus(
        bus.line,
        bus.whole("I"),
        bus.number("VM", 1),
        va_deg=bus.number("VA", 0),
        name=bus.text("NAME"),
        type=bus.code("IDE", 1, range(1, 5)),
        base_kv=bus.number("BASKV", 0),
        area=bus.whole("AREA", 1),
        zone=bus.whole("ZONE", 1),
        shunt_g_mw=bus.number("GL", 0),
        shunt_b_mvar=bus.number("BL", 0),
        vm_min_pu=bus.number("NVLO", 0.9),
        vm_max_pu=bus.number("NVHI", 1.1),
    )


def _add_load(builder: GridBuilder, load: Fields) -> None:
    bus, on, power = load.whole("I"), _in_service(load, "STATUS"), _complex(load, "PL", "QL")
    # YQ is a susceptance, so unlike QL and IQ it is negative for an inductive load.
    parts = power, _complex(load, "IP", "IQ"), _complex(load, "YP", "YQ").conjugate()
    builder.add_load(load.line, bus, *(part * on for part in parts))
    if on and load.whole("DGENF", 0) and (generated := _complex(load, "DGENP", "DGENQ")):
        name = f"distributed generation of load {bus}-{load.text('ID', '1')}"
        builder.add_static_gen(load.line, bus, generated, name=name)


def _add_fixed_shunt(builder: GridBuilder, shunt: Fields) -> None:
    y = _complex(shunt, "GL", "BL") * _in_service(shunt, "STATUS")
    builder.add_shunt(shunt.line, shunt.whole("I"), y.imag, y.real)


def _add_switched_shunt(builder: GridBuilder, shunt: Fields) -> None:
    on = _in_service(shunt, "STAT")
    builder.add_shunt(shunt.line, shunt.whole("I"), shunt.number("BINIT", 0) * on)
    if not (on and (mode := shunt.whole("MODSW", 1))):
        return
    with builder.reading_control():
        if mode not in (_IN_STEPS, _CONTINUOUS):
            raise shunt.error(f"MODSW is {mode}, and only voltage control is modelled")
        every = (
            (shunt.whole(f"N{k}", 0), shunt.number(f"B{k}", 0), shunt.whole(f"S{k}", 1)) for k in range(1, 9)
        )
        blocks = [
            (count, mvar) for count, mvar, used in itertools.takewhile(lambda x: x[0] * x[1], every) if used
        ]
        buses = shunt.whole("I"), held_bus(builder, shunt.whole("I"), shunt.whole("SWREM", 0))
        band = shunt.number("VSWLO", 1), shunt.number("VSWHI", 1)
        builder.controls += switched_shunts(
            shunt.line, buses, band, blocks, shunt.number("BINIT", 0), mode == _IN_STEPS
        )


def _add_generator(builder: GridBuilder, gen: Fields) -> None:
    bus, on, vm_pu = builder.bus(gen.line, gen.whole("I")), _in_service(gen, "STAT"), gen.number("VS", 1)
    held = held_bus(builder, bus["id"], gen.whole("IREG", 0))
    fixed_q = gen.whole("WMOD", 0) == _FIXED_POWER_FACTOR and bus["type"] != BusType.SLACK
    is_plant = bus["type"] == BusType.PV or (on and bus["type"] == BusType.SLACK and held != bus["id"])
    if is_plant and not fixed_q:
        with builder.reading_control():
            share_pct = gen.number("RMPCT", 100) or 100
            builder.add_plant(RemoteControl(bus["id"], held, vm_pu, share_pct, line=gen.line), on)
    if held != bus["id"]:
        vm_pu = bus["vm_pu"]
    if on and bus["type"] == BusType.PQ and not fixed_q:
        builder.note(
            "The generators at {} stand on a load bus, and inject their stored MW and Mvar.", bus["id"]
        )
    q_min_mvar, q_max_mvar = _reactive_limits(gen)
    at_limit = min(abs(gen.number("QG", 0) - limit) for limit in (q_min_mvar, q_max_mvar)) < 0.01
    if on and at_limit and not fixed_q and bus["type"] == BusType.PV and abs(vm_pu - bus["vm_pu"]) > 1e-3:
        builder.note(_AT_LIMIT, bus["id"])
    p_max_mw, p_min_mw = gen.number("PT", _UNLIMITED), gen.number("PB", -_UNLIMITED)
    builder.add_gen(
        gen.line,
        bus["id"],
        name=f"{bus['id']}-{gen.text('ID', '1')}",
        on=on,
        p_mw=gen.number("PG", 0),
        q_mvar=q_max_mvar if fixed_q else gen.number("QG", 0),
        fixed_q=fixed_q,
        vm_pu=vm_pu,
        p_min_mw=-math.inf if p_min_mw == -_UNLIMITED else p_min_mw,
        p_max_mw=math.inf if p_max_mw == _UNLIMITED else p_max_mw,
        q_min_mvar=q_min_mvar,
        q_max_mvar=q_max_mvar,
    )


def _reactive_limits(gen: Fields) -> tuple[float, float]:
    mode = gen.whole("WMOD", 0)
    if mode not in (_LIMITS_FROM_POWER_FACTOR, _FIXED_POWER_FACTOR):
        return gen.number("QB", -_UNLIMITED), gen.number("QT", _UNLIMITED)
    if not 0 < abs(factor := gen.number("WPF", 1)) <= 1:
        raise gen.error(f"the power factor WPF is {factor:g}")
    q_mvar = gen.number("PG", 0) * math.sqrt(1 - factor**2) / factor
    return (q_mvar, q_mvar) if mode == _FIXED_POWER_FACTOR else (-abs(q_mvar), abs(q_mvar))


def _ends(record: Fields) -> tuple[int, int, str]:
    # A minus sign marks the metered end.
    return abs(record.whole("I")), abs(record.whole("J")), record.text("CKT", "1")


def _add_line(builder: GridBuilder, line: Fields) -> None:
    if NUMBER.fullmatch(line.texts.get("NAME", "")):
        raise line.error(
            "a number stands where version 34 and later have a name; is the header's version right?"
        )
    # A writer that leaves BP out has the metered end there, and a length after it.
    if is_bypassed := line.texts.get("BP") == "1" and line.texts.get("MET") in ("1", "2"):
        builder.note("The branches from {} are bypassed, and have no impedance.", _ends(line)[0])
    builder.add_branch(
        line.line,
        *_ends(line),
        0j if is_bypassed else complex(line.number("R", 0), line.number("X")),
        on=_in_service(line, "ST"),
        b_pu=line.number("B", 0),
        g_from_pu=line.number("GI", 0),
        b_from_pu=line.number("BI", 0),
        g_to_pu=line.number("GJ", 0),
        b_to_pu=line.number("BJ", 0),
        **ratings(line),
    )


def _add_switch(builder: GridBuilder, switch: Fields) -> None:
    closed = bool(switch.code("STAT", 1, range(3)))  # 2 is stuck closed
    if switch.text("RSETNAM"):
        builder.note("Rating sets are not read: the switching devices from {} are unrated.", _ends(switch)[0])
    builder.add_branch(
        switch.line, *_ends(switch), 1j * switch.number("X", 1e-4), on=closed, **ratings(switch)
    )


def _note_droop(builder: GridBuilder, droop: Fields) -> None:
    if droop.whole("STATUS", 1):
        builder.note(
            "Voltage droop control is not applied at {}: its generators hold their set point.",
            droop.whole("REGBUS", 0),
        )


def _note_interchange(builder: GridBuilder, area: Fields) -> None:
    if area.whole("ISW", 0) and area.number("PDES", 0):
        builder.note(
            "Area interchange control is not applied: the generators at {} keep their MW.", area.whole("ISW")
        )
