import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import pflow_jax as pf
from pflow_jax.errors import InputError
from pflow_jax.kinds.adequacy import capacity

RTS = Path(__file__).parents[2] / "studies" / "rts79-adequacy.toml"
UNITS = [
    {"bus": 1, "count": 2, "capacity_mw": 100 / 3, "forced_outage_rate": 0.05},
    {"bus": 2, "capacity_mw": 40 * math.pi, "forced_outage_rate": 0.1},
    {"bus": 2, "states_mw": [150, 80.25, 0], "probabilities": [0.9, 0.07, 0.03]},
]
LOAD_MW = 259  # of ieee14
STATES = [[(100 / 3, 0.95), (0, 0.05)]] * 2 + [
    [(40 * math.pi, 0.9), (0, 0.1)],
    [(150, 0.9), (80.25, 0.07), (0, 0.03)],
]


def small(**keys):
    return pf.run({"kind": "adequacy", "case": "ieee14", "outages": {"units": UNITS}, **keys})


def brute_force(states):
    joint = np.array(list(itertools.product(*states)))
    return joint[..., 0].sum(axis=1), joint[..., 1].prod(axis=1)


def values(result):
    return {key: x and x.value for key, x in result["indices"].items()}


def test_rts79_gives_the_reference_indices():
    result = pf.run(RTS)
    assert values(result)["lole_h"] == pytest.approx(9.3941755, abs=1e-7)
    assert values(result)["eens_mwh"] == pytest.approx(1176.29846, abs=1e-5)
    assert result["daily_peak_lole_d"].value == pytest.approx(1.3688629, abs=1e-7)
    peak = values(pf.run(RTS, {"demand.profile": "peak"}))
    assert (peak["lolp"], peak["epns_mw"]) == pytest.approx((0.08457806, 14.693678), rel=1e-7)
    assert peak["lole_h"] == pytest.approx(8760 * peak["lolp"])


def test_rts79_gives_the_reference_firm_capacity_and_outage_table():
    result = pf.run(RTS)
    firm, table = result["firm_capacity"], result["outage_table"]
    assert firm["capacity_mw"] == pytest.approx(2595.094816, abs=1e-6)
    large = firm["units"][21]
    assert (large["aumann_shapley_mw"], large["marginal_mw"]) == pytest.approx((107.1364, 263.2268), abs=1e-4)
    totals = [
        sum(unit[key] for unit in firm["units"])
        for key in ("aumann_shapley_mw", "marginal_share_mw", "marginal_mw")
    ]
    assert totals == pytest.approx([2595.094816, 2595.094816, 3041.7386], abs=1e-4)
    nothing_out = 0.9**4 * 0.98**9 * 0.96**7 * 0.95**3 * 0.88**2 * 0.99**6 * 0.92
    assert (table["outage_mw"][:2], table["probability"][0]) == ([0, 12], pytest.approx(nothing_out))
    assert table["cumulative"][table["outage_mw"].index(556)] == pytest.approx(0.08457806)
    assert len(result.charts()) == 2
    assert "9.394175" in repr(result)


def test_derated_and_irrational_capacities_match_brute_force():
    capacity_mw, probability = brute_force(STATES)
    found = values(small())
    assert found["lolp"] == pytest.approx(probability @ (capacity_mw < LOAD_MW), rel=1e-12)
    assert found["epns_mw"] == pytest.approx(probability @ (LOAD_MW - capacity_mw).clip(min=0), rel=1e-9)
    assert found["lolf_per_yr"] is found["lold_h"] is None


def test_a_table_that_would_be_too_long_is_rounded_with_a_warning(monkeypatch):
    exact = values(small())
    monkeypatch.setattr(capacity, "_MOST_LEVELS_TIMES_UNITS", 40)
    rounded = small()
    assert "multiples of 1 MW" in rounded["warnings"][0]
    assert values(rounded)["epns_mw"] == pytest.approx(exact["epns_mw"], rel=1e-3)


@pytest.mark.parametrize("singly", [5000, 0])
def test_forecast_error_matches_quadrature(monkeypatch, singly):
    monkeypatch.setattr(capacity, "_LEVELS_TAKEN_SINGLY", singly)
    capacity_mw, probability = brute_force(STATES)
    load = stats.norm(LOAD_MW, 0.06 * LOAD_MW)
    found = values(small(demand={"forecast_std_pct": 6}))
    assert found["lolp"] == pytest.approx(probability @ load.sf(capacity_mw))
    beyond = integrate.quad_vec(lambda mw: load.sf(capacity_mw + mw), 0, 500)[0]
    assert found["epns_mw"] == pytest.approx(probability @ beyond)


def test_forecast_classes_weigh_their_midpoints():
    capacity_mw, probability = brute_force(STATES)
    tail = stats.norm.sf(3.5 / 3)
    lolp = [probability @ (capacity_mw < LOAD_MW * (1 + 0.06 * z)) for z in (-7 / 3, 0, 7 / 3)]
    found = values(small(demand={"forecast_std_pct": 6}, method={"forecast_classes": 3}))
    assert found["lolp"] == pytest.approx(np.dot(lolp, [tail, 1 - 2 * tail, tail]))


def test_a_derated_units_share_is_its_derivative():
    def firm_mw(factor):
        capacity_mw, probability = brute_force([*STATES[:3], [(factor * mw, p) for mw, p in STATES[3]]])
        return optimize.brentq(lambda d: probability @ (d - capacity_mw).clip(min=0) - 0.02 * d, 1, 400)

    firm = small(firm_capacity={"shortfall": 0.02})["firm_capacity"]
    assert firm["capacity_mw"] == pytest.approx(firm_mw(1))
    assert firm["units"][2]["aumann_shapley_mw"] == pytest.approx((firm_mw(1.0001) - firm_mw(0.9999)) / 2e-4)
    assert firm["units"][2]["marginal_mw"] == pytest.approx(firm_mw(1) - firm_mw(0))


def test_an_added_unit_carries_its_capability_at_the_same_risk():
    added = [{"capacity_mw": 60, "forced_outage_rate": rate} for rate in (0, 0.2)]
    demand = {"forecast_std_pct": 6}
    assert small(added_unit=added)["added_units"][0]["flat_capability_mw"] == pytest.approx(60, abs=1e-4)
    before = small(added_unit=added, demand=demand)
    more_mw = before["added_units"][1]["peak_capability_mw"]
    assert 0 < more_mw < 60
    units = [*UNITS, {"bus": 1, **added[1]}]
    after = small(outages={"units": units}, scale={"load": 1 + more_mw / LOAD_MW}, demand=demand)
    assert values(after)["lolp"] == pytest.approx(values(before)["lolp"], rel=1e-5)


def test_measured_generation_is_netted_off_hour_by_hour(tmp_path):
    (tmp_path / "wind.csv").write_text("farm\n0\n30\n120\n")
    found = values(
        small(series=[{"table": str(tmp_path / "wind.csv"), "quantity": "generation", "buses": {"farm": 3}}])
    )
    capacity_mw, probability = brute_force(STATES)
    assert found["lole_h"] == pytest.approx(
        sum(probability @ (capacity_mw + mw < LOAD_MW) for mw in (0, 30, 120))
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outages": {}}, "outages.units.*path of a table"),
        ({"outages": {"units": "case"}}, "no outage data"),
        ({"outages": {"units": UNITS, "branches": "case"}}, "outages.branches.*leaves out the network"),
        ({"wind": [{"buses": [3], "capacity_mw": 5, "weibull_scale_m_s": 8}]}, "wind: convolution cannot"),
        ({"method": {"samples": 10}}, "draws no samples"),
        ({"method": {"forecast_classes": 7}}, "no forecast error"),
    ],
)
def test_what_convolution_cannot_use_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        small(**keys)
