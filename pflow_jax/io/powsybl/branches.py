"""Branches, from ohms to per unit: lines, transformers of two and three windings, tie and boundary lines.

pypowsybl's ratio multiplies the voltage of side 1, and ours divides it. Its impedances are those of side 2.
"""

import collections
import math
from typing import NamedTuple

from pflow_jax.io.builder import Row
from pflow_jax.io.powsybl.injections import add_boundary_injection
from pflow_jax.io.powsybl.model import BASE_MVA, Model
from pflow_jax.io.powsybl.taps import TapControls

SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}
# pypowsybl gives a limit that may last for ever the duration -1, and one with no value the largest float.
_PERMANENT, _UNLIMITED = -1, 1e8

End = tuple[Row, bool]


class _Circuit(NamedTuple):
    z_ohm: complex
    y_from_s: complex
    y_to_s: complex = 0j
    ratio: float = 1.0
    angle_deg: float = 0.0


def add_branches(model: Model) -> None:
    branches, taps = _Branches(model), TapControls(model)
    for line in model.rows("lines"):
        z_ohm, y_1, y_2 = (complex(line[a], line[b]) for a, b in (("r", "x"), ("g1", "b1"), ("g2", "b2")))
        branches.between(line, _Circuit(z_ohm, y_1, y_2))
    for unit in model.rows("2_windings_transformers"):
        taps.add(unit["id"], "", branches.between(unit, _winding(unit, ""), is_transformer=True))
    for unit in model.rows("3_windings_transformers"):
        ends = [model.terminal(unit, side) for side in SIDES]
        circuits = [_winding(unit, side) for side in SIDES]
        live = next((at for at, (_, on) in enumerate(ends) if on), 0)
        star = branches.added_bus(
            f"star point of {unit['id']}", ends[live][0], unit["rated_u0"], circuits[live]
        )
        for side, end, circuit in zip(SIDES, ends, circuits, strict=True):
            name, rated = f"{unit['id']} winding {side}", [(unit["id"], SIDES[side], end[0])]
            row = branches.add(name, end, (star, ends[live][1]), circuit, rated, is_transformer=True)
            taps.add(unit["id"], SIDES[side], row)
    halves = {half["id"]: half for half in model.rows("boundary_lines")}
    for tie in model.rows("tie_lines"):
        both = [halves[tie[f"boundary_line{side}_id"]] for side in "12"]
        ends, (first, second) = [model.terminal(half) for half in both], map(_half, both)
        rated = [(half["id"], "NONE", end[0]) for half, end in zip(both, ends, strict=True)]
        rated += [(tie["id"], SIDES[side], end[0]) for side, end in zip("12", ends, strict=True)]
        circuit = _Circuit(first.z_ohm + second.z_ohm, first.y_from_s, second.y_from_s)
        branches.add(tie["id"], ends[0], ends[1], circuit, rated)
    generation = {row["id"]: row for row in model.rows("boundary_lines_generation")}
    for half in (half for half in halves.values() if not half["paired"]):
        bus, on = model.terminal(half)
        boundary = branches.added_bus(f"boundary of {half['id']}", bus, bus["base_kv"], _half(half))
        branches.add(half["id"], (bus, on), (boundary, on), _half(half), [(half["id"], "NONE", bus)])
        if on:
            add_boundary_injection(model, half, generation.get(half["id"]), boundary)


def _winding(unit: Row, side: str) -> _Circuit:
    r, x, g, b = (unit[f"{name}{side}_at_current_tap"] for name in "rxgb")
    return _Circuit(complex(r, x), complex(g, b), 0j, unit[f"rho{side}"], unit[f"alpha{side}"])


def _half(line: Row) -> _Circuit:
    return _Circuit(complex(line["r"], line["x"]), complex(line["g"], line["b"]))


class _Branches:
    def __init__(self, model: Model) -> None:
        self._model, self._builder = model, model.builder
        self._limits = collections.defaultdict(list)
        for limit in model.rows("loading_limits"):
            if limit["selected"] and 0 < limit["value"] < _UNLIMITED:
                self._limits[limit["element_id"], limit["side"] or "NONE"].append(limit)

    def between(self, row: Row, circuit: _Circuit, is_transformer: bool = False) -> Row:
        ends = [self._model.terminal(row, side) for side in "12"]
        rated = [(row["id"], SIDES[side], end[0]) for side, end in zip("12", ends, strict=True)]
        return self.add(row["id"], ends[0], ends[1], circuit, rated, is_transformer)

    def added_bus(self, name: str, near: Row, base_kv: float, circuit: _Circuit) -> Row:
        """Add a bus at side 2 of the circuit, with the voltage that it would have at no load."""
        vm_pu = near["vm_pu"] * near["base_kv"] * circuit.ratio / base_kv
        start = {"vm_pu": vm_pu, "va_deg": near["va_deg"] + circuit.angle_deg}
        return self._builder.buses[
            self._builder.add_internal_bus(0, near, name=name, base_kv=base_kv, **start)
        ]

    def add(
        self,
        name: str,
        first: End,
        second: End,
        circuit: _Circuit,
        rated: list[tuple[str, str, Row]],
        is_transformer: bool = False,
    ) -> Row:
        (bus_1, on_1), (bus_2, on_2) = first, second
        is_charged = on_1 != on_2 and bool(circuit.y_from_s or circuit.y_to_s)
        if is_charged:
            self._builder.note(
                "Branches that are open at {} end at an added bus, and stay charged.",
                (bus_2 if on_1 else bus_1)["id"],
            )
            if on_1:
                bus_2 = self.added_bus(f"open end of {name}", bus_1, bus_2["base_kv"], circuit)
            else:
                back = circuit._replace(ratio=1 / circuit.ratio, angle_deg=-circuit.angle_deg)
                bus_1 = self.added_bus(f"open end of {name}", bus_2, bus_1["base_kv"], back)
        base_ohm = bus_2["base_kv"] ** 2 / BASE_MVA
        # The π section has side 1's shunt at both sides, so that it stays behind a ratio that moves.
        both, rest = 2 * circuit.y_from_s * base_ohm, (circuit.y_to_s - circuit.y_from_s) * base_ohm
        return self._builder.add_branch(
            0,
            bus_1["id"],
            bus_2["id"],
            "",
            circuit.z_ohm / base_ohm,
            name=name,
            on=is_charged or (on_1 and on_2),
            g_pu=both.real,
            b_pu=both.imag,
            g_to_pu=rest.real,
            b_to_pu=rest.imag,
            tap=bus_2["base_kv"] / (circuit.ratio * bus_1["base_kv"]),
            shift_deg=0.0 - circuit.angle_deg,
            is_transformer=is_transformer,
            **self._ratings(rated),
        )

    def _ratings(self, rated: list[tuple[str, str, Row]]) -> Row:
        """Return the sides' least limits: the permanent one, the longest temporary and the shortest."""
        found = []
        for element, side, bus in rated:
            by_type: dict[str, dict[int, float]] = collections.defaultdict(dict)
            for limit in self._limits.get((element, side), ()):
                to_mva = math.sqrt(3) * bus["base_kv"] / 1e3 if limit["type"] == "CURRENT" else 1
                by_type[limit["type"]][limit["acceptable_duration"]] = limit["value"] * to_mva
            for kind, mva in by_type.items():
                permanent = mva.pop(_PERMANENT, math.inf)
                temporary = [mva[max(mva)], mva[min(mva)]] if mva else [permanent] * 2
                found.append((permanent, *temporary, kind == "CURRENT"))
        if not found:
            return {}
        names = "rating_mva", "rating_long_mva", "rating_short_mva"
        least = {name: min(limits[at] for limits in found) for at, name in enumerate(names)}
        return {name: mva for name, mva in least.items() if mva < math.inf} | {
            "rated_by_current": min(found)[3]
        }
