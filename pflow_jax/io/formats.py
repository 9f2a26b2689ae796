"""Tell a case file's format from its content, and only failing that from its name."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pflow_jax.errors import InputError
from pflow_jax.io.anarede.reader import read_pwf
from pflow_jax.io.cdf import BUS_HEADING, read_cdf
from pflow_jax.io.mat_file import read_mat
from pflow_jax.io.matpower import read_m
from pflow_jax.io.pandapower.json_file import read_net
from pflow_jax.io.pandapower.net import read_pandapower
from pflow_jax.io.psse.reader import read_raw, read_rawx
from pflow_jax.io.text import decode, read_bytes
from pflow_jax.network.grid import Grid

_SAMPLE_CHARACTERS = 2**20
_MAT = "MATPOWER .mat"
_OTHER_FORMATS = {
    ".sav": "a binary saved case; export it as PSS/E RAW or ANAREDE .pwf",
    ".p": "a pickle, which could run code; save the net with pandapower.to_json",
    ".pwb": "PowerWorld's binary format; export it as PSS/E RAW",
    ".epc": "PSLF's format; export it as PSS/E RAW",
    ".py": "a program, which is never run; in Python, pass its dictionary to load_case",
}


class _TextFormat(NamedTuple):
    name: str
    suffix: str
    shows: Callable[[str], object]
    read: Callable[[str, str], Grid]


def _has_raw_header(text: str) -> bool:
    # A table of two numbers a row would pass for a header, so a section must close too.
    header = re.match(r"(?:\s|@!.*+)*+[01](?:[ \t]*+,[ \t]*+|[ \t]++)[0-9.]++", text)
    return bool(header and re.search(r"^[ \t]*+(?:0[ \t]*+(?:/|$)|Q[ \t]*+$)", text, re.MULTILINE))


_TEXT_FORMATS = (
    _TextFormat("PSS/E RAWX", ".rawx", re.compile(r'\s*+\{.*?"caseid"\s*+:', re.DOTALL).match, read_rawx),
    _TextFormat(
        "pandapower JSON",
        ".json",
        re.compile(r'\s*+\{(?!.*"caseid"\s*+:)\s*+"', re.DOTALL).match,
        lambda text, source: read_pandapower(read_net(text, source), source),
    ),
    _TextFormat("IEEE CDF", ".cdf", BUS_HEADING.search, read_cdf),
    _TextFormat(
        "ANAREDE", ".pwf", re.compile(r"^(?:DBAR|DLIN)\b", re.MULTILINE | re.IGNORECASE).search, read_pwf
    ),
    _TextFormat("PSS/E RAW", ".raw", _has_raw_header, read_raw),
    _TextFormat(
        "MATPOWER .m",
        ".m",
        re.compile(r"^[ \t]*+(?:function\b|(?:\w++\.)?baseMVA[ \t]*+=)", re.MULTILINE).search,
        read_m,
    ),
)


def case_format(path: Path) -> str | None:
    """Return the name of the file's format, or None if it does not look like a case."""
    data = read_bytes(path)
    if _is_mat(data, path):
        return _MAT
    try:
        found = _text_format(decode(data, str(path)), path)
    except InputError:
        return None
    return found.name if found else None


def read_case_file(path: Path) -> Grid:
    """Return the grid in a file, not yet validated."""
    data, source = read_bytes(path), str(path)
    if _is_mat(data, path):
        return read_mat(data, source)
    try:
        text = decode(data, source).replace("\xa0", " ")  # as left by copying from a web page
    except InputError:
        refuse_other_format(path)
        raise
    if not text.strip():
        raise InputError(source, "the file is empty")
    if not (found := _text_format(text, path)):
        refuse_other_format(path)
        names = ", ".join(known.name for known in _TEXT_FORMATS)
        raise InputError(source, f"line 1: this is not a case in a known format ({names}, {_MAT})")
    return found.read(text, source)


def refuse_other_format(path: Path) -> None:
    """Raise if the file's name shows a format that is not read."""
    if what := _OTHER_FORMATS.get(path.suffix.lower()):
        raise InputError(str(path), f"this is {what}")


def _is_mat(data: bytes, path: Path) -> bool:
    return bool(re.match(rb"MATLAB [0-9.]+ MAT-file", data)) or (
        path.suffix.lower() == ".mat" and b"\0" in data[:200]
    )


def _text_format(text: str, path: Path) -> _TextFormat | None:
    sample, suffix = text[:_SAMPLE_CHARACTERS] + "\n" + text[_SAMPLE_CHARACTERS:][-1000:], path.suffix.lower()
    named = [known for known in _TEXT_FORMATS if known.suffix == suffix]
    return next(
        (known for known in (*named, *_TEXT_FORMATS) if known.shows(sample)), named[0] if named else None
    )
