"""Stability studies, on a system whose every state can be judged by hand, and on the published study."""

import collections
import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.kinds.stability import report

pytestmark = pytest.mark.unoptimised

STUDIES = Path(__file__).parents[2] / "studies"
STATES = ("healthy", "marginal", "emergency", "collapse")

# Buses 2 and 3 each hang on the slack by a reactance of 0.5 pu, and bus 3 has a condenser. Such a line
# carries at most V² / 2X to a plain load: 100 MW as things stand, and 121 MW at the highest set point.
CASE = """function mpc = fork
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0  0 0 0 1 1 0 100 1 1.1 0.9;
2 1 50 0 0 0 1 1 0 100 1 1.1 0.9;
3 2 60 0 0 0 2 1 0 100 1 1.1 0.9;
];
mpc.gen = [
1 110 0 900 -900 1 100 1 400 0;
3 0   0 900 -900 1 100 1 0   0;
];
mpc.branch = [
1 2 0 0.5 0 0 0 0 0 0 1 -360 360;
1 3 0 0.5 0 0 0 0 0 0 1 -360 360;
];
"""
LOAD_2 = {50: 0.97, 110: 0.02, 150: 0.01}
LOAD_3 = {60: 0.98, 180: 0.02}
UNIT_RATE, BRANCH_RATE, CONDENSER_RATE = 0.1, 0.05, 0.2


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("stability") / "fork.m"
    path.write_text(CASE)
    loads = [
        {"buses": [bus], "distribution": "discrete", "values": list(law), "probabilities": list(law.values())}
        for bus, law in ((2, LOAD_2), (3, LOAD_3))
    ]
    outages = {
        "units": [{"bus": 1, "count": 2, "capacity_mw": 200, "forced_outage_rate": UNIT_RATE}],
        "branches": [{"branch": 1, "forced_outage_rate": BRANCH_RATE}],
        "compensators": [{"bus": 3, "forced_outage_rate": CONDENSER_RATE}],
    }
    return {"format": 1, "kind": "stability", "case": str(path), "load": loads, "outages": outages}


def margin_by_hand(load_mw, held):
    """With k the ratio of the voltage at the load to that across the line, it is 1 - 1/k, or k - 1 below."""
    if held:
        k = 1 / (2 * math.sin(math.asin(load_mw / 200) / 2))
    else:
        k = 1 / math.tan(math.asin(load_mw / 100) / 2)
    return 1 - 1 / k if k > 1 else k - 1


@pytest.fixture(scope="module")
def by_hand():
    sums = collections.Counter()
    units = {2: (1 - UNIT_RATE) ** 2, 1: 2 * UNIT_RATE * (1 - UNIT_RATE), 0: UNIT_RATE**2}
    switches = [{True: 1 - rate, False: rate} for rate in (BRANCH_RATE, CONDENSER_RATE)]
    for state in itertools.product(*(law.items() for law in (LOAD_2, LOAD_3, units, *switches))):
        (load_2, load_3, n_units, line, condenser), factors = zip(*state, strict=True)
        p, verdict = math.prod(factors), "healthy"
        sums["cut off"] += p * (not line or not n_units)
        if n_units and (line * load_2 > 100 or (load_3 > 100 and not condenser)):
            carried = line * min(load_2, 121) + min(load_3, 242 if condenser else 121)
            shed = line * load_2 + load_3 - min(carried, 200 * n_units)
            verdict = "collapse" if shed else "emergency"
            sums["shed"] += p * shed
        elif n_units:
            margin = margin_by_hand(load_3, condenser)
            verdict = "healthy" if margin > 0 else "marginal"
            sums.update({"margin": p * margin, "solved": p})
        sums[verdict] += p
        # The line that is further past its most power reaches its nose first.
        weakest = 2 if line * load_2 > max(100, load_3 / (1 + condenser)) else 3
        sums[f"bus {weakest}"] += p * (verdict != "healthy")
        sums["unstable with the line in"] += p * (verdict != "healthy" and line)
    return sums


@pytest.fixture(scope="module")
def enumerated(study):
    return pf.run(study | {"method": {"name": "enumeration"}})


def test_enumeration_gives_the_four_states_as_worked_out_by_hand(enumerated, by_hand):
    for state in STATES:
        assert by_hand[state] > 0.005
        assert enumerated["indices"][state] == pytest.approx((by_hand[state], 0), abs=1e-12)
    assert enumerated["expected_shed_mw"].value == pytest.approx(by_hand["shed"], rel=1e-5)
    assert enumerated["cut_off"]["probability"].value == pytest.approx(by_hand["cut off"])
    assert enumerated["unsolved"].value == 0 and enumerated["reached_target"]


def test_margins_influence_and_outages_are_those_worked_out_by_hand(enumerated, by_hand):
    bus_2, bus_3 = enumerated["buses"]
    nominal_mw = np.dot(list(LOAD_3), list(LOAD_3.values()))
    base, expected = margin_by_hand(nominal_mw, held=True), by_hand["margin"] / by_hand["solved"]
    assert (bus_2["id"], bus_3["id"]) == (2, 3)
    assert bus_2["expected_margin"].value == pytest.approx(margin_by_hand(50, held=False))
    assert (bus_3["base_margin"], bus_3["expected_margin"].value) == pytest.approx((base, expected))
    assert bus_3["influence_pct"].value == pytest.approx(100 * (expected / base - 1), rel=1e-5)
    for bus in (bus_2, bus_3):
        share = by_hand[f"bus {bus['id']}"] / (1 - by_hand["healthy"])
        assert bus["collapse_share"] == pytest.approx((share, 0))
    assert enumerated["areas"][1] | {"collapse_share": bus_3["collapse_share"]} == bus_3 | {"id": 2}

    (line,) = (outage for outage in enumerated["outages"] if outage["kind"] == "branch")
    risk_with_line = by_hand["unstable with the line in"] / (1 - BRANCH_RATE)
    assert line["contribution"].value == pytest.approx(1 - risk_with_line / (1 - by_hand["healthy"]))


def test_the_base_pv_curve_is_the_two_bus_one(enumerated):
    curve, nominal_mw = enumerated["pv_curves"][0], np.dot(list(LOAD_2), list(LOAD_2.values()))
    assert curve["bus"] == 2 and curve["loading_margin"] == pytest.approx(100 / nominal_mw - 1)
    load_pu = nominal_mw / 100 * (1 + np.array(curve["loading"]))
    np.testing.assert_allclose(curve["vm_pu"], np.sqrt((1 + np.sqrt(1 - load_pu**2)) / 2), atol=1e-5)


@pytest.mark.parametrize("name", ["monte-carlo", "cross-entropy"])
def test_sampling_agrees_with_the_exact_indices(study, enumerated, name):
    result = pf.run(study | {"method": {"name": name, "target_cov": 0.03}})
    assert result["reached_target"] and result["indices"]["instability"].cov <= 0.03
    pairs = [(result["indices"][state], enumerated["indices"][state]) for state in STATES]
    pairs += [
        (result[key][1]["influence_pct"], enumerated[key][1]["influence_pct"]) for key in ("buses", "areas")
    ]
    for sampled, exact in pairs:
        assert abs(sampled.value - exact.value) < 4 * sampled.stderr and sampled.cov < 0.15
    assert json.dumps(result.to_dict(), allow_nan=False) and len(report.charts(result)) >= 4


def test_a_partial_enumeration_bounds_the_truth_and_warns(study, by_hand):
    result = pf.run(study | {"method": {"name": "enumeration", "max_order": 1}})
    for state in STATES:
        assert result["bounds"][state]["lower"] < by_hand[state] + 1e-12 < result["bounds"][state]["upper"]
    assert any("The states left out" in warning for warning in result["warnings"])
    assert "Upper bound" in report.tables(result)[0].columns


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"operation": {"network": "dc"}}, "needs the AC model"),
        ({"operation": {"curtailment": "penalty"}}, "curtailment: a state is judged as it stands"),
        ({"operation": {"unsolved": "discard"}}, "always an unstable one"),
        ({"method": {"max_order": 2}}, 'needs name = "enumeration"'),
        ({"method": {"forecast_classes": 7}}, "there is no forecast error"),
        ({"load": [], "outages": {}}, "nothing is uncertain"),
    ],
)
def test_keys_that_would_be_ignored_are_refused(study, keys, message):
    with pytest.raises(pf.InputError, match=message):
        pf.run(study | keys)


@pytest.mark.slow
def test_the_published_study_lies_within_the_bounds_of_its_enumeration():
    path, classes = STUDIES / "rts79-stability.toml", {"method.forecast_classes": 7}
    sampled, listed = pf.run(path, classes), pf.run(path, classes | {"method.name": "enumeration"})
    assert sampled["reached_target"] and sampled["indices"]["instability"].cov <= 0.05
    assert listed["enumeration"]["covered"] > 0.998 and listed["unsolved"].value < 1e-7
    for name, (value, stderr) in sampled["indices"].items():
        bounds = listed["bounds"][name]
        assert bounds["lower"] - 4 * stderr < value < bounds["upper"] + 4 * stderr
        assert value > 0 or bounds["lower"] < 1e-5
    share = sampled["outages"][0]["share"]  # the rest is mostly the loss of all three units at bus 7
    assert abs(share.value - listed["outages"][0]["share"].value) < 4 * share.stderr
    assert share.value + 3 * share.stderr < 1
    assert sampled["outages"][0]["name"] == listed["outages"][0]["name"]
    assert (listed["outages"][0]["kind"], listed["outages"][0]["number"]) == ("branch", 10)
    weakest, exact = (max(x.buses, key=lambda bus: bus.collapse_share.value) for x in (sampled, listed))
    (share, stderr), (other, other_stderr) = weakest.collapse_share, exact.collapse_share
    assert weakest.id == exact.id == 6 and abs(share - other) < 4 * (stderr + other_stderr) < 0.2
    assert sampled.contingencies[0].branches == listed.contingencies[0].branches == [10]
    assert all(row.contribution.value > -4 * row.contribution.stderr for row in sampled.outages)


@pytest.mark.slow
def test_identical_units_enumerated_together_give_what_they_give_one_by_one():
    path, method = STUDIES / "rts79-stability.toml", {"name": "enumeration", "forecast_classes": 3}
    each = [{"units": list(out)} for k in range(3) for out in itertools.combinations(range(1, 33), k)]
    keys = {"scale.load": 1.25, "outages": {"units": "case"}}
    together, apart = (
        pf.run(path, keys | {"method": method | x}) for x in ({"max_order": 2}, {"states": each})
    )
    assert together["enumeration"]["contingencies"] < 150 < apart["enumeration"]["contingencies"]
    assert together["enumeration"]["covered"] == pytest.approx(apart["enumeration"]["covered"])
    assert (
        0 < together["indices"]["instability"].value == pytest.approx(apart["indices"]["instability"].value)
    )
    shares = [{x["name"]: x["share"].value for x in found["outages"]} for found in (together, apart)]
    assert shares[0] == pytest.approx(shares[1])
