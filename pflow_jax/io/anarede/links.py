"""DC links: each pole becomes a pair of fixed injections."""

import collections
import math

from pflow_jax.io import converters
from pflow_jax.io.anarede.cards import Card, Deck, key_of
from pflow_jax.io.builder import GridBuilder


def add_links(builder: GridBuilder, deck: Deck) -> None:
    poles: dict[int, list[Card]] = collections.defaultdict(list)
    resistance_ohm: dict[int, list[float]] = collections.defaultdict(list)
    for card in deck.of("DCNV"):
        with builder.errors.gathering():
            poles[_linked(deck, card, "DCBA", "dc_bus").whole("link", 1)].append(card)
    for card in deck.of("DCLI"):
        with builder.errors.gathering():
            resistance_ohm[_linked(deck, card, "DCBA", "from").whole("link", 1)].append(card.number("R", 0))
    for number, ends in poles.items():
        with builder.errors.gathering():
            try:
                _add_pole(builder, deck, number, ends, resistance_ohm[number])
            except ValueError as error:
                raise ends[0].error(str(error)) from None


def _linked(deck: Deck, card: Card, code: str, field: str) -> Card:
    if (found := deck.cards[code].get(key_of(card, field))) is None:
        raise card.error(f"{field} {card.text(field)} is not in {code}")
    return found


def _add_pole(
    builder: GridBuilder, deck: Deck, number: int, ends: list[Card], lines_ohm: list[float]
) -> None:
    ends = sorted(ends, key=lambda end: end.letter("mode", "RI"), reverse=True)
    if [end.letter("mode", "RI") for end in ends] != ["R", "I"] or len(lines_ohm) > 1:
        raise ValueError(
            f"link {number} is not one rectifier, one line and one inverter, which is all that is modelled"
        )
    link, buses = deck.cards["DELO"].get((str(number),)), [end.whole("bus") for end in ends]
    if link and not link.is_on():
        builder.add_dcline(ends[0].line, buses, on=False)
        return
    controls = [_linked(deck, end, "DCCV", "converter") for end in ends]
    dc_buses = [_linked(deck, end, "DCBA", "dc_bus") for end in ends]
    setting = [at for at, control in enumerate(controls) if control.letter("slack", "NF") == "N"]
    holding = [at for at, dc_bus in enumerate(dc_buses) if dc_bus.whole("type", 0) == 1]
    if len(setting) != 1 or len(holding) != 1:
        raise ValueError(f"link {number} needs one slack converter (F in DCCV) and one DC bus of type 1")
    control, r_ohm = controls[setting[0]], sum(lines_ohm)
    held_kv = abs(dc_buses[holding[0]].number("kV", link.number("kV") if link else None))
    if control.letter("control", "PC") == "P":
        dc_ka = converters.current_ka(
            abs(control.number("setting")), held_kv, r_ohm * (holding[0] - setting[0])
        )
    else:
        dc_ka = abs(control.number("setting")) / 1e3
    dc_kv = [held_kv + r_ohm * dc_ka * (holding[0] - at) for at in range(2)]
    q_from, q_to = (-_absorbed_mvar(*end, dc_ka) for end in zip(ends, controls, dc_kv, strict=True))
    flows = {"p_mw": dc_kv[0] * dc_ka, "loss_mw": r_ohm * dc_ka**2, "q_from_mvar": q_from, "q_to_mvar": q_to}
    builder.add_dcline(ends[0].line, buses, on=True, **flows)


def _absorbed_mvar(converter: Card, control: Card, dc_kv: float, dc_ka: float) -> float:
    x_ohm = converter.number("Xc") / 100 * converter.positive("kV") ** 2 / converter.positive("MVA")
    drop_kv = converters.commutation_drop_kv(converter.positive("bridges"), x_ohm, dc_ka)
    q_mvar = converters.absorbed_mvar(dc_kv, dc_ka, drop_kv, abs(control.number("angle")))
    if microfarads := converter.number("capacitance", 0):
        # A capacitor-commutated bridge: the fundamental current, √6/π of the direct one, makes Mvar in it.
        capacitor_ohm = 1e6 / (2 * math.pi * converter.positive("Hz", 60) * microfarads)
        q_mvar -= converter.number("bridges") * 18 / math.pi**2 * dc_ka**2 * capacitor_ohm
    return q_mvar
