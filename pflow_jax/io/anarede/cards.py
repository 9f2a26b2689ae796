"""Split a .pwf file into sections of fixed-column cards, with later changes and deletions applied."""

import collections
import re
from collections.abc import Iterator
from typing import NamedTuple

from pflow_jax.io.errors import ErrorList, RecordError, quoted
from pflow_jax.io.fields import Fields, cut_columns, parse_layout

# For each section: the fields that tell its records apart, and the columns of the fields that are used.
_LAYOUTS = {
    "DBAR": (
        "bus",
        "bus 1-5, operation 6, status 7, type 8, base_group 9-10, name 11-22, limit_group 23-24, "
        "voltage 25-28, "
        "angle 29-32, Pg 33-37, Qg 38-42, Qmin 43-47, Qmax 48-52, controlled_bus 53-58, Pl 59-63, Ql 64-68, "
        "shunt 69-73, area 74-76",
    ),
    "DLIN": (
        "from to circuit",
        "from 1-5, from_breaker 6, operation 8, to_breaker 10, to 11-15, circuit 16-17, status 18, R 21-26, "
        "X 27-32, charging 33-38, tap 39-43, tap_min 44-48, tap_max 49-53, phase 54-58, "
        "controlled_bus 59-64, normal 65-68, emergency 69-72",
    ),
    "DCSC": (
        "from to circuit",
        "from 1-5, operation 7, to 10-14, circuit 15-16, status 17, bypass 19, Xmax 32-37, X 38-43, mode 44, "
        "normal 61-64, emergency 65-68",
    ),
    "DSHL": (
        "from to circuit",
        "from 1-5, operation 7, to 10-14, circuit 15-16, from_Mvar 18-23, to_Mvar 24-29, from_status 31-32, "
        "to_status 34-35",
    ),
    "DGBT": ("group", "group 1-2, kV 4-8"),
    "DGLT": ("group", "group 1-2, Vmin 4-8, Vmax 10-14"),
    "DGER": ("bus", "bus 1-5, operation 7, Pmin 9-14, Pmax 16-21, participation 23-27, remote_share 29-33"),
    "DCAI": (
        "bus group",
        "bus 1-5, operation 7, group 10-11, status 13, units 15-17, in_use 19-21, P 23-27, Q 29-33, A 35-37, "
        "B 39-41, C 43-45, D 47-49",
    ),
    "DCER": (
        "bus group",
        "bus 1-5, operation 7, group 9-10, controlled_bus 15-19, slope 21-26, Qg 28-32, Qmin 33-37, "
        "Qmax 38-42, status 46",
    ),
    "DELO": ("link", "link 1-4, operation 6, kV 8-12, status 43"),
    "DCBA": ("dc_bus", "dc_bus 1-4, operation 6, type 8, kV 24-28, link 72-75"),
    "DCLI": ("from to circuit", "from 1-4, operation 6, to 9-12, circuit 13-14, R 18-23"),
    "DCNV": (
        "converter",
        "converter 1-4, operation 6, bus 8-12, dc_bus 14-17, mode 24, bridges 26, Xc 34-38, kV "
        "40-44, MVA 46-50, "
        "capacitance 64-68, Hz 70-71",
    ),
    "DCCV": ("converter", "converter 1-4, operation 6, slack 8, control 10, setting 12-16, angle 30-34"),
}
_COLUMNS = {code: parse_layout(layout) for code, (_, layout) in _LAYOUTS.items()}
_BANK = parse_layout(
    "from 1-5, operation 7, to 9-13, circuit 15-16, mode 18, Vmin 20-23, Vmax 25-28, controlled_bus 30-34, "
    "initial_Mvar 36-41, erase 45, end 47-51"
)
_TRANSFORMER_CONTROL = parse_layout(
    "from 1-5, operation 7, to 9-13, circuit 15-16, Vmin 18-21, Vmax 23-26, phase_min 32-37, "
    "phase_max 39-44, control 46, setting 48-53, end 55-59"
)
_BANK_GROUP = parse_layout("operation 5, status 7, units 9-11, in_use 13-15, Mvar 17-22")
# Names, monitoring and contingency lists.
_NO_EFFECT = "DAGR DARE DCMT DCTG DGGB DINC DMET DMFL DMGR DMTE DOSC DTPF DVSA"
_UNMODELLED = {
    "DANC": "changes of load",
    "DCAR": "voltage-dependent loads",
    "DGEI": "individual generators",
    "DINJ": "equivalent injections",
    "DMOT": "induction motors",
}
_COMMAND = re.compile(r"EX[A-Z]{2}|RELA|ULOG|ARQV|CASO|CART|SUBS")
# What may follow a command: an answer, a list of numbers, or a selection such as `AREA 1 E BARR 5`.
_AFTER_COMMAND = re.compile(r"SIM|N[AÃ]O|[SN]|[0-9\s]+|(?:AREA|BARR|TENS|AG[0-9]{2})\b.*", re.IGNORECASE)
_OPERATIONS = {"A": "A", "0": "A", "E": "E", "1": "E", "M": "M", "2": "M"}
_END = "99999"

Lines = Iterator[tuple[int, str]]


class Card(Fields):
    def error(self, cause: str) -> RecordError:
        return super().error(cause + "; is a field out of its columns?" * cause.endswith("not a number"))

    def scaled(self, name: str, decimals: int, default: float | None = None) -> float:
        """Return a number that has implied decimals unless it has a point."""
        value = self.number(name, default)
        return value / 10**decimals if name in self and "." not in self.texts[name] else value

    def letter(self, name: str, allowed: str) -> str:
        """Return a one-letter field. A blank means the first of those allowed."""
        if (letter := self.text(name, allowed[0]).upper()) not in list(allowed):
            raise self.error(f"{name} is {quoted(letter)}; it must be {' or '.join(allowed)}")
        return letter

    def is_on(self, name: str = "status") -> bool:
        return self.letter(name, "LD") == "L"


class Deck(NamedTuple):
    cards: dict[str, dict[tuple[str, ...], Card]]
    banks: list[list[Card]]
    """Each has a head card, then its groups."""
    constants: dict[str, Card]
    options: dict[str, str]
    warnings: list[str]

    def of(self, code: str) -> list[Card]:
        return list(self.cards[code].values())


def read_deck(text: str, errors: ErrorList) -> Deck:
    deck = Deck(collections.defaultdict(dict), [], {}, {}, [])
    every_line = enumerate(text.split("\n"), 1)
    lines = ((number, line) for number, line in every_line if line.strip() and not line.startswith("("))
    commands, code = {}, ""
    for number, line in lines:
        is_title, code = code == "TITU" and not _opens_section(line), line[:4].strip().upper()
        if is_title:
            code = ""
        elif code == "FIM":
            break
        elif code == "TITU":
            continue
        elif _COMMAND.fullmatch(code):
            commands[code] = number
            if code == "ULOG":  # a unit's number and a file's name follow
                next(lines, None), next(lines, None)
        elif re.fullmatch("D[A-Z]{3}", code):
            _read_section(deck, code, _until_end(number, code, lines, errors), errors)
        elif line.strip() != _END and not (commands and _AFTER_COMMAND.fullmatch(line.strip())):
            errors.add(
                f"line {number}: expected a section's code, such as DBAR, but found {quoted(line.strip())}"
            )
    else:
        deck.warnings.append("The file does not end with FIM; make sure that it is not cut short.")
    if commands:
        deck.warnings.append(f"The commands {', '.join(commands)} in the file are not run.")
    return deck


def _opens_section(line: str) -> bool:
    """Tell a section's code, with any options, from a title. A title may be missing."""
    code, *options = line.upper().split()
    known = (*_LAYOUTS, *_UNMODELLED, *_NO_EFFECT.split(), "DBSH", "DCTE", "DCTR", "DOPC", "ULOG", "FIM")
    return code in known and all(re.fullmatch("[A-Z0-9]{4}", option) for option in options)


def _until_end(opening: int, code: str, lines: Lines, errors: ErrorList) -> Lines:
    for number, line in lines:
        if line.startswith(_END):
            return
        if line.rstrip() == _END[:4]:
            errors.add(
                f"line {number}: 9999 closes a section of the old layout; save the case with a newer ANAREDE"
            )
            errors.check()
        if line.rstrip() in (*_LAYOUTS, *_UNMODELLED, "DBSH", "DCTE", "FIM") and code != "DCMT":
            break
        yield number, line
    errors.add(f"line {opening}: {code} is not closed by {_END}")
    errors.check()


def _read_section(deck: Deck, code: str, lines: Lines, errors: ErrorList) -> None:
    bank_is_open = False
    for count, (number, line) in enumerate(lines):
        with errors.gathering():
            if code in _LAYOUTS:
                _apply(deck.cards[code], _card(number, code, line, _COLUMNS[code]))
            elif code == "DBSH":
                was_open, bank_is_open = bank_is_open, not line.upper().startswith("FBAN")
                deck.banks.extend([] if was_open else [[]])
                if bank_is_open:
                    deck.banks[-1].append(_card(number, code, line, _BANK_GROUP if was_open else _BANK))
            elif code == "DCTR":
                card = Card(number, code, cut_columns(line, _TRANSFORMER_CONTROL))
                earlier = deck.cards[code].pop(key := key_of(card, "from to circuit"), card)
                if _OPERATIONS.get(card.text("operation").upper()) != "E":
                    deck.cards[code][key] = Card(number, code, earlier.texts | card.texts)
            elif code == "DCTE":
                pairs = re.findall(r"([A-Z]{4}) *([^\sA-Z]\S*)", line.upper())
                deck.constants.update({name: Card(number, code, {name: value}) for name, value in pairs})
            elif code == "DOPC":
                deck.options.update(re.findall(r"([A-Z]{4}) ([LD])\b", line.upper()))
            elif count == 0 and code not in _NO_EFFECT.split():
                what = _UNMODELLED.get(code, "an unknown section")
                raise RecordError(
                    f"line {number}: {code} ({what}) may change the power flow, and is not modelled"
                )


def _card(number: int, code: str, line: str, columns: dict[str, tuple[int, int]]) -> Card:
    if "\t" in line.rstrip():
        raise RecordError(f"line {number}: {code}: a tab hides which columns the fields are in; use blanks")
    # Editing by hand can leave a gap before a closing point, as in `90 .`.
    texts = {
        name: text[:-1].rstrip() + "." if text[-1] == "." else text
        for name, text in cut_columns(line, columns).items()
    }
    return Card(number, code, texts)


def key_of(card: Card, names: str) -> tuple[str, ...]:
    return tuple(card.text(name, "1" if name == "circuit" else "0").lstrip("0") for name in names.split())


def _apply(cards: dict[tuple[str, ...], Card], card: Card) -> None:
    operation = _OPERATIONS[card.letter("operation", "".join(_OPERATIONS))]
    key = key_of(card, _LAYOUTS[card.kind][0])
    if operation == "A":
        # Parallel circuits, and devices at one bus, may go unnumbered.
        if key in cards and "circuit" not in card and "group" not in card and len(key) > 1:
            key = (*key, str(card.line))
        if key in cards and card.kind not in ("DGBT", "DGLT", "DGER"):
            raise card.error(f"this record is already on line {cards[key].line}; write M to change it")
        cards[key] = card
    elif key not in cards:
        # Limits have defaults, so changing them needs no earlier record.
        if card.kind != "DGER":
            raise card.error(f"the operation {operation} needs an earlier record with the same numbers")
        cards.update({key: card} if operation == "M" else {})
    elif operation == "M":
        cards[key] = Card(card.line, card.kind, cards[key].texts | card.texts)
    else:
        del cards[key]
