"""Tells whether a program is being compiled, and how long that took."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, Self

import jax

_under_way: list[None] = []


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    _under_way.append(None)
    try:
        yield
    finally:
        _under_way.pop()


def is_compiling() -> bool:
    return bool(_under_way)


class CompileClock:
    """While entered, measures the time in which any thread of this process traces or compiles."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []

    def __enter__(self) -> Self:
        jax.monitoring.register_event_time_span_listener(self._note)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self._note)

    @property
    def seconds(self) -> float:
        total, covered_to = 0.0, -math.inf
        for start, end in sorted(self._spans):
            total += max(end - max(start, covered_to), 0)
            covered_to = max(covered_to, end)
        return total

    def _note(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._spans.append((start_time, end_time))
