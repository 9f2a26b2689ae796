"""Hand a file's content to pypowsybl, under a name that tells it the format."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.extras import using
from pflow_jax.io.limits import MAX_CGMES_BYTES, MAX_CGMES_FILES
from pflow_jax.io.powsybl.network import read_network
from pflow_jax.io.text import read_bytes
from pflow_jax.network.grid import Grid

_FORMATS = "CGMES, XIIDM and UCTE-DEF"
_DECLARATION = re.compile(r"\A\s*+<\?xml[^>]*+>")
_WHOLE_MODEL = "give one zip file with its EQ, TP, SSH and SV profiles and its boundary files"

Member = tuple[str, bytes]


def read_xiidm(text: str, source: str) -> Grid:
    # The text is decoded already, whatever encoding it declares.
    return _read([("case.xiidm", _DECLARATION.sub("", text).encode())], source)


def read_ucte(text: str, source: str) -> Grid:
    # Its fields stand in fixed columns, so each character must stay one byte.
    return _read([("case.uct", text.lstrip().encode("ascii", "replace"))], source)


def refuse_profile(text: str, source: str) -> Grid:
    raise InputError(source, f"this is one profile of a CGMES model; {_WHOLE_MODEL}")


def holds_cgmes(folder: Path) -> bool:
    return any(_is_wanted(path.name) for path in folder.glob("*"))


def read_cgmes(path: Path) -> Grid:
    """Read a zip file or a folder. The profiles in it may be zipped one by one."""
    source, unpacker = str(path), _Unpacker(str(path))
    files = sorted(file for file in path.iterdir() if _is_wanted(file.name)) if path.is_dir() else [path]
    try:
        members = [member for file in files for member in unpacker.members(file.name, read_bytes(file))]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeError) as error:
        raise InputError(source, f"this is not a readable zip file ({error})") from None
    if not members:
        raise InputError(source, f"this holds no XML files; for a CGMES model, {_WHOLE_MODEL}")
    # Numbers keep the names apart, and the name's end tells pypowsybl what is a boundary file.
    return _read([(f"case_{n}_{name}", data) for n, (name, data) in enumerate(members)], source)


def _is_wanted(name: str) -> bool:
    return name.lower().endswith((".xml", ".zip")) and not name.startswith(".")


class _Unpacker:
    def __init__(self, source: str) -> None:
        self._source, self._bytes, self._files = source, 0, 0

    def members(self, name: str, data: bytes, depth: int = 0) -> Iterator[Member]:
        if not data.startswith(b"PK"):
            self._count(0 if depth else len(data))
            yield f"{Path(name).stem}.xml", data
            return
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for entry in archive.infolist():
                if _is_wanted(inner := Path(entry.filename).name):
                    self._count(entry.file_size if depth < 2 else MAX_CGMES_BYTES + 1)
                    with archive.open(entry) as file:
                        yield from self.members(inner, file.read(entry.file_size), depth + 1)

    def _count(self, size: int) -> None:
        self._bytes, self._files = self._bytes + size, self._files + 1
        if self._bytes > MAX_CGMES_BYTES or self._files > MAX_CGMES_FILES:
            limits = f"{MAX_CGMES_BYTES // 2**20:,} MiB, {MAX_CGMES_FILES:,} files and zip files two deep"
            raise InputError(self._source, f"the model unpacks to more than the limits of {limits}")


def _read(members: list[Member], source: str) -> Grid:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members:
            # An entity could name another file, or expand without end.
            if b"<!ENTITY" in data or b"<!DOCTYPE" in data or b"\0" in data[:100]:
                raise InputError(source, "XML with a DOCTYPE, or not in UTF-8, is not read; export it again")
            archive.writestr(name, data)
    with using("pypowsybl", source, _FORMATS, "powsybl") as pypowsybl:
        try:
            network = pypowsybl.network.load_from_binary_buffer(packed)
        except pypowsybl.PyPowsyblError as error:
            hint = f"; for a CGMES model, {_WHOLE_MODEL}" * members[0][0].endswith(".xml")
            raise InputError(source, f"pypowsybl cannot read this: {str(error)[:500]}{hint}") from None
        return read_network(network, source)


def read_live_network(network: Any) -> Grid:
    source, per_unit = f"pypowsybl network {network.id}", network.per_unit
    with using("pypowsybl", source, _FORMATS, "powsybl"):
        network.per_unit = False
        try:
            return read_network(network, source)
        finally:
            network.per_unit = per_unit
