"""Gather a file's errors, so that one message lists them all."""

import contextlib
from collections.abc import Iterator

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_ERRORS


class RecordError(Exception):
    """One record cannot be used. The message names its place and the cause."""


class ErrorList:
    def __init__(self, source: str) -> None:
        self.source = source
        self._found: list[str] = []

    def add(self, message: str) -> None:
        self._found.append(message)
        if len(self._found) >= MAX_ERRORS:
            self.check()

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        """Note a `RecordError` raised inside, and go on with the next record."""
        try:
            yield
        except RecordError as error:
            self.add(str(error))

    def check(self) -> None:
        """Raise an `InputError` if there is any error."""
        if self._found:
            raise InputError(self.source, list(dict.fromkeys(self._found)))


def quoted(value: object) -> str:
    """Return a value as a message shows it: quoted, and cut short."""
    text = str(value)
    return repr(text if len(text) <= 40 else f"{text[:40]}...")
