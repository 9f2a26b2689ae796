"""Data frames of solutions and grids, against PYPOWER, MATPOWER's matrices and a closed form."""

import sys

import jax
import numpy as np
import pytest

import pflow_jax as pf
from benchmarks.peers import read_matrices
from pflow_jax.network.point import stored_point
from pflow_jax.network.tables import BranchTable, BusTable, GenTable
from tests.powerflow import referees
from tests.powerflow.grids import MOTLEY

pytestmark = pytest.mark.unoptimised

# 0.5 pu of reactance carries at most 100 MW to bus 4. Bus 6 is cut off.
FEEDER = pf.Grid(
    "feeder",
    100.0,
    BusTable.of(id=[9, 4, 6], type=[3, 1, 1]),
    GenTable.of(bus=[9]),
    BranchTable.of(from_bus=[9, 4], to_bus=[4, 6], x_pu=0.5, on=[True, False]),
)


@pytest.fixture(scope="module")
def case14():
    return pf.load_case(referees.CASE_FOLDER / "case14.m")


def test_a_solutions_frames_are_pypowers_tables(case14):
    frames, theirs = pf.solve(*case14).to_frames(), referees.pypower(read_matrices("case14"))
    bus, gen, branch = theirs["bus"].T, theirs["gen"].T, theirs["branch"].T
    expected = {
        "buses": {"id": bus[0], "vm_pu": bus[7], "va_deg": bus[8], "energized": True},
        "generators": {
            "row": np.arange(1, 6),
            "bus": gen[0],
            "gen_p_mw": gen[1],
            "gen_q_mvar": gen[2],
            "gen_at_reference": gen[0] == 1,
            "gen_at_q_limit": 0,
        },
        "branches": {
            "row": np.arange(1, 21),
            "from_bus": branch[0],
            "to_bus": branch[1],
            **dict(zip(["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"], branch[13:17], strict=True)),
            "flow_mva": np.maximum(np.hypot(*branch[13:15]), np.hypot(*branch[15:17])),
        },
    }
    assert list(frames) == list(expected)
    for name, columns in expected.items():
        assert list(frames[name]) == [*columns, "converged"] and frames[name].converged.all()
        for column, values in columns.items():
            np.testing.assert_allclose(frames[name][column], values, atol=1e-5, err_msg=column)


def test_a_batch_numbers_its_scenarios_and_an_unsolved_one_has_no_values():
    loads = np.array([[0, 60, 0], [0, 150, 0], [0, 96, 0]])
    frames = pf.solve_batch(FEEDER, stored_point(FEEDER).replace(load_p_mw=loads)).to_frames()
    buses = frames["buses"]
    assert buses.scenario.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2] and buses.id.tolist() == [9, 4, 6] * 3
    # V² = 1/2 + √(1/4 - (x P)²)
    np.testing.assert_allclose(buses.vm_pu, [1, 0.9**0.5, 0, *[np.nan] * 3, 1, 0.8, 0], atol=1e-6)
    assert buses[buses.converged].energized.tolist() == [True, True, False] * 2
    np.testing.assert_allclose(frames["generators"].gen_p_mw, [60, np.nan, 96], atol=1e-5)
    np.testing.assert_allclose(frames["branches"].p_to_mw, [-60, 0, np.nan, np.nan, -96, 0], atol=1e-5)
    for frame in frames.values():
        assert frame.columns[0] == "scenario" and frame.converged.equals(frame.scenario != 1)
        assert frame[~frame.converged].select_dtypes(float).isna().all(axis=None)


@pytest.mark.parametrize("shape", [(0,), (1,), (2, 3)])
def test_batches_of_any_shape_are_numbered_in_row_major_order(shape):
    def solve(load_mw):
        point = stored_point(FEEDER).replace(load_p_mw=load_mw * np.array([0, 1, 0]))
        return pf.solve(FEEDER, point, pf.Dc())

    for _ in shape:
        solve = jax.vmap(solve)
    numbers = np.arange(np.prod(shape))
    generators = solve(10.0 * numbers.reshape(shape)).to_frames()["generators"]
    np.testing.assert_array_equal(generators.scenario, numbers)
    np.testing.assert_allclose(generators.gen_p_mw, 10 * numbers, atol=1e-9)


def test_a_grids_frames_are_the_files_matrices(case14):
    frames, case = case14[0].to_frames(), read_matrices("case14")
    np.testing.assert_allclose(
        frames["buses"][["id", "type", "load_p_mw", "load_q_mvar"]], case["bus"][:, :4]
    )
    np.testing.assert_allclose(frames["generators"][["bus", "p_mw", "q_mvar"]], case["gen"][:, :3])
    np.testing.assert_allclose(
        frames["branches"][["from_bus", "to_bus", "r_pu", "x_pu", "b_pu"]], case["branch"][:, :5]
    )
    assert frames["branches"].row.tolist() == list(range(1, 21)) and frames["dclines"].empty


def test_a_grids_frames_have_its_dc_lines_and_are_copies():
    dclines = MOTLEY.to_frames()["dclines"]
    assert dclines[["row", "from_bus", "to_bus", "p_mw"]].to_numpy().tolist() == [[1, 3, 104, 10]]
    dclines.loc[0, "p_mw"] = 99
    assert MOTLEY.dcline.p_mw[0] == 10


def test_without_pandas_the_message_says_what_to_install(case14, monkeypatch):
    solution = pf.solve(*case14)
    monkeypatch.setitem(sys.modules, "pandas", None)
    for source in (solution, solution.grid):
        with pytest.raises(ModuleNotFoundError, match="data frames need pandas: install it"):
            source.to_frames()
