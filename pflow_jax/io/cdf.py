"""Read the IEEE Common Data Format (IEEE Transactions on Power Apparatus and Systems 92(6), 1973)."""

import re
from collections.abc import Iterator

from pflow_jax.errors import InputError
from pflow_jax.io.builder import GridBuilder
from pflow_jax.io.controls import positions_of
from pflow_jax.io.errors import RecordError
from pflow_jax.io.fields import NUMBER, Fields, cut_columns, parse_layout
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType
from pflow_jax.powerflow.controls.phase import PhaseShifter
from pflow_jax.powerflow.controls.plants import RemoteControl
from pflow_jax.powerflow.controls.taps import TapChanger

BUS_HEADING = re.compile(r"^[ \t]*BUS DATA FOLLOW", re.MULTILINE | re.IGNORECASE)
_BRANCH_HEADING = re.compile(r"[ \t]*BRANCH DATA FOLLOW", re.IGNORECASE)
_BUS_NAME = parse_layout("bus 1-5, name 6-18")
# Each field takes in the blank column before it, which real files often use.
_BUS = parse_layout(
    "area 19-20, zone 21-23, type 24-26, voltage 27-33, angle 34-40, load_MW 41-49, load_Mvar 50-59, "
    "generation_MW 60-67, generation_Mvar 68-75, base_kV 76-83, set_point 84-90, max_Mvar 91-98, "
    "min_Mvar 99-106, G 107-114, B 115-122, remote_bus 123-127"
)
_BRANCH = parse_layout(
    "tap_bus 1-5, Z_bus 6-10, area 11-12, zone 13-15, circuit 16-17, type 18-19, R 20-29, X 30-40, B 41-50, "
    "rating_1 51-55, rating_2 56-61, rating_3 62-67, control_bus 68-72, side 73-74, ratio 75-82, "
    "angle 83-90, "
    "min_tap 91-97, max_tap 98-104"
)
_CONTROL = _BRANCH | parse_layout("step 105-111, min_limit 112-119, max_limit 120-126")
_BUS_TYPES = (BusType.PQ, BusType.PQ, BusType.PV, BusType.SLACK)
_FIXED_TAP, _HOLDS_VOLTAGE, _PHASE_SHIFTER = 1, 2, 4
_LONGEST_CARD = 200


def read_cdf(text: str, source: str) -> Grid:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    start = next((at for at, (_, line) in enumerate(lines) if BUS_HEADING.match(line)), 0)
    if start == 0:
        raise InputError(source, "line 1: expected a title card with the MVA base, then BUS DATA FOLLOWS")
    builder, cards = GridBuilder(source, _base_mva(*lines[start - 1], source)), iter(lines[start + 1 :])
    for number, line in _section(cards, "bus", lines[-1][0], builder):
        with builder.errors.gathering():
            _add_bus(builder, Fields(number, "bus", cut_columns(line, _BUS_NAME) | _cut(number, line, _BUS)))
    number, heading = next(cards, lines[-1])
    if not _BRANCH_HEADING.match(heading):
        builder.errors.add(f"line {number}: expected BRANCH DATA FOLLOWS")
    builder.errors.check()
    for number, line in _section(cards, "branch", lines[-1][0], builder):
        with builder.errors.gathering():
            _add_branch(builder, card := Fields(number, "branch", _cut(number, line, _BRANCH)))
            if card.whole("type", 0) > _FIXED_TAP:
                with builder.reading_control():
                    _add_control(builder, Fields(number, "branch", _cut(number, line, _CONTROL)))
    return builder.build()


def _base_mva(number: int, title: str, source: str) -> float:
    """Return the number that stands in, or reaches into, columns 32 to 37."""
    for word in re.finditer(r"\S+", title[:_LONGEST_CARD]):
        if (
            word.end() > 31
            and word.start() < 37
            and re.fullmatch(r"[0-9]+\.?[0-9]*", word[0])
            and float(word[0])
        ):
            return float(word[0])
    raise InputError(source, f"line {number}: the title card has no MVA base in columns 32 to 37")


def _section(
    cards: Iterator[tuple[int, str]], kind: str, last_line: int, builder: GridBuilder
) -> Iterator[tuple[int, str]]:
    # The heading's count of items is wrong even in the standard files, so only the end mark counts.
    for number, line in cards:
        if line.lstrip().startswith("-999"):
            return
        yield number, line
    builder.errors.add(f"line {last_line}: the file ends before the -999 that closes the {kind} data")


def _cut(number: int, line: str, layout: dict[str, tuple[int, int]]) -> dict[str, str]:
    """Read a card by its columns, where fields may touch or be blank. Failing that, go by order."""
    start, edges = min(layout.values())[0] - 1, {last for _, last in layout.values()}
    words = list(re.finditer(r"\S+", " " * start + line[start:_LONGEST_CARD]))
    fields = cut_columns(line, layout)
    split = any(
        "." in word[0]
        and NUMBER.fullmatch(word[0])
        and not edges.isdisjoint(range(word.start() + 1, word.end()))
        for word in words
    )
    if not split and "\t" not in line and all(map(NUMBER.fullmatch, fields.values())):
        return fields
    if len(words) >= len(layout) and all(NUMBER.fullmatch(word[0]) for word in words[: len(layout)]):
        return {name: word[0] for name, word in zip(layout, words, strict=False)}
    if split or "\t" in line:
        raise RecordError(
            f"line {number}: the numbers are out of their columns, and too few to read by their order"
        )
    return fields


def _add_bus(builder: GridBuilder, card: Fields) -> None:
    bus, kind, vm_pu = card.whole("bus"), _BUS_TYPES[card.code("type", 0, range(4))], card.number("voltage")
    builder.add_bus(
        card.line,
        bus,
        vm_pu,
        type=kind,
        name=card.text("name"),
        va_deg=card.number("angle", 0),
        base_kv=card.number("base_kV", 0),
        area=card.whole("area", 1),
        zone=card.whole("zone", 1),
    )
    builder.add_load(card.line, bus, complex(card.number("load_MW", 0), card.number("load_Mvar", 0)))
    builder.add_shunt(
        card.line, bus, card.number("B", 0) * builder.base_mva, card.number("G", 0) * builder.base_mva
    )
    gen = {"p_mw": card.number("generation_MW", 0), "q_mvar": card.number("generation_Mvar", 0)}
    if kind == BusType.PQ:
        if any(gen.values()):
            builder.add_gen(card.line, bus, vm_pu=vm_pu, **gen)
        return
    if (held := card.whole("remote_bus", 0)) in (0, bus):
        vm_pu = card.number("set_point", 0) or vm_pu
    else:
        builder.add_plant(RemoteControl(bus, held, card.number("set_point", 0), line=card.line))
    limits = {"q_min_mvar": card.number("min_Mvar", 0), "q_max_mvar": card.number("max_Mvar", 0)}
    builder.add_gen(card.line, bus, vm_pu=vm_pu, **gen, **(limits if any(limits.values()) else {}))


def _add_branch(builder: GridBuilder, card: Fields) -> None:
    kind, ratio, angle = card.code("type", 0, range(5)), card.number("ratio", 0), card.number("angle", 0)
    row = builder.add_branch(
        card.line,
        card.whole("tap_bus"),
        card.whole("Z_bus"),
        str(card.whole("circuit", 1)),
        complex(card.number("R", 0), card.number("X")),
        b_pu=card.number("B", 0),
        tap=ratio or 1.0,
        shift_deg=angle,
        is_transformer=bool(kind or ratio or angle),
        rating_mva=card.number("rating_1", 0),
        rating_long_mva=card.number("rating_2", 0),
        rating_short_mva=card.number("rating_3", 0),
    )
    if _FIXED_TAP < kind < _PHASE_SHIFTER and 0 < card.number("min_tap", 0) < card.number("max_tap", 0):
        row |= {"tap_min": card.number("min_tap"), "tap_max": card.number("max_tap")}


def _add_control(builder: GridBuilder, card: Fields) -> None:
    """For the branch that was added last."""
    branch, kind, step = len(builder.branches), card.whole("type"), card.number("step", 0)
    least, most, *band = (card.number(name, 0) for name in ("min_tap", "max_tap", "min_limit", "max_limit"))
    moves = (band[0], band[1]), least, most, positions_of((most - least) / step + 1) if step else None
    if kind == _HOLDS_VOLTAGE:
        builder.controls.append(TapChanger(branch, card.whole("control_bus", 0), *moves, line=card.line))
    elif kind == _PHASE_SHIFTER:
        builder.controls.append(PhaseShifter(branch, *moves, line=card.line))
    else:
        raise card.error("control of a reactive flow is not modelled")
