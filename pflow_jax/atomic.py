"""Writes a file whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

DRAFTS = ".pflow-jax-*.part"
"""The names of unfinished files, which only a killed process leaves behind."""


@contextlib.contextmanager
def replacing(path: Path, mode: int | None = None) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete and on the disk. Makes the folder.

    Its `mode` is by default that of the file it replaces. A pipe or a device is written as it is.
    """
    if path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileNotFoundError):
        mode = stat.S_IMODE(path.stat().st_mode) if mode is None else mode
    draft = path.with_name(DRAFTS.replace("*", uuid.uuid4().hex))
    try:
        draft.touch(0o666 if mode is None else mode | stat.S_IWUSR, exist_ok=False)
        with draft.open("wb") as file:
            if mode is not None:  # the umask may have narrowed it
                with contextlib.suppress(OSError):  # some file systems have no modes
                    draft.chmod(mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _sync_folder(folder: Path) -> None:
    """Without this, a power cut could undo the renaming. Windows and some file systems cannot do it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
