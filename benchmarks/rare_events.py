"""`auto` on events with a dozen causes, on grids that it was not tuned on. It counts; it times nothing.

Every load is normal. Each of twelve branches gets the limit that its flow first reaches at the same distance
from the mean. The referee shares no code with `auto`: it shifts the normals to those twelve points.
"""

import sys

import equinox as eqx
import jax
import numpy as np
from scipy import special

import pflow_jax as pf
from benchmarks.peers import case_path
from pflow_jax.report.text import show_estimate

CASES = {"case39": 0.02, "case57": 0.05, "case_ACTIVSg200": 0.05, "case300": 0.004}  # with the loads' spread
DISTANCES = (4.3, 6.5, 9.0)
CAUSES = 12
REFEREE_BLOCKS, BLOCK = 100, 2048


class Overloads(eqx.Module):
    grid: pf.Grid
    point: pf.OperatingPoint
    spread: float
    branches: jax.Array
    limits_mva: jax.Array

    def __call__(self, draw: pf.Draw) -> jax.Array:
        return self.excess_mva(draw.normal)

    def excess_mva(self, normal: jax.Array) -> jax.Array:
        factor, point = 1 + self.spread * normal, self.point
        loads = {"load_p_mw": factor * point.load_p_mw, "load_q_mvar": factor * point.load_q_mvar}
        solution = pf.solve(self.grid, point.replace(**loads))
        excess_mva = solution.flow_mva[self.branches] - self.limits_mva
        return jax.numpy.where(solution.converged, excess_mva, np.nan)


@eqx.filter_jit
def excesses(score: Overloads, normals: jax.Array) -> jax.Array:
    return jax.vmap(lambda normal: score.excess_mva(normal))(normals)


@eqx.filter_jit
def own_gradients(score: Overloads, normals: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return each branch's excess and its gradient, at that branch's row of `normals`."""
    one = jax.value_and_grad(lambda normal, k: score.excess_mva(normal)[k])
    return jax.vmap(one)(normals, np.arange(CAUSES))


def with_limits_at(score: Overloads, distance: float) -> tuple[Overloads, np.ndarray]:
    points = np.zeros((CAUSES, score.grid.n_bus))
    for _ in range(12):
        gradients = own_gradients(score, points)[1]
        points = points / 2 + distance * gradients / np.linalg.norm(gradients, axis=1, keepdims=True) / 2
    limits_mva = score.limits_mva + own_gradients(score, points)[0]
    return eqx.tree_at(lambda s: s.limits_mva, score, limits_mva), np.asarray(points)


def referee(score: Overloads, points: np.ndarray) -> pf.Estimate:
    random, terms = np.random.default_rng(0), []
    for _ in range(REFEREE_BLOCKS):
        normals = points[random.integers(CAUSES, size=BLOCK)] + random.standard_normal(
            (BLOCK, points.shape[1])
        )
        log_ratio = special.logsumexp(normals @ points.T - (points**2).sum(axis=1) / 2, axis=1, b=1 / CAUSES)
        terms.append(~(np.asarray(excesses(score, normals)) <= 0).all(axis=1) * np.exp(-log_ratio))
    return pf.Estimate(np.mean(terms), np.std(terms) / np.sqrt(np.size(terms)))


def measure(name: str) -> None:
    grid, point = pf.load_case(case_path(name))
    loaded = np.flatnonzero(
        (grid.bus.load_p_mw[grid.branch_from] > 0) & (pf.solve(grid, point).flow_mva > 10)
    )
    branches = np.random.default_rng(0).choice(loaded, CAUSES, replace=False)
    unlimited = Overloads(grid, point, CASES[name], jax.device_put(branches), jax.numpy.zeros(CAUSES))
    for distance in DISTANCES:
        score, points = with_limits_at(unlimited, distance)
        (risk,) = pf.estimate_risk(pf.Events.of(score, pf.Inputs.of(grid.n_bus)), key=jax.random.key(0))
        ours, theirs = risk.probability, referee(score, points)
        gap = (ours.value - theirs.value) / np.hypot(ours.stderr, theirs.stderr)
        figures = f"{show_estimate(ours)} | {risk.evaluations:,} | {show_estimate(theirs)} | {gap:+.1f}"
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Grid | `auto` | Evaluations | Referee | Gap, standard errors |\n|---|---|---|---|---|")
    for case in sys.argv[1:] or CASES:
        measure(case)
