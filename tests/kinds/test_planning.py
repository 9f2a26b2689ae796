"""Lists and generic rates in studies, the risk at each element, and what a failure looks like."""

import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.sparse import csgraph

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from pflow_jax.kinds.risk.result import Result
from tests.estimators.problems import agrees
from tests.io.samples import refusal
from tests.kinds import random_studies as seven
from tests.kinds.hard_studies import HARD
from tests.kinds.reliability.test_feeder import CASE as FEEDER
from tests.kinds.test_contingency import loading_pct, pypower_case
from tests.kinds.test_risk import LOADS_MW, MEAN_MW, STD_MW, dc_study
from tests.powerflow.referees import CASE_FOLDER, as_pypower_case, pypower
from tests.report.test_typed_results import check_keys

pytestmark = pytest.mark.unoptimised

STUDIES = Path(__file__).parents[2] / "studies"
UNITS = [
    {"bus": 1, "gen": 1, "count": 2, "capacity_mw": 70, "mttf_h": 90, "mttr_h": 10},
    {"bus": 2, "gen": 2, "capacity_mw": 50, "mttf_h": 80, "mttr_h": 20},
]
TOWER = "CONTINGENCY tower\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 1\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 2\nEND\n"
# The two large units, the small one, the three lines, then bus 2's busbar and the tower.
RATES = np.array([0.1, 0.1, 0.2, 0.02, 0.02, 0.02, 0.004, 0.01])
REPAIR_H = np.array([10, 10, 20, 4, 4, 4, 8, 30])
OUT = np.array(list(itertools.product([0, 1], repeat=8)))
CHANCE = np.where(OUT, RATES, 1 - RATES).prod(1)


def shed_mw(out):
    first, second, small, line, twin, spur, busbar, tower = out.T
    imported = np.minimum(70 * (2 - first - second), 60 * (2 - line - twin) * (1 - tower))
    return 135 - np.minimum(imported + 50 * (1 - small), 90 + 45 * (1 - spur)) * (1 - busbar)


@pytest.fixture
def feeder(tmp_path):
    (tmp_path / "feeder.m").write_text(FEEDER.replace("3 1 50 5", "3 1 45 5"))
    (tmp_path / "tower.con").write_text(TOWER)
    common = [
        {"name": "busbar", "buses": [2], "forced_outage_rate": 0.004, "mttr_h": 8},
        {"list": str(tmp_path / "tower.con"), "forced_outage_rate": 0.01, "mttr_h": 30},
    ]
    outages = {
        "units": UNITS,
        "branches": [{"branch": "all", "mttf_h": 196, "mttr_h": 4}],
        "common_mode": common,
    }
    return {"kind": "reliability", "case": str(tmp_path / "feeder.m"), "outages": outages}


def test_common_mode_outages_by_enumeration(feeder, tmp_path):
    result = pf.run(feeder, {"method": {"name": "enumeration", "max_order": 8}}, out=tmp_path / "out")
    shed = shed_mw(OUT)
    net_rate = np.where(OUT, 1 / REPAIR_H, -RATES / (1 - RATES) / REPAIR_H).sum(1)
    found = [result.indices[key].value for key in ("lolp", "epns_mw", "lolf_per_yr")]
    assert found == pytest.approx(
        [CHANCE @ (shed > 0), CHANCE @ shed, 8760 * CHANCE @ ((shed > 0) * net_rate)]
    )
    entries = {entry.name: entry for entry in result.contingencies}
    assert (entries["tower"].branches, entries["tower"].common_mode) == ([1, 2], [2])
    assert (entries["busbar"].branches, entries["busbar"].units) == ([1, 2, 3], [2])

    assert [x.contingency for x in result.scenarios] == [x.name for x in result.contingencies[:5]]
    for scenario in result.scenarios:
        assert shows_loss_of_load(tmp_path / "out" / scenario.file), scenario


def shows_loss_of_load(path, dc=True):
    case = pypower_case(path)
    solved, (bus, gen) = pypower(case, dc), (case["bus"], case["gen"])
    is_cut_off = bus[bus[:, 1] == 4, 2].sum() > 0
    beyond_mw = np.bincount(gen[:, 0].astype(int), (solved["gen"][:, 1] - gen[:, 8]) * gen[:, 7])
    return is_cut_off or loading_pct(solved).max() > 100 or beyond_mw.max() > 1e-6


@pytest.mark.parametrize(
    ("orders", "kept"),
    [
        (
            {"units": 2, "branches": 1, "common_mode": 0},
            lambda units, branches, common: (units < 3) & (branches < 2) & (common < 1),
        ),
        ({"branches": 0, "total": 2}, lambda units, branches, common: (branches < 1) & (units + common < 3)),
    ],
)
def test_a_highest_order_for_each_type(feeder, orders, kept):
    result = pf.run(feeder, {"method": {"name": "enumeration", "max_order": orders}})
    chance = CHANCE * kept(*np.add.reduceat(OUT, [0, 3, 6], axis=1).T)
    assert result.enumeration.covered == pytest.approx(chance.sum())
    assert result.indices.epns_mw.value == pytest.approx(chance @ shed_mw(OUT))


def test_a_list_to_enumerate(feeder, tmp_path):
    (tmp_path / "states.csv").write_text("name,branch,gen\na,3,\nb,1,2\nc,,1\nd,1-2,\n")
    result = pf.run(feeder, {"method": {"name": "enumeration", "states": str(tmp_path / "states.csv")}})
    listed = [(), (5,), (2, 3), (0, 1), (7,)]
    chance = CHANCE * np.array([tuple(np.flatnonzero(out)) in listed for out in OUT])
    assert result.enumeration.covered == pytest.approx(chance.sum()) and result.enumeration.contingencies == 5
    assert result.indices.epns_mw.value == pytest.approx(chance @ shed_mw(OUT))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outages.common_mode": [{"branches": [1, 2]}]}, "outages.common_mode[1] has no rate"),
        (
            {"outages.common_mode": [{"branches": [9], "forced_outage_rate": 0.1}]},
            "[1]: there is no branch 9",
        ),
        ({"outages.compensators": "generic"}, "no generic rates"),
        ({"method": {"name": "enumeration", "max_order": {"units": 1}}}, "branches can fail too"),
        ({"method": {"name": "enumeration", "max_order": {"unit": 1}}}, "such numbers by type"),
        ({"method": {"name": "enumeration", "states": [{"unit": [1]}]}}, "states[1].unit: unknown key"),
        ({"kind": "adequacy"}, "convolution needs independent units"),
    ],
)
def test_bad_lists_and_orders(feeder, changes, message):
    assert message in refusal(pf.run, feeder, changes)


def test_a_study_drops_no_entry_of_a_list(feeder, tmp_path):
    (tmp_path / "tower.con").write_text(f"{TOWER}CONTINGENCY other\nREMOVE SHUNT FROM BUS 2\nEND\n")
    assert "tower.con: line 6: 'REMOVE SHUNT FROM BUS 2' is not modelled" in refusal(pf.load_study, feeder)


def test_generic_rates_go_by_type_and_size():
    keys = {"kind": "reliability", "outages": {"units": "generic", "branches": "generic"}}
    study = pf.load_study(keys | {"case": str(CASE_FOLDER / "case_ACTIVSg2000.m")})
    gen, units, branches = study.grid.gen, study.outages.units, study.outages.branches
    assert "The outage rates of units and branches are generic" in study.warnings[-1]
    for fuel, low, high, repair_h in (
        ("coal", 0.069, 0.122, 44),
        ("nuclear", 0.015, 0.024, 126),
        ("wind", 0, 0, 1),
    ):
        own = gen.fuel[units.gen] == fuel
        assert (
            own.any()
            and low <= units.forced_outage_rate[own].min() <= units.forced_outage_rate[own].max() <= high
        )
        assert (units.mttr_h[own] == repair_h).all()
    assert gen.on[units.gen].all() and (units.capacity_mw[own] == gen.p_mw[units.gen][own]).all()
    per_yr = np.where(study.grid.branch.is_transformer, 0.02, 0.4)
    np.testing.assert_allclose(8760 / branches.mttf_h, per_yr)

    grid = read_grid("rts79")
    measured = pf.Grid("long", 100, grid.bus, grid.gen, grid.branch.replace(length_km=160.9344 / 2))
    table = pf.load_study(keys | {"case": measured}).outages.branches
    assert 8760 / table.mttf_h[[0, 6, 37]] == pytest.approx([0.485, 0.02, 0.46]) and table.mttr_h[0] == 10


def test_conditional_means_of_correlated_loads_and_an_output():
    """The slack is linear in the loads, so each follows the total by its covariance with it."""
    outputs = [{"quantity": "slack_p_mw"}, {"quantity": "p_to_mw", "branches": ["7-8"], "name": "idle"}]
    result = pf.run(dc_study(below=None, output=outputs))
    means = {row.name: row for row in result.events[0].conditional_means}
    shift_mw = STD_MW * stats.truncnorm.mean((330 - MEAN_MW) / STD_MW, np.inf)
    covariance = 0.01 * 94.2 * (0.5 * 94.2 + 0.5 * LOADS_MW.sum())
    assert means["load at bus 3"].usually == pytest.approx((94.2, 0)) and means["load at bus 3"].unit == "MW"
    assert agrees(means["load at bus 3"].in_the_event, 94.2 + covariance / STD_MW**2 * shift_mw, 0.002)
    assert agrees(means["total load"].in_the_event, LOADS_MW.sum() + shift_mw, 0.001)
    assert agrees(means["slack_p_mw"].usually, MEAN_MW, 0.002)
    assert agrees(means["slack_p_mw"].in_the_event, MEAN_MW + shift_mw, 0.001)
    assert means["idle"].in_the_event.value == pytest.approx(0, abs=1e-9)
    sentence = (
        f"load at bus 3: usually 94 MW, {means['load at bus 3'].in_the_event.value:.0f} MW in the event"
    )
    assert sentence in repr(result) and "σ" not in repr(result)


def test_the_published_overload_in_mw_and_as_cases(tmp_path):
    outputs = {"output": [{"quantity": "slack_p_mw"}]}
    (event,) = pf.run(STUDIES / "ieee14-overload.toml", outputs, out=tmp_path).events
    means = {row.name: row for row in event.conditional_means}
    assert means["load at bus 3"].in_the_event.value == pytest.approx(119.2, abs=0.3)
    assert means["available generation at bus 2"].usually == pytest.approx((44 * 0.91, 0))
    # The balance of power holds for the means, with losses of 13 MW usually and 17 MW in the event.
    for key, loss_mw in (("usually", 13.6), ("in_the_event", 16.5)):
        slack, load, unit = (
            means[x][key].value for x in ("slack_p_mw", "total load", "available generation at bus 2")
        )
        assert slack + unit - load == pytest.approx(loss_mw, abs=1)
    assert [x.contingency for x in event.scenarios] == [x.name for x in event.contingencies[:2]]
    for scenario, unit_mw in zip(event.scenarios, (44, 22), strict=True):
        solved = pypower(pypower_case(tmp_path / scenario.file))
        solved["branch"][:, 5] = 36.2224
        assert 100 < loading_pct(solved)[5] < 102 and solved["gen"][1, 1] == unit_mw


@pytest.mark.slow
def test_conditional_means_agree_with_plain_sampling_of_the_published_overload():
    """The source's slack of 261.5 MW is of a tilt that leaves bus 9's load as it is."""
    (grid, point), rng, n = pf.load_case("ieee14"), np.random.default_rng(0), 400_000
    keys, loads = pf.load_study(STUDIES / "ieee14-overload.toml").spec.load, np.zeros((2, n, 14))
    for entry in keys:
        at = loads[int(entry.quantity == "q")].T
        if entry.distribution == "normal":
            at[np.array(entry.buses) - 1] = (
                entry.mean * (1 + rng.standard_normal((n, 10)) * entry.std_pct / 100)
            ).T
        else:
            at[8] = rng.choice(entry.values, n, p=entry.probabilities)
    gen_p_mw = np.outer(22.0 * rng.binomial(2, 0.91, n), np.arange(5) == 1)
    points = point.replace(load_p_mw=loads[0], load_q_mvar=loads[1], gen_p_mw=gen_p_mw)
    flow_mva, slack_mw = jax.device_get(
        pf.solve_batch(grid, points, keep=lambda x: (x.flow_mva[5], x.slack_p_mw))
    )
    (event,) = pf.run(STUDIES / "ieee14-overload.toml", {"output": [{"quantity": "slack_p_mw"}]}).events
    means = {row.name: row.in_the_event for row in event.conditional_means}
    for name, values in (
        ("slack_p_mw", slack_mw),
        ("load at bus 3", loads[0, :, 2]),
        ("load at bus 9", loads[0, :, 8]),
    ):
        given = values[flow_mva > 36.2224]
        assert abs(means[name].value - given.mean()) < 4 * np.hypot(means[name].stderr, stats.sem(given)) < 2


def assert_each_agrees(event, exact, cov, floor):
    found = {row.branch - 1: row.probability for row in event.elements}
    assert event.reached_target and list(found.values()) == sorted(found.values(), reverse=True)
    for branch, probability in enumerate(exact):
        if probability > floor:
            assert agrees(found[branch], probability, 1.001 * cov), (branch, found[branch], probability)
        else:
            assert branch not in found or found[branch].value < probability + 4 * found[branch].stderr


def test_each_branch_gets_its_own_probability(tmp_path):
    (tmp_path / "seven.m").write_text(seven.CASE)
    keys = {"kind": "risk", "case": str(tmp_path / "seven.m"), "operation": {"network": "dc"}}
    keys |= {"demand": {"forecast_std_pct": 8}, "method": {"target_cov": 0.03}}
    keys["outages"] = {"branches": [{"branch": "all", "forced_outage_rate": 1e-3}]}
    keys["event"] = [{"quantity": "loading_pct", "branches": "all", "above": 80, "each": True}]
    result, exact = pf.run(keys, out=tmp_path / "out"), np.zeros(12)
    for out, chance in zip(*seven.states(np.full(12, 1e-3), 1e-14), strict=True):
        loading = abs(seven.loading_per_mw(out) @ seven.LOAD_MW) + 1e-9
        exact += chance * special.ndtr((1 - 80 / loading) / 0.08)
    assert np.count_nonzero(exact > 1e-7) >= 6 and exact.max() > 100 * exact[exact > 1e-7].min()
    assert_each_agrees(result.events[0], exact, 0.03, 1e-7)
    (coloured,) = (chart for chart in result.charts() if chart.title.endswith("on the grid"))
    assert coloured.branches == {row.branch: row.probability.value for row in result.events[0].elements}
    check_keys(result, Result, {})
    assert pf.run(keys, out=tmp_path / "out").to_dict()["events"] == result.to_dict()["events"]
    for scenario in result.events[0].scenarios:
        assert loading_pct(pypower(pypower_case(tmp_path / "out" / scenario.file), dc=True)).max() > 80


@pytest.mark.slow
def test_each_branch_of_30_buses():
    """Given the outages, a flow is normal. An island's slack is its largest generator."""
    case = pypower_case(CASE_FOLDER / "case30.m")
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    incidence = 1.0 * (branch[:, :1] == bus[:, 0]) - (branch[:, 1:2] == bus[:, 0])
    at, std_mw, exact = gen[:, 0].astype(int) - 1, 0.08 * bus[:, 2], np.zeros(41)
    net_mw, rank = (
        np.bincount(at, gen[:, 1], 30) - bus[:, 2],
        np.bincount(at, gen[:, 8], 30) + 1e6 * (bus[:, 1] == 3),
    )
    for out in itertools.chain(*(itertools.combinations(range(41), order) for order in range(4))):
        weighted = incidence * (~np.isin(np.arange(41), out) / branch[:, 3])[:, None]
        island = csgraph.connected_components(incidence.T @ weighted != 0)[1]
        best = np.array([rank[island == own].max() for own in island])
        free, factors = np.flatnonzero(rank < best), np.zeros((41, 30))
        factors[:, free] = weighted[:, free] @ np.linalg.inv((incidence.T @ weighted)[np.ix_(free, free)])
        spread = np.sqrt(0.7 * factors**2 @ std_mw**2 + 0.3 * (factors @ std_mw) ** 2) + 1e-12
        tails = special.ndtr((np.array([[1], [-1]]) * (factors @ net_mw) - branch[:, 5]) / spread).sum(0)
        exact += 3e-4 ** len(out) * (1 - 3e-4) ** (41 - len(out)) * tails
    keys = HARD["dc30-outages"].keys | {"method": {"target_cov": 0.02}}
    (event,) = pf.run(keys, {"event.above": 100, "event.each": True}).events
    assert np.count_nonzero(exact > 1e-7) == 10
    assert_each_agrees(event, exact, 0.02, 1e-7)


def test_dead_buses_and_listed_elements_can_be_passed_over(feeder):
    """Only the spur's outage leaves a bus dead, and only bus 3 is ever under 0.999 pu."""
    outages = {"branches": [{"branch": 3, "forced_outage_rate": 0.1}]}
    low = {"quantity": "vm_pu", "buses": "all", "below": 0.999}
    events = [
        low | {"below": 0.5},
        low | {"energized_only": True},
        low | {"exclude": [3]},
        {"quantity": "vm_margin_pu", "buses": "all", "below": 0},
        {"quantity": "current_pct", "branches": [3], "above": 0},
    ]
    keys = feeder | {"kind": "risk", "outages": outages, "event": events, "method": {"name": "enumeration"}}
    found = pf.run(keys).events
    assert [event.probability.value for event in found] == pytest.approx([0.1, 0.9, 0, 0.1, 0.9])
    vm_pu = pypower(as_pypower_case(*pf.load_case(feeder["case"])))["bus"][2, 7]
    assert found[4].conditional_excess.value == pytest.approx(100 * np.hypot(45, 5) / vm_pu / 45)


@pytest.mark.slow
@pytest.mark.parametrize("study", ["rts79-risk", "mrts79-reliability", "rts79-stability"])
def test_pypower_sees_the_failure_in_every_exported_case(study, tmp_path):
    result = pf.run(STUDIES / f"{study}.toml", {"method.target_cov": 0.05}, out=tmp_path)
    for number, owner in enumerate(result.get("events") or [result]):
        assert owner["scenarios"]
        for path in (tmp_path / scenario["file"] for scenario in owner["scenarios"]):
            read_grid(path)
            if result.kind == "reliability":
                assert shows_loss_of_load(path), path
            elif (solved := pypower(pypower_case(path))) is None:
                assert "has no solution" in path.read_text()
            elif result.kind == "stability":
                assert solved["bus"][solved["bus"][:, 1] != 4, 7].min() < 0.8, path
            else:
                asked = result.study["event"][number]
                solved["branch"][:, 5] = 100
                values = solved["bus"][:, 7] if asked["quantity"] == "vm_pu" else loading_pct(solved)
                value = values[owner["elements"][0].get("bus", owner["elements"][0].get("branch")) - 1]
                assert value > asked.get("above", np.inf) or value < asked.get("below", -np.inf), path
