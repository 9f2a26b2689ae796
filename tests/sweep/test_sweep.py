"""On the DC model the slack makes the load less 40 MW, so every point and difference has a closed form."""

import contextvars
import itertools
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pflow_jax as pf
from pflow_jax.estimators import paired
from pflow_jax.execution.cancellation import Cancelled, Scope

STUDIES = Path(__file__).parents[2] / "studies"
INDEX = "slack: probability"
INPUTS = {
    "case": "ieee14",
    "load": [{"buses": [3], "distribution": "normal", "std_pct": 10}],
    "outages": {"units": [{"bus": 2, "capacity_mw": 40, "forced_outage_rate": 0.001}]},
    "operation": {"network": "dc", "dispatch": "available"},
}
SLACK = {"name": "slack", "quantity": "slack_p_mw", "above": 235}
RISK = INPUTS | {"kind": "risk", "event": [SLACK]}
DISTRIBUTION = INPUTS | {"kind": "distribution", "output": [SLACK]}


def exact(scale=1.0, limit=235, rate=0.001):
    return stats.norm.sf(limit, 259 * scale - np.array([40, 0]), 9.42 * scale) @ [1 - rate, rate]


def estimates(result, index=INDEX):
    return np.array([point["indices"][index] for point in result["sweep"]["points"]]).T


def assert_agrees(result, truth, index=INDEX):
    values, stderr = estimates(result, index)
    assert (np.abs(values - truth) < 4 * stderr).all()
    for a, b in itertools.combinations(range(len(truth)), 2):
        change = result.difference(index, a, b)
        assert abs(change.value - (truth[a] - truth[b])) < 4.5 * change.stderr


def test_twenty_limits_share_their_solves_and_cost_less_than_twenty_runs():
    result = pf.run(RISK, {"sweep.event.above": {"start": 235, "stop": 254, "step": 1}})
    assert_agrees(result, [exact(limit=limit) for limit in range(235, 255)])
    values, stderr = estimates(result)
    assert result.reached_target
    assert (stderr <= 0.01 * values).all()
    assert result["evaluations"] < 10 * pf.run(RISK, {"event.above": 245})["evaluations"]


def test_two_keys_give_every_combination_with_the_first_fastest():
    sweep = {"scale.load": [0.9, 1.0, 0.95], "outages": {"units": {"forced_outage_rate": [0, 0.02]}}}
    result = pf.run(RISK, {"sweep": sweep, "method.target_cov": 0.02})
    assert_agrees(result, [exact(scale, rate=rate) for rate in (0, 0.02) for scale in (0.9, 1.0, 0.95)])
    assert len(result.charts()[0].curves) == 2


def test_an_abandoned_block_solves_no_further_point(monkeypatch):
    blocks, solve = [], paired.Joint.__call__
    monkeypatch.setattr(paired.Joint, "__call__", lambda *block: blocks.append(block) or solve(*block))
    pf.run(RISK, {"sweep.scale.load": [0.9, 1.0], "method": {"name": "monte-carlo", "samples": 100}})
    scope, points = Scope(threading.Event()), []
    monkeypatch.setattr(paired, "_terms", lambda *_: points.append(scope.cancelled.set()))
    with pytest.raises(Cancelled):
        contextvars.copy_context().run(scope.run, solve, *blocks[0])
    assert len(points) == 1


def test_new_points_compile_no_new_power_flow():
    def traces(scales):
        seen = []

        def apply(point, _):
            seen.append(1)
            return point

        keys = {"sweep.scale.load": scales, "method": {"name": "monte-carlo", "samples": 100}}
        pf.run(pf.load_study(RISK, keys).with_inputs(pf.CustomInput("counter", 1, apply)), threads=1)
        return len(seen)

    assert traces([0.9, 0.95, 1.0, 1.05, 1.1]) == traces([1.0])


@pytest.mark.parametrize(
    "method", [{"samples": 2048}, pytest.param({"target_cov": 0.1}, marks=pytest.mark.slow)], ids=str
)
def test_the_error_of_a_difference_matches_its_scatter_over_seeds(method):
    keys = {"sweep.event.above": [240, 241], "method": {"name": "monte-carlo", **method}}
    if "target_cov" in method:
        keys |= {"sweep.event.above": [236, 241], "sweep.together": True, "sweep.scale.load": [1.0, 1.001]}
    results = [pf.run(RISK, keys | {"seed": seed}) for seed in range(50)]
    values, stderr = np.array([result.difference(INDEX, 0, 1) for result in results]).T
    assert values.std(ddof=1) / np.sqrt(np.mean(stderr**2)) == pytest.approx(1, abs=0.3)
    if "samples" in method:
        assert stderr.mean() < 0.5 * np.mean([np.hypot(*estimates(result)[1]) for result in results])


def test_an_unreachable_point_ends_with_a_bound():
    result = pf.run(RISK, {"sweep.event.above": [235, 5000]})
    assert [point["reached_target"] for point in result["sweep"]["points"]] == [True, False]
    assert result["sweep"]["points"][1]["indices"][INDEX].stderr > 0
    assert "At point 2: No sample showed" in result["warnings"][-1]


def test_a_distribution_s_points_are_its_runs_and_pair_almost_exactly():
    keys = {"method.samples": 20_000}
    result = pf.run(DISTRIBUTION, keys | {"sweep.scale.load": [1.0, 1.01]})
    alone = pf.run(DISTRIBUTION, keys | {"scale.load": 1.01})["outputs"][0]
    for key in ("mean", "std", "probability"):
        assert result["sweep"]["points"][1]["indices"][f"slack: {key}"] == pytest.approx(alone[key], rel=1e-3)
    change = result.difference("slack: mean", 1, 0)
    assert change.stderr == pytest.approx(0.0942 / np.sqrt(20_000), rel=0.03)
    assert change.value == pytest.approx(2.59, abs=4 * change.stderr)


def test_an_exact_kind_has_exact_differences_and_its_record_repeats_it(tmp_path):
    result = pf.run(STUDIES / "rts79-adequacy.toml", {"sweep.scale.load": [1.0, 1.05]}, out=tmp_path)
    larger = pf.run(STUDIES / "rts79-adequacy.toml", {"scale.load": 1.05})["indices"]["lole_h"].value
    assert pf.load_result(tmp_path).difference("lole_h", 1, 0) == pytest.approx((larger - 9.3941755, 0))
    assert pf.run(result["study"]).to_dict()["sweep"] == result.to_dict()["sweep"]
    assert (tmp_path / "changes.csv").exists()


def test_a_tighter_target_resumes_a_checkpoint(tmp_path):
    keys = {"sweep.event.above": [230, 231], "method.name": "monte-carlo"}
    pf.run(RISK, keys | {"method.target_cov": 0.03}, out=tmp_path)
    shown = []
    resumed = pf.run(RISK, keys, out=tmp_path, on_progress=lambda _, now: shown.append(now.fraction))
    assert resumed["sweep"] == pf.run(RISK, keys)["sweep"]
    assert shown[0] > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "index", "changes"),
    [
        ("ieee14-overload", "line 3-4: probability", {"method.name": "cross-entropy"}),
        ("mrts79-reliability", "epns_mw", {}),
        ("rts79-stability", "instability", {}),
    ],
)
def test_a_sweep_agrees_with_a_run_of_its_own(study, index, changes):
    path, changes = STUDIES / f"{study}.toml", changes | {"method.target_cov": 0.05}
    scale = pf.load_study(path).spec.scale.load
    result = pf.run(path, changes | {"sweep.scale.load": [scale, 1.005 * scale, 1.02 * scale]})
    alone = pf.run(path, changes | {"seed": 1})
    wanted = alone["indices"][index] if "indices" in alone else alone["events"][0]["probability"]
    values, stderr = estimates(result, index)
    assert result["sweep"]["paired"]
    assert abs(values[0] - wanted.value) < 4 * np.hypot(stderr[0], wanted.stderr)
    assert result.difference(index, 1, 0).stderr < 0.5 * np.hypot(*stderr[:2])
    assert result.difference(index, 1, 0).value > -result.difference(index, 1, 0).stderr
    assert result.difference(index, 2, 0).value > 0


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"start": 1, "stop": 1.2, "step": 0.1}, [1, 1.1, 1.2]),
        ({"start": 3, "stop": 1, "points": 3}, [3, 2, 1]),
        ({"start": 0.01, "stop": 1, "points": 3, "log": True}, [0.01, 0.1, 1]),
    ],
)
def test_ranges(given, values):
    study = pf.load_study(RISK, {"sweep.scale.load": given})
    assert [point.spec.scale.load for point in study.sweep.studies] == values


def test_an_override_finds_a_key_that_the_file_quotes_whole():
    study = RISK | {"sweep": {'event."slack".above': {"start": 1, "stop": 2, "points": 2}}}
    assert pf.load_study(study, {"sweep.event.slack.above.points": 3}).sweep.axes == {
        "event.slack.above": [1, 1.5, 2]
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sweep": 3}, "expected a table"),
        ({"sweep": {}}, "names no key"),
        ({"sweep.scale.lod": [1]}, "did you mean load"),
        ({"sweep.scale.load": [1, -1]}, r"scale.load: must be .* at scale.load = -1"),
        ({"sweep.scale.load": ["1"]}, "expected a list of numbers"),
        ({"sweep.scale.load": {"from": 1, "to": 2}}, "start = 1.0"),
        ({"sweep.scale.load": {"start": 1, "stop": 2}}, "either points or step"),
        ({"sweep.scale.load": {"start": 1, "stop": 2, "step": 0.3}}, "whole number of steps"),
        ({"sweep": {"seed": [1, 2], "scale.load": [1], "together": True}}, "as many values"),
        ({"sweep": {"seed": [*range(20)], "scale.load": [*range(20)]}}, "400 points"),
        ({"sweep": {"event.above": [1], "event[1].above": [2]}}, "would be ignored"),
        ({"sweep.scale.load": [1], "scale.load": 2}, "would be ignored"),
        ({"sweep.scale.load": [1], "sensitivities": {}}, "would leave this out"),
    ],
)
def test_bad_sweeps_are_refused(changes, message):
    with pytest.raises(pf.InputError, match=message):
        pf.run(RISK, changes)


def test_points_where_nothing_is_random_are_exact():
    result = pf.run(RISK, {"load": [], "sweep.outages.rate_scale": [0], "sweep.event.above": [200, 235]})
    assert estimates(result).tolist() == [[1, 0], [0, 0]]
    assert result.reached_target
