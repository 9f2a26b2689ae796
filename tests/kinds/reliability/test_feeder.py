"""A three-bus feeder whose least shed has a closed form, so that every method has an exact answer.

bus 1 ══ two lines of 60 MW ══ bus 2 ── one line of 45 MW ── bus 3
2 × 70 MW                      90 MW of load, a 50 MW unit    50 MW of load
"""

import contextlib
import itertools
import json

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import pflow_jax as pf
from pflow_jax.errors import InputError
from pflow_jax.execution.runner import Runner
from pflow_jax.operation.dc import exact
from pflow_jax.operation.dc.highs import HighsShedding

pytestmark = pytest.mark.unoptimised

CASE = """function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 138 1 1.1 0.9; 2 2 90 10 0 0 1 1 0 138 1 1.1 0.9;
           3 1 50 5 0 0 2 1 0 138 1 1.1 0.9];
mpc.gen = [1 100 0 99 -99 1 100 1 140 0; 2 40 0 99 -99 1 100 1 50 0];
mpc.branch = [1 2 0 0.1 0 60 90 0 0 0 1; 1 2 0 0.1 0 60 90 0 0 0 1; 2 3 0 0.1 0 45 55 0 0 0 1];
"""
PROFILE = np.array([0.5, 0.6, 0.85, 1.0, 0.7, 0.95, 0.85, 0.55])
DERATED_RATES = np.array([[0, 0.02, 0.005], [0.1, 0, 0.03], [0.08, 0, 0]])
UNITS = [
    {"bus": 1, "count": 2, "capacity_mw": 70, "mttf_h": 90, "mttr_h": 10},
    {"bus": 2, "states_mw": [50, 20, 0], "rates_per_h": DERATED_RATES.tolist(), "name": "peaker"},
]
BRANCHES = [{"branch": "all", "mttf_h": 196, "mttr_h": 4}]
# Each item's rates from state to state: the two units, the derated one, and the three lines.
CHAINS = (
    [np.array([[0, 1 / 90], [1 / 10, 0]])] * 2 + [DERATED_RATES] + [np.array([[0, 1 / 196], [1 / 4, 0]])] * 3
)


def shed_mw(states, level, wind_mw=0.0, ratings=(60, 45)):
    first, second, derated, line, twin, spur = np.moveaxis(states, -1, 0)
    imported = np.minimum(70 * (2 - first - second), ratings[0] * (2 - line - twin))
    servable = 90 * level + np.minimum(50 * level, ratings[1] * (1 - spur))
    return 140 * level - np.minimum(imported + np.array([50, 20, 0])[derated] + wind_mw, servable)


def stationary(rates):
    weights = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    return weights / weights.sum()


STATES = np.array(list(itertools.product(*(range(len(rates)) for rates in CHAINS))))
PROBABILITY = np.prod(
    [stationary(rates)[column] for rates, column in zip(CHAINS, STATES.T, strict=True)], axis=0
)
SHED = shed_mw(STATES[:, None], PROFILE)
LOLP, EPNS = PROBABILITY @ (SHED > 1e-6).mean(axis=1), PROBABILITY @ SHED.mean(axis=1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feeder")
    (folder / "feeder.m").write_text(CASE)
    (folder / "hours.csv").write_text("load\n" + "\n".join(map(str, PROFILE)))
    keys = {
        "kind": "reliability",
        "case": str(folder / "feeder.m"),
        "outages": {"units": UNITS, "branches": BRANCHES},
        "demand": {"profile": str(folder / "hours.csv")},
    }
    return lambda overrides, **options: pf.run(keys, overrides, **options)


@pytest.fixture(scope="module")
def enumerated(run):
    return run({"method.name": "enumeration"})


def assert_agrees(estimate, expected, cov):
    assert abs(estimate.value - expected) < 4 * estimate.stderr < 4 * cov * expected


def test_a_bus_that_no_sample_cut_has_an_error_that_covers_its_risk(run):
    # The spur is too weak for the peak, so bus 3 is often cut. Bus 2 is cut only when a unit fails too.
    seldom = {
        "outages": {
            "units": [
                UNITS[0] | {"mttf_h": 1e6},
                UNITS[1] | {"rates_per_h": (DERATED_RATES * [[1e-5], [1], [1]]).tolist()},
            ]
        }
    }
    exact = run(seldom | {"method.name": "enumeration"})["buses"]
    unloaded, unseen, seen = run(seldom | {"method.name": "monte-carlo", "method.samples": 4096})["buses"]
    assert unloaded["lolp"] == unloaded["epns_mw"] == (0, 0)
    assert_agrees(seen["lolp"], exact[2]["lolp"].value, 0.05)
    for index, most in (("lolp", 1), ("epns_mw", 90)):
        assert unseen[index].value == 0 < exact[1][index].value < 2 * unseen[index].stderr < 1e-3 * most


def test_full_enumeration_is_exact(enumerated):
    indices, causes = enumerated["indices"], enumerated["causes"]
    assert enumerated["enumeration"]["covered"] == pytest.approx(1)
    assert (indices["lolp"].value, indices["eens_mwh"].value) == pytest.approx((LOLP, 8 * EPNS))
    capacity_mw = 70 * (2 - STATES[:, :2].sum(axis=1)) + np.array([50, 20, 0])[STATES[:, 2]]
    deficit_mw = PROBABILITY @ (140 * PROFILE - capacity_mw[:, None]).clip(min=0).mean(axis=1)
    assert causes["generation"]["epns_mw"].value == pytest.approx(deficit_mw)
    assert causes["network"]["epns_mw"].value == pytest.approx(EPNS - deficit_mw)
    assert sum(part["lolp"].value for part in causes.values()) == pytest.approx(LOLP)


def test_buses_share_the_shed_as_evenly_as_the_spur_allows(enumerated):
    at_least = 50 * PROFILE - 45 * (1 - STATES[:, 5:])
    far_mw = np.maximum(SHED * 50 / 140, at_least)
    expected = [PROBABILITY @ x.mean(axis=1) for x in (0 * SHED, SHED - far_mw, far_mw)]
    assert [bus["epns_mw"].value for bus in enumerated["buses"]] == pytest.approx(expected, abs=1e-5)
    assert [area["epns_mw"].value for area in enumerated["areas"]] == pytest.approx(expected[1:], abs=1e-5)
    near_lolp = PROBABILITY @ (SHED - far_mw > 1e-6).mean(axis=1)
    assert [bus["lolp"].value for bus in enumerated["buses"]] == pytest.approx([0, near_lolp, LOLP])


def failures_per_period(periods, rng, failed=lambda states, level: shed_mw(states, level) > 1e-6):
    """Simulate the hours in order, and count the failures that begin."""
    hours, histories = periods * len(PROFILE), []
    for rates in CHAINS:
        leaving, onward = rates.sum(axis=1), (rates / rates.sum(axis=1, keepdims=True)).cumsum(axis=1)
        times, states = [0.0], [0]
        while times[-1] < hours:
            times.append(times[-1] + rng.exponential(1 / leaving[states[-1]]))
            states.append(np.searchsorted(onward[states[-1]], rng.random()))
        histories.append((np.array(times), np.array(states)))
    moments = np.unique(np.concatenate([np.arange(hours), *(times[:-1] for times, _ in histories)]))
    states = np.column_stack(
        [states[np.searchsorted(times, moments, "right") - 1] for times, states in histories]
    )
    failing = failed(states, PROFILE[moments.astype(int) % len(PROFILE)])
    per_batch = np.histogram(moments[1:][failing[1:] & ~failing[:-1]], 40, (0, hours))[0] * 40 / periods
    return pf.Estimate(per_batch.mean(), stats.sem(per_batch))


def test_lolf_matches_a_chronological_simulation(enumerated):
    indices = enumerated["indices"]
    assert_agrees(failures_per_period(60_000, np.random.default_rng(0)), indices["lolf_per_yr"].value, 0.002)
    assert indices["lold_h"].value == pytest.approx(indices["lole_h"].value / indices["lolf_per_yr"].value)


def test_without_the_network_it_is_adequacy(run):
    def short(states, level):
        return shed_mw(states * [1, 1, 1, 0, 0, 0], level, ratings=(1e3, 1e3)) > 1e-6

    adequacy = run({"kind": "adequacy", "outages": {"units": UNITS}})["indices"]
    assert_agrees(
        failures_per_period(160_000, np.random.default_rng(1), short), adequacy["lolf_per_yr"].value, 0.01
    )
    copper_plate = run({"operation.network": "none", "method.name": "enumeration"})
    assert "outages of branches have no effect" in copper_plate["warnings"][0]
    for key, estimate in copper_plate["indices"].items():
        assert estimate.value == pytest.approx(adequacy[key].value)


@pytest.mark.parametrize("name", ["monte-carlo", "cross-entropy"])
def test_sampling_agrees_with_enumeration(run, enumerated, name):
    result = run({"method.name": name, "method.target_cov": 0.02})
    assert result["reached_target"]
    for key, cov in (("lolp", 0.02), ("epns_mw", 0.02), ("lolf_per_yr", 0.04), ("lold_h", 0.04)):
        assert_agrees(result["indices"][key], enumerated["indices"][key].value, cov)
    assert_agrees(result["buses"][1]["eens_mwh"], enumerated["buses"][1]["eens_mwh"].value, 0.04)


def test_threads_do_not_change_the_result(run):
    one, three = (run({"method.samples": 9000}, threads=threads) for threads in (1, 3))
    assert one["samples"] == 9000
    assert one["buses"] == three["buses"]


@pytest.mark.parametrize("limit", [{"max_order": 2}, {"min_probability": 1e-3}, {"max_samples": 100}])
def test_bounds_hold_the_exact_indices(run, enumerated, limit):
    result = run({"method": {"name": "enumeration", **limit}})
    assert result["reached_target"] == ("max_samples" not in limit)
    assert 0.95 < result["enumeration"]["covered"] < 0.9999
    for key, pair in result["bounds"].items():
        assert pair["lower"] < enumerated["indices"][key].value < pair["upper"]
    assert "Upper bound" in repr(result)


def test_listed_states_count_with_their_own_probabilities(run):
    states = [{}, {"units": [1, "peaker"]}, {"units": [1, 1], "branches": ["2-3"]}]
    result = run({"method": {"name": "enumeration", "states": states}})
    rows = [[0] * 6, [1, 0, 2, 0, 0, 0], [0, 1, 2, 0, 0, 0], [1, 1, 0, 0, 0, 1]]
    listed = (STATES[:, None] == rows).all(axis=2).any(axis=1) * PROBABILITY
    assert result["enumeration"]["covered"] == pytest.approx(listed.sum())
    assert result["indices"]["epns_mw"].value == pytest.approx(listed @ SHED.mean(axis=1))
    with pytest.raises(InputError, match=r"states\[1\].units: unit 1 is listed 3 times"):
        run({"method": {"name": "enumeration", "states": [{"units": [1, 1, 1]}]}})


def test_one_load_level_is_the_hour_nearest_the_mean(run):
    result = run({"method.name": "enumeration", "method.load_levels": 1})
    assert result["indices"]["epns_mw"].value == pytest.approx(PROBABILITY @ shed_mw(STATES, 0.7))


def test_forecast_classes_are_the_same_to_enumeration_and_sampling(run):
    tail = stats.norm.sf(3.5 / 3)
    by_class = [
        PROBABILITY @ (shed_mw(STATES[:, None], PROFILE * (1 + 0.1 * z)) > 1e-6).mean(axis=1)
        for z in (-7 / 3, 0, 7 / 3)
    ]
    expected = np.dot(by_class, [tail, 1 - 2 * tail, tail])
    keys = {"demand.forecast_std_pct": 10, "method.forecast_classes": 3}
    assert run(keys | {"method.name": "enumeration"})["indices"]["lolp"].value == pytest.approx(expected)
    assert_agrees(
        run(keys | {"method.name": "monte-carlo", "method.samples": 30_000})["indices"]["lolp"],
        expected,
        0.01,
    )


def test_long_term_ratings_apply_after_an_outage(run):
    any_out = STATES[:, 3:].any(axis=1, keepdims=True)
    shed = np.where(any_out, shed_mw(STATES[:, None], PROFILE, ratings=(90, 55)), SHED)
    result = run({"method.name": "enumeration", "operation.ratings": "long-term-after-outage"})
    assert result["indices"]["epns_mw"].value == pytest.approx(PROBABILITY @ shed.mean(axis=1))


def test_sun_is_sampled_and_cannot_be_enumerated(run):
    solar = {"solar": [{"buses": [2], "capacity_mw": 40, "alpha": 1, "beta": 1}]}
    expected = integrate.quad(
        lambda u: PROBABILITY @ shed_mw(STATES[:, None], PROFILE, 40 * u).mean(axis=1), 0, 1, epsrel=1e-4
    )[0]
    result = run(solar | {"method.name": "monte-carlo", "method.samples": 20_000})
    assert_agrees(result["indices"]["epns_mw"], expected, 0.03)
    assert result["indices"]["lolf_per_yr"] is None
    with pytest.raises(InputError, match=r"solar\[1\]: a continuous distribution cannot be enumerated"):
        run(solar | {"method.name": "enumeration"})


def test_relevance_matches_its_definition(run):
    failed = SHED > 1e-6

    def cured_by(item):
        repaired = STATES * (np.arange(6) != item)
        return failed & (shed_mw(repaired[:, None], PROFILE) <= 1e-6)

    station = (cured_by(0) | cured_by(1)) * STATES[:, :2].mean(axis=1, keepdims=True)
    scores = {("station", 1): station, ("station", 2): cured_by(2)} | {
        ("branch", k - 2): cured_by(k) for k in (3, 4, 5)
    }
    result = run({"kind": "ranking", "method.samples": 8192, "method.min_relevance": 0.03})
    for entry in [*result["ranking"], *result["unranked"]]:
        assert_agrees(
            entry["relevance"], PROBABILITY @ scores[entry["kind"], entry["number"]].mean(axis=1) / LOLP, 0.15
        )
    assert [entry["name"] for entry in result["unranked"]].count("branch 1 (1-2)") == 1

    kept = PROBABILITY * ~STATES[:, 3:5].any(axis=1)
    assert result["indices"]["lolp"].value == pytest.approx(kept @ failed.mean(axis=1) / kept.sum())
    assert result["bounds"]["lolp"]["lower"] == pytest.approx(kept @ failed.mean(axis=1))
    spur_only = run({"method.name": "enumeration", "outages.branches": [BRANCHES[0] | {"branch": 3}]})
    assert result["indices"]["lolf_per_yr"].value == pytest.approx(spur_only["indices"]["lolf_per_yr"].value)


@pytest.mark.parametrize("rule", ["event", "safe", "discard"])
def test_a_state_that_no_solver_settles_is_counted(run, monkeypatch, rule):
    attempt = exact.attempt

    def gives_up_without_the_spur(layout, problems, wanted):
        tried, cut = attempt(layout, problems, wanted), (np.asarray(problems.susceptance)[:, 2] == 0) & wanted
        return tried._replace(settled_by=np.where(cut, exact.SettledBy.NOTHING, tried.settled_by))

    monkeypatch.setattr(exact, "attempt", gives_up_without_the_spur)
    monkeypatch.setattr(HighsShedding, "shed", lambda self, problem: None)
    result = run(
        {"method.name": "monte-carlo", "method.samples": 20_000, "operation.unsolved": rule, "seed": 1}
    )
    assert_agrees(result["unsolved"], 0.02, 0.06)
    assert result["settled_by"]["nothing"] == round(20_000 * result["unsolved"].value)
    assert "operation.unsolved" in result["warnings"][-1]
    failures = run({"method.name": "monte-carlo", "method.samples": 20_000, "seed": 1})["indices"][
        "lolp"
    ].value
    lost = result["unsolved"].value
    expected = {"event": failures, "safe": failures - lost, "discard": (failures - lost) / (1 - lost)}
    assert result["indices"]["lolp"].value == pytest.approx(expected[rule])
    assert_agrees(
        result["indices"]["lolp"],
        {"event": LOLP, "safe": LOLP - 0.02, "discard": (LOLP - 0.02) / 0.98}[rule],
        0.02,
    )


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"method.name": "enumeration"},
        {"kind": "ranking"},
        {"method.name": "clustering", "method.pilot_samples": 10_000},
    ],
)
def test_an_interrupted_study_still_has_a_result(run, monkeypatch, overrides):
    monkeypatch.setattr(
        Runner, "stopping_on_ctrl_c", lambda self: self.interrupt() or contextlib.nullcontext()
    )
    result = run(overrides)
    assert not result["reached_target"]
    assert "interrupted" in repr(result)
    assert json.dumps(result.to_dict(), allow_nan=False)
    assert not result.charts()


def test_a_branch_without_reactance_is_refused(run, tmp_path):
    (tmp_path / "resistive.m").write_text(CASE.replace("2 3 0 0.1", "2 3 0.1 0"))
    with pytest.raises(InputError, match=r"branch 3 \(2-3\) has no reactance"):
        run({"case": str(tmp_path / "resistive.m")})


def test_a_system_that_never_fails_says_so(run):
    safe = [{"bus": bus, "capacity_mw": 200, "forced_outage_rate": 0} for bus in (1, 2, 3)]
    result = run({"outages": {"units": safe}, "operation.network": "none", "method.max_samples": 20_000})
    assert (result["indices"]["lolp"].value, result["reached_target"]) == (0, False)
    assert "LOLP is below" in result["warnings"][-1] and 0 < result["indices"]["lolp"].stderr < 2e-3


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"outages": {}}, "there is no outage data; set units"),
        ({"case": "ieee14"}, "has no branch ratings.*RATE_A"),
        ({"operation.curtailment": "none"}, 'must be "exact" or "penalty"'),
        ({"operation.network": "ac", "operation.curtailment": "exact"}, 'must be "penalty"'),
        ({"operation.dispatch": "merit-order"}, "dispatch would have no effect"),
        ({"method.max_order": 2}, 'needs name = "enumeration"'),
        ({"method.clusters": 9}, 'needs name = "clustering"'),
        ({"method.name": "enumeration", "method.samples": 5}, "draws no samples"),
        ({"solver.tol": 1e-6}, 'needs operation.network = "ac"'),
    ],
)
def test_what_is_missing_or_would_be_ignored_is_refused(run, overrides, message):
    with pytest.raises(InputError, match=message):
        run(overrides)


@pytest.mark.slow
def test_the_ac_model_sheds_a_little_more_for_reactive_power(run):
    """The lines have no resistance, but reactive flow takes up some of their ratings."""
    result = run({"operation.network": "ac", "method.name": "enumeration"})
    assert result["unsolved"].value == 0
    assert EPNS < result["indices"]["epns_mw"].value < 1.05 * EPNS
