"""The two sizes that follow the backend."""

import dataclasses
import os

import jax

from pflow_jax.errors import InputError

# Measured: shorter rows waste the vector units, longer ones the cache, and powers of two collide in it.
_CPU_TILE = 96
_ACCELERATOR_TILE = 8192
_ACCELERATOR_BUNDLE = 256
_DEFAULT_MEMORY_MB = 2048
_LARGE_NODES, _SCENARIOS_PER_LANE = 400, 64


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How work is cut up. It changes the speed and the memory, not the answer."""

    tile: int
    """Scenarios solved together."""
    bundle: int
    """Tape steps run together."""
    memory_bytes: int
    """What one thread's tile may take."""

    def narrower_tiles(self, tile: int) -> tuple[int, int]:
        """Return the tiles for scenarios with matrices of their own, and for the few that converge slowly.

        On a CPU the first take more of the cache, and the second go alone so that none waits for another.
        """
        return (min(tile, self.tile // 2 or 1), 1) if self.bundle == 1 else (tile, tile)

    def tile_for_few(self, tile: int, widest: int, scenarios: int, n_node: int) -> int:
        """Return the tile for long iterations that few of a batch's scenarios may need.

        On a large grid an idle lane then costs seconds, which is more than vectors can save.
        """
        if self.bundle > 1:
            return tile
        return min(
            tile, widest if n_node < _LARGE_NODES else min(widest, -(-scenarios // _SCENARIOS_PER_LANE))
        )

    @classmethod
    def for_backend(cls) -> "Tuning":
        """Return the default backend's sizes, or those in PFLOW_JAX_TILE, _BUNDLE and _MEMORY_MB."""
        on_cpu = jax.default_backend() == "cpu"
        return cls(
            tile=positive_setting("PFLOW_JAX_TILE", _CPU_TILE if on_cpu else _ACCELERATOR_TILE),
            bundle=positive_setting("PFLOW_JAX_BUNDLE", 1 if on_cpu else _ACCELERATOR_BUNDLE),
            memory_bytes=positive_setting("PFLOW_JAX_MEMORY_MB", _DEFAULT_MEMORY_MB) << 20,
        )

    def tile_for(self, scenarios: int, bytes_per_scenario: int) -> int:
        """Return the tile for a batch. Padding a small batch pays once it fills a quarter of a tile."""
        tile = min(self.tile, max(1, self.memory_bytes // bytes_per_scenario))
        return tile if 4 * scenarios >= tile else max(1, scenarios)


def positive_setting(variable: str, default: int) -> int:
    """Return the whole number in an environment variable, or `default` if it is unset."""
    text = os.environ.get(variable, "").strip()
    if text and not (text.isdecimal() and int(text) > 0):
        raise InputError(variable, f"expected a whole number above 0, not {text!r}")
    return int(text) if text else default


def available_threads(per_core: int = 1) -> int:
    """Return PFLOW_JAX_THREADS, or else `per_core` for each core that this process may use, if several."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return positive_setting("PFLOW_JAX_THREADS", cores * per_core if cores and cores > 1 else 1)
