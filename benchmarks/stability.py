"""Nodal margins beside our own solves, and batched continuation beside lightsim2grid's, on one core each.

Pin the process (`taskset -c 0 ...`). Name cases to run only those, and give a number to shrink the batches.
"""

import sys

import jax
import numpy as np
from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
from lightsim2grid.lightsim2grid_cpp import AlgorithmType

import pflow_jax as pf
from benchmarks.peers import Lightsim, case_path
from benchmarks.power_flow import varied_loads
from benchmarks.timing import best_seconds, machine
from pflow_jax.operation.ac import restore
from pflow_jax.powerflow.loading import Growth, loading_margin
from pflow_jax.powerflow.margins import nodal_margins

SCENARIOS = {"case14": 1536, "case118": 384, "case300": 192}
_PEER_SCENARIOS = 16
_PEER_MODES = ({}, {"adapt_step": True}, {"step": 0.2}, {"step": 1.0, "step_max": 1.0})
# The peer's default step control stops this far short of the nose at most.
_AGREEMENT = 1e-3


def margins_and_restoration(scenarios: int) -> None:
    """Every scenario has a branch out, so that its solve must factor a Jacobian of its own."""
    grid, point = pf.load_case(case_path("case118"))
    values = varied_loads(grid, scenarios, 0.05)
    values["branch_on"] = ~np.eye(grid.n_branch, dtype=bool)[np.arange(scenarios) % grid.n_branch]
    values = jax.device_put(values)
    solve = jax.jit(jax.vmap(lambda fields: pf.solve(grid, point.replace(**fields))))
    restored = jax.jit(jax.vmap(lambda fields: restore(grid, point.replace(**fields)).shed_mw))
    solved = solve(values)
    contenders = {
        "a solve on its own Jacobian": lambda: solve(values),
        "all nodal margins": lambda: nodal_margins(solved),
        "restoration": lambda: restored(values),
    }
    seconds = best_seconds(contenders, rounds=3)
    one_solve = seconds["a solve on its own Jacobian"]
    print("| case118, per scenario | µs | solves |\n|---|--:|--:|")
    for name, time in seconds.items():
        print(f"| {name} | {1e6 * time / scenarios:,.1f} | {time / one_solve:.2f} |")


def peer_curves(name: str, values: dict[str, np.ndarray]) -> list[tuple[ContinuationPowerFlow, np.ndarray]]:
    """Return a continuation for each scenario, and the voltages to start it from."""
    curves = []
    for p, q, outputs in zip(*(values[field] for field in Growth._fields), strict=True):
        peer = Lightsim(name, threads=1)
        for load, bus in enumerate(peer.load_buses):
            peer.model.change_p_load(load, p[bus])
            peer.model.change_q_load(load, q[bus])
        for gen, output in enumerate(outputs):
            peer.model.change_p_gen(gen, output)
        curves.append((ContinuationPowerFlow(peer.model, AlgorithmType.NR_KLU), peer.start))
    return curves


def continuation(name: str, scenarios: int) -> None:
    """The peer has no reactive limits, so neither side uses them. It gets its fastest step control."""
    grid, point = pf.load_case(case_path(name))
    values = varied_loads(grid, scenarios, 0.02)
    curves = peer_curves(name, {field: x[:_PEER_SCENARIOS] for field, x in values.items()})
    margins, values = (
        jax.jit(jax.vmap(lambda v: loading_margin(grid, point.replace(**v)))),
        jax.device_put(values),
    )

    def peer(mode: dict[str, float]) -> np.ndarray:
        return np.array([curve.run(v_init=start, **mode).lam_max for curve, start in curves])

    gaps = [np.abs(peer(mode) - margins(values)[: len(curves)]).max() for mode in _PEER_MODES]
    contenders = {
        str(k): lambda mode=mode: peer(mode) for k, mode in enumerate(_PEER_MODES) if gaps[k] < _AGREEMENT
    }
    assert contenders, f"the noses of {name} differ by {min(gaps):.2g}"
    seconds = best_seconds(contenders | {"ours": lambda: margins(values)}, rounds=3)
    best = min(contenders, key=seconds.__getitem__)
    ours, theirs = 1e6 * seconds["ours"] / scenarios, 1e6 * seconds[best] / len(curves)
    print(
        f"| {name} | {ours:,.0f} | {theirs:,.0f} | {theirs / ours:.1f}× | {gaps[int(best)]:.0e} |", flush=True
    )


def main(arguments: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    most = min([int(word) for word in arguments if word.isdecimal()], default=sys.maxsize)
    print(f"{machine()}\n")
    margins_and_restoration(min(SCENARIOS["case118"], most))
    print("\n| Nose of | pflow-jax, µs | lightsim2grid, µs | Ratio | Difference |\n|---|--:|--:|--:|--:|")
    for name in [word for word in arguments if not word.isdecimal()] or SCENARIOS:
        continuation(name, min(SCENARIOS.get(name, 48), most))


if __name__ == "__main__":
    main(sys.argv[1:])
