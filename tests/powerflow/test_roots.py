"""Cases with a solution that Newton's method can miss: narrow reactive limits, and large phase shifts."""

import dataclasses

import jax
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.network.point import stored_point
from pflow_jax.network.tables import BranchTable, BusTable, GenTable
from tests.powerflow import referees
from tests.powerflow.grids import MOTLEY, RADIAL_BRANCH, copies

pytestmark = pytest.mark.unoptimised

LIMITED = pf.Newton(q_limits=True)
NEIGHBOURS = pf.Grid(
    "neighbours",
    100.0,
    BusTable.of(id=[1, 2, 3], type=[3, 2, 2], load_p_mw=[0, 0, 100], load_q_mvar=[0, 0, 33]),
    GenTable.of(
        bus=[1, 2, 3, 3],
        p_mw=[0, 50, 10, 0],
        vm_pu=[1, 0.95, 1, 1],
        on=[1, 1, 1, 0],
        q_min_mvar=[-np.inf, -100, 0, -1],
        q_max_mvar=[np.inf, 100, 0, 0],
    ),
    BranchTable.of(from_bus=[1, 2], to_bus=3, x_pu=[0.2, 0.01]),
)


def test_a_bus_with_no_reactive_range_leaves_its_neighbour_at_its_set_point():
    """Both are beyond a limit at first, and with both at that limit there is no solution."""
    grid = NEIGHBOURS
    for narrow in (False, True):  # as its own base, so that no limit is known at the start
        point = stored_point(grid).replace(gen_on=[True, True, True, narrow])
        solution = pf.solve(pf.with_base(grid, point) if narrow else grid, point, LIMITED)
        assert solution.converged and solution.gen_at_q_limit[:3].tolist() == [0, 0, 1]
        np.testing.assert_allclose(solution.vm_pu, [1, 0.95, 0.948885], atol=1e-6)


def test_a_bus_left_with_no_reactive_range_by_an_outage_gives_up_its_voltage():
    point = stored_point(NEIGHBOURS).replace(gen_vm_pu=[1, 0.95, 0.94884, 0.94884])
    grid = pf.with_base(NEIGHBOURS, point.replace(gen_on=[True] * 4))
    assert not pf.solve(grid, stored_point(grid), LIMITED).gen_at_q_limit.any()
    solution = pf.solve(grid, point, LIMITED)
    assert solution.gen_q_mvar[2] == 0 and solution.vm_pu[2] == pytest.approx(0.948885, abs=1e-6)


def test_a_phase_shift_in_a_radial_branch_turns_the_angle_behind_it_and_no_more():
    points, behind = copies(MOTLEY), MOTLEY.bus_index(7)
    points.branch_shift_deg[:, RADIAL_BRANCH] = shifts = np.linspace(
        0, 360, len(points.gen_on), endpoint=False
    )
    solved = referees.solved_batch(MOTLEY, points)
    assert solved.converged.all()
    v = referees.phasors(solved)
    v[:, behind] *= np.exp(1j * np.deg2rad(shifts))
    np.testing.assert_allclose(v, v[[0] * len(v)], atol=1e-8)


def two_buses(shift_deg, vm_pu=1.0, va_deg=0.0):
    bus = BusTable.of(
        id=[1, 2], type=[3, 1], load_p_mw=[0, 40], load_q_mvar=[0, 15], vm_pu=[1, vm_pu], va_deg=[0, va_deg]
    )
    branch = BranchTable.of(from_bus=[1], to_bus=2, x_pu=0.15, shift_deg=shift_deg)
    return pf.Grid("two buses", 100.0, bus, GenTable.of(bus=[1]), branch)


@pytest.mark.parametrize(
    "grid",
    [two_buses(150), pytest.param(two_buses(0, 0.0657, -65.9), marks=pytest.mark.slow)],
    ids=["flat behind a shift", "stored at the low root"],
)
def test_the_base_case_is_the_upper_root(grid):
    solution = pf.solve(grid, stored_point(grid))
    assert solution.converged and solution.vm_pu[1] == pytest.approx(0.975029, abs=1e-6)
    assert solution.va_deg[1] == pytest.approx(-3.528 - grid.branch.shift_deg[0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share"), [("case1354pegase", 0.2), ("case3120sp", 0.3), ("case6468rte", 0.12)]
)
def test_large_grids_with_narrow_limits_reach_a_known_solution(name, share):
    """A limit is put where a plant's output stands, and its set point out of reach on that side."""
    grid, point = pf.load_case(referees.CASE_FOLDER / f"{name}.m")
    solved, random = pf.solve(grid, point), np.random.default_rng(0)
    q_mvar, vm_pu = jax.device_get((solved.gen_q_mvar, solved.vm_pu))
    side = random.choice([-1, 0, 1], grid.n_bus, p=[share, 1 - 2 * share, share]) * (grid.bus.type == 2)
    side, width = side[grid.gen_bus], (random.choice([0, 1, 10, 100], grid.n_bus) + (side == 0))[grid.gen_bus]
    gen = grid.gen.replace(q_max_mvar=q_mvar + width * (side <= 0), q_min_mvar=q_mvar - width * (side >= 0))
    for distance_pu in (0.005, 0.02, 0.05):
        set_points = vm_pu[grid.gen_bus] + side * distance_pu * random.random(grid.n_bus)[grid.gen_bus]
        narrow = dataclasses.replace(grid, gen=gen.replace(vm_pu=set_points))
        solution = pf.solve(narrow, stored_point(narrow), LIMITED)
        assert solution.converged
        np.testing.assert_allclose(solution.vm_pu, vm_pu, atol=1e-7)


@pytest.mark.slow
def test_a_public_case_in_which_no_plant_has_a_reactive_range(public_cases):
    grid, point = pf.load_case(public_cases / "raw/two_area_case.raw")
    solution = pf.solve(grid, point, LIMITED)
    assert solution.converged and abs(solution.vm_pu - grid.bus.vm_pu).max() < 2.5e-4
