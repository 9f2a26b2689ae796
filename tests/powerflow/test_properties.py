"""What must hold on any grid, shown on random ones."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array, csgraph

import pflow_jax as pf
from tests.powerflow import referees
from tests.powerflow.grids import (
    BATCH,
    MOTLEY,
    RADIAL_BRANCH,
    random_grid,
    random_points,
    renumbered,
    row,
    single_outages,
)

pytestmark = pytest.mark.unoptimised

seeds = st.integers(0, 2**32)
LIMITED = pf.Newton(q_limits=True)
SHARED = pf.Newton(distributed_slack=True)


def solve(points, solver=None, grid=MOTLEY):
    return referees.solved_batch(grid, points, solver)


def islands(grid, branch_on):
    ends = grid.bus_node[grid.branch_from[branch_on]], grid.bus_node[grid.branch_to[branch_on]]
    graph = coo_array((np.ones(branch_on.sum()), ends), shape=(grid.n_node,) * 2)
    return csgraph.connected_components(graph, directed=False)[1][grid.bus_node]


@pytest.mark.parametrize("solver", [None, LIMITED, SHARED], ids=["plain", "limits", "distributed"])
@settings(max_examples=10)
@given(seed=seeds)
def test_power_balances_at_every_live_bus(solver, seed):
    points = random_points(MOTLEY, seed)
    solved = solve(points, solver)
    assert solved.converged.mean() > 0.8
    assert referees.unbalanced_mva(MOTLEY, points, solved)[solved.converged].max() < 2e-6
    at_from, at_to = referees.branch_powers(MOTLEY, points, referees.phasors(solved))
    np.testing.assert_allclose(solved.p_from_mw + 1j * solved.q_from_mvar, at_from, atol=1e-7)
    np.testing.assert_allclose(solved.p_to_mw + 1j * solved.q_to_mvar, at_to, atol=1e-7)
    np.testing.assert_allclose(solved.loss_mw, (at_from + at_to).real.sum(axis=1), atol=1e-7)


@settings(max_examples=10)
@given(seed=seeds)
def test_generators_keep_their_schedules_and_set_points(seed):
    points = random_points(MOTLEY, seed)
    solved = solve(points)
    running = points.gen_on & solved.energized[:, MOTLEY.gen_bus] & solved.converged[:, None]
    scheduled, on_pq = running & ~solved.gen_at_reference, MOTLEY.bus.type[MOTLEY.gen_bus] == 1
    np.testing.assert_allclose(solved.gen_p_mw[scheduled], points.gen_p_mw[scheduled])
    np.testing.assert_allclose(solved.gen_q_mvar[scheduled & on_pq], points.gen_q_mvar[scheduled & on_pq])
    holding = running & ~on_pq
    np.testing.assert_allclose(
        solved.vm_pu[:, MOTLEY.gen_bus][holding], points.gen_vm_pu[holding], atol=1e-12
    )
    assert not solved.gen_p_mw[~points.gen_on].any() and not solved.gen_q_mvar[~points.gen_on].any()


@settings(max_examples=5)
@given(seed=seeds)
def test_an_island_lives_exactly_when_it_has_a_generator(seed):
    points = random_points(MOTLEY, seed)
    solved = solve(points)
    for k in np.flatnonzero(solved.converged):
        island = islands(MOTLEY, points.branch_on[k])
        fed = np.unique(island[MOTLEY.gen_bus[points.gen_on[k]]])
        np.testing.assert_array_equal(solved.energized[k], np.isin(island, fed))
        assert solved.n_islands[k] == len(fed)
        assert solved.lost_load_mw[k] == pytest.approx(points.load_p_mw[k, ~solved.energized[k]].sum())
        assert not solved.vm_pu[k, ~solved.energized[k]].any()


@settings(max_examples=10)
@given(seed=seeds)
def test_reactive_limits_are_complementary(seed):
    points = random_points(MOTLEY, seed)
    solved = solve(points, LIMITED)
    assert {-1, 0, 1} == set(solved.gen_at_q_limit.ravel())
    assert not referees.breaches_of_limits(MOTLEY, points, solved)[solved.converged].any()
    assert referees.breaches_of_limits(MOTLEY, points, solve(points)).any()


@settings(max_examples=5)
@given(seed=seeds)
def test_a_distributed_slack_shares_each_islands_imbalance_by_participation(seed):
    points = random_points(MOTLEY, seed)
    solved = solve(points, SHARED)
    for k in np.flatnonzero(solved.converged):
        on, island = points.gen_on[k], islands(MOTLEY, points.branch_on[k])[MOTLEY.gen_bus]
        per_weight = (solved.gen_p_mw[k] - points.gen_p_mw[k]) / points.gen_participation[k]
        assert max(np.ptp(per_weight[on & (island == i)]) for i in island[on]) < 1e-9


@settings(max_examples=5)
@given(seed=seeds)
def test_renumbering_the_buses_changes_nothing(seed):
    grid, order = renumbered(MOTLEY, 0)
    points = random_points(MOTLEY, seed)
    per_bus = ("load_p_mw", "load_q_mvar", "shunt_g_mw", "shunt_b_mvar")
    before = solve(points)
    after = solve(points.replace(**{name: getattr(points, name)[:, order] for name in per_bus}), grid=grid)
    np.testing.assert_array_equal(after.converged, before.converged)
    both = before.converged
    np.testing.assert_allclose(
        referees.phasors(after)[both], referees.phasors(before)[both][:, order], atol=1e-7
    )
    np.testing.assert_allclose(after.gen_q_mvar[both], before.gen_q_mvar[both], atol=1e-4)


@settings(max_examples=3)
@given(seed=seeds)
def test_a_batch_equals_its_single_solves(seed):
    points = random_points(MOTLEY, seed)
    points.load_p_mw[::7] *= 8
    batch = solve(points)
    assert not batch.converged.all()
    for k in range(0, BATCH, 3):
        single = pf.solve(MOTLEY, row(points, k))
        assert single.status == batch.status[k]
        if single.converged:
            np.testing.assert_allclose(single.vm_pu, batch.vm_pu[k], atol=1e-8)


@pytest.mark.parametrize("solver", [None, LIMITED, SHARED], ids=["plain", "limits", "distributed"])
def test_a_scenario_never_depends_on_its_neighbours(solver):
    points, others = random_points(MOTLEY, 1), random_points(MOTLEY, 2)
    others.load_p_mw[::3] *= 20
    others.load_q_mvar[1::6, 4] = np.nan
    others.branch_x_pu[4::6, 0] = np.inf
    kept = np.arange(BATCH) % 2 == 0
    mixed = jax.tree.map(lambda a, b: np.where(kept[:, None], a, b)[::-1], points, others)
    alone, among_others = solve(points, solver), solve(mixed, solver)
    assert (among_others.status == pf.Status.NONFINITE).any() and (
        among_others.status == pf.Status.STALLED
    ).any()
    np.testing.assert_array_equal(among_others.status[::-1][kept], alone.status[kept])
    both = kept & alone.converged
    np.testing.assert_allclose(among_others.vm_pu[::-1][both], alone.vm_pu[both], rtol=0, atol=1e-13)


@pytest.mark.parametrize("solver", [None, LIMITED, SHARED], ids=["plain", "limits", "distributed"])
def test_single_outages_balance_too(solver):
    points, lost = single_outages(MOTLEY)
    solved = solve(points, solver)
    assert solved.converged.all() and referees.unbalanced_mva(MOTLEY, points, solved).max() < 2e-6
    np.testing.assert_array_equal(solved.lost_load_mw > 0, lost == RADIAL_BRANCH)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_random_grids_with_several_slack_buses_agree_with_pypower(seed):
    grid = random_grid(seed)
    points = random_points(grid, seed, outages=False)
    solved = solve(points, grid=grid)
    for k in range(0, BATCH, 12):
        theirs = referees.pypower(referees.as_pypower_case(grid, row(points, k)))
        np.testing.assert_allclose(referees.phasors(solved)[k], referees.pypower_phasors(theirs), atol=1e-8)
        np.testing.assert_allclose(solved.gen_p_mw[k], theirs["gen"][:, 1], atol=1e-5)
