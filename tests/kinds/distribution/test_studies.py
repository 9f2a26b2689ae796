import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import pflow_jax as pf

pytestmark = pytest.mark.unoptimised

STUDIES = Path(__file__).parents[3] / "studies"
IEEE14 = STUDIES / "ieee14-distribution.toml"
OVERLOAD = 7.542e-3  # of line 3-4, to ± 1.2e-5, from an independent implementation

QUICK_METHODS = [
    {"name": "convolution"},
    {"name": "convolution", "points": 5},
    {"name": "cumulants"},
    {"name": "cumulants", "points": 5, "order": 4},
    *({"name": "point-estimate", "scheme": scheme} for scheme in ("2m", "2m+1", "4m+1")),
]

# On the DC model the slack makes the load less the wind, the sun and the two units, so it has a closed form.
LINEAR = {
    "kind": "distribution",
    "case": "ieee14",
    "load": [
        {"buses": [3, 4], "distribution": "normal", "std_pct": 10, "correlation": 0.5},
        {"buses": [9], "distribution": "discrete", "values": [20, 30, 45], "probabilities": [0.2, 0.5, 0.3]},
    ],
    "wind": [{"buses": [5], "capacity_mw": 30, "weibull_scale_m_s": 8}],
    "solar": [{"buses": [14], "capacity_mw": 10, "alpha": 2, "beta": 3}],
    "outages": {"units": [{"bus": 2, "count": 2, "capacity_mw": 20, "forced_outage_rate": 0.1}]},
    "operation": {"network": "dc", "dispatch": "available"},
    "output": [{"quantity": "slack_p_mw", "above": 260}, {"quantity": "va_deg", "buses": [1]}],
}


def named(result):
    return {output["name"]: output for output in result["outputs"]}


def near(estimate, value, reference_stderr=0.0):
    return abs(estimate.value - value) < 4 * np.hypot(estimate.stderr, reference_stderr)


@pytest.fixture(scope="module")
def linear_slack():
    """The slack's mean, spread and chance of passing 260 MW."""
    speed = stats.weibull_min(2, scale=8)

    def wind_moment(power):
        ramp = integrate.quad(lambda v: (30 * (v**3 - 27) / (12**3 - 27)) ** power * speed.pdf(v), 3, 12)[0]
        return ramp + 30**power * (speed.cdf(25) - speed.cdf(12))

    normal_variance = 9.42**2 + 4.78**2 + 9.42 * 4.78
    mean = 259 - 29.5 + 32.5 - 36 - wind_moment(1) - 4
    variance = normal_variance + 81.25 + 72 + wind_moment(2) - wind_moment(1) ** 2 + 4

    u = (np.arange(400) + 0.5) / 400
    wind = np.where(speed.ppf(u) < 25, 30 * ((speed.ppf(u) ** 3 - 27) / (12**3 - 27)).clip(0, 1), 0)
    renewable = np.add.outer(wind, 10 * stats.beta(2, 3).ppf(u))
    tail = sum(
        p * q * stats.norm.sf(260, 229.5 + load - units - renewable, normal_variance**0.5).mean()
        for load, p in ((20, 0.2), (30, 0.5), (45, 0.3))
        for units, q in ((40, 0.81), (20, 0.18), (0, 0.01))
    )
    return mean, variance**0.5, tail


def test_sampling_meets_the_closed_form(linear_slack):
    result = pf.run(LINEAR, {"method.samples": 100_001})
    slack, angle = result["outputs"]
    assert result["evaluations"] == 100_001
    assert all(map(near, (slack["mean"], slack["std"], slack["probability"]), linear_slack))
    assert slack["std"].cov < 0.003
    assert sum(slack["histogram"]["probabilities"]) == pytest.approx(1)
    assert (angle["std"], angle["histogram"]) == ((0, 0), None)


def test_sampling_stops_at_its_target_or_says_that_it_fell_short():
    result = pf.run(LINEAR, {"method.target_cov": 0.005})
    assert result.reached_target
    assert 40_000 <= result["evaluations"] < 45_000
    assert not pf.run(LINEAR, {"method.max_samples": 3000}).reached_target


@pytest.mark.parametrize("method", QUICK_METHODS, ids=str)
def test_quick_methods_on_a_linear_model(method, linear_slack):
    slack, angle = pf.run(LINEAR, {"method": method})["outputs"]
    # A few points cannot follow a power curve, with its two corners.
    tolerance = 0.1 if method["name"] == "point-estimate" else 1e-3
    assert (slack["mean"].value, slack["std"].value) == pytest.approx(linear_slack[:2], rel=tolerance)
    assert np.isnan(slack["mean"].stderr)
    assert angle["quantiles"]["0.01"].value == pytest.approx(0, abs=1e-9)
    if method["name"] != "point-estimate":
        tail_tolerance = 0.01 if method["name"] == "convolution" else 0.1
        assert slack["probability"].value == pytest.approx(linear_slack[2], rel=tail_tolerance)


def test_the_ieee14_slack_and_overload():
    outputs = named(pf.run(IEEE14, {"method.samples": 100_000}))
    assert near(outputs["slack"]["mean"], 232.51)
    assert near(outputs["slack"]["std"], 18.01)
    assert outputs["slack"]["mean"].stderr < 0.06
    assert near(outputs["line 3-4"]["probability"], OVERLOAD)


@pytest.mark.parametrize(("scheme", "evaluations"), [("2m", 47), ("2m+1", 47), ("4m+1", 92)])
def test_point_estimates_of_the_ieee14_slack(scheme, evaluations):
    result = pf.run(IEEE14, {"method": {"name": "point-estimate", "scheme": scheme}})
    slack = named(result)["slack"]
    assert (slack["mean"].value, slack["std"].value) == pytest.approx((232.51, 18.01), abs=0.06)
    assert result["evaluations"] == evaluations


@pytest.mark.slow
def test_more_points_of_linearisation_mend_the_tail():
    def error(points):
        result = pf.run(IEEE14, {"method": {"name": "convolution", "points": points}})
        return abs(named(result)["line 3-4"]["probability"].value / OVERLOAD - 1)

    assert error(9) < 0.02 < error(1) < 0.04


@pytest.mark.slow
def test_the_rts_line_2_4():
    outputs = named(pf.run(STUDIES / "rts79-distribution.toml", {"method.samples": 50_000}))
    assert near(outputs["P 2-4"]["mean"], 65.11, 0.005)
    assert near(outputs["Q 2-4"]["mean"], 41.36, 0.005)
    assert outputs["P 2-4"]["mean"].stderr < 0.05


@pytest.mark.slow
def test_unsolved_samples_are_counted_by_the_study_s_rule():
    study = {
        "kind": "distribution",
        "case": "ieee14",
        "load": [
            {"buses": [14], "distribution": "discrete", "values": [15, 5000], "probabilities": [0.7, 0.3]}
        ],
        "event": [{"quantity": "vm_pu", "buses": "all", "below": 0.9}],
        "method": {"samples": 2000},
    }
    results = {rule: pf.run(study, {"operation.unsolved": rule}) for rule in ("event", "safe", "discard")}
    assert near(results["event"]["unsolved"], 0.3)
    assert [r["events"][0]["probability"].value for r in results.values()] == [
        results["safe"]["unsolved"].value,
        0,
        0,
    ]
    assert named(results["event"])["vm_pu of bus 14"]["std"].value == 0
    assert "no solution" in results["safe"]["warnings"][0]
    hopeless = pf.run(study, {"load.probabilities": [0.0, 1.0], "method": {}})
    assert not hopeless.reached_target
    assert hopeless.to_dict()["outputs"][0]["mean"]["value"] is None
    assert "Too few samples" in hopeless.to_html()


@pytest.mark.slow
def test_rts_gmlc_runs_from_its_files_and_keeps_each_hour_whole(public_cases, tmp_path):
    folder = shutil.copytree(public_cases / "rts-gmlc", tmp_path / "gmlc", copy_function=shutil.copyfile)
    folder.chmod(0o700)
    study = shutil.copy(STUDIES / "rts-gmlc" / "wind-and-load.toml", folder)
    result = pf.run(study)
    assert result.reached_target
    assert result["unsolved"].value == 0
    assert len(result["outputs"]) == 73 + 3 * 120

    load, wind = (
        np.loadtxt(folder / entry["table"], delimiter=",", skiprows=1)[:, 4:].sum(axis=1)
        for entry in tomllib.loads(Path(study).read_text())["series"]
    )
    balance = {
        "operation": {"network": "dc"},
        "output": [{"quantity": "slack_p_mw"}],
        "method.samples": 200_000,
    }
    std = pf.run(study, balance)["outputs"][0]["std"]
    assert near(std, (load - wind).std())
    assert not near(std, np.hypot(load.std(), wind.std()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": {"name": "cumulants", "samples": 10}}, "samples belongs to auto and monte-carlo"),
        ({"method.order": 4}, "order belongs to cumulants"),
        ({"quantiles": [50]}, r"quantiles\[1\]"),
        ({"output.1.below": 300}, "exceeds above"),
        ({"operation.curtailment": "exact"}, "operation.curtailment"),
        ({"event": [{"quantity": "loss_mw"}]}, "needs a limit"),
        (
            {"method.name": "cumulants", "event": [{"quantity": "flow_mva", "branches": "all", "above": 1}]},
            "each element alone",
        ),
        ({"load": [], "method": {"name": "cumulants", "points": 3}}, "levels of the normal loads"),
    ],
)
def test_bad_studies_are_refused(changes, message):
    with pytest.raises(pf.InputError, match=message):
        pf.run(LINEAR, changes)
