"""Split a RAW file into its sections and records, and name their fields as the PSS/E manual does."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pflow_jax.errors import InputError
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.fields import Fields
from pflow_jax.io.limits import MAX_BUSES

VERSIONS = range(32, 36)
_TOKEN = re.compile(r"""'[^']*+'|"[^"]*+"|[^\s,'"/]++|[,'"]|/.*""")
_RATINGS = {False: "RATE1 RATE2 RATE3", True: "RATE1 RATE2 RATE3" + " -" * 9}
_OWNERS = " -" * 8
# The sections in their order, each with what the comment after its closing 0 calls it.
_SECTIONS = {
    "bus": "BUS DATA",
    "load": "LOAD",
    "fixed shunt": "FIXED",
    "generator": "GENERATOR",
    "branch": "(NON.TRANSFORMER )?BRANCH",
    "switching device": "(SYSTEM )?SWITCHING",
    "transformer": "TRANSFORMER (?!IMP)",
    "area": "AREA",
    "two-terminal DC line": "TWO.TERMINAL",
    "VSC DC line": "VSC|VOLTAGE SOURCE",
    "impedance correction": "(TRANSFORMER )?IMPEDANCE",
    "multi-terminal DC line": "MULTI.TERMINAL",
    "multi-section line": "MULTI.SECTION",
    "zone": "ZONE",
    "inter-area transfer": "INTER.AREA",
    "owner": "OWNER",
    "FACTS device": "FACTS",
    "switched shunt": "SWITCHED SHUNT",
    "GNE device": "GNE",
    "induction machine": "INDUCTION",
}


class Line(NamedTuple):
    number: int
    values: list[str]
    """Text keeps its quotation marks. A value that was left out between commas is ""."""

    def fields(self, kind: str, names: str) -> Fields:
        named = zip(names.split(), self.values, strict=False)
        return Fields(self.number, kind, {name: value for name, value in named if value and name != "-"})


class RawFile(NamedTuple):
    version: int
    base_mva: float
    sections: dict[str, list[Line]]
    """`substation` has every line of that section, with the zeros that close its parts."""

    def records(self, kind: str) -> Iterator[Fields]:
        """Yield the records of a section that has one line for each."""
        names = self.names(kind)
        return (line.fields(kind, names) for line in self.sections[kind])

    def names(self, kind: str) -> str:
        since_34, since_35 = self.version >= 34, self.version >= 35
        ratings, node = _RATINGS[since_34], "-" * since_35
        blocks = " ".join(f"{f'S{k}' * since_35} N{k} B{k}" for k in range(1, 9))
        return {
            "bus": "I NAME BASKV IDE AREA ZONE - VM VA NVHI NVLO",
            "load": "I ID STATUS - - PL QL IP IQ YP YQ" + " - - - DGENP DGENQ DGENF" * since_34,
            "fixed shunt": "I ID STATUS GL BL",
            "generator": f"I ID PG QG QT QB VS IREG {node}{' -' * 6} STAT RMPCT PT PB {node}{_OWNERS} "
            "WMOD WPF",
            "branch": f"I J CKT R X B {'NAME' * since_34} {ratings} GI BI GJ BJ ST",
            "switching device": f"I J CKT X {ratings} STAT",
            "transformer": f"I J K CKT CW CZ CM MAG1 MAG2 - NAME STAT {_OWNERS} - ZCOD",
            "winding": f"WINDV NOMV ANG {ratings} COD CONT {node} RMA RMI VMA VMI NTP TAB CR CX",
            "area": "I ISW PDES",
            "FACTS device": "NAME I J MODE - - VSET SHMX - - - - - - RMPCT - - - - FCREG",
            "switched shunt": f"I {node} MODSW - STAT VSWHI VSWLO SWREM {node} - - BINIT {blocks}",
            "VSC converter": "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS - - - MAXQ MINQ "
            f"REMOT {node} RMPCT",
            "induction machine": "I ID STAT",
        }[kind]


def split_file(text: str, source: str) -> RawFile:
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if not line.lstrip().startswith("@!")
    ]
    first = next((at for at, (_, line) in enumerate(lines) if line.strip()), None)
    try:
        if first is None:
            raise RecordError("line 1: there are no records")
        version, base_mva = _header(_split(*lines[first]))
        body = [(number, line) for number, line in lines[first + 3 :] if line.strip()]
        return RawFile(version, base_mva, _sections(_without_options(body, version), version, lines[-1][0]))
    except RecordError as error:
        raise InputError(source, str(error)) from None


def _split(number: int, text: str) -> Line:
    """Commas or blanks part the values, and a slash begins a comment."""
    values, after_comma = [], True
    for token in _TOKEN.findall(text):
        if token[0] == "/":
            break
        if token in ("'", '"'):
            raise RecordError(f"line {number}: a quotation mark is not closed")
        if token != "," or after_comma:
            values.append("" if token == "," else token)
        after_comma = token == ","
    return Line(number, values)


def _header(line: Line) -> tuple[int, float]:
    header = line.fields("header", "IC SBASE REV")
    advice = f"versions {VERSIONS[0]} to {VERSIONS[-1]} are read, so save the case as one of those"
    if "REV" not in header:
        raise header.error(f"there is no version number, as in PSS/E RAW version 30 and older; {advice}")
    if (version := int(header.number("REV"))) not in VERSIONS:
        raise header.error(f"this is PSS/E RAW version {version}; {advice}")
    if header.whole("IC", 0) != 0:
        raise header.error("IC is not 0, so the file holds changes to another case; save the whole case")
    return version, header.positive("SBASE", 100)


def _without_options(body: list[tuple[int, str]], version: int) -> list[tuple[int, str]]:
    """Drop the solver options that newer versions may have before the buses."""
    if version < 34:
        return body
    start = next((at for at, (_, line) in enumerate(body) if not line.lstrip()[0].isalpha()), 0)
    closed = bool(body) and _split(*body[start]).values[:1] == ["0"]
    return body[start + closed :]


def _sections(body: list[tuple[int, str]], version: int, last_line: int) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {kind: [] for kind in (*_SECTIONS, "substation")}
    order = [kind for kind in sections if kind != "switching device" or version >= 34]
    owed = 0
    for number, text in body:
        line, kind = _split(number, text), order[0]
        if not line.values:
            continue
        if line.values[0].upper() == "Q":
            if owed:
                break
            return sections
        if owed or kind == "substation" or line.values[0] != "0" or _continues_table(kind, line):
            sections[kind].append(line)
            if len(sections["bus"]) > MAX_BUSES:
                raise RecordError(f"line {number}: the case has more than the limit of {MAX_BUSES:,} buses")
            owed = owed - 1 if owed else _further_lines(kind, line)
            continue
        _check_closing_comment(number, text, kind)
        del order[0]
        if order[0] == "switching device" and re.search("BEGIN TRANSFORMER", text, re.IGNORECASE):
            del order[0]
    if "switched shunt" in order:
        raise RecordError(f"line {last_line}: the file ends inside the {order[0]} data; is it cut short?")
    return sections


def _continues_table(kind: str, line: Line) -> bool:
    return kind == "impedance correction" and len(line.values) >= 3


def _further_lines(kind: str, line: Line) -> int:
    """A record's later lines may begin with 0, so they are counted and never taken for a section's end."""
    if kind == "transformer":
        return 4 if line.fields(kind, "I J K").whole("K", 0) else 3
    if kind == "multi-terminal DC line":
        counts = line.fields(kind, "NAME NCONV NDCBS NDCLN")
        return sum(abs(counts.whole(name)) for name in ("NCONV", "NDCBS", "NDCLN"))
    return 2 if kind in ("two-terminal DC line", "VSC DC line") else 0


def _check_closing_comment(number: int, text: str, kind: str) -> None:
    """A section that is missing or out of order would shift every later one."""
    _, _, said = text.upper().partition("END OF ")
    named = [other for other, pattern in _SECTIONS.items() if re.match(pattern, said)]
    if named and kind not in named:
        raise RecordError(
            f"line {number}: the {kind} data should end here, but the line says {quoted(text.strip())}"
        )
