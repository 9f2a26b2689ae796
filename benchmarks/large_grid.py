"""case9241pegase: the time to load and compile it, and the memory of 100,000 scenarios reduced as they go."""

import os
import resource
import time

import jax
import numpy as np

import pflow_jax as pf
from benchmarks.peers import case_path
from benchmarks.timing import machine

SCENARIOS = 100_000
BATCH = 960
SPREAD = 0.02


def lowest_voltage(solution: pf.Solution) -> tuple[jax.Array, jax.Array]:
    return solution.converged, solution.vm_pu.min()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    os.environ["PFLOW_JAX_CACHE"] = "off"
    random, start = np.random.default_rng(0), time.perf_counter()
    grid, point = pf.load_case(case_path("case9241pegase"))

    def solve_next(scenarios: int) -> tuple[jax.Array, jax.Array]:
        loads = grid.bus.load_p_mw * (1 + SPREAD * random.standard_normal((scenarios, grid.n_bus)))
        return pf.solve_batch(grid, point.replace(load_p_mw=loads), keep=lowest_voltage)

    solve_next(1)
    ready = time.perf_counter()
    batches = [solve_next(min(BATCH, SCENARIOS - first)) for first in range(0, SCENARIOS, BATCH)]
    solved, lowest_pu = (np.concatenate(part) for part in zip(*batches, strict=True))
    print(f"{machine()}\n")
    print(f"Load, compile and solve once: {ready - start:.1f} s")
    print(f"{SCENARIOS:,} scenarios, drawing included: {time.perf_counter() - ready:.0f} s")
    print(f"Unsolved: {(~solved).sum()}; lowest voltage: {lowest_pu[solved].min():.4f} pu")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6:.0f} MB")


if __name__ == "__main__":
    main()
