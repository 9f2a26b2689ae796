"""Keeps compiled code between runs, and tells how long compiling took."""

import math
import os
from pathlib import Path
from typing import Any, Self

import jax


def keep_compilations_on_disk() -> None:
    """Turn on JAX's cache, in the user's cache folder unless JAX_COMPILATION_CACHE_DIR names another.

    Without a folder that can be written, every run compiles afresh.
    """
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pflow-jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # A study compiles dozens of small programs, which JAX would not think worth keeping.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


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
