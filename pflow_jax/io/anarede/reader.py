"""Build a grid from a .pwf file. Branches are in its order: DLIN, then DCSC."""

import math
from collections.abc import Callable

from pflow_jax.io.anarede import controls
from pflow_jax.io.anarede.cards import Card, Deck, key_of, read_deck
from pflow_jax.io.anarede.links import add_links
from pflow_jax.io.builder import JUMPER_X_PU, GridBuilder, Row
from pflow_jax.io.errors import ErrorList
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType

_BUS_TYPES = (BusType.PQ, BusType.PV, BusType.SLACK, BusType.PQ)
_NO_RATING, _NO_CAPACITY = 9999.0, 99999.0
_CREDIBLE_RATIOS = (0.2, 5.0)
_CONTROLS = {
    "QLIM": "reactive limits, which the option q_limits turns on",
    "VLIM": "voltage limits",
    "CINT": "area interchange control",
}


def read_pwf(text: str, source: str) -> Grid:
    errors, base_mva = ErrorList(source), 100.0
    deck = read_deck(text, errors)
    with errors.gathering():
        base_mva = deck.constants["BASE"].positive("BASE") if "BASE" in deck.constants else base_mva
    builder = GridBuilder(source, base_mva)
    builder.errors = errors
    _Reader(builder, deck).read()
    return builder.build()


class _Reader:
    def __init__(self, builder: GridBuilder, deck: Deck) -> None:
        self._builder, self._deck = builder, deck
        self._circuits: dict[tuple[str, ...], Row] = {}

    def read(self) -> None:
        builder, deck = self._builder, self._deck
        self._each("DBAR", self._add_bus)
        builder.errors.check()  # or every record at a bad bus would be reported too
        self._each("DBAR", self._add_plant)
        self._each("DGER", lambda card: builder.bus(card.line, card.whole("bus")))
        self._each("DLIN", self._add_circuit)
        self._each("DCSC", self._add_series_capacitor)
        self._each("DCAI", self._add_load)
        self._each("DCER", self._add_compensator)
        builder.errors.check()
        self._each("DSHL", self._add_line_shunts)
        self._add_banks()
        add_links(builder, deck)
        builder.warnings += deck.warnings
        if asked := [f"{name} ({what})" for name, what in _CONTROLS.items() if deck.options.get(name) == "L"]:
            builder.warnings.append(f"These controls in DOPC are not applied: {'; '.join(asked)}.")

    def _each(self, code: str, add: Callable[[Card], object]) -> None:
        for card in self._deck.of(code):
            with self._builder.errors.gathering():
                add(card)

    def _add_bus(self, card: Card) -> None:
        builder, bus, kind = self._builder, card.whole("bus"), _BUS_TYPES[card.code("type", 0, range(4))]
        base = self._deck.cards["DGBT"].get(key_of(card, "base_group"))
        limits = self._deck.cards["DGLT"].get(key_of(card, "limit_group"))
        builder.add_bus(
            card.line,
            bus,
            card.scaled("voltage", 3, 1.0),
            type=kind if card.is_on() else BusType.ISOLATED,
            name=card.text("name"),
            va_deg=card.number("angle", 0),
            area=card.whole("area", 1),
            base_kv=base.number("kV", 1) if base else 0.0,
            **(
                {"vm_min_pu": limits.number("Vmin", 0.8), "vm_max_pu": limits.number("Vmax", 1.2)}
                if limits
                else {}
            ),
        )
        builder.add_load(card.line, bus, complex(card.number("Pl", 0), card.number("Ql", 0)))
        builder.add_shunt(card.line, bus, card.number("shunt", 0))
        if kind != BusType.PQ or card.number("Pg", 0) or card.number("Qg", 0):
            self._add_generator(card, bus, kind)

    def _add_generator(self, card: Card, bus: int, kind: BusType) -> None:
        limits = self._limits_of(card)
        p_max_mw, unstated_mvar = (
            limits.number("Pmax", _NO_CAPACITY),
            math.inf if kind == BusType.SLACK else 0.0,
        )
        self._builder.add_gen(
            card.line,
            bus,
            name=card.text("name"),
            vm_pu=self._builder.buses[bus]["vm_pu"],
            p_mw=card.number("Pg", 0),
            q_mvar=card.number("Qg", 0),
            q_min_mvar=card.number("Qmin", -unstated_mvar),
            q_max_mvar=card.number("Qmax", unstated_mvar),
            p_min_mw=limits.number("Pmin", 0),
            p_max_mw=math.inf if p_max_mw >= _NO_CAPACITY else p_max_mw,
            participation=limits.number("participation", 0),
        )

    def _add_plant(self, card: Card) -> None:
        if self._builder.buses[card.whole("bus")]["type"] in (BusType.PV, BusType.SLACK):
            controls.add_plant(self._builder, card, self._limits_of(card))

    def _limits_of(self, bus: Card) -> Card:
        return self._deck.cards["DGER"].get(key_of(bus, "bus"), Card(bus.line, "DGER", {}))

    def _add_branch(self, card: Card, z_pct: complex, on: bool) -> Row:
        builder, ends = self._builder, (card.whole("from"), card.whole("to"))
        for end in ends:
            builder.bus(card.line, end)
        if 0 < abs(z_pu := z_pct / 100) < JUMPER_X_PU * (1 - 1e-9):
            z_pu = 1j * JUMPER_X_PU
            builder.note(f"Impedances below {JUMPER_X_PU:g} pu, from {{}}, are raised to that.", ends[0])
        normal = card.number("normal", 0)
        normal, emergency = (
            0.0 if mva == _NO_RATING else mva for mva in (normal, card.number("emergency", normal))
        )
        ratings = {"rating_mva": normal, "rating_long_mva": emergency, "rating_short_mva": emergency}
        row = builder.add_branch(
            card.line, ends[0], ends[1], card.text("circuit", "1"), z_pu, on=on, **ratings
        )
        self._circuits.setdefault(key_of(card, "from to circuit"), row)
        return row

    def _add_circuit(self, card: Card) -> None:
        closed = {end: card.is_on(f"{end}_breaker") for end in ("from", "to")}
        z_pct = complex(card.scaled("R", 2, 0), card.scaled("X", 2, 0))
        row = self._add_branch(card, z_pct, card.is_on() and any(closed.values()))
        tap, tap_min, tap_max = (card.scaled(name, 3, 0) for name in ("tap", "tap_min", "tap_max"))
        if tap and not _CREDIBLE_RATIOS[0] < tap < _CREDIBLE_RATIOS[1]:
            raise card.error(f"the tap is {tap:g}; without a point it has three implied decimals")
        row |= {"b_pu": card.scaled("charging", 3, 0) / self._builder.base_mva, "tap": tap or 1.0}
        row |= {"shift_deg": 0.0 - card.scaled("phase", 2, 0), "is_transformer": bool(tap) or "phase" in card}
        if 0 < tap_min < tap_max:
            row |= {"tap_min": tap_min, "tap_max": tap_max}
        controls.add_transformer(self._builder, self._deck, card, row)
        for end in (end for end in closed if row["on"] and not closed[end]):
            self._open_end(card, row, end)

    def _open_end(self, card: Card, row: Row, end: str) -> None:
        """A line that is open at one end still draws its charging from the other."""
        bus, live_end = row[f"{end}_bus"], self._builder.buses[row["to_bus" if end == "from" else "from_bus"]]
        row[f"{end}_bus"] = self._builder.add_internal_bus(
            card.line, live_end, name=f"open end of {row['name']}"
        )
        self._builder.note("Circuits that are open at {} end at an added bus, and stay charged.", bus)

    def _add_series_capacitor(self, card: Card) -> None:
        x_pct = card.number("X") if "X" in card else card.number("Xmax")
        row = self._add_branch(card, 0j if card.letter("bypass", "DL") == "L" else 1j * x_pct, card.is_on())
        if row["on"] and card.letter("mode", "XPI") != "X":
            self._builder.note(
                "The series compensators from {} keep their stored reactance.", row["from_bus"]
            )

    def _add_load(self, card: Card) -> None:
        units = card.whole("in_use", card.whole("units", 1)) * card.is_on()
        if units and any(card.number(term, 0) for term in "ABCD"):
            raise card.error("this load depends on the voltage, which is not modelled")
        self._builder.add_load(
            card.line, card.whole("bus"), units * complex(card.number("P", 0), card.number("Q", 0))
        )

    def _add_compensator(self, card: Card) -> None:
        bus = self._builder.bus(card.line, card.whole("bus"))
        if not card.is_on():
            return
        limits = {"q_min_mvar": card.number("Qmin", 0), "q_max_mvar": card.number("Qmax", 0)}
        name, q_mvar = f"SVC at {bus['id']}", card.number("Qg", 0)
        control = controls.svc(self._builder, card)
        self._builder.add_compensator(
            card.line, bus["id"], bus["vm_pu"], control, name=name, q_mvar=q_mvar, **limits
        )
        note = (
            "The static var compensators at {} are added as generators of 0 MW that hold the stored voltage."
        )
        self._builder.note(note, bus["id"])

    def _add_line_shunts(self, card: Card) -> None:
        for end in ("from", "to"):
            self._add_at_line_end(
                card, card.whole(end), card.number(f"{end}_Mvar", 0) * card.is_on(f"{end}_status")
            )

    def _add_at_line_end(self, card: Card, bus: int, b_mvar: float) -> None:
        for first, key in (("from", "from to circuit"), ("to", "to from circuit")):
            if row := self._circuits.get(key_of(card, key)):
                if bus not in (card.whole("from"), card.whole("to")):
                    raise card.error(f"bus {bus} is not an end of this circuit")
                column = "b_from_pu" if bus == card.whole(first) else "b_to_pu"
                row[column] = row.get(column, 0.0) + b_mvar / self._builder.base_mva
                return
        raise card.error(
            f"there is no circuit {card.text('circuit', '1')} from {card.text('from')} to {card.text('to')}"
        )

    def _add_banks(self) -> None:
        banks = [bank for bank in self._deck.banks if bank]
        for head, *_ in banks:
            with self._builder.errors.gathering():
                if head.letter("erase", "NS") == "S" and not head.whole("to", 0):
                    self._builder.bus(head.line, head.whole("from"))["shunt_b_mvar"] = 0.0
        for head, *groups in banks:
            with self._builder.errors.gathering():
                self._add_bank(head, groups)

    def _add_bank(self, head: Card, groups: list[Card]) -> None:
        for card in (head, *groups):
            card.letter("operation", "A0")
        in_use_mvar = [
            group.whole("in_use", group.whole("units", 1)) * group.number("Mvar") * group.is_on()
            for group in groups
        ]
        bus, b_mvar = head.whole("from"), head.number("initial_Mvar", sum(in_use_mvar))
        mode = head.letter("mode", "CDF")
        # The field has five digits at most. A continuous bank may stand anywhere between its steps.
        agree = math.isclose(b_mvar, sum(in_use_mvar), rel_tol=2e-3, abs_tol=0.06)
        if mode != "C" and not agree:
            self._builder.note(
                "The banks at {} keep their initial Mvar, which differs from their units in use.", bus
            )
        if mode != "F":
            controls.add_bank(self._builder, head, groups, in_use_mvar if agree else b_mvar)
        if head.whole("to", 0):
            self._add_at_line_end(head, head.whole("end", bus), b_mvar)
        else:
            self._builder.add_shunt(head.line, bus, b_mvar)
