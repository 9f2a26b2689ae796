"""Studies with outages, wind, series and shedding, against exact answers."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import pflow_jax as pf
from tests.kinds import hard_studies
from tests.kinds.hard_studies import DATA, HARD
from tests.kinds.random_studies import CASE, FAMILIES, LOAD_MW, RATING_MW, loading_per_mw, random_study

pytestmark = pytest.mark.unoptimised


def z_of(seed, folder, grids):
    keys, exact = random_study(seed, folder)
    study, family = pf.load_study(keys | {"method": {"target_cov": 0.03}}), seed % len(FAMILIES)
    if family not in grids:  # as in a sweep, they share one compiled power flow
        grids[family] = pf.Scenarios.of(study).grid
    result = pf.run(dataclasses.replace(study, base_grid=grids[family]))
    value, stderr = result.events[0].probability if result.kind == "risk" else result.indices.lolp
    assert result.reached_target and stderr <= 0.03 * value, (seed, result.warnings)
    return (value - exact) / stderr


@pytest.mark.parametrize("seed", [1001, 1002], ids=["wind", "series"])
def test_a_random_study_agrees_with_its_exact_answer(seed, tmp_path):
    assert abs(z_of(seed, tmp_path, {})) < 4


@pytest.mark.slow
def test_the_intervals_of_random_studies_cover_their_exact_answers(tmp_path):
    grids = {}
    z = np.array([z_of(seed, tmp_path, grids) for seed in range(300)])
    print(
        f"{np.mean(abs(z) < 1.96):.1%} covered; z = {z.mean():.2f} ± {z.std():.2f}, at most {max(abs(z)):.1f}"
    )
    assert 0.93 <= np.mean(abs(z) < 1.96) <= 0.97 and abs(z).max() < 4.5 and abs(z.mean()) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_a_hard_study_agrees_with_its_exact_answer(name, request):
    cases = request.getfixturevalue("public_cases") if name == "series-gmlc" else None
    result, rows = hard_studies.run(name, 0, cases)
    assert result.reached_target
    assert all(abs(z) < 4 and error < 0.1 for _, error, z in rows.values()), rows
    # These shares are of the states with nothing else out. Further outages add about 1% to each.
    first = {"dc30-outages": ([28, 29], 0.264 * 1.012), "reliability39-dc": ([32], 0.939 * 1.009)}
    if name in first:
        leading = (result.events[0] if result.kind == "risk" else result).contingencies[0]
        assert leading.branches == first[name][0] and not leading.units
        assert abs(leading.share.value - first[name][1]) < 4 * leading.share.stderr < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dc30-outages", "wind-two-farms"])
def test_the_limit_for_a_hard_study_s_probability_is_its_own(name):
    keys, answers = HARD[name]
    (event,) = keys["event"]
    asked = {key: event[key] for key in ("quantity", "branches")} | {"probability": answers["probability"][0]}
    for seed in range(3):
        (found,) = pf.run(keys | {"event": [], "limit": [asked], "seed": seed}).limits
        assert found.reached_target and abs(found.limit.value - event["above"]) < 4 * found.limit.stderr < 0.5


@pytest.mark.slow
def test_a_share_that_no_sample_could_measure_has_a_bound_for_its_error():
    keys = {"kind": "risk", "case": str(DATA / "case9.m")}
    keys["load"] = [{"buses": "all", "distribution": "normal", "std_pct": 15}]
    (event,) = pf.run(keys, {"event": [{"quantity": "vm_pu", "buses": "all", "below": 0.975}]}).events
    assert all(row.share.stderr > 1e-5 and row.involved.stderr > 1e-5 for row in event.elements)


def on_seven_buses(folder, branches, above, **keys):
    (folder / "seven.m").write_text(CASE)
    event = {"quantity": "flow_mva", "branches": branches, "above": above}
    study = {
        "kind": "risk",
        "case": str(folder / "seven.m"),
        "operation": {"network": "dc"},
        "event": [event],
    }
    return pf.run(study | keys, {"method.target_cov": 0.03}).events[0]


def test_farms_that_move_as_one_hide_no_load(tmp_path):
    """The farms are at the slack bus, so they move no flow."""
    load = {"buses": [3, 7], "distribution": "normal", "std_pct": 20}
    farms = [{"name": name, "buses": [1], "capacity_mw": 9, "weibull_scale_m_s": 8} for name in "ab"]
    keys = {"load": [load], "wind": farms, "correlation": [{"between": ["a", "b"], "value": 1}]}
    value, stderr = on_seven_buses(tmp_path, [10], 45, **keys).probability
    by_bus = loading_per_mw((False,) * 12)[9] * RATING_MW[9] / 100
    exact = stats.norm.sf((45 - abs(by_bus @ LOAD_MW)) / np.linalg.norm(0.2 * (by_bus * LOAD_MW)[[2, 6]]))
    assert exact < 1e-6 and abs(value - exact) < 4 * stderr < 0.13 * exact


def test_one_hour_that_matters_only_after_an_outage_is_found(tmp_path):
    """In that hour, bus 7 takes 100 MW and bus 2 so little that the total is an ordinary one."""
    load_mw = np.random.default_rng(0).uniform([60, 20], [140, 30], (4000, 2))
    load_mw[1234] = 20, 100
    np.savetxt(tmp_path / "load.csv", load_mw, "%.9f", ",", header="north,south", comments="")
    keys = {
        "series": [
            {"table": str(tmp_path / "load.csv"), "quantity": "load", "buses": {"north": 2, "south": 7}}
        ]
    }
    keys |= {"outages": {"branches": [{"branch": 11, "forced_outage_rate": 1e-3}]}}
    value, stderr = on_seven_buses(tmp_path, [10], 70, demand={"forecast_std_pct": 1}, **keys).probability
    assert abs(value - 1e-3 / 4000) < 4 * stderr < 0.13 * value


@pytest.mark.parametrize("method", ["auto", "enumeration"])
def test_contingencies_hold_only_the_outages_that_the_failure_needs(method, tmp_path):
    """Bus 7 is cut off by branches 10 to 12. Two of the three units at bus 1 leave too little."""
    (tmp_path / "seven.m").write_text(CASE)
    unit = {"bus": 1, "station": 9, "capacity_mw": 120, "forced_outage_rate": 0.002}
    branches = [{"branch": k, "forced_outage_rate": 0.03 if k > 6 else 0.0} for k in (5, 7, 10, 11, 12)]
    outages = {
        "units": [{"bus": 6, "station": 1, "capacity_mw": 1, "forced_outage_rate": 0.3}, *[unit] * 3],
        "branches": branches,
    }
    keys = {"kind": "reliability", "case": str(tmp_path / "seven.m"), "outages": outages}
    keys["scale"] = {"load": 0.1, "generation": 0.1}
    result = pf.run(keys, {"method.name": method}, out=tmp_path / "out")
    cut_off, short = 0.03**3, stats.binom.sf(1, 3, 0.002)
    first, second, *others = result.contingencies
    assert sum(other.share.value for other in others) < 0.01, others
    assert (first.branches, first.units, second.branches, second.units) == ([10, 11, 12], [], [], [2, 3])
    assert first.name == "branch 10 (4-7) + branch 11 (5-7) + branch 12 (6-7)" and first.name[:15] in repr(
        result
    )
    assert abs(first.share.value - cut_off / (cut_off + short)) < 4 * first.share.stderr + 1e-4 < 0.05
    assert second.name == "2 of units 2, 3, 4 (12 MW at bus 1)"
    assert second.name in (tmp_path / "out" / "report.html").read_text()
