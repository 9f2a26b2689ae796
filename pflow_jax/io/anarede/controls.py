"""The controls of a .pwf file. A bus's target is its stored voltage, unless a record gives a band."""

from pflow_jax.io.anarede.cards import Card, Deck, key_of
from pflow_jax.io.builder import GridBuilder, Row
from pflow_jax.io.controls import switched_shunts
from pflow_jax.powerflow.controls.phase import PhaseShifter
from pflow_jax.powerflow.controls.plants import RemoteControl, Svc
from pflow_jax.powerflow.controls.taps import TapChanger


def add_plant(builder: GridBuilder, card: Card, limits: Card) -> None:
    bus = card.whole("bus")
    with builder.reading_control():
        held = _held(builder, card, bus)
        share_pct = limits.number("remote_share", 100) or 100
        builder.add_plant(RemoteControl(bus, held["id"], held["vm_pu"], share_pct, line=card.line))


def svc(builder: GridBuilder, card: Card) -> Svc | None:
    bus = card.whole("bus")
    with builder.reading_control():
        if card.number("slope", 0) > 1e-3:
            builder.note("The slope of the static var compensators at {} is left out.", bus)
        held = _held(builder, card, bus)
        return Svc(bus, held["id"], held["vm_pu"], line=card.line)
    return None


def add_transformer(builder: GridBuilder, deck: Deck, card: Card, row: Row) -> None:
    """For the branch that was added last."""
    same, turned = (
        deck.cards["DCTR"].get(key_of(card, key)) for key in ("from to circuit", "to from circuit")
    )
    more = same or turned or Card(card.line, "DCTR", {})
    branch = len(builder.branches)
    with builder.reading_control():
        if "tap_min" in row:
            held = _held(builder, card, card.whole("from"))
            band = more.scaled("Vmin", 3, held["vm_pu"]), more.scaled("Vmax", 3, held["vm_pu"])
            ends = row["tap_min"], row["tap_max"]
            builder.controls.append(TapChanger(branch, held["id"], band, *ends, line=card.line))
        if (control := more.letter("control", "FPC")) == "C":
            raise more.error("phase control by current is not modelled")
        if control == "P":
            p_mw = more.number("setting") * (
                1 if (more.whole("end", 0) or more.whole("from")) == card.whole("from") else -1
            )
            least, most = sorted(more.number(end) * (-1 if same else 1) for end in ("phase_min", "phase_max"))
            builder.controls.append(PhaseShifter(branch, p_mw, least, most, line=more.line))


def add_bank(builder: GridBuilder, head: Card, groups: list[Card], in_use_mvar: float | list[float]) -> None:
    with builder.reading_control():
        if head.whole("to", 0):
            raise head.error("a bank on a line is not switched")
        held = _held(builder, head, bus := head.whole("from"))
        band = (
            head.scaled("Vmin", 3, held.get("vm_min_pu", 0.8)),
            head.scaled("Vmax", 3, held.get("vm_max_pu", 1.2)),
        )
        blocks = [(group.whole("units", 1) * group.is_on(), group.number("Mvar")) for group in groups]
        stepped = head.letter("mode", "CDF") == "D"
        builder.controls += switched_shunts(head.line, (bus, held["id"]), band, blocks, in_use_mvar, stepped)


def _held(builder: GridBuilder, card: Card, default: int) -> Row:
    """A minus sign gives the side of a transformer that the bus is on, which the grid tells too."""
    return builder.bus(card.line, abs(card.whole("controlled_bus", 0)) or default)
