"""A DC line carries nothing from or to a dead bus, and no more than its sending island has."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import pflow_jax as pf
from pflow_jax import driver
from pflow_jax.network.point import stored_point
from pflow_jax.network.tables import BranchTable, BusTable, DcLineTable, GenTable
from pflow_jax.operation.dc import shed_dc
from tests.powerflow import referees

pytestmark = pytest.mark.unoptimised

# Bus 1 feeds buses 2 and 3, and the DC line sends 40 MW from 2 to 3.
DEAD_END = pf.Grid(
    "dead end",
    100.0,
    BusTable.of(id=[1, 2, 3], type=[3, 1, 1], load_p_mw=[0, 0, 100]),
    GenTable.of(bus=[1], p_mw=100, p_max_mw=200, q_min_mvar=-300, q_max_mvar=300),
    BranchTable.of(from_bus=1, to_bus=[2, 3], x_pu=0.1, rating_mva=150),
    DcLineTable.of(from_bus=[2], to_bus=3, p_mw=40),
)
FIRST_FAILS = {"branches": [{"branch": "1-2", "forced_outage_rate": 0.1}]}
UNIT = {"bus": 1, "capacity_mw": 200, "forced_outage_rate": 0.05}
# Three areas with no AC tie. The second line is written against its flow.
CHAIN = pf.Grid(
    "chain",
    100.0,
    BusTable.of(id=[1, 2, 3, 4], type=[3, 3, 3, 1], load_p_mw=[20, 10, 0, 90]),
    GenTable.of(bus=[1, 2, 3], p_max_mw=[70, 15, 100]),
    BranchTable.of(from_bus=[3], to_bus=4, x_pu=0.1, rating_mva=60),
    DcLineTable.of(from_bus=[1, 4], to_bus=2, p_mw=[40, -30], loss_mw=[1, 2], loss_share=[0.05, 0]),
)


def enumerated(kind, case, outages=FIRST_FAILS, **keys):
    return pf.run({"kind": kind, "case": case, "outages": outages, "method": {"name": "enumeration"}, **keys})


def test_a_dead_end_stops_the_line_and_a_short_island_limits_it():
    loads = np.array([[20, 10, 0, 90], [50, 10, 0, 90], [80, 10, 0, 90], [80, 14, 0, 90], [20, 10, 0, 90]])
    gen_on = np.arange(5)[:, None] - 4 != np.arange(3)
    solved = pf.solve_batch(CHAIN, stored_point(CHAIN).replace(load_p_mw=loads, gen_on=gen_on), pf.Dc())
    # With 20 MW to spare, 18 reach area 2, which adds its own 5 and loses 2 on the way to area 3.
    expected = [[40, -30], [20, -21], [0, -3], [0, 0], [0, -3]]
    np.testing.assert_allclose(solved.dcline_p_mw, expected, atol=1e-9)
    np.testing.assert_allclose(solved.gen_p_mw[:, 2], 90 + np.array(expected)[:, 1], atol=1e-9)
    np.testing.assert_allclose(solved.gen_p_mw[1], [70, 15, 69], atol=1e-9)


@pytest.mark.slow
def test_a_converter_that_is_a_slack_gives_nothing_of_its_own():
    bus, gen = DEAD_END.bus.replace(type=[3, 1, 3]), GenTable.of(bus=[1, 3], p_max_mw=[200, 0])
    branch, dcline = DEAD_END.branch.replace(on=[True, False]), DEAD_END.dcline.replace(p_mw=100)
    grid = pf.Grid("passive", 100.0, bus, gen, branch, dcline)
    points = stored_point(grid).replace(branch_on=[[True, False], [False, False]])
    assert pf.solve_batch(grid, points).lost_load_mw.tolist() == [0, 100]
    indices = enumerated("reliability", grid, FIRST_FAILS | {"units": [UNIT]}).indices
    assert indices.lolp.value == pytest.approx(1 - 0.9 * 0.95)


def least_shed_of_chain(loads, capacities):
    """By hand, in three outputs, four sheds, the shares of the two schedules and the branch's flow."""
    transfers = [[-40, 0, 0], [37, -32, 0], [0, 0, -1], [0, 30, 1]]
    bounds = [(0, most) for most in (*capacities, *loads, 1, 1)] + [(-60, 60)]
    balance = np.hstack([np.eye(4, 3), np.eye(4), transfers])
    return optimize.linprog(np.repeat([0, 1, 0], [3, 4, 3]), A_eq=balance, b_eq=loads, bounds=bounds).fun


def test_least_shed_is_that_of_a_programme_written_by_hand():
    random = np.random.default_rng(0)
    loads, capacities = (
        random.uniform(0, [60, 30, 10, 100], (40, 4)),
        random.uniform(0, [99, 40, 99], (40, 3)),
    )
    shed_mw = shed_dc(CHAIN, stored_point(CHAIN).replace(load_p_mw=loads), capacities).shed_mw
    expected = np.array(list(map(least_shed_of_chain, loads, capacities)))
    assert 0.3 < (expected > 0).mean() < 0.9
    np.testing.assert_allclose(shed_mw.sum(axis=1), expected, atol=1e-5)
    assert (shed_mw <= loads + 1e-6).all()


@pytest.mark.slow
def test_a_deficit_beside_a_line_is_still_shared_pro_rata():
    grid = dataclasses.replace(DEAD_END, dcline=DEAD_END.dcline.replace(loss_mw=2))
    found = shed_dc(grid, stored_point(grid).replace(load_p_mw=[50, 100, 100]))
    np.testing.assert_allclose(found.shed_mw, [10, 20, 20], atol=1e-5)


@pytest.mark.slow
def test_the_slack_takes_over_from_a_line_with_a_dead_end(tmp_path):
    point = stored_point(DEAD_END).replace(branch_on=[False, True])
    solved = pf.solve(DEAD_END, point)
    assert solved.slack_p_mw == pytest.approx(100)
    pf.write_matpower(tmp_path / "open.m", DEAD_END, point, solved)
    assert referees.pypower(referees.as_pypower_case(*pf.load_case(tmp_path / "open.m")))["gen"][0, 1] == (
        pytest.approx(100)
    )
    plain = dataclasses.replace(DEAD_END, dcline=DcLineTable.empty())
    margin = pf.loading_margin(plain, stored_point(plain).replace(branch_on=[False, True]))
    assert pf.loading_margin(DEAD_END, point) == pytest.approx(margin)
    entry = next(x for x in pf.contingency_analysis((DEAD_END, point)).contingencies if x.branches == [2])
    assert entry.lost_load_mw == 100


@pytest.mark.slow
def test_a_limited_line_has_the_derivative_of_its_islands_surplus():
    def imported_mw(load_p_mw):
        return 90 - pf.solve(CHAIN, stored_point(CHAIN).replace(load_p_mw=load_p_mw)).gen_p_mw[2]

    np.testing.assert_allclose(jax.grad(imported_mw)(np.array([50.0, 10, 0, 90])), [-0.95, -1, -1, -1])


@pytest.mark.slow
@pytest.mark.parametrize("network", ["ac", "dc"])
def test_it_hides_no_overload_and_invents_no_loss_of_load(network):
    operation, event = {"network": network}, {"quantity": "p_from_mw", "branches": ["1-3"], "above": 80}
    risk = enumerated("risk", DEAD_END, event=[event], operation=operation)
    assert risk.events[0].probability.value == pytest.approx(0.1)
    assert enumerated("reliability", DEAD_END, operation=operation).indices.lolp.value == 0


@pytest.mark.slow
def test_an_export_follows_the_units_that_are_left():
    units = [(1, 35, 2, 0.1), (2, 15, 1, 0), (3, 100, 1, 0)]
    rows = [dict(zip(("bus", "capacity_mw", "count", "forced_outage_rate"), x, strict=True)) for x in units]
    # One unit leaves 15 MW to send, of which 13.25 reach area 2, and 16.25 reach area 3.
    event = {"quantity": "p_from_mw", "branches": [1], "above": 70}
    found = enumerated("risk", CHAIN, {"units": rows}, event=[event], operation={"network": "dc"}).events[0]
    assert found.probability.value == pytest.approx(0.19)
    assert found.expected_excess.value == pytest.approx(0.18 * 3.75 + 0.01 * 17)


@pytest.mark.slow
def test_samples_from_before_dc_lines_followed_outages_are_drawn_again(tmp_path, monkeypatch):
    method = {"name": "monte-carlo", "samples": 4096}
    study = {"kind": "reliability", "case": tmp_path / "grid.m", "outages": FIRST_FAILS, "method": method}
    pf.write_matpower(study["case"], DEAD_END, stored_point(DEAD_END).replace(dcline_p_mw=[0.0]))
    with monkeypatch.context() as patched:
        patched.setattr(driver, "_was_revised", lambda study: False)
        pf.run(study, out=tmp_path / "out")
    assert (
        "4,096 samples of the checkpoint were drawn again" in pf.run(study, out=tmp_path / "out").warnings[-1]
    )
    assert "drawn again" not in pf.run(study, out=tmp_path / "out").warnings[-1]
