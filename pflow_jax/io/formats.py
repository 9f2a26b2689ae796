"""Tell a case file's format from its content, and only failing that from its name."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.anarede.reader import read_pwf
from pflow_jax.io.cdf import BUS_HEADING, read_cdf
from pflow_jax.io.limits import MAX_CELLS, MAX_ROWS
from pflow_jax.io.mat_file import read_mat
from pflow_jax.io.matpower import read_m
from pflow_jax.io.pandapower.json_file import read_net
from pflow_jax.io.pandapower.net import read_pandapower
from pflow_jax.io.powsybl import files as powsybl
from pflow_jax.io.psse.reader import read_raw, read_rawx
from pflow_jax.io.pypsa import read_pypsa
from pflow_jax.io.sheets.cells import ZIP_MARK
from pflow_jax.io.text import decode, read_bytes
from pflow_jax.network.grid import Grid

_SAMPLE_CHARACTERS = 2**20
_SEPARATORS = bytes(chr(code) in " \t\n,;" for code in range(256))
_MAT, _CGMES, _PYPSA = "MATPOWER .mat", "CGMES", "PyPSA"
_OTHER_FORMATS = {
    ".sav": "a binary saved case; export it as PSS/E RAW or ANAREDE .pwf",
    ".p": "a pickle, which could run code; save the net with pandapower.to_json",
    ".h5": "an HDF5 store, whose pickles could run code; save a PyPSA network with export_to_netcdf",
    ".pras": 'a PRAS system, which has no network; it is a case for kind = "chronological" alone',
    ".gz": "compressed; unpack it first",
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
    _TextFormat(
        "XIIDM", ".xiidm", re.compile(r"\s*+<.{0,2000}?schema/iidm/", re.DOTALL).match, powsybl.read_xiidm
    ),
    _TextFormat(
        _CGMES, ".rdf", re.compile(r"\s*+<.{0,2000}?iec\.ch/TC57", re.DOTALL).match, powsybl.refuse_profile
    ),
    _TextFormat("UCTE-DEF", ".uct", re.compile(r"\s*+##[CN]\s(?:.*\n)*?##Z").match, powsybl.read_ucte),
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
    data = b"" if path.is_dir() else read_bytes(path)
    if name := _binary_format(data, path):
        return name
    try:
        found = _text_format(decode(data, str(path)), path)
    except InputError:
        return None
    return found.name if found else None


def read_case_file(path: Path, snapshot: Any = None) -> Grid:
    """Return the grid in a file or a folder, not yet validated."""
    is_folder = os.path.isdir(path) and _binary_format(b"", path)
    data, source = b"" if is_folder else read_bytes(path), str(path)
    if (binary := _binary_format(data, path)) == _PYPSA:
        return read_pypsa(path, snapshot)
    refuse_snapshot(snapshot, source)
    if binary:
        return read_mat(data, source) if binary == _MAT else powsybl.read_cgmes(path)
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
        raise InputError(source, f"line 1: this is not a case in a known format ({names}, {_MAT}, {_PYPSA})")
    if found.name not in ("XIIDM", _CGMES):
        _check_extent(text, source)
    return found.read(text, source)


def _check_extent(text: str, source: str) -> None:
    """Refuse by counting, which is far quicker than reading up to a limit."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(source, f"the file has more than the limit of {MAX_ROWS:,} lines")
    if len(text) > 2 * MAX_CELLS:
        parts = np.frombuffer(text.encode("ascii", "replace").translate(_SEPARATORS), bool)
        if np.count_nonzero(parts[1:] > parts[:-1]) > MAX_CELLS:
            raise InputError(source, f"the file has more than the limit of {MAX_CELLS:,} values")


def refuse_other_format(path: Path) -> None:
    """Raise if the file's name shows a format that is not read."""
    if what := _OTHER_FORMATS.get(path.suffix.lower()):
        raise InputError(str(path), f"this is {what}")


def refuse_snapshot(snapshot: Any, source: str) -> None:
    if snapshot is not None:
        raise InputError(source, "only a PyPSA network has snapshots to choose from")


def _binary_format(data: bytes, path: Path) -> str | None:
    """Return the format of a folder, or of a file that is not text."""
    if os.path.isdir(path):
        return _PYPSA if os.path.isfile(path / "buses.csv") else _CGMES if powsybl.holds_cgmes(path) else None
    suffix = path.suffix.lower()
    if re.match(rb"MATLAB [0-9.]+ MAT-file", data) or (suffix == ".mat" and b"\0" in data[:200]):
        return _MAT
    if data.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")) and suffix not in _OTHER_FORMATS:
        return _PYPSA
    is_workbook = b"[Content_Types].xml" in data or b"opendocument" in data[:200]
    return _CGMES if data.startswith(ZIP_MARK) and not is_workbook else None


def _text_format(text: str, path: Path) -> _TextFormat | None:
    sample, suffix = text[:_SAMPLE_CHARACTERS] + "\n" + text[_SAMPLE_CHARACTERS:][-1000:], path.suffix.lower()
    named = [known for known in _TEXT_FORMATS if known.suffix == suffix]
    return next(
        (known for known in (*named, *_TEXT_FORMATS) if known.shows(sample)), named[0] if named else None
    )
