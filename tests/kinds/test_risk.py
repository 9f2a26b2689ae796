"""Risk studies from end to end: the published ones, and exact ones on the DC model."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import pflow_jax as pf
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.kinds.risk import report
from tests.estimators.problems import agrees

pytestmark = pytest.mark.unoptimised

STUDIES = Path(__file__).parents[2] / "studies"

# From an independent implementation, checked against PYPOWER: probability and expected excess, with errors.
REFERENCE = {
    "ieee14-overload": {"line 3-4": (0.007542, 1.2e-05, 0.01211, 1.5e-05)},
    "rts79-risk": {
        "bus 4": (0.0027781, 6e-06, 1.1604e-05, 1.9e-08),
        "bus 8": (0.15654, 0.00023, 0.00036775, 4.4e-07),
        "bus 11": (0.00074442, 1.3e-06, 2.3789e-06, 3.8e-09),
        "bus 12": (0.0016039, 2.5e-06, 7.1244e-06, 1e-08),
        "line 8-9": (0.0014451, 2.3e-06, 0.012808, 1.9e-05),
        "line 16-17": (0.036132, 9.1e-05, 0.17806, 0.00063),
    },
    "ieee118-overload": {"line 74-75": (0.0053802, 2e-05, 0.017324, 5.2e-05)},
}
# These add up to the 200,000 that all eight events may take.
MOST_EVALUATIONS = {"ieee14-overload": 40_000, "rts79-risk": 200_000, "ieee118-overload": 80_000}


@pytest.mark.parametrize(
    ("study", "method"),
    [
        ("ieee14-overload", "auto"),
        ("ieee14-overload", "cross-entropy"),
        pytest.param("rts79-risk", "auto", marks=pytest.mark.slow),
        pytest.param("rts79-risk", "cross-entropy", marks=pytest.mark.slow),
        pytest.param("ieee118-overload", "auto", marks=pytest.mark.slow),
        pytest.param("ieee118-overload", "cross-entropy", marks=pytest.mark.slow),
    ],
)
def test_published_studies(study, method):
    result = pf.run(STUDIES / f"{study}.toml", {"method.name": method})
    assert [event["name"] for event in result["events"]] == list(REFERENCE[study])
    for event in result["events"]:
        expected = np.reshape(REFERENCE[study][event["name"]], (2, 2))
        for found, (value, stderr) in zip(
            (event["probability"], event["expected_excess"]), expected, strict=True
        ):
            assert abs(found.value - value) < 4 * np.hypot(found.stderr, stderr) < 0.15 * value
        assert event["reached_target"] and event["probability"].cov <= 0.01
    assert method != "auto" or result["evaluations"] <= MOST_EVALUATIONS[study]


@pytest.mark.slow
def test_sensitivities_agree_with_differences_on_common_random_numbers():
    path = STUDIES / "ieee14-overload.toml"
    (event,) = pf.run(path, {"sensitivities.samples": 50_000})["events"]
    rows = {row["name"]: row for row in event["sensitivities"]}
    events = pf.events_of(pf.load_study(path))
    proposal = Auto().adapt(events, key=jax.random.key(1)).proposal

    def terms(events):
        draws, log_weight = pf.Proposal(events.nominal.nominal, proposal.components).sample(
            jax.random.key(2), 50_000
        )
        scores = events(draws)
        return np.exp(log_weight) * np.array([scores[:, 0] > 0, scores[:, 0].clip(min=0)])

    changes = {
        "load at bus 3": (lambda e: e.score.model.loads.mean, (0, 2), 0.5),
        "spread of the load at bus 3": (lambda e: e.score.model.loads.std_pct, (0, 2), 0.2),
        "voltage at bus 3": (lambda e: e.score.model.point.gen_vm_pu, 2, 0.002),
        "upper limit": (lambda e: e.score.limits, 0, 0.2),
        "units 1 (2 × 22 MW at bus 2)": (lambda e: e.inputs.failure_rates, 0, 0.02),
    }
    for name, (where, index, step) in changes.items():
        up, down = (terms(eqx.tree_at(where, events, where(events).at[index].add(d))) for d in (step, -step))
        for found, slopes in zip(
            (rows[name]["probability"], rows[name]["expected_excess"]), (up - down) / (2 * step), strict=True
        ):
            error = np.hypot(found.stderr, stats.sem(slopes))
            assert abs(found.value - slopes.mean()) < 4 * error < 0.5 * abs(found.value), name

    leader = next(row for row in event["rankings"] if row["family"] == "loads")
    assert (leader["name"], leader["shift_rank"], leader["gradient_rank"]) == ("load at bus 3", 1, 1)


# Without losses, the slack gives the sum of the loads less the 40 MW of bus 2.
LOADS_MW = np.array([21.7, 94.2, 47.8, 7.6, 11.2, 29.5, 9.0, 3.5, 6.1, 13.5, 14.9])
MEAN_MW = LOADS_MW.sum() - 40
STD_MW = 0.1 * np.sqrt(0.5 * (LOADS_MW**2).sum() + 0.5 * LOADS_MW.sum() ** 2)


def dc_study(below=100.0, above=330.0, **keys):
    return {
        "kind": "risk",
        "case": "ieee14",
        "load": [{"buses": "all", "distribution": "normal", "std_pct": 10, "correlation": 0.5}],
        "operation": {"network": "dc"},
        "event": [{"name": "slack", "quantity": "slack_p_mw", "below": below, "above": above}],
        **keys,
    }


def tails(below=100.0, above=330.0, mean=MEAN_MW):
    return stats.norm.cdf(below, mean, STD_MW), stats.norm.sf(above, mean, STD_MW)


def test_two_tails_of_correlated_loads():
    (event,) = pf.run(dc_study(105.0, 330.0))["events"]
    low, high = tails(105.0, 330.0)
    assert agrees(event["probability"], low + high, 0.0105)
    shares = {row["side"]: row["share"] for row in event["elements"]}
    assert agrees(shares["below"], low / (low + high), 0.05)
    assert shares["below"].value + shares["above"].value == pytest.approx(1)
    assert event["drivers"][0]["name"] == "load at bus 3"
    assert event["convergence"]["probability"][-1] == pytest.approx(event["probability"].value, rel=1e-4)
    assert sum(event["histogram"]["sampled"]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "method",
    [{"sampling": "sobol"}, {"name": "monte-carlo", "control_variates": True}, {"gradients": "differences"}],
    ids=str,
)
def test_method_keys(method):
    (event,) = pf.run(dc_study(170.0, 260.0, method=method))["events"]
    assert agrees(event["probability"], sum(tails(170.0, 260.0)), 0.0105) and event["evaluations"] < 50_000


@pytest.mark.parametrize(
    ("below", "above", "words", "reached"), [(-1e4, 1e4, "unreachable", False), (0.0, 1.0, "certain", True)]
)
def test_plain_statements(below, above, words, reached):
    result = pf.run(dc_study(below, above))
    assert words in result["events"][0]["statement"] and words in str(result)
    assert result["reached_target"] == reached


def test_too_few_samples_are_reported():
    result = pf.run(dc_study(method={"max_samples": 1000}))
    assert not result["reached_target"] and "max_samples" in result["warnings"][0]


def test_a_study_with_nothing_random_is_exact():
    events = [{"quantity": "slack_p_mw", "above": limit} for limit in (200.0, MEAN_MW)]
    result = pf.run(dc_study(load=[], event=events))
    assert [event["probability"] for event in result["events"]] == [(1, 0), (0, 0)]
    assert result["events"][0]["expected_excess"] == pytest.approx((MEAN_MW - 200, 0))
    assert result["reached_target"] and result["evaluations"] == 1


@pytest.fixture(scope="module")
def every_question():
    limits = [{"quantity": "slack_p_mw", "probability": 1e-7, "side": side} for side in ("above", "below")]
    design = {"control": [{"quantity": "gen_p_mw", "buses": [2], "max": 55}], "steps": 9}
    return pf.run(dc_study(-1e3, 300.0, limit=limits, design=design, sensitivities={"samples": 4000}))


def test_limits_for_a_probability(every_question):
    exact = MEAN_MW + STD_MW * stats.norm.isf(1e-7) * np.array([1, -1])
    for found, limit in zip(every_question["limits"], exact, strict=True):
        assert agrees(found["limit"], limit, 1e-3)


def test_a_design_is_confirmed(every_question):
    (control,), (event,) = every_question["design"]["controls"], every_question["design"]["events"]
    assert (control["before"], control["bus"]) == (40, 2) and 45 < control["after"] <= 55
    assert agrees(event["probability"], tails(above=300.0, mean=MEAN_MW + 40 - control["after"])[1], 0.0105)


def test_a_saved_result_gives_the_same_tables_and_charts(every_question, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(every_question.to_dict(), allow_nan=False))
    loaded = pf.load_result(tmp_path / "result.json")
    assert str(loaded) == str(every_question)
    assert {"events", "sensitivities", "rankings", "limits", "design"} <= {
        t.name for t in report.tables(loaded)
    }
    assert [chart.title for chart in report.charts(loaded)] == [
        c.title for c in report.charts(every_question)
    ]


def test_branch_outages_alone_agree_with_plain_sampling():
    study = {
        "kind": "risk",
        "case": "rts79",
        "outages": {"branches": "case"},
        "operation": {"network": "dc"},
        "event": [{"quantity": "loading_pct", "branches": "all", "above": 90}],
    }
    (auto,), (plain,) = (
        pf.run(study, {"method.name": name, "method.target_cov": cov})["events"]
        for name, cov in (("auto", 0.01), ("monte-carlo", 0.07))
    )
    assert abs(auto["probability"].value - plain["probability"].value) < 4 * plain["probability"].stderr
    assert auto["elements"][0]["branch"] == plain["elements"][0]["branch"] and auto["reached_target"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"event": []}, "at least one"),
        ({"event": [{"quantity": "slack_p_mw"}]}, r"event\[1\].*needs a limit"),
        ({"below": 2.0, "above": 1.0}, "swap them"),
        ({"method": {"elite_fraction": 0.1}}, "elite_fraction belongs to"),
        ({"limit": [{"quantity": "slack_p_mw", "probability": 1.5}]}, r"limit\[1\].probability"),
        ({"design": {"control": [{"quantity": "gen_p_mw", "buses": [1]}]}}, r"control\[1\].*at bus 1"),
        ({"design": {"control": [{"quantity": "gen_vm_pu"}]}}, "any bus"),
        ({"design": {"control": [{"quantity": "gen_p_mw", "min": 500}]}}, "would range from 500"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(pf.InputError, match=message):
        pf.run(dc_study(**keys))
