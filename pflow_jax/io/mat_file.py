"""Read a MATPOWER case from MATLAB's binary .mat format."""

import io
import struct
import warnings
import zlib

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_FILE_BYTES
from pflow_jax.io.matpower import read_struct
from pflow_jax.network.grid import Grid

_HEADER_BYTES = 128
_COMPRESSED = 15
_CHUNK_BYTES = 2**14


def read_mat(data: bytes, source: str) -> Grid:
    """Read the file's one case struct, or the loose matrices of MATPOWER's first format."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(source, "this is a version 7.3 .mat file; save it with save(..., '-v7')")
    try:
        _check_unpacked_size(data, source)
        with warnings.catch_warnings(action="error"):  # SciPy only warns of a variable that it cannot read
            variables = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy has no error type of its own for a damaged file
        raise InputError(source, f"this is not a readable .mat file ({error})") from None
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(source, f"the file holds several cases ({', '.join(structs)}); name one of them mpc")
    loose = {name: value for name, value in variables.items() if not name.startswith("__")}
    return read_struct(structs.get("mpc") or next(iter(structs.values()), loose), source)


def _check_unpacked_size(data: bytes, source: str) -> None:
    tag = struct.Struct("<II" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II")
    position, unpacked = _HEADER_BYTES, 0
    while position + tag.size <= len(data):
        kind, size = tag.unpack_from(data, position)
        element, position = memoryview(data)[position + tag.size :][:size], position + tag.size + size
        stream = zlib.decompressobj()
        for start in range(0, len(element) if kind == _COMPRESSED else 0, _CHUNK_BYTES):
            unpacked += len(stream.decompress(element[start : start + _CHUNK_BYTES]))
            if unpacked > MAX_FILE_BYTES:
                raise InputError(source, f"the file unpacks to more than {MAX_FILE_BYTES // 2**20} MiB")
