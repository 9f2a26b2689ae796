"""Whole studies of systems that are small enough for an exact answer."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import pflow_jax as pf
from tests.commands import assert_same_result
from tests.kinds.chronological.referee import (
    assert_agrees,
    exact,
    histories,
    least_shed,
    named,
    one_store,
    two_states,
)

METHODS = pytest.mark.parametrize("method", ["monte-carlo", "short-days"])
LOAD_MW = np.tile(np.repeat([60.0, 70, 90, 100, 110, 110, 90, 70], 3), 3)
# It goes round its states one way, so it looks different backward.
DERATED = [60, 30, 0], [[0, 0.02, 0], [0, 0, 0.2], [0.1, 0, 0]]
UNITS = [
    {"bus": 1, "states_mw": DERATED[0], "rates_per_h": DERATED[1]},
    {"bus": 2, "count": 2, "capacity_mw": 40, "mttf_h": 200, "mttr_h": 10, "name": "gas"},
]
STORE = {"name": "s", "bus": 3, "power_mw": 20, "energy_mwh": 120, "charge_efficiency": 0.5}
FAILING_STORE = STORE | {"initial_charge": 0.5, "mttf_h": 100, "mttr_h": 10}
COMPONENTS = [DERATED, two_states(40, 200, 10), two_states(40, 200, 10), two_states(1, 100, 10)]


def study(load_mw=LOAD_MW, index=None, **keys):
    series = {"table": pd.DataFrame({"mw": load_mw}, index), "quantity": "load", "areas": {"mw": 1}}
    keys = {"outages": {"units": UNITS}, "series": [series], "storage": [FAILING_STORE]} | keys
    return {"kind": "chronological", "case": "ieee14"} | keys


@functools.cache
def right(added_mw=0.0, scale=1.0, load_mw=tuple(LOAD_MW), step_h=1.0, gas=None):
    def hour(t, mw, charge):
        margin_mw = mw[0] + (mw[1] + mw[2]) * (gas[t] / 40 if gas else 1) - load_mw[t] - added_mw
        return one_store(margin_mw, charge, 20 * scale * mw[3], 120 * scale, 0.5, step_h)

    return exact(COMPONENTS, len(load_mw), hour, 60.0 * scale, step_h)


@METHODS
def test_derated_units_and_a_store_that_fails(method):
    result = pf.run(study(method={"name": method, "target_cov": 0.003}))
    assert result.method == method and result.reached_target
    assert_agrees(result, right(), 0.01)
    indices = result.indices
    assert indices.lolp.value == pytest.approx(indices.lole_h.value / 72)
    assert indices.neue_ppm.value == pytest.approx(1e6 * indices.eens_mwh.value / LOAD_MW.sum())
    assert indices.lold_h.value == pytest.approx(indices.lole_h.value / indices.lolf_per_yr.value)
    assert result.durations[1] == indices.lolf_per_yr and (result.periods is None) == (method == "short-days")

    shares, shown = np.array(result.timing.by_hour)[:, 0], result.typical_shortfall
    assert shares.sum() == pytest.approx(1) and 12 <= shares.argmax() < 18
    assert result.timing.by_month[0].value == pytest.approx(1)
    np.testing.assert_allclose(np.sum(result.timing.by_month_and_hour, 0), shares)
    given_mw, start = np.subtract(shown.short_mw, shown.shed_mw), shown.hours.index(0)
    np.testing.assert_allclose(given_mw[1:], (-np.diff(shown.stores[0].charge_mwh)).clip(min=0), atol=1e-9)
    assert shown.shed_mw[start] > 0 and not any(shown.shed_mw[start - 1 : start])
    assert "When the risk falls" in result.to_html() and "A typical shortfall" in result.to_html()


@pytest.mark.slow
@METHODS
def test_the_errors_are_honest(method):
    results = [pf.run(study(method={"name": method}, seed=seed)) for seed in range(100)]
    for key, value in right().items():
        z = np.array([(x.value - value) / x.stderr for x in (named(result, key) for result in results)])
        assert abs(z.mean()) < 0.35 and 0.75 < z.std() < 1.2, key


def test_the_worst_periods_of_one_unit():
    # Over two hours, the unit is out in none, in one or in both.
    units = [{"bus": 1, "capacity_mw": 100, "mttf_h": 9, "mttr_h": 1}]
    keys = {"outages": {"units": units}, "storage": [], "method": {"name": "monte-carlo", "samples": 100_000}}
    stays_out = 0.1 + 0.9 * np.exp(-1 / 9 - 1)
    both, one = 0.1 * stays_out, 0.2 * (1 - stays_out)
    cvar_mwh = (100 * both + 50 * (0.05 - both)) / 0.05
    expected = {"periods.loss_probability": both + one, "periods.cvar_mwh": cvar_mwh}
    assert_agrees(pf.run(study([50.0, 50.0], **keys)), expected, 0.01)


def test_the_credit_of_a_store():
    def eens_mwh(added_mw, scale):
        return right(added_mw, scale)["eens_mwh"]

    result = pf.run(study(capacity_credit={"of": ["s"]}, demand={"added_mw": 2.5}))
    credit, without = result.capacity_credit, eens_mwh(2.5, 0)
    assert result.reached_target and max(credit.elcc_mw.cov, credit.efc_mw.cov) < 0.0101
    # Each root lies within four errors. The points are whole tenths, which keeps the referee's states few.
    (low, high), (least, most) = (
        (np.floor(10 * (mw - 4 * error)) / 10, np.ceil(10 * (mw + 4 * error)) / 10)
        for mw, error in (credit.elcc_mw, credit.efc_mw)
    )
    assert eens_mwh(2.5 - most, 0) < eens_mwh(2.5, 1) < eens_mwh(2.5 - least, 0)
    larger = [
        pf.run(study(demand={"added_mw": 2.5 + mw}), {"method.target_cov": 0.001}) for mw in (low, high)
    ]
    assert larger[0].indices.eens_mwh.value < without < larger[1].indices.eens_mwh.value


@pytest.mark.slow
@pytest.mark.parametrize("flat_mw", [0, 2.5])
def test_the_marginal_credit_matches_differences(flat_mw):
    # A small step gives the store too many charges to enumerate, so the differences share sampled histories.
    first, gas_1, gas_2, store_on = histories(COMPONENTS, len(LOAD_MW), 400_000, np.random.default_rng(0))
    margins_mw = first + gas_1 + gas_2 - LOAD_MW[:, None]

    def eens_mwh(added_mw=0.0, scale=1.0):
        charge, shed = 60 * scale, 0.0
        for margin_mw, on in zip(margins_mw, store_on, strict=True):
            left_mw = margin_mw - (flat_mw + 1e-3 + added_mw)
            taken_mw = np.clip(left_mw, -np.minimum(20 * scale * on, charge), 20 * scale * on)
            charge = np.minimum(charge + np.minimum(taken_mw, 0.5 * taken_mw), 120 * scale)
            shed += np.maximum(taken_mw - left_mw, 0).mean()
        return shed

    assert eens_mwh(-flat_mw - 1e-3) == pytest.approx(right()["eens_mwh"], rel=0.01)
    per_mw = (eens_mwh(1e-4) - eens_mwh(-1e-4)) / 2e-4
    per_store_mw = (eens_mwh(scale=1 + 2e-6) - eens_mwh(scale=1 - 2e-6)) / (20 * 4e-6)
    with_store_mwh = eens_mwh()
    efc_mw = optimize.brentq(lambda mw: eens_mwh(-mw, 0) - with_store_mwh, 0, 20, xtol=1e-3)
    expected = {"eens_per_mw": per_mw, "marginal": -per_store_mw / per_mw, "efc_mw": efc_mw}
    for method in ("monte-carlo", "short-days"):
        result = pf.run(
            study(capacity_credit={"of": ["s"]}, demand={"added_mw": flat_mw}), {"method.name": method}
        )
        assert_agrees(result, {f"capacity_credit.{key}": x for key, x in expected.items()})


@pytest.mark.parametrize("method", [pytest.param("monte-carlo", marks=pytest.mark.slow), "short-days"])
def test_maintenance_and_weather_years(method):
    gas_mw = np.repeat([40.0, 20, 40, 50], 24)
    load_mw = np.r_[LOAD_MW[:48], LOAD_MW[:48] + 10]
    maintenance = [{"table": pd.DataFrame({"gas": gas_mw}), "units": {"gas": "gas"}}]
    result = pf.run(
        study(load_mw, maintenance=maintenance, demand={"weather_years": 2}, method={"name": method})
    )
    years = [right(load_mw=tuple(load_mw[k : k + 48]), gas=tuple(gas_mw[k : k + 48])) for k in (0, 48)]
    assert (result.period_h, result.weather_years) == (48, 2)
    assert_agrees(result, {key: (years[0][key] + years[1][key]) / 2 for key in years[0]})


@pytest.mark.slow
@METHODS
def test_half_hours(method):
    index = pd.date_range("2024-02-28", periods=96, freq="30min")
    result = pf.run(study(LOAD_MW[:48].repeat(2), index, method={"name": method}))
    assert_agrees(result, right(load_mw=tuple(LOAD_MW[:48].repeat(2)), step_h=0.5))
    assert result.timing.by_month[1].value == pytest.approx(1) and result.period_h == 48


def test_a_forecast_error_is_drawn_once_a_period():
    result = pf.run(study(storage=[], demand={"forecast_std_pct": 8}))
    adequacy = {k: x for k, x in study(demand={"forecast_std_pct": 8}).items() if k != "storage"}
    convolved = pf.run(adequacy | {"kind": "adequacy"}).indices
    assert result.method == "monte-carlo"
    assert_agrees(result, {key: convolved[key].value for key in ("lole_h", "eens_mwh")}, 0.01)
    firm = [{"bus": 1, "capacity_mw": 121, "forced_outage_rate": 0}]
    alone = pf.run(study(storage=[], demand={"forecast_std_pct": 8}, outages={"units": firm}))
    worst_mwh = integrate.quad(
        lambda z: stats.norm.pdf(z) * (LOAD_MW * (1 + 0.08 * z) - 121).clip(min=0).sum(),
        stats.norm.isf(0.05),
        9,
    )
    expected = {"loss_probability": stats.norm.sf(10 / 8), "cvar_mwh": worst_mwh[0] / 0.05}
    assert_agrees(alone, {f"periods.{key}": x for key, x in expected.items()}, 0.05)


@pytest.fixture
def case(tmp_path):
    (path := tmp_path / "two.m").write_text(
        "mpc.baseMVA = 100;\nmpc.gen = [1 0 0 9 -9 1 100 1 200 0];\nmpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1];\n"
        "mpc.bus = [1 3 30 0 0 0 4 1 0 138 1 1.1 0.9; 2 1 80 0 0 0 7 1 0 138 1 1.1 0.9];"
    )
    return path


@pytest.mark.slow
def test_another_areas_shortage_leaves_a_credit_as_it_is(case):
    keys = study(LOAD_MW - 32.5, case=case, storage=[STORE | {"bus": 2, "power_mw": 60, "energy_mwh": 60}])
    keys |= {"capacity_credit": {"of": ["s"]}, "operation": {"network": "transport"}}
    credits = []
    for firm_mw in (30, 1):  # the other area has just enough, and then is always short
        units = [{"bus": 1, "capacity_mw": firm_mw, "forced_outage_rate": 0}, UNITS[1]]
        result = pf.run(keys, {"series.areas": {"mw": 7}, "outages.units": units})
        assert result.reached_target and "No tie reaches area 7; 4" in " ".join(result.warnings)
        credits.append({f"capacity_credit.{key}": x for key, x in result["capacity_credit"].items()})
    assert_agrees(result, credits[0])
    idle = pf.run(
        keys,
        {
            "series.areas": {"mw": 7},
            "storage.bus": 1,
            "outages.units": [units[0] | {"capacity_mw": 200}, UNITS[1]],
        },
    )
    assert np.isnan(idle.capacity_credit.elcc_mw.value) and "changed none of them" in " ".join(idle.warnings)


@pytest.mark.slow
def test_each_weather_year_has_a_forecast_error_of_its_own():
    firm = {"units": [{"bus": 1, "capacity_mw": 110, "forced_outage_rate": 0}]}
    keys = study([100.0] * 30, outages=firm, storage=[], demand={"forecast_std_pct": 10, "weather_years": 30})
    found = np.array(
        [pf.run(keys | {"seed": k}, {"method.samples": 256}).periods.cvar_mwh for k in range(40)]
    )
    z = (found[:, 0] - (10 * stats.norm.pdf(stats.norm.isf(0.05)) / 0.05 - 10)) / found[:, 1]
    assert abs(z.mean()) < 0.6 and 0.65 < z.std() < 1.35


def test_one_sample_has_no_known_error():
    assert np.isnan(
        pf.run(study(method={"samples": 1, "name": "monte-carlo"}, scale={"load": 2})).indices.lole_h.stderr
    )


def test_areas_with_a_tie_that_fails(case):
    tie = {"areas": [7, 4], "capacity_mw": 20, "mttf_h": 100, "mttr_h": 10}
    keys = study(LOAD_MW - 30, case=case, tie=[tie], storage=[STORE | {"bus": 2}])
    result = pf.run(keys, {"series.areas": {"mw": 7}, "operation.network": "transport"})

    def hour(t, mw, charge):
        spare_mw, margin_mw = mw[0] - 30, mw[1] + mw[2] - (LOAD_MW[t] - 30)
        flow_mw = np.clip(spare_mw, -20 * mw[3], 20 * mw[3])
        shed_mw, charge = one_store(margin_mw + flow_mw, charge, 20, 120, 0.5)
        return shed_mw + max(flow_mw - spare_mw, 0), charge

    assert least_shed([-30, 10], {(1, 0): 20}) == pytest.approx(hour(0, (0, 40, 0, 1), 0)[0])
    assert_agrees(result, exact(COMPONENTS, 72, hour, 120.0))


def test_a_system_that_cannot_fail_by_chance_is_exact():
    firm = {"units": [{"bus": 1, "capacity_mw": 100, "forced_outage_rate": 0}]}
    result = pf.run(study(outages=firm, storage=[STORE | {"energy_mwh": 45}]))
    assert (result.indices.eens_mwh, result.indices.lole_h, result.indices.lole_d) == (
        (45, 0),
        (6, 0),
        (3, 0),
    )
    assert result.periods.cvar_mwh == (45, 0) and result.reached_target


def test_a_failure_that_no_sample_shows_has_a_bound():
    result = pf.run(
        study(storage=[STORE | {"power_mw": 200, "energy_mwh": 1e5}], method={"max_samples": 8192})
    )
    assert not result.reached_target and result.indices.lole_h.value == 0 < result.indices.lole_h.stderr
    assert "No sample showed the event: after 8,192 samples, LOLE is below" in " ".join(result.warnings)


@METHODS
def test_a_sweep_pairs_its_points(method):
    result = pf.run(study(sweep={"storage.energy_mwh": [120, 130]}, method={"name": method}))
    first, gap = result.sweep.points[0].indices.eens_mwh, result.difference("eens_mwh", 1, 0)

    def hour(t, mw, charge):
        return one_store(sum(mw[:3]) - LOAD_MW[t], charge, 20 * mw[3], 130, 0.5)

    expected = exact(COMPONENTS, 72, hour, 65.0)["eens_mwh"] - right()["eens_mwh"]
    assert result.sweep.paired and abs(first.value - right()["eens_mwh"]) < 4 * first.stderr
    assert abs(gap.value - expected) < 4 * gap.stderr < first.stderr


def test_a_checkpoint_carries_on_to_the_same_result(tmp_path):
    keys, fractions = study(capacity_credit={"of": ["s"]}, demand={"added_mw": 2.5}), []
    pf.run(keys, {"method.samples": 8192}, out=tmp_path)
    longer = {"method.samples": 16_384}
    resumed = pf.run(keys, longer, out=tmp_path, on_progress=lambda _, now: fractions.append(now.fraction))
    assert fractions[0] == 0.5
    assert_same_result(resumed.to_dict(), pf.run(keys, longer, threads=2).to_dict())
    assert pf.load_result(tmp_path).capacity_credit.elcc_mw == resumed.capacity_credit.elcc_mw
