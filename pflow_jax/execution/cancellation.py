"""Work in other threads that can be abandoned. It ends between two compiled calls, never inside one."""

import contextvars
import threading
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

import jax

from pflow_jax.compiling.programs import is_rehearsal

Result = TypeVar("Result")

THREAD_NAME = "pflow-jax"


class Cancelled(Exception):
    """Nobody waits for this work any longer."""


class Scope(NamedTuple):
    cancelled: threading.Event
    threads: int = 1
    """How many `in_threads` may use."""

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a function in a new thread, which inherits neither the scope nor JAX's settings."""
        _scope.set(self)
        check_cancelled()
        with jax.enable_x64(True):
            return function(*arguments)


_scope: contextvars.ContextVar[Scope | None] = contextvars.ContextVar("scope", default=None)


def is_cancelled() -> bool:
    return (scope := _scope.get()) is not None and scope.cancelled.is_set()


def check_cancelled() -> None:
    if is_cancelled():
        raise Cancelled


def in_threads(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """Return the function of each item. Outside a scope, they are computed in turn."""
    scope, items = _scope.get(), list(items)
    if scope is None or is_rehearsal() or min(scope.threads, len(items)) < 2:
        return [check_cancelled() or function(item) for item in items]  # type: ignore[func-returns-value]
    with futures.ThreadPoolExecutor(scope.threads, THREAD_NAME) as pool:
        return list(pool.map(lambda item: Scope(scope.cancelled).run(function, item), items))
