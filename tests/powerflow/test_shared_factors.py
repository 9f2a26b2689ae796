"""A later stage would mend a fault in the routes on shared factors, so these tests take them alone."""

import functools

import jax
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.powerflow import dc, kernel
from pflow_jax.powerflow.layout import layout_of
from pflow_jax.sparse.batching import over_tiles, run_kernel
from tests.powerflow import referees
from tests.powerflow.grids import MOTLEY, RADIAL_BRANCH, single_outages, with_spare_branches


@pytest.fixture
def first_stage_alone(monkeypatch):
    monkeypatch.setattr(kernel, "_compiled_later_stage", lambda *operands: operands[-2])


@pytest.mark.unoptimised
@pytest.mark.parametrize("solver", [pf.Newton(), pf.Newton(q_limits=True, distributed_slack=True)])
def test_single_outages_balance_on_the_bases_factors(first_stage_alone, solver):
    grid = with_spare_branches(MOTLEY)
    points, lost = single_outages(grid)
    ours = referees.solved_batch(grid, points, solver)
    assert ours.converged.sum() > 30 and not ours.converged[lost == RADIAL_BRANCH].any()
    assert referees.unbalanced_mva(grid, points, ours)[ours.converged].max() < 2e-6


def test_reactive_limits_bind_and_release_on_the_bases_factors(first_stage_alone):
    grid, point = pf.load_case("ieee118")
    factor = 1 + 0.05 * np.random.default_rng(0).standard_normal((192, grid.n_bus))
    factor[0], point = 1, jax.device_get(point)
    points = point.replace(load_p_mw=factor * point.load_p_mw, load_q_mvar=factor * point.load_q_mvar)
    ours = referees.solved_batch(grid, points, pf.Newton(tol=1e-7, q_limits=True, distributed_slack=True))
    solved, bound = ours.converged, ours.gen_at_q_limit != 0
    assert solved[0] and solved.mean() > 0.9
    assert (bound & ~bound[0])[solved].sum() > 20 and (~bound & bound[0])[solved].sum() > 20
    assert not referees.breaches_of_limits(grid, points, ours, tolerance=2e-5)[solved].any()
    assert referees.unbalanced_mva(grid, points, ours)[solved].max() < 2e-5
    # However loose the tolerance, a bus that is held at a voltage limit must not seem to be beyond it.
    assert abs(ours.vm_pu[:, grid.gen_bus] - grid.gen.vm_pu)[solved[:, None] & ~bound].max() < 2e-11


def test_dc_outages_by_distribution_factors_agree_with_dense_solves(monkeypatch):
    def only_shared(solve_tile, inputs, states, *rest):
        return over_tiles(solve_tile, inputs, states, *rest) if isinstance(inputs, tuple) else states

    monkeypatch.setattr(dc, "over_tiles", only_shared)
    grid, point = pf.load_case("ieee118")
    layout, point, n = layout_of(grid).kernel, jax.device_get(point), grid.n_branch
    branch_on = ~np.eye(n + 2, n, dtype=bool)  # then one scenario with none out, and one with two
    branch_on[-1, [3, 40]] = False
    gen_on = np.random.default_rng(0).random((n + 2, grid.n_gen)) > 0.05
    gen_on |= (at_slack := np.isin(grid.gen_bus, grid.slack_buses))
    gen_on[0, at_slack] = False
    points = jax.tree.map(lambda x: x[None], point).replace(branch_on=branch_on, gen_on=gen_on)
    solve = functools.partial(dc._solve_scenarios, layout, pf.Dc(distributed_slack=True))
    states = jax.device_get(jax.jit(lambda *x: run_kernel(solve, layout.bundle, x))(points, np.ones(1, bool)))
    solved = states.status == pf.Status.CONVERGED
    np.testing.assert_array_equal(solved, np.r_[False, layout.branch_on_a_loop[1:], True, False])

    at, others = np.eye(grid.n_bus), np.setdiff1d(np.arange(grid.n_bus), grid.slack_buses)
    incidence = (at[grid.branch_from] - at[grid.branch_to])[:, others]
    for on, running, angle in zip(branch_on[solved], gen_on[solved], states.v_imag[solved], strict=True):
        output_mw, share = point.gen_p_mw * running, point.gen_participation * running
        output_mw += share / share.sum() * (point.load_p_mw.sum() - output_mw.sum())
        power = (output_mw @ at[grid.gen_bus] - point.load_p_mw) / grid.base_mva
        matrix = incidence.T * (on / (point.branch_x_pu * point.branch_tap)) @ incidence
        expected = np.linalg.solve(matrix, power[others])
        np.testing.assert_allclose(angle[others] - angle[grid.slack_buses], expected, atol=1e-11)
