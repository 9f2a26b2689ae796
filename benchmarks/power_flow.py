"""`solve_batch` beside lightsim2grid's best mode: same scenarios, tolerance and cores, and the same answers.

Pin the process (`taskset -c 0 ...`) to measure one core. Name cases to run only those.
"""

import functools
import sys
from typing import Any

import jax
import numpy as np

import pflow_jax as pf
from benchmarks.peers import TOL_PU, Lightsim, case_path, pandapower_seconds
from benchmarks.timing import best_seconds, machine
from pflow_jax.sparse.tuning import available_threads

SCENARIOS = {
    "case14": 32768,
    "case24_ieee_rts": 16384,
    "case118": 8192,
    "case300": 3072,
    "case1354pegase": 1536,
    "case9241pegase": 1536,
}
AGREEMENT_PU = 1e-6


def varied_loads(
    grid: pf.Grid, scenarios: int, spread: float, outage_rate: float = 0
) -> dict[str, np.ndarray]:
    """Independent normal loads, with the generators in service scaled to match."""
    random = np.random.default_rng(0)
    factor = 1 + spread * random.standard_normal((scenarios, grid.n_bus))
    load_p_mw = factor * grid.bus.load_p_mw
    values = {"load_p_mw": load_p_mw, "load_q_mvar": factor * grid.bus.load_q_mvar}
    scale = load_p_mw.sum(axis=1) / grid.bus.load_p_mw.sum()
    if outage_rate:
        at_slack = np.isin(grid.gen_bus, grid.slack_buses)
        values["gen_on"] = (random.random((scenarios, grid.n_gen)) > outage_rate) | at_slack
        scale *= grid.gen.p_mw.sum() / (values["gen_on"] @ grid.gen.p_mw)
    return values | {"gen_p_mw": grid.gen.p_mw * scale[:, None]}


def compare(
    label: str, grid: pf.Grid, points: pf.OperatingPoint, peer: Lightsim, sweeps: dict[str, Any]
) -> None:
    """Print one row. Our time includes the magnitudes, which the peer leaves to its caller."""
    points = jax.device_put(points)  # the peer, too, has taken its copy of the inputs by now
    ours = pf.solve_batch(grid, points, pf.Newton(tol=TOL_PU))
    scenarios = len(ours.status)
    contenders = {mode: functools.partial(peer.run, sweep) for mode, sweep in sweeps.items()}
    trial = best_seconds(contenders, rounds=1)
    mode = min(trial, key=trial.__getitem__)
    seconds = best_seconds(
        {"ours": lambda: pf.solve_batch(grid, points, pf.Newton(tol=TOL_PU)).vm_pu, "peer": contenders[mode]}
    )

    theirs = peer.run(sweeps[mode])
    peer_solved = (theirs != 0).any(axis=1)
    both = np.asarray(ours.converged) & peer_solved
    gap_pu = np.abs(ours.vm_pu * np.exp(1j * np.deg2rad(ours.va_deg)) - theirs)[both].max()
    if not gap_pu < AGREEMENT_PU:
        raise SystemExit(f"{label}: the voltages differ by {gap_pu:.1e} pu")
    ours_us, peer_us = (seconds[name] / scenarios * 1e6 for name in ("ours", "peer"))
    print(
        f"| {label} | {ours_us:.2f} | {peer_us:.1f} | {peer_us / ours_us:.1f}× | {mode} | {gap_pu:.0e} "
        f"| {scenarios - int(ours.converged.sum())}, {scenarios - peer_solved.sum()} of {scenarios} |",
        flush=True,
    )


def single_outages(name: str, grid: pf.Grid, point: pf.OperatingPoint, peer: Lightsim) -> None:
    """The peer passes over outages that split the grid, so they are left out on both sides."""
    branch_on = ~np.eye(grid.n_branch, dtype=bool)
    split = pf.solve_batch(grid, point.replace(branch_on=branch_on))
    whole = np.flatnonzero(split.energized.all(axis=1) & (split.n_islands == 1))
    whole = whole[np.argsort(peer.branch_ids[whole])]
    compare(
        f"{name}, single outages",
        grid,
        point.replace(branch_on=branch_on[whole]),
        peer,
        peer.outage_sweeps(whole),
    )


def reactive_limits(name: str, grid: pf.Grid, points: pf.OperatingPoint) -> None:
    """The peer does not enforce them, so this row stands alone."""
    solver = pf.Newton(tol=TOL_PU, q_limits=True)
    solved = pf.solve_batch(grid, points, solver).converged
    seconds = best_seconds({"ours": lambda: pf.solve_batch(grid, points, solver).vm_pu})["ours"]
    ours_us, unsolved = seconds / len(solved) * 1e6, (~solved).sum()
    print(f"| {name}, reactive limits | {ours_us:.2f} | | | | | {unsolved} of {len(solved)} |")


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{machine()}; µs per scenario\n")
    print("| Case | Ours | lightsim2grid | Ratio | Its best mode | Largest gap, pu | Unsolved: ours, its |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        grid, point = pf.load_case(case_path(name))
        peer = Lightsim(name, available_threads())
        values = varied_loads(grid, SCENARIOS[name], 0.05 if grid.n_bus < 300 else 0.02)
        compare(name, grid, point.replace(**values), peer, peer.scenario_sweeps(values))
        if name in ("case118", "case1354pegase"):
            single_outages(name, grid, point, peer)
            reactive_limits(name, grid, point.replace(**values))
        if name in ("case24_ieee_rts", "case118"):
            values = varied_loads(grid, SCENARIOS[name] // 2, 0.2, outage_rate=0.03)
            label = f"{name}, 20% spread, generator outages"
            compare(label, grid, point.replace(**values), peer, peer.scenario_sweeps(values))
    for name in names[:3]:
        seconds = pandapower_seconds(name, np.linspace(0.98, 1.02, 20))
        print(f"pandapower's loop on {name}, without numba: {seconds * 1e6:.0f} µs")


if __name__ == "__main__":
    main(sys.argv[1:] or list(SCENARIOS))
