"""Keeps two runs out of one folder."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from pflow_jax.atomic import DRAFTS
from pflow_jax.errors import InputError


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """The lock is the operating system's, so it ends with the process. Without locks, the run goes on."""
    with contextlib.ExitStack() as stack:
        try:
            with contextlib.suppress(FileExistsError):  # saving will fail too, and report it
                folder.mkdir(parents=True)
            if sys.platform == "win32":
                stack.callback(os.close, os.open(folder / ".lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY))
            else:
                import fcntl

                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for draft in folder.glob(DRAFTS):  # those of a run that was killed
                draft.unlink()
        except (BlockingIOError, FileExistsError):
            remedy = "wait for it to end, or choose another folder"
            raise InputError(str(folder), f"another run is using this folder; {remedy}") from None
        except OSError:
            pass
        yield
