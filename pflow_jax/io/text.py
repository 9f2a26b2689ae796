"""The one place where files are opened and bytes become text."""

import codecs
import difflib
import os
import stat
from pathlib import Path

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_FILE_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096
# From Python's escapes for undecodable bytes. The five bytes that Windows leaves out are as in Latin-1.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, with `\\n` for every line end. See `decode` for the encodings."""
    return decode(read_bytes(path), str(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's content, or raise `InputError` if it is missing, unreadable or too large."""
    path = Path(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(str(path), "this is a folder, not a file")
        check_size(path, status.st_size)
        with path.open("rb") as file:
            # A pipe has no size beforehand.
            data = file.read() if stat.S_ISREG(status.st_mode) else file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(str(path), f"there is no such file{_similar_file(path)}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(str(path), f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    check_size(path, len(data))
    return data


def decode(data: bytes, source: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252."""
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(source, f"line {line}: the {encoding.upper()} text is damaged here") from None
    else:
        text = _decode_narrow(data.removeprefix(codecs.BOM_UTF8))
    # DOS programs end a file with Ctrl-Z, and some pad it with NULs.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise InputError(source, f"line {line}: this is binary data, not text")
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each Latin letter.
    even, odd = data[0:_SAMPLE_BYTES:2], data[1:_SAMPLE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _decode_narrow(data: bytes) -> str:
    """A few stray bytes do not make a file that is otherwise UTF-8 into Windows-1252."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        valid = data.decode("utf-8", "ignore")
    stray, accented = len(data) - len(valid.encode()), len(valid) - len(valid.encode("ascii", "ignore"))
    return data.decode("utf-8" if accented > stray else "ascii", "surrogateescape").translate(_WINDOWS_1252)


def check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(str(path), f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _similar_file(path: Path) -> str:
    try:
        names = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.8)
    except OSError:
        return ""
    return f"; did you mean {names[0]}?" if names else ""
