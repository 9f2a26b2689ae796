"""Timing that is fair on a busy machine."""

import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from pflow_jax.sparse.tuning import available_threads


def best_seconds(contenders: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, float]:
    """Return each contender's best time. They take turns, after a warm-up, so that noise hits all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for number in range(rounds + 1):
        for name, run in contenders.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            if number:
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def machine() -> str:
    processor = platform.processor() or platform.machine()
    if os.path.exists("/proc/cpuinfo"):
        models = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
        processor = models[0].partition(":")[2].strip() if models else processor
    return (
        f"{processor}, {available_threads()} cores, Python {platform.python_version()}, "
        f"JAX {jax.__version__} on {jax.default_backend()}"
    )
