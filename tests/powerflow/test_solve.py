"""Statuses, islands, small grids and bad input."""

import chex
import jax
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.network.point import stored_point
from pflow_jax.network.tables import BranchTable, BusTable, GenTable
from tests.powerflow import referees
from tests.powerflow.grids import MOTLEY, RADIAL_BRANCH, copies, random_points

pytestmark = pytest.mark.unoptimised

TWO_BUSES = pf.Grid(
    "two buses",
    100.0,
    BusTable.of(id=[1, 2], type=[3, 1], load_p_mw=[0, 50]),
    GenTable.of(bus=[1]),
    BranchTable.of(from_bus=[1, 1], to_bus=2, x_pu=[0.5, -0.5], on=[True, False]),
)


def solve(points, solver=None, grid=MOTLEY):
    return referees.solved_batch(grid, points, solver)


def test_two_buses_follow_the_closed_form_up_to_the_nose():
    points = copies(TWO_BUSES)
    points.load_p_mw[:, 1] = np.append(np.linspace(1, 99.99, 90), [100.01, 100.5, 110, 200, 1e3, 1e6])
    solved = solve(points, grid=TWO_BUSES)
    exact = np.sqrt(0.5 + np.sqrt(0.25 - (0.5 * points.load_p_mw[:90, 1] / 100) ** 2))
    np.testing.assert_allclose(solved.vm_pu[:90, 1], exact, atol=1e-6)
    assert solved.converged[:90].all() and not solved.converged[90:].any()
    assert (solved.status[91:95] == pf.Status.STALLED).all()


def test_statuses_tell_the_failures_apart():
    points = copies(TWO_BUSES)
    points.load_p_mw[1, 1] = np.nan
    points.gen_on[2] = False
    points.branch_on[3] = True  # the two reactances cancel
    points.branch_x_pu[4, 0] = 0
    points.gen_vm_pu[5] = np.inf
    statuses = [pf.Status(s).name for s in solve(points, grid=TWO_BUSES).status[:6]]
    assert statuses == ["CONVERGED", "NONFINITE", "NO_GENERATION", "SINGULAR", "NONFINITE", "NONFINITE"]
    assert all(status.message for status in pf.Status)


def test_one_bus_needs_no_branch_and_a_step_limit_shows_in_the_status():
    bus = BusTable.of(id=[9], type=3, load_p_mw=30, load_q_mvar=10, shunt_g_mw=10)
    grid = pf.Grid("one bus", 100.0, bus, GenTable.of(bus=[9], vm_pu=1.1), BranchTable.empty())
    solution = pf.solve(grid, stored_point(grid))
    assert solution.converged and solution.gen_p_mw[0] == pytest.approx(30 + 10 * 1.1**2)
    hurried = pf.solve(TWO_BUSES, stored_point(TWO_BUSES).replace(load_p_mw=[0, 95]), pf.Newton(max_steps=1))
    assert hurried.status == pf.Status.MAX_STEPS and hurried.mismatch_pu > 1e-8


def test_a_bus_cut_off_is_dead_and_its_load_is_reported():
    points = copies(MOTLEY)
    points.branch_on[0, RADIAL_BRANCH] = False
    solved = solve(points)
    assert solved.converged[0] and solved.lost_load_mw[0] == 9 and solved.lost_load_mw[1] == 0
    assert MOTLEY.bus_ids[~solved.energized[0]].tolist() == [7]


def test_the_bus_of_most_capacity_takes_over_from_a_slack_that_is_cut_off_or_out():
    points = copies(MOTLEY)
    points.branch_on[0] &= (MOTLEY.branch.from_bus != 70) & (MOTLEY.branch.to_bus != 70)
    points.gen_on[1:3] &= MOTLEY.gen.bus != 70
    points.gen_on[2] &= MOTLEY.gen.bus != 3
    solved = solve(points)
    assert solved.converged[:3].all() and solved.n_islands[:3].tolist() == [2, 1, 1]
    assert [set(MOTLEY.gen.bus[at]) for at in solved.gen_at_reference[:3]] == [{70, 3}, {3}, {41}]
    assert solved.gen_p_mw[0, MOTLEY.gen.bus == 70].sum() == pytest.approx(5)


def test_a_bus_holds_its_voltage_until_its_generators_reach_their_summed_limit():
    points, at_41 = copies(MOTLEY), MOTLEY.gen.bus == 41
    points.load_q_mvar[:, MOTLEY.bus_index(41)] = np.linspace(-30, 50, len(points.load_q_mvar))
    solved = solve(points, pf.Newton(q_limits=True))
    q, held = solved.gen_q_mvar[:, at_41], abs(solved.vm_pu[:, MOTLEY.bus_index(41)] - 1.01) < 1e-9
    np.testing.assert_allclose(q[[0, -1]], [[-4, -8], [6, 18]], atol=1e-6)
    np.testing.assert_allclose((q[:, 0] + 4) / 10, (q[:, 1] + 8) / 26, atol=1e-9)
    np.testing.assert_array_equal(held, (q.sum(axis=1) > -12 + 1e-6) & (q.sum(axis=1) < 24 - 1e-6))
    assert held.sum() > 20


def test_new_values_and_outages_never_recompile_and_vmap_equals_solve_batch():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def voltages(points, wanted):
        solution = jax.vmap(lambda point, where: pf.solve(MOTLEY, point, where=where))(points, wanted)
        return solution.vm_pu, solution.status

    for seed in (0, 1):
        points = random_points(MOTLEY, seed)
        wanted = np.arange(len(points.gen_on)) % 5 != seed
        (vm_pu, status), batch = voltages(points, wanted), solve(points)
        np.testing.assert_array_equal(status, np.where(wanted, batch.status, pf.Status.SKIPPED))
        np.testing.assert_allclose(
            vm_pu[wanted & batch.converged], batch.vm_pu[wanted & batch.converged], atol=1e-12
        )


def test_a_batch_of_any_length_shares_the_fields_that_have_no_leading_axis():
    point = stored_point(TWO_BUSES)
    load_p_mw = np.linspace([0, 1], [0, 90], 300)
    many = pf.solve_batch(TWO_BUSES, point.replace(load_p_mw=load_p_mw))
    assert many.vm_pu.shape == (300, 2) and many.converged.all()
    np.testing.assert_allclose(many.gen_p_mw[:, 0], load_p_mw[:, 1], atol=1e-5)
    np.testing.assert_array_equal(
        pf.solve_batch(TWO_BUSES, point.replace(load_p_mw=load_p_mw[:1]), threads=1).vm_pu, many.vm_pu[:1]
    )


def test_a_batch_of_constants_solves_inside_jit():
    points = stored_point(TWO_BUSES).replace(load_p_mw=np.array([[0, 10.0], [0, 20.0]]))
    output_mw = jax.jit(lambda: pf.solve_batch(TWO_BUSES, points, pf.Dc()).gen_p_mw)()
    np.testing.assert_allclose(output_mw[:, 0], [10, 20])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.replace(load_mw=0), "no field load_mw; did you mean load_p_mw"),
        (lambda p: pf.solve(MOTLEY, p.replace(gen_p_mw=np.ones(3))), r"gen_p_mw has the shape \(3,\)"),
        (lambda p: pf.solve(MOTLEY, p.replace(load_p_mw=np.ones((4, 13)))), "use solve_batch or jax.vmap"),
        (lambda p: pf.solve(MOTLEY, p.replace(load_p_mw=1j * p.load_p_mw)), "must hold real numbers"),
        (lambda p: pf.solve(MOTLEY, p, "newton"), r"expected Newton\(...\) or Dc"),
        (lambda p: pf.solve_batch(MOTLEY, p), "none has one"),
        (
            lambda p: pf.solve_batch(MOTLEY, p.replace(gen_p_mw=np.ones((2, 8)), gen_on=np.ones((3, 8)))),
            "gen_on has 3",
        ),
        (lambda p: pf.Newton(tol=0), "tol must be a number above 0"),
        (lambda p: MOTLEY.bus_index([3, 4]), "there is no bus 4"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pf.InputError, match=message):
        call(stored_point(MOTLEY))


def test_a_call_without_64_bit_floats_says_how_to_turn_them_on():
    point = stored_point(MOTLEY)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        pf.solve(MOTLEY, point)
