"""What a user's own `vmap` and `grad` cost, beside `solve_batch`. Pin it to one core: `taskset -c 0 ...`."""

import sys

import jax
import numpy as np

import pflow_jax as pf
from benchmarks.peers import case_path
from benchmarks.power_flow import SCENARIOS, varied_loads
from benchmarks.timing import best_seconds, machine


def measure(name: str) -> None:
    grid, point = pf.load_case(case_path(name))
    scenarios = SCENARIOS[name] // 2
    values = jax.device_put(varied_loads(grid, scenarios, 0.05 if grid.n_bus < 300 else 0.02))
    # With its least loaded branch out, no scenario can use the base's factors.
    flows = np.asarray(pf.solve(grid, point).flow_mva)
    degree = np.bincount(np.concatenate([grid.branch_from, grid.branch_to]))
    meshed = np.minimum(degree[grid.branch_from], degree[grid.branch_to]) > 2
    changed = point.replace(branch_on=point.branch_on.at[np.where(meshed, flows, np.inf).argmin()].set(False))

    def voltages(point: pf.OperatingPoint, values: dict[str, jax.Array]) -> jax.Array:
        return pf.solve(grid, point.replace(**values)).vm_pu

    mapped = jax.jit(jax.vmap(voltages, in_axes=(None, 0)))
    whole = jax.jit(jax.vmap(lambda values: pf.solve(grid, point.replace(**values))))
    gradient = jax.jit(jax.vmap(jax.grad(lambda values: voltages(point, values).min())))
    seconds = best_seconds(
        {
            "batch": lambda: pf.solve_batch(grid, point.replace(**values)).vm_pu,
            "vmap": lambda: mapped(point, values),
            "whole": lambda: whole(values),
            "own": lambda: mapped(changed, values),
            "gradient": lambda: gradient(values),
        }
    )
    times = " | ".join(f"{value / scenarios * 1e6:.2f}" for value in seconds.values())
    slower = max(seconds["vmap"], seconds["whole"]) / seconds["batch"]
    print(f"| {name} | {times} | {slower:.2f} | {seconds['gradient'] / seconds['own']:.2f} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{machine()}; µs per scenario\n")
    print(
        "| Case | solve_batch | vmap: voltages | vmap: whole solution | Own Jacobian "
        "| Solve and gradient | vmap / batch | Gradient / own |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for case in sys.argv[1:] or ["case14", "case118", "case1354pegase"]:
        measure(case)
