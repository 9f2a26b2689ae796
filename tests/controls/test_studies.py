"""Controls in studies and on the command line."""

import dataclasses
import tomllib

import numpy as np
import pytest
from scipy import stats

import pflow_jax as pf
from pflow_jax.cli.starters import starter
from pflow_jax.network.point import stored_point
from tests.commands import command, json_of
from tests.controls.grids import ACTING, DATA, PLAIN, TAP_ROW, scaled
from tests.io import referee

SLOW = pytest.mark.slow
SOLVER = {"q_limits": True, "controls": True}


def keys(case, kind="risk", **more):
    case = str(DATA / f"{case}.raw") if isinstance(case, str) else case
    return {
        "format": 1,
        "kind": kind,
        "case": case,
        "solver": SOLVER,
        "demand": {"forecast_std_pct": 5},
    } | more


def assert_near(estimate, value, cov):
    assert abs(estimate.value - value) < 4 * estimate.stderr < 4 * 1.2 * cov * value


@SLOW
@pytest.mark.parametrize(
    ("case", "event", "probability"),
    [
        ("remote", {"quantity": "gen_q_mvar", "buses": [6], "above": 170}, 1.8386e-03),
        ("tap_stepped", {"quantity": "vm_pu", "buses": [9], "below": 0.95}, 9.5116e-07),
        ("svc", {"quantity": "vm_pu", "buses": [4], "below": 0.98}, 1.1571e-07),
        ("phase_shifter", {"quantity": "flow_mva", "branches": ["5-4"], "above": 75}, 3.9382e-10),
    ],
)
def test_reference_tails(case, event, probability):
    result = pf.run(keys(case, event=[event]))
    assert_near(result.events[0].probability, probability, 0.01)
    assert not result["warnings"]


def test_a_study_says_which_controls_it_freezes_and_names_the_key():
    def warnings(controls):
        event = {"quantity": "vm_pu", "buses": [9], "below": 0.95}
        return " ".join(
            pf.load_study(keys("combined", event=[event], solver={"controls": controls})).warnings
        )

    assert warnings(False).count("solver.controls") == 3 and not warnings(True)
    assert 'from bus 4 keep their stored ratio. To let it act, set solver.controls to true or ["taps"]' in (
        only_taps := warnings(["remote", "phase"])
    )
    assert only_taps.count("solver.controls") == 1
    with pytest.raises(pf.InputError, match=r"solver.controls: expected true, false, or a list from"):
        warnings(["tap"])


def test_a_study_leaves_out_the_controls_that_its_point_has_off():
    grid, point = pf.load_case(DATA / "combined.raw")
    case = grid, point.replace(control_on=[True, True, False, True])
    kept = pf.load_study(keys(case, "distribution")).grid.controls
    assert kept == (*grid.controls[:2], grid.controls[3])


def test_solve_shows_the_settings_and_writes_a_case_that_needs_no_control(tmp_path):
    case, out = DATA / "remote_unsolved.raw", tmp_path / "solved.m"
    found = json_of(command("solve", case, "--controls", "--q-limits", "--json", "--out", out))
    assert (
        found["buses"][1]["vm_pu"] == pytest.approx(1.03, abs=1e-8) and found["branches"][-2]["tap"] == 0.95
    )
    written = abs(referee.voltage(pf.load_case(out)[0]))
    np.testing.assert_allclose(written, [bus["vm_pu"] for bus in found["buses"]], atol=1e-8)


@SLOW
@pytest.mark.parametrize("kind", ["risk", "distribution", "stability", "reliability"])
def test_a_new_study_turns_them_on_and_runs(kind):
    study = tomllib.loads(text := starter(str(DATA / "combined.raw"), kind))
    assert "controls = true" in text
    result = pf.run(study, {"method.samples": 1000})
    assert ("solver.controls" in " ".join(result["warnings"])) == (kind == "reliability")


@SLOW
def test_a_control_that_hunts_is_locked_and_counted():
    grid = pf.with_controls(PLAIN, [pf.TapChanger(TAP_ROW, 8, (0.999, 1.001), positions=33)])
    solution = pf.solve_batch(grid, scaled(stored_point(grid), np.linspace(0.9, 1.1, 96)), ACTING)
    error, locked = abs(np.asarray(solution.vm_pu[:, 7]) - 1), np.asarray(solution.control_locked[:, 0])
    assert solution.converged.all() and 50 < locked.sum() < 90 and error.max() < 0.0075
    np.testing.assert_array_equal(locked, error > 0.001)
    result = pf.run(keys(grid, "distribution", output=[{"quantity": "vm_pu", "buses": [8]}]))
    (warning,) = result["warnings"]
    assert "samples examined, and were locked: the tap changer of branch 11 (4-8)" in warning


@SLOW
def test_a_switched_shunt_fails_with_its_buss_shunt():
    outages = {"compensators": [{"bus": 4, "forced_outage_rate": 0.01}]}
    event = {"quantity": "vm_pu", "buses": [4], "below": 0.99}
    result = pf.run(keys("svc", event=[event], outages=outages, demand={"forecast_std_pct": 1}))
    assert_near(result.events[0].probability, 0.01, 0.01)


@SLOW
def test_stability_meets_the_margin_with_controls():
    grid, point = pf.load_case(DATA / "combined.raw")
    nose = 1 + pf.loading_margin(grid, point, ACTING, growth=pf.Growth(point.load_p_mw, point.load_q_mvar))
    study = keys("combined", "stability", demand={"forecast_std_pct": 15}, method={"target_cov": 0.03})
    assert_near(pf.run(study).indices.instability, stats.norm.sf(float(nose), 1, 0.15), 0.03)


@SLOW
def test_curtailment_moves_taps_and_shunts_within_their_ranges():
    grid = dataclasses.replace(PLAIN, bus=PLAIN.bus.replace(vm_min_pu=0.97))
    grid = pf.with_controls(
        grid, [pf.TapChanger(TAP_ROW, 8, 1.0, 0.93, 1.0), pf.SwitchedShunt(9, 9, 1.0, 0, 20)]
    )
    point = scaled(stored_point(grid), 1.7)
    frozen, acting = (pf.curtail_ac(grid, point, controls=controls) for controls in (False, True))
    assert frozen.converged and acting.converged and acting.violation_pu < 1e-6
    assert 1 < acting.shed_mw.sum() < frozen.shed_mw.sum() - 5
    assert (
        acting.point.shunt_b_mvar[8] == pytest.approx(20, abs=1e-3)
        and not acting.point.shunt_b_mvar[:8].any()
    )
    assert np.flatnonzero(acting.point.branch_tap != point.branch_tap).tolist() == [TAP_ROW - 1]
    assert 0.93 - 1e-9 <= acting.point.branch_tap[TAP_ROW - 1] <= 1


@SLOW
def test_penalty_curtailment_leaves_a_sample_within_its_limits_as_it_is():
    def means(curtailment):
        outputs = [{"quantity": "slack_p_mw"}, {"quantity": "q_from_mvar", "branches": [TAP_ROW]}]
        more = {"output": outputs, "operation": {"curtailment": curtailment}, "method": {"samples": 256}}
        result = pf.run(keys("tap_continuous", "distribution", demand={"forecast_std_pct": 1}, **more))
        return [output.mean.value for output in result.outputs]

    np.testing.assert_allclose(means("penalty"), means("none"), rtol=1e-6)


@SLOW
def test_ac_reliability_sheds_less_with_controls():
    grid = dataclasses.replace(PLAIN, bus=PLAIN.bus.replace(vm_min_pu=0.97))
    grid = pf.with_controls(grid, [pf.SwitchedShunt(9, 9, 1.0, 0, 40), pf.PhaseShifter(12, 60)])
    more = {
        "operation": {"network": "ac", "curtailment": "penalty"},
        "scale": {"load": 1.4},
        "outages": {"branches": [{"branch": 3, "forced_outage_rate": 0.1}]},
        "method": {"name": "monte-carlo", "samples": 512},
    }
    acting, frozen = (
        pf.run(keys(grid, "reliability", solver={"controls": on}, **more)) for on in (True, False)
    )
    assert 0 < acting.indices.epns_mw.value < frozen.indices.epns_mw.value / 2
