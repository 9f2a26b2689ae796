"""Split a RAW file into its sections and records."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pflow_jax.errors import InputError
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.fields import NUMBER, Fields
from pflow_jax.io.limits import MAX_BUSES, MAX_LINE_CHARACTERS
from pflow_jax.io.psse.layouts import OPTIONAL, SECTIONS, VERSIONS, field_names, section_order

# PSS/E writes an apostrophe in a name as it is, so the quotation mark that closes the name is told by what
# follows it. The first of these spellings that leaves no stray mark counts.
_TOKENS = [
    re.compile(rf"""{text}|[^\s,'"/]++|[,'"]|/.*""")
    for text in (
        r"""(?<![^\s,])(?:'[^']*+'|"[^"]*+")(?![^\s,/])""",
        r"""(?:^|(?<=,))[ \t]*+(?:'.{0,100}?'|".{0,100}?")(?=[ \t]*+(?:[,/]|$))""",
        r"""(?<![^\s,])(?:'.{0,100}?'|".{0,100}?")(?![^\s,/])""",
        r"""'[^']*+'|"[^"]*+\"""",
    )
]
_VERSION_IN_COMMENT = re.compile(r"/.*?PSS.{0,6}?E[- ]([0-9]{2})\b")
_ADVICE = f"versions {VERSIONS[0]} to {VERSIONS[-1]} are read, so save the case as one of those"


class Line(NamedTuple):
    number: int
    values: list[str]
    """Text keeps its quotation marks. A value that was left out between commas is ""."""

    def fields(self, kind: str, names: str) -> Fields:
        named = zip(names.split(), self.values, strict=False)
        return Fields(self.number, kind, {name: value for name, value in named if value and name != "-"})


class RawFile(NamedTuple):
    version: int
    header: Fields
    sections: dict[str, list[Line]]
    """`substation` has every line of that section, with the zeros that close its parts."""

    def records(self, kind: str) -> Iterator[Fields]:
        """Yield the records of a section that has one line for each."""
        for line in self.sections[kind]:
            yield line.fields(kind, field_names(kind, _layout_version(kind, line, self.version)))

    def names(self, kind: str) -> str:
        return field_names(kind, self.version)

    def rates_by_current(self, flag: str) -> bool:
        """`XFRRAT` tells for transformers, and `NXFRAT` for the other branches."""
        try:
            return self.header.number(flag, 0) > 0
        except RecordError:  # some writers put a date or a remark there
            return False


def _layout_version(kind: str, line: Line, version: int) -> int:
    """Versions 29 and 30 often go unnamed, and writers of 36 may keep the records of 35."""
    is_text = [value[:1] in ("'", '"') for value in line.values[:13]] if kind == "switched shunt" else []
    if is_text and version <= 30:
        return 29 if any(is_text[5:6]) else 30 if any(is_text[6:7]) else version
    if is_text and version == 36:
        return 35 if len(line.values) > 12 and NUMBER.fullmatch(line.values[12]) else 36
    return 35 if kind == "switching device" and version == 36 and len(line.values) > 12 else version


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
        header = _split(*lines[first]).fields("header", field_names("header", VERSIONS[-1]))
        version = _version(header, lines[first][1])
        _check_titles(lines[first + 1 : first + 3])
        body = [(number, line) for number, line in lines[first + 3 :] if line.strip()]
        sections = _sections(_without_options(body, version), version, lines[-1][0])
        if version <= 30:
            _refuse_older_layout(sections)
        return RawFile(version, header, sections)
    except RecordError as error:
        raise InputError(source, str(error)) from None


def _split(number: int, text: str) -> Line:
    """Commas or blanks part the values, and a slash begins a comment."""
    if len(text) > MAX_LINE_CHARACTERS:
        raise RecordError(f"line {number}: it is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
    for pattern in _TOKENS:
        if "'" not in (tokens := pattern.findall(text)) and '"' not in tokens:
            break
    else:
        raise RecordError(f"line {number}: a quotation mark is not closed")
    values, after_comma = [], True
    for token in tokens:
        if token[0] == "/":
            break
        if token != "," or after_comma:
            values.append("" if token == "," else token.lstrip())
        after_comma = token == ","
    return Line(number, values)


def _version(header: Fields, text: str) -> int:
    """Before version 31 the header has no field for it."""
    said = _VERSION_IN_COMMENT.search(text[:500])
    if (version := int(header.number("REV", int(said[1]) if said else 30))) not in VERSIONS:
        raise header.error(f"this is PSS/E RAW version {version}; {_ADVICE}")
    return version


def _check_titles(titles: list[tuple[int, str]]) -> None:
    """A bus that stood in place of a title would be lost."""
    for count, (number, text) in enumerate(titles):
        try:
            bus, name, *rest = _split(number, text).values
        except (RecordError, ValueError):
            continue
        has_figures = all(NUMBER.fullmatch(value or "0") for value in rest)
        if bus.isdecimal() and has_figures and (len(rest) >= 5 or (rest and name[:1] in ("'", '"'))):
            missing = ("both title lines are", "the second title line is")[count]
            raise RecordError(
                f"line {number}: this is a bus record, so {missing} missing; the header must be followed by "
                "two title lines, which may be blank"
            )


def _refuse_older_layout(sections: dict[str, list[Line]]) -> None:
    """Older versions have the name late in a bus record, or a ratio and an angle in a branch record."""
    older = [line for line in sections["bus"] if any(value[:1] == "'" for value in line.values[9:10])]
    older += [line for line in sections["branch"] if any("." in value for value in line.values[13:14])]
    if older:
        raise RecordError(f"line {older[0].number}: this record is of a version before 29; {_ADVICE}")


def _without_options(body: list[tuple[int, str]], version: int) -> list[tuple[int, str]]:
    """Drop the solver options that newer versions may have before the buses."""
    if version < 34:
        return body
    start = next((at for at, (_, line) in enumerate(body) if not line.lstrip()[0].isalpha()), 0)
    closed = bool(body) and _split(*body[start]).values[:1] == ["0"]
    return body[start + closed :]


def _sections(body: list[tuple[int, str]], version: int, last_line: int) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {kind: [] for kind in SECTIONS}
    order = section_order(version)
    owed = 0
    for number, text in body:
        line, kind = _split(number, text), order[0]
        if not line.values:
            continue
        if line.values[0].upper() == "Q" or (kind == "substation" and kind in _named(text, "END OF ")):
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
        following = _named(text, "BEGIN ")
        while order[0] in OPTIONAL and following and order[0] not in following:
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


def _named(text: str, marker: str) -> list[str]:
    """Return the sections that a comment names after the marker."""
    said = text.upper().partition(marker)[2]
    return [kind for kind, (_, pattern) in SECTIONS.items() if re.match(pattern, said)] if said else []


def _check_closing_comment(number: int, text: str, kind: str) -> None:
    """A section that is missing or out of order would shift every later one."""
    named = _named(text, "END OF ")
    if named and kind not in named:
        raise RecordError(
            f"line {number}: the {kind} data should end here, but the line says {quoted(text.strip())}"
        )
