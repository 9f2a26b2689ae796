"""What controls cost on case_ACTIVSg2000: beside reactive limits alone, and beside OpenLoadFlow."""

import functools
import time

import jax
import numpy as np

import pflow_jax as pf
from benchmarks.markdown import as_markdown
from benchmarks.open_load_flow import OpenLoadFlow
from benchmarks.peers import case_path
from benchmarks.timing import best_seconds, machine
from pflow_jax.network.tables import BusType
from pflow_jax.report.content import Table

SCENARIOS = 192
PEER_SCENARIOS = 8
LOAD_SPREAD = 0.05
TAP_POSITIONS, TAP_BAND_PU = 33, 0.02
# OpenLoadFlow rounds a continuous tap to one of these.
PEER_POSITIONS = 201


def invented_controls(grid: pf.Grid, vm_pu: np.ndarray, stepped: bool, taps: int = 400) -> list:
    """Plants hold the far side of their only branch, and transformers their lower voltage, as solved."""
    branch, ends = grid.branch, np.array([grid.branch_from, grid.branch_to])
    running = np.isin(np.arange(grid.n_bus), grid.gen_bus[grid.gen.on]) & (grid.bus.type != BusType.PQ)
    is_plant = running & (grid.bus.type == BusType.PV) & (np.bincount(ends.ravel()) == 1)
    controls, held = [], running.copy()
    for near, far in np.concatenate([ends, ends[::-1]], axis=1).T:
        if is_plant[near] and not running[far]:
            controls.append(pf.RemoteControl(grid.bus_ids[near], grid.bus_ids[far], vm_pu[far]))
            held[far] = True
    lower = np.take_along_axis(ends, grid.bus.base_kv[ends].argmin(axis=0)[None], axis=0)[0]
    rows = np.flatnonzero(branch.is_transformer & ~held[lower] & ~running[ends].any(axis=0))
    for row in rows[np.isin(lower[rows], np.unique(lower[rows])[:taps])]:
        band = vm_pu[lower[row]] + stepped * TAP_BAND_PU * np.array([-0.5, 0.5])
        positions = TAP_POSITIONS if stepped else None
        controls.append(pf.TapChanger(row + 1, grid.bus_ids[lower[row]], band, positions=positions))
    return controls


def batches(grid: pf.Grid, point: pf.OperatingPoint) -> dict[str, pf.OperatingPoint]:
    random = np.random.default_rng(0)
    factors = 1 + LOAD_SPREAD * random.standard_normal((SCENARIOS, grid.n_bus))
    loads = point.replace(load_p_mw=factors * grid.bus.load_p_mw, load_q_mvar=factors * grid.bus.load_q_mvar)
    out = random.choice(np.flatnonzero(~grid.branch.is_transformer), SCENARIOS)
    return {
        "Loads": loads,
        "Loads and a line out": loads.replace(branch_on=np.arange(grid.n_branch) != out[:, None]),
    }


def _voltages(solution: pf.Solution) -> tuple[jax.Array, jax.Array]:
    return solution.converged, solution.vm_pu


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    plain, point = pf.load_case(case_path("case_ACTIVSg2000"))
    limits, acting = pf.Newton(q_limits=True), pf.Newton(q_limits=True, controls=True)
    vm_pu, rows = np.asarray(pf.solve(plain, point, limits).vm_pu), []
    for stepped in (False, True):
        grid = pf.with_controls(plain, invented_controls(plain, vm_pu, stepped))
        peer = OpenLoadFlow(grid, PEER_POSITIONS)
        peer.solve(point)
        peer.start_from_solution()
        for name, points in batches(plain, point).items():
            solve = functools.partial(pf.solve_batch, grid, points, keep=_voltages, threads=1)
            seconds = best_seconds({s: functools.partial(solve, s) for s in (limits, acting)}, rounds=2)
            solved, ours = solve(acting)
            start = time.perf_counter()
            theirs = [
                peer.solve(jax.tree.map(lambda x, k=k: x[k] if x.ndim > 1 else x, points))
                for k in range(PEER_SCENARIOS)
            ]
            peer_s, ours_s = (time.perf_counter() - start) / PEER_SCENARIOS, seconds[acting] / SCENARIOS
            gap = np.median([np.abs(ours[k] - vm).max() for k, vm in enumerate(theirs) if vm is not None])
            ratios = f"{seconds[acting] / seconds[limits]:.2f}", f"{peer_s / ours_s:.0f}"
            taps = "Stepped" if stepped else "Continuous"
            rows.append(
                [
                    taps,
                    len(grid.controls),
                    name,
                    f"{1e3 * ours_s:.2f}",
                    *ratios,
                    int((~solved).sum()),
                    f"{gap:.0e}",
                ]
            )
    columns = [
        "Taps",
        "Controls",
        "Scenarios",
        "ms each",
        "Of limits alone",
        "Times OpenLoadFlow's speed",
        "Unsolved",
        "From its voltages, pu",
    ]
    print(
        as_markdown(Table("controls", "Controls on 2,000 buses, on one thread", columns, rows, [machine()]))
    )


if __name__ == "__main__":
    main()
