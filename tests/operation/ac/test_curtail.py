"""AC curtailment and restoration, against SLSQP, Kirchhoff's laws and finite differences."""

import dataclasses

import jax
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.network.point import FIELDS, stored_point
from pflow_jax.operation.ac import curtail_ac, limit_violation_pu, restore
from pflow_jax.powerflow.loading import solvability
from tests.operation.ac.referee import least_shed_mw, stressed_points
from tests.powerflow import referees
from tests.powerflow.grids import MOTLEY, random_points, row

pytestmark = pytest.mark.unoptimised

RTS, _ = pf.load_case("rts79")
COUNT = 48
CABLE, TO_BUS_7, TO_BUS_5 = 9, 10, [2, 8]
TIGHT_MOTLEY = dataclasses.replace(MOTLEY, bus=MOTLEY.bus.replace(vm_min_pu=0.98, vm_max_pu=1.04))


@jax.jit
@jax.vmap
def curtail_rts(point, wanted):
    cut = curtail_ac(RTS, point, where=wanted)
    return cut, referees.every_field(cut.solution), limit_violation_pu(cut.solution)


def run(points, wanted=True):
    cut, fields, excess = jax.device_get(curtail_rts(points, np.broadcast_to(wanted, COUNT)))
    return cut, referees.on_host(fields), excess


@pytest.fixture(scope="module")
def stressed():
    points = stressed_points(RTS, COUNT, 0, load=(0.9, 1.2), unit_rate=0.05, branch_rate=0.06)
    return points, *run(points)


def assert_within_limits(grid, cut, solved, capacity_mw):
    assert referees.unbalanced_mva(grid, cut.point, solved).max() < 1e-4
    assert (solved.gen_p_mw >= -1e-6).all() and (solved.gen_p_mw <= capacity_mw + 1e-6).all()
    regulating = cut.point.gen_on & (grid.bus.type[grid.gen_bus] > 1) & solved.energized[:, grid.gen_bus]
    inside = (solved.gen_q_mvar >= grid.gen.q_min_mvar - 1e-4) & (
        solved.gen_q_mvar <= grid.gen.q_max_mvar + 1e-4
    )
    assert inside[regulating].all()
    vm, bus = solved.vm_pu[:, grid.gen_bus], grid.gen_bus
    assert ((vm >= grid.bus.vm_min_pu[bus] - 1e-6) & (vm <= grid.bus.vm_max_pu[bus] + 1e-6))[regulating].all()


def rows(tree, chosen):
    return jax.tree.map(lambda x: x[chosen], tree)


def fields_of(solved, chosen):
    return referees.on_host(rows(vars(solved), chosen))


@pytest.mark.slow
def test_the_shed_is_that_of_an_independent_solver(stressed):
    points, cut, solved, _ = stressed
    assert cut.converged.all()
    whole = np.flatnonzero(
        solved.energized.all(axis=1) & (solved.n_islands == 1) & (cut.violation_pu < 1e-6)
    )[:30]
    theirs = np.array([least_shed_mw(RTS, row(points, k), restoring=False) for k in whole], float)
    known = ~np.isnan(theirs)
    assert known.sum() >= 24 and (theirs > 1).sum() >= 10 and (theirs < 1e-6).sum() >= 5
    np.testing.assert_allclose(cut.shed_mw[whole].sum(axis=1)[known], theirs[known], rtol=1e-4, atol=0.02)
    assert not cut.shed_mw[whole][theirs < 1e-6].any()


def test_the_curtailed_point_obeys_kirchhoff_and_every_limit(stressed):
    points, cut, solved, excess = stressed
    feasible = cut.violation_pu < 1e-6
    assert feasible.sum() > 40 and (excess[feasible] < 1e-6).all()
    assert_within_limits(RTS, rows(cut, feasible), fields_of(solved, feasible), RTS.gen.p_max_mw)
    flows = np.abs(referees.branch_powers(RTS, cut.point, referees.phasors(solved))).max(axis=0)
    assert -1e-4 < (flows - RTS.branch.rating_mva)[feasible].max() < 1e-4
    np.testing.assert_allclose(cut.point.load_p_mw + cut.shed_mw, points.load_p_mw, atol=1e-9)
    np.testing.assert_allclose(
        cut.point.load_q_mvar * points.load_p_mw, cut.point.load_p_mw * points.load_q_mvar
    )


def test_islands_infeasible_limits_and_bad_values_are_told_apart():
    points = stressed_points(RTS, COUNT, 0, load=(1, 1), unit_rate=0, branch_rate=0)
    points.branch_on[1, TO_BUS_5] = False
    points.branch_on[2:4, TO_BUS_7] = False
    points.gen_on[3, np.flatnonzero(RTS.gen.bus == 7)[:2]] = False
    points.branch_on[4, CABLE] = False
    points.load_p_mw[5, 0] = np.nan
    points.gen_on[6] = False
    cut, solved, _ = run(points)
    shed = cut.shed_mw.sum(axis=1)
    assert shed[0] == 0 and cut.shed_mw[1, 4] == shed[1] == 71
    assert solved.n_islands[2] == 2 and shed[2] == 0
    assert cut.shed_mw[3, 6] == pytest.approx(125 - 100, abs=1e-4)
    assert cut.violation_pu[:4].max() < 1e-6
    # The reactor at bus 6 pulls it down even with no load.
    assert cut.violation_pu[4] == pytest.approx(0.95 - solved.vm_pu[4, 5]) and cut.violation_pu[4] > 0.01
    assert cut.violation_pu[5] == np.inf and solved.status[5] == pf.Status.NONFINITE
    assert shed[6] == 2850
    assert np.flatnonzero(~cut.converged).tolist() == [5]


def test_a_skipped_scenario_is_unchanged_and_changes_no_other(stressed):
    points, whole, *_ = stressed
    wanted = np.arange(COUNT) % 3 == 0
    cut, solved, _ = run(points, wanted)
    jax.tree.map(np.testing.assert_array_equal, rows(cut.point, ~wanted), rows(points, ~wanted))
    assert not cut.shed_mw[~wanted].any() and not cut.steps[~wanted].any() and cut.converged.all()
    assert (solved.status[~wanted] == pf.Status.SKIPPED).all()
    np.testing.assert_allclose(cut.shed_mw[wanted], whole.shed_mw[wanted], atol=1e-9)


@pytest.mark.slow
def test_gradients_agree_with_finite_differences_on_a_grid_with_one_of_everything():
    grid, random, cases, step = TIGHT_MOTLEY, np.random.default_rng(0), 16, 1e-5
    points = random_points(grid, 3, scenarios=cases)
    points.load_q_mvar[-1, 0] = np.nan
    values = {name: getattr(points, name) for name in FIELDS if not name.endswith("_on")}
    values |= {"capacity": np.tile(0.45 * grid.gen.p_max_mw, (cases, 1))}
    values |= {"rating": random.uniform(15, 60, (cases, grid.n_branch))}
    way = {name: np.nan_to_num(x) * random.uniform(-1, 1, x.shape) for name, x in values.items()}

    def blend(values, point):
        fields = {name: x for name, x in values.items() if name in FIELDS}
        cut = curtail_ac(grid, point.replace(**fields), values["capacity"], values["rating"])
        total = (
            cut.shed_mw @ np.linspace(1, 2, grid.n_bus) + cut.solution.loss_mw + cut.violation_pu.clip(max=1)
        )
        return total, (cut, referees.every_field(cut.solution))

    evaluate = jax.jit(jax.vmap(jax.value_and_grad(blend, has_aux=True)))
    ((below, _), _), ((_, (cut, fields)), gradient), ((above, _), _) = (
        jax.device_get(evaluate(jax.tree.map(lambda x, d, k=k: x + k * step * d, values, way), points))
        for k in (-1, 0, 1)
    )
    slope = sum((gradient[name] * way[name]).sum(axis=1) for name in values)
    assert cut.converged[:-1].all() and (cut.shed_mw.sum(axis=1) > 1).sum() >= 6 and slope[-1] == 0
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=5e-3, atol=0.01)
    feasible = cut.violation_pu < 1e-6
    assert feasible.sum() >= 12
    assert_within_limits(
        grid, rows(cut, feasible), referees.on_host(rows(fields, feasible)), values["capacity"][0]
    )


def test_limits_of_the_wrong_shape_are_refused():
    with pytest.raises(pf.InputError, match=r"capacity_mw: the shape is \(3,\), but rts79 has 33 generators"):
        curtail_ac(RTS, stored_point(RTS), np.ones(3))


@pytest.mark.slow
def test_restoration_sheds_what_an_independent_solver_sheds_on_states_with_no_power_flow():
    points = stressed_points(RTS, 400, 1, load=(0.95, 1.25), unit_rate=0.06, branch_rate=0.08)
    refuted = jax.jit(jax.vmap(lambda point: solvability(RTS, point, pf.Newton(q_limits=True)).refuted))(
        points
    )
    points = rows(points, np.asarray(refuted))
    cut = jax.device_get(jax.jit(jax.vmap(lambda point: restore(RTS, point)))(points))
    solved = referees.on_host(referees.every_field(cut.solution))
    assert cut.converged.all() and cut.violation_pu.max() < 1e-6
    assert_within_limits(RTS, cut, solved, RTS.gen.p_max_mw)
    assert np.abs(cut.point.branch_tap - 1).max() <= 0.1 + 1e-9

    whole = np.flatnonzero(solved.energized.all(axis=1) & (solved.n_islands == 1))[:48]
    theirs = np.array([least_shed_mw(RTS, row(points, k), restoring=True) for k in whole], float)
    known = ~np.isnan(theirs)
    assert known.sum() >= 36 and (theirs > 1).sum() >= 24 and (theirs < 1e-6).any()
    np.testing.assert_allclose(cut.shed_mw[whole].sum(axis=1)[known], theirs[known], rtol=1e-3, atol=0.02)
