"""The folder of compiled code. Whatever goes wrong with it, an entry is only ever missing.

An entry holds machine code, so it is read only if nobody but this user could have written it.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
from pathlib import Path

from pflow_jax.atomic import DRAFTS, replacing
from pflow_jax.sparse.tuning import positive_setting

_SUFFIX = ".pflow-jax"
_DEFAULT_SIZE_MB = 1024
_SLACK = 0.1  # of the size: the folder is trimmed by so much more, and not again until that is written
_OFF = ("", "0", "off", "false", "no")

_room_bytes: dict[Path, float] = {}


def read(key: str) -> bytes | None:
    if (folder := _folder()) is None:
        return None
    path = folder / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno()), path):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """Replace an entry in one step, so that another run sees the old one or the new one."""
    if (folder := _folder()) is None:
        return
    most_bytes = positive_setting("PFLOW_JAX_CACHE_MB", _DEFAULT_SIZE_MB) << 20
    with contextlib.suppress(OSError):
        with replacing(folder / (key + _SUFFIX), mode=0o600) as file:
            file.write(_checksum(key, content) + content)
        _room_bytes[folder] = _room_bytes.get(folder, 0) - len(content)
        if _room_bytes[folder] < 0:
            _room_bytes[folder] = _SLACK * most_bytes
            _trim(folder, (1 - _SLACK) * most_bytes)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _trim(folder: Path, most_bytes: float) -> None:
    entries = []
    for path in (*folder.glob("*" + _SUFFIX), *folder.glob(DRAFTS)):
        with contextlib.suppress(OSError):  # another run may be trimming too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (most_bytes := most_bytes - status.st_size) < 0:
            path.unlink(missing_ok=True)


def _folder() -> Path | None:
    named = os.environ.get("PFLOW_JAX_CACHE")
    if named is None and os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1").lower() in _OFF:
        return None
    named = os.environ.get("JAX_COMPILATION_CACHE_DIR") if named is None else named
    if named is not None and (named.strip().lower() in _OFF or "://" in named):
        return None
    try:
        folder = Path(named or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "pflow-jax")).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat(), folder):
            return folder
    except (OSError, RuntimeError):  # the second: there is no home folder
        return None
    _warn_once(folder)
    return None


def _is_private(status: os.stat_result, path: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows shows no owner here, but keeps a user's home private
        return path.resolve().is_relative_to(Path.home())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_once(folder: Path) -> None:
    logging.getLogger("pflow_jax").warning(
        "Compiled code is not kept in %s, as another user can write there. Set PFLOW_JAX_CACHE to a folder "
        "that only you can write, or to off.",
        folder,
    )
