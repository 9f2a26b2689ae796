"""Transformers of two and three windings, in all of RAW's units for taps, impedance and magnetising."""

import math
from typing import NamedTuple

import numpy as np

from pflow_jax.io.builder import GridBuilder, Row
from pflow_jax.io.controls import positions_of
from pflow_jax.io.fields import Fields
from pflow_jax.io.psse.records import Line, RawFile
from pflow_jax.powerflow.controls.phase import PhaseShifter
from pflow_jax.powerflow.controls.taps import TapChanger

_WINDINGS_OUT = {0: (0, 1, 2), 1: (), 2: (1,), 3: (2,), 4: (0,)}
_RATIO_CONTROLS = (1, 2)
_HOLDS_VOLTAGE, _HOLDS_MW = 1, 3
_WATTS_PER_MW = 1e6

Corrections = dict[int, list[tuple[float, complex]]]
"""For each table, its factors on the impedance by ratio or angle."""


class _Winding(NamedTuple):
    fields: Fields
    bus: Row
    to_pu: float
    """Turns its ratios into per unit of its bus's base voltage."""
    ratio: float


def ratings(fields: Fields) -> Row:
    names = ("rating_mva", "rating_long_mva", "rating_short_mva")
    return {name: fields.number(f"RATE{number}", 0) for number, name in enumerate(names, 1)}


def add_transformers(builder: GridBuilder, raw: RawFile) -> None:
    corrections: Corrections = {}
    with builder.errors.gathering():
        corrections = _read_corrections(raw)
    lines, first = iter(raw.sections["transformer"]), len(builder.branches)
    for line in lines:
        head = line.fields("transformer", raw.names("transformer"))
        impedances = next(lines).fields("transformer", raw.names("impedances"))
        ends = "IJK" if head.whole("K", 0) else "IJ"
        fields = [_winding_fields(next(lines), raw) for _ in ends]
        with builder.errors.gathering():
            windings = [_winding(builder, head, end, own) for end, own in zip(ends, fields, strict=True)]
            add = _add_three_windings if len(ends) == 3 else _add_two_windings
            add(builder, head, impedances, windings, corrections)
    for row in builder.branches[first:]:
        row["rated_by_current"] = raw.rates_by_current("XFRRAT")


def _winding_fields(line: Line, raw: RawFile) -> Fields:
    # Some writers of version 34 put the regulated node after CONT, as version 35 does. A whole number then
    # stands where RMA would, and a voltage where the count of taps would.
    node_first = (
        raw.version == 34 and len(line.values) > 21 and "." in line.values[21] and "." not in line.values[17]
    )
    return line.fields("transformer winding", raw._replace(version=raw.version + node_first).names("winding"))


def _winding(builder: GridBuilder, head: Fields, end: str, fields: Fields) -> _Winding:
    bus, code = builder.bus(head.line, abs(head.whole(end))), head.code("CW", 1, range(1, 4))
    unit_kv = {1: 0.0, 2: 1.0, 3: fields.number("NOMV", 0)}[code]
    if unit_kv and bus["base_kv"] <= 0:
        raise head.error(f"CW is {code}, which needs the base voltage that bus {bus['id']} lacks")
    to_pu = unit_kv / bus["base_kv"] if unit_kv else 1.0
    nominal = bus["base_kv"] if code == 2 else 1
    # MATPOWER exports a pure phase shifter with its own ratio of 0, which means nominal.
    return _Winding(
        fields, bus, to_pu, to_pu * (fields.positive("WINDV") if fields.number("WINDV", 0) else nominal)
    )


def _add_two_windings(
    builder: GridBuilder, head: Fields, impedances: Fields, windings: list[_Winding], corrections: Corrections
) -> None:
    """RAW has a ratio at each end of the impedance. Moving the second across it scales it by its square."""
    first, second = windings
    z_pu = _impedance(builder, head, impedances, "1-2") * second.ratio**2
    on = bool(head.code("STAT", 1, range(2)))
    row = _add_winding(builder, head, first, second.bus["id"], z_pu * _correction(first, corrections), on)
    row |= {name: row[name] / second.ratio for name in ("tap", "tap_min", "tap_max") if name in row}
    row |= _magnetising(builder, head, impedances, first)
    _add_control(builder, first.fields, row)


def _add_three_windings(
    builder: GridBuilder, head: Fields, impedances: Fields, windings: list[_Winding], corrections: Corrections
) -> None:
    between = [_impedance(builder, head, impedances, pair) for pair in ("1-2", "2-3", "3-1")]
    out = _WINDINGS_OUT[head.code("STAT", 1, range(5))]
    if head.whole("ZCOD", 0) and any(winding.fields.whole("TAB", 0) for winding in windings):
        raise head.error("impedance correction between buses (ZCOD = 1) is not modelled")
    name = head.text("NAME") or "-".join(str(winding.bus["id"]) for winding in windings)
    stored = {"vm_pu": impedances.number("VMSTAR", 1), "va_deg": impedances.number("ANSTAR", 0)}
    star = builder.add_internal_bus(head.line, windings[0].bus, name=f"star point of {name}", **stored)
    for number, winding in enumerate(windings):
        z_pu = sum(between) / 2 - between[(number + 1) % 3]
        # Cancellation of equal impedances leaves only rounding error.
        z_pu = z_pu * _correction(winding, corrections) if abs(z_pu) > 1e-12 else 0j
        row = _add_winding(builder, head, winding, star, z_pu, number not in out)
        if number == 0:
            row |= _magnetising(builder, head, impedances, winding)
        _add_control(builder, winding.fields, row)


def _add_winding(
    builder: GridBuilder, head: Fields, winding: _Winding, to_bus: int, z_pu: complex, on: bool
) -> Row:
    fields, bus = winding.fields, winding.bus["id"]
    row = builder.add_branch(head.line, bus, to_bus, head.text("CKT", "1"), z_pu, on=on, **ratings(fields))
    row |= {"tap": winding.ratio, "shift_deg": fields.number("ANG", 0), "is_transformer": True}
    control, low, high = fields.whole("COD", 0), fields.number("RMI", 0), fields.number("RMA", 0)
    if abs(control) in _RATIO_CONTROLS and 0 < low < high:
        row |= {"tap_min": low * winding.to_pu, "tap_max": high * winding.to_pu}
    return row


def _add_control(builder: GridBuilder, winding: Fields, row: Row) -> None:
    """For the branch that was added last. NTP counts ratios only: an angle moves continuously."""
    if (code := winding.whole("COD", 0)) <= 0:
        return
    branch, line = len(builder.branches), winding.line
    with builder.reading_control():
        if code == _HOLDS_MW:
            band = winding.number("VMI"), winding.number("VMA")
            builder.controls.append(
                PhaseShifter(branch, band, winding.number("RMI"), winding.number("RMA"), line=line)
            )
        elif code != _HOLDS_VOLTAGE:
            raise winding.error(f"COD is {code}, and only control of a voltage (1) or of MW (3) is modelled")
        elif "tap_min" not in row and ("RMI" in winding or "RMA" in winding):
            raise winding.error("RMI and RMA leave the ratio no range")
        else:
            held, band = (
                abs(winding.whole("CONT", 0)),
                (winding.number("VMI", 0.9), winding.number("VMA", 1.1)),
            )
            ends, positions = (
                (row.get("tap_min", 0.9), row.get("tap_max", 1.1)),
                positions_of(winding.whole("NTP", 33)),
            )
            builder.controls.append(TapChanger(branch, held, band, *ends, positions, line=line))
            if winding.number("CR", 0) or winding.number("CX", 0):
                builder.note(
                    "The load drop compensation of the transformers from {} is left out.", row["from_bus"]
                )


def _impedance(builder: GridBuilder, head: Fields, impedances: Fields, pair: str) -> complex:
    """Return the impedance between two windings, on the system's base."""
    code, r, x = (
        head.code("CZ", 1, range(1, 4)),
        impedances.number(f"R{pair}", 0),
        impedances.number(f"X{pair}"),
    )
    if code == 1:
        return complex(r, x)
    own_mva = impedances.positive(f"SBASE{pair}", builder.base_mva)
    if code == 3:  # the load loss in W, and the magnitude of the impedance
        if (r := r / _WATTS_PER_MW / own_mva) > abs(x):
            raise impedances.error(f"the load loss R{pair} is more than the impedance X{pair} allows")
        x = math.copysign(math.sqrt(max(x * x - r * r, 0)), x)
    return complex(r, x) * builder.base_mva / own_mva


def _magnetising(builder: GridBuilder, head: Fields, impedances: Fields, first: _Winding) -> Row:
    g, b = head.number("MAG1", 0), head.number("MAG2", 0)
    if head.code("CM", 1, range(1, 3)) == 2:  # the no-load loss in W, and the exciting current
        base_kv, nominal_kv = first.bus["base_kv"], first.fields.number("NOMV", 0)
        to_system = (base_kv / nominal_kv if base_kv and nominal_kv else 1) ** 2 / builder.base_mva
        g = g / _WATTS_PER_MW * to_system
        y = b * impedances.positive("SBASE1-2", builder.base_mva) * to_system
        b = -math.sqrt(max(y * y - g * g, 0))
    return {"g_from_pu": g, "b_from_pu": b}


def _correction(winding: _Winding, corrections: Corrections) -> complex:
    if not (number := winding.fields.whole("TAB", 0)):
        return 1
    if len(corrections.get(number, ())) < 2:
        raise winding.fields.error(f"there is no impedance correction table {number} with two or more points")
    at, factors = zip(*corrections[number], strict=True)
    if (np.diff(at) < 0).any():
        raise winding.fields.error(
            f"the points of impedance correction table {number} are not in rising order"
        )
    by_angle = at[0] < 0.5 or at[-1] > 1.5
    return complex(np.interp(winding.fields.number("ANG", 0) if by_angle else winding.ratio, at, factors))


def _read_corrections(raw: RawFile) -> Corrections:
    """From version 34 on, factors are complex and a table runs over lines until a point of zeros."""
    tables: Corrections = {}
    width, points = 3 if raw.version >= 34 else 2, None
    for line in raw.sections["impedance correction"]:
        fields = Fields(
            line.number, "impedance correction", {f"value {n}": v for n, v in enumerate(line.values, 1)}
        )
        numbers = [fields.number(name) if text else 0.0 for name, text in fields.texts.items()]
        if points is None or len(numbers) % width == 1:
            points = tables[int(numbers.pop(0))] = []
        for start in range(0, len(numbers) - width + 1, width):
            at, *factor = numbers[start : start + width]
            points += [(at, complex(*factor))] if any(factor) else []
    return tables
