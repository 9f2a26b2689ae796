import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matpowercaseframes import CaseFrames
from pypower.api import ppoption, runpf

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from pflow_jax.io.matpower_writer import write_matpower
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BranchTable, BusTable, DcLineTable, GenTable
from tests.io import referee
from tests.io.samples import assert_same_tables, refusal

pytestmark = pytest.mark.unoptimised

FLOATS = st.floats(-1e9, 1e9, allow_subnormal=False)
POSITIVE = st.floats(1e-6, 1e3)
NAMES = st.text(st.sampled_from("aZ9 '\"%;]}…é"), max_size=8).map(lambda name: " ".join(name.split()))


@st.composite
def grids(draw):
    ids = draw(st.lists(st.integers(1, 10**9), min_size=2, max_size=5, unique=True))

    def column(values):
        return draw(st.lists(values, min_size=len(ids), max_size=len(ids)))

    bus = BusTable.of(
        id=ids,
        type=[3, *column(st.integers(1, 4))[1:]],
        name=column(NAMES),
        vm_pu=column(POSITIVE),
        **{name: column(FLOATS) for name in ("load_p_mw", "load_q_mvar", "shunt_b_mvar", "va_deg")},
    )
    gen = GenTable.of(
        bus=ids,
        on=[True, *column(st.booleans())[1:]],
        p_mw=column(FLOATS),
        q_max_mvar=column(FLOATS | st.just(np.inf)),
        participation=1.0,
    )
    branch = BranchTable.of(
        from_bus=ids,
        to_bus=np.roll(ids, 1),
        on=np.array(column(st.booleans())) & (bus.type != 4) & np.roll(bus.type != 4, 1),
        is_transformer=True,
        **{name: column(POSITIVE) for name in ("x_pu", "tap", "rating_mva")},
        **{name: column(FLOATS) for name in ("r_pu", "b_pu", "shift_deg")},
    )
    return pf.Grid("made up", draw(POSITIVE), bus, gen.replace(on=gen.on & (bus.type != 4)), branch)


@given(grids())
def test_writing_and_reading_back_changes_nothing(saved, grid):
    path = saved("", "2 round-trip.m")
    assert write_matpower(path, grid, stored_values(grid)) == []
    assert_same_tables(read_grid(path), grid)


@pytest.mark.parametrize("name", ["ieee14", "rts79", "ieee118"])
def test_built_in_cases_come_back_unchanged(name, tmp_path):
    grid, point = pf.load_case(name)
    write_matpower(tmp_path / "case.m", grid, point)
    assert_same_tables(read_grid(tmp_path / "case.m"), grid)


def test_costs_and_fuels_are_kept(matpower_data, tmp_path):
    grid = read_grid(matpower_data / "case_ACTIVSg200.m")
    write_matpower(tmp_path / "case.m", grid, stored_values(grid))
    written, given = (CaseFrames(str(path)) for path in (tmp_path / "case.m", matpower_data / grid.name))
    np.testing.assert_array_equal(written.gencost, given.gencost)
    assert given.gencost.shape == (49, 7)
    assert set(read_grid(tmp_path / "case.m").gen.fuel) == {"coal", "ng", "nuclear", "wind"}


def test_matpowers_tools_find_the_written_solution_of_a_richer_grid(five_bus, tmp_path):
    """It has a bus 0, a closed switch, iron losses, line reactors, a ZIP load and a DC line."""
    tied = BusTable.of(id=0, load_p_mw=6, merged_into=12).columns()
    bus = BusTable.of(
        **{name: np.append(values, tied[name]) for name, values in five_bus.bus.columns().items()}
    )
    grid = dataclasses.replace(
        five_bus,
        bus=bus.replace(load_p_current_share=0.3, load_q_impedance_share=0.5),
        branch=five_bus.branch.replace(g_pu=0.004, b_from_pu=-0.03, g_to_pu=0.001),
        dcline=DcLineTable.of(from_bus=40, to_bus=9, p_mw=10, loss_share=0.05, q_to_mvar=-4),
    )
    point = stored_values(grid).replace(branch_on=[True, True, True, False, True, True])
    solution = pf.solve(grid, point)
    assert len(write_matpower(tmp_path / "solved.m", grid, point, solution)) == 5

    frames = CaseFrames(str(tmp_path / "solved.m"))
    case = {name: getattr(frames, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    np.testing.assert_array_equal(case["bus"][:, 7], solution.vm_pu)
    np.testing.assert_array_equal(case["branch"][:6, 13], solution.p_from_mw)
    solved, converged = runpf({"version": "2", "baseMVA": 100.0, **case}, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    np.testing.assert_allclose(solved["bus"][:, 7:9], np.c_[solution.vm_pu, solution.va_deg], atol=1e-5)
    np.testing.assert_allclose(solved["gen"][:, 1], solution.gen_p_mw, atol=1e-5)
    np.testing.assert_allclose(
        abs(referee.voltage(read_grid(tmp_path / "solved.m"))), solution.vm_pu, atol=1e-6
    )

    collapsed = point.replace(load_p_mw=point.load_p_mw * 50)
    assert "converged" in refusal(
        write_matpower, tmp_path / "no.m", grid, collapsed, pf.solve(grid, collapsed)
    )
    assert not (tmp_path / "no.m").exists()
