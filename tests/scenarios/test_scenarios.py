"""From a study's keys to its scenarios, against the rules worked by hand and SciPy's distributions."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import pflow_jax as pf
from pflow_jax.compiling.programs import compiled
from pflow_jax.scenarios.quantities import MonitoredQuantity
from pflow_jax.study.spec import Quantity
from pflow_jax.uncertainty.proposal import Proposal

pytestmark = pytest.mark.unoptimised

STUDIES = Path(__file__).parents[2] / "studies"
SAMPLES = 20_000
UNITS = [
    {"bus": 2, "count": 2, "capacity_mw": 50, "forced_outage_rate": 0.1},
    {"bus": 1, "count": 2, "capacity_mw": 100, "forced_outage_rate": 0.1},
    {"bus": 14, "count": 1, "capacity_mw": 200, "forced_outage_rate": 0.1},
]
LOAD_MW = 259.0


def study_of(case="ieee14", **keys):
    return pf.load_study({"kind": "distribution", "case": case, **keys})


def model_of(**keys):
    return pf.Scenarios.of(study_of(**keys))


def sampled(model):
    draws, _ = Proposal.of(model.inputs).sample(jax.random.key(0), SAMPLES)
    return jax.device_get(jax.jit(jax.vmap(model.state))(draws))


def with_out(model, *counts):
    return model.nominal_draw()._replace(count=np.array(counts, float))


def state(model, *counts):
    return jax.device_get(compiled(pf.Scenarios.state)(model, with_out(model, *counts)))


@compiled
def measured(model, draw, measures):
    outcome = model.solve(draw)
    return outcome.solved, outcome.scenario, [measure(outcome, model.network) for measure in measures]


def measures_of(study, *asked):
    return tuple(MonitoredQuantity.of(study, Quantity(**keys), "output") for keys in asked)


@pytest.mark.parametrize(
    ("name", "slack_mw", "branch", "flow_mva"),
    [
        ("ieee14-overload", 228.24174, "3-4", 24.32756),
        pytest.param("rts79-risk", 174.39760, "16-17", 491.23643, marks=pytest.mark.slow),
        pytest.param("ieee118-overload", 628.29460, "74-75", 78.32249, marks=pytest.mark.slow),
    ],
)
def test_the_published_studies_have_their_reference_base_cases(name, slack_mw, branch, flow_mva):
    study = pf.load_study(STUDIES / f"{name}.toml")
    model = pf.Scenarios.of(study)
    asked = measures_of(study, {"quantity": "slack_p_mw"}, {"quantity": "flow_mva", "branches": [branch]})
    np.testing.assert_allclose(
        np.ravel(measured(model, model.nominal_draw(), asked)[2]), [slack_mw, flow_mva], atol=1e-5
    )


def test_loads_follow_their_entries():
    loads = [
        {"buses": "all", "distribution": "normal", "std_pct": 10},
        {"buses": [3, 7], "distribution": "normal", "mean": [-40, 5], "std_pct": [5, 20]},
        {"buses": [9], "distribution": "discrete", "values": [10, 20], "probabilities": [0.25, 0.75]},
        {"buses": [2], "quantity": "q", "distribution": "normal", "std_pct": 3},
    ]
    point = sampled(model_of(load=loads, scale={"load": 2})).point
    p, q = point.load_p_mw.T, point.load_q_mvar.T
    for values, mean, std in [(p[3], 95.6, 9.56), (p[2], -80, 4), (p[6], 10, 2), (q[1], 25.4, 0.762)]:
        assert stats.kstest(values, stats.norm(mean, std).cdf).pvalue > 1e-3
    assert set(p[8].round(9)) == {20, 40} and (p[8] > 30).mean() == pytest.approx(0.75, abs=0.012)
    np.testing.assert_allclose(q[8], p[8] * 16.6 / 29.5)
    assert not q[6].any() and abs(np.corrcoef(p[1], q[1])[0, 1]) < 0.03


def test_wind_sun_and_impedances_have_their_distributions_and_the_copula_ties_them(tmp_path):
    (tmp_path / "r.csv").write_text("bus,10,11\n10,1,-0.4\n11,-0.4,1\n")
    model = model_of(
        load=[
            {"name": "towns", "buses": [2, 3, 4], "distribution": "normal", "std_pct": 5, "correlation": 0.6},
            {"buses": [11, 10], "distribution": "normal", "std_pct": 5, "correlation": tmp_path / "r.csv"},
        ],
        wind=[{"buses": [7], "capacity_mw": 40, "weibull_scale_m_s": 9, "cut_out_m_s": 18}],
        solar=[{"name": "sun", "buses": [8], "capacity_mw": 30, "alpha": 2, "beta": 3}],
        impedance=[{"branches": ["1-2"], "std_pct": 10}],
        correlation=[{"between": ["towns", "sun"], "value": 0.3}],
    )
    found, speed = sampled(model), stats.weibull_min(2, scale=9)
    wind_mw, sun_share = found.injection_mw[:, 6], found.injection_mw[:, 7] / 30
    at_8_m_s = 40 * (8**3 - 27) / (12**3 - 27)
    for share, exact in [
        ((wind_mw == 0).mean(), speed.cdf(3) + speed.sf(18)),
        ((wind_mw == 40).mean(), speed.cdf(18) - speed.cdf(12)),
        ((wind_mw > at_8_m_s).mean(), speed.cdf(18) - speed.cdf(8)),
    ]:
        assert abs(share - exact) < 4 * np.sqrt(exact * (1 - exact) / SAMPLES)
    assert stats.kstest(sun_share, stats.beta(2, 3).cdf).pvalue > 1e-3
    factor = found.point.branch_x_pu[:, 0] / 0.05917
    assert factor.mean() == pytest.approx(1, abs=0.003) and factor.std() == pytest.approx(0.1, abs=0.003)
    np.testing.assert_allclose(found.point.load_p_mw, found.demand_mw - found.injection_mw)
    seen = np.corrcoef([*found.demand_mw.T[[1, 2, 9, 10]], stats.norm.ppf(stats.beta(2, 3).cdf(sun_share))])
    np.testing.assert_allclose(
        [seen[0, 1], seen[2, 3], seen[0, 4], seen[0, 2]], [0.6, -0.4, 0.3, 0], atol=0.03
    )


def test_measured_rows_are_drawn_whole_and_evenly(tmp_path):
    (tmp_path / "load.csv").write_text("hour,town,north\n1,50,0\n2,100,0\n3,75,0\n")
    (tmp_path / "wind.csv").write_text("hour,farm\n1,30\n2,0\n3,12\n")
    series = [
        {"table": tmp_path / "load.csv", "quantity": "load", "buses": {"Town": 3}},
        {"table": tmp_path / "wind.csv", "quantity": "generation", "buses": {"farm": 8}, "scale": 2},
    ]
    found = sampled(model_of(series=series))
    rows, counts = np.unique(
        np.c_[found.demand_mw[:, 2], found.injection_mw[:, 7]].round(9), axis=0, return_counts=True
    )
    assert rows.tolist() == [[50, 60], [75, 24], [100, 0]] and stats.chisquare(counts).pvalue > 1e-3
    np.testing.assert_allclose(found.point.load_q_mvar[:, 2] / found.demand_mw[:, 2], 19 / 94.2)


def test_a_distribution_of_ones_own_joins_the_study():
    def skewed(point, normal):
        return point.replace(load_p_mw=point.load_p_mw.at[2].set(jax.numpy.exp(4 + 0.3 * normal[0])))

    model = pf.Scenarios.of(study_of().with_inputs(pf.CustomInput("mill", 1, skewed)))
    assert stats.kstest(sampled(model).demand_mw[:, 2], stats.lognorm(0.3, scale=np.exp(4)).cdf).pvalue > 1e-3
    assert [label.name for label in model.labels.normal] == ["mill"]


@pytest.mark.parametrize(
    ("rule", "at_2_mw", "at_14_mw"),
    [
        ("case", 20, 0),
        ("available", 50, 200),
        ("proportional", 50 * LOAD_MW / 450, 200 * LOAD_MW / 450),
        ("merit-order", 50, 200),
    ],
)
def test_dispatch_with_one_unit_out(rule, at_2_mw, at_14_mw):
    model = model_of(outages={"units": UNITS}, operation={"dispatch": rule})
    output_mw = state(model, 1, 0, 0).point.gen_p_mw
    assert model.grid.gen.bus.tolist() == [1, 2, 3, 6, 8, 14]
    np.testing.assert_allclose(output_mw[1:], [at_2_mw, 0, 0, 0, at_14_mw])
    if rule == "merit-order":
        np.testing.assert_allclose(state(model, 0, 0, 0).point.gen_p_mw[[1, 5]], [100, LOAD_MW - 100])


def test_what_fails_is_switched_off():
    outages = {
        "units": UNITS[:1],
        "branches": [{"branch": "4-7", "forced_outage_rate": 0.01}],
        "compensators": [{"bus": 8, "forced_outage_rate": 0.01}, {"bus": 9, "forced_outage_rate": 0.01}],
    }
    model = model_of(outages=outages)
    failed, working = state(model, 2, 1, 1, 1), state(model, 1, 0, 0, 0)
    assert failed.point.gen_on.tolist() == [True, False, True, True, False] and working.point.gen_on.all()
    assert np.flatnonzero(~failed.point.branch_on).tolist() == [7] and working.point.branch_on.all()
    assert failed.point.shunt_b_mvar[8] == 0 and working.point.shunt_b_mvar[8] == 19
    assert working.capacity_mw.tolist() == [np.inf, 50, 0, 0, 0]
    always = model_of(outages=outages, operation={"voltage_control": "always"})
    assert state(always, 2, 0, 0, 0).point.gen_on.all()


def test_derated_states_have_their_probabilities():
    unit = {"bus": 2, "count": 2, "states_mw": [100, 60, 0], "probabilities": [0.7, 0.2, 0.1]}
    capacities, counts = np.unique(
        sampled(model_of(outages={"units": [unit]})).capacity_mw[:, 1], return_counts=True
    )
    assert capacities.tolist() == [0, 60, 100, 120, 160, 200]
    assert stats.chisquare(counts, SAMPLES * np.array([0.01, 0.04, 0.14, 0.04, 0.28, 0.49])).pvalue > 1e-3


def test_long_term_ratings_apply_after_an_outage():
    outages = {"branches": [{"branch": 5, "forced_outage_rate": 0.01}]}
    model = model_of(case="rts79", outages=outages, operation={"ratings": "long-term-after-outage"})
    assert (state(model, 0).rating_mva[0], state(model, 1).rating_mva[0]) == (175, 193)


def test_pro_rata_cuts_to_the_capacity_and_then_by_the_slacks_excess():
    operation = {"dispatch": "merit-order", "curtailment": "pro-rata", "voltage_control": "always"}
    study = study_of(outages={"units": UNITS}, operation=operation)
    model = pf.Scenarios.of(study)
    asked = measures_of(
        study,
        {"quantity": "slack_p_mw"},
        {"quantity": "shed_mw"},
        {"quantity": "loss_mw"},
        {"quantity": "interface_mw", "branches": ["1-2", "1-5"]},
        {"quantity": "p_from_mw", "branches": ["2-1"]},
        {"quantity": "p_to_mw", "branches": [1]},
    )
    assert measured(model, with_out(model, 0, 0, 0), asked)[2][1] == 0
    first = state(model, 0, 1, 1).point
    assert first.load_p_mw.sum() == pytest.approx(200)
    solved, scenario, (slack, shed, loss, interface, backwards, at_to) = measured(
        model, with_out(model, 0, 1, 1), asked
    )
    served_mw = float(scenario.point.load_p_mw.sum())
    assert solved and 190 < served_mw < 200 and 99 < slack < 100
    np.testing.assert_allclose(scenario.point.load_q_mvar, first.load_q_mvar * served_mw / 200)
    np.testing.assert_allclose(
        [shed, slack, interface], [[LOAD_MW - served_mw], served_mw + loss - 100, slack], atol=1e-5
    )
    assert backwards == at_to < 0


@pytest.mark.parametrize("network", ["dc", pytest.param("ac", marks=pytest.mark.slow)])
def test_penalty_curtailment_brings_a_sample_within_its_ratings(network):
    outages = {"branches": [{"branch": "2-6", "forced_outage_rate": 0.01}]}
    operation = {"network": network, "curtailment": "penalty", "dispatch": "proportional"}
    study = study_of("rts79", scale={"load": 1.4, "generation": 1.4}, outages=outages, operation=operation)
    model = pf.Scenarios.of(study)
    asked = measures_of(study, {"quantity": "loading_pct", "branches": "all"}, {"quantity": "shed_mw"})
    solved, _, (loading_pct, shed_mw) = measured(model, with_out(model, 1), asked)
    assert solved and loading_pct.max() == pytest.approx(100, abs=0.01)
    # Bus 6 is left with one cable of 175 MVA.
    assert (
        shed_mw == pytest.approx(1.4 * 136 - 175, abs=0.01) if network == "dc" else shed_mw > 1.4 * 136 - 175
    )


def test_a_distributed_slack_follows_the_capacity_that_is_available():
    model = model_of(outages={"units": UNITS}, solver={"distributed_slack": True})
    participation = state(model, 1, 0, 1).point.gen_participation
    assert participation[:2].tolist() == [200, 50] and not participation[2:].any()
