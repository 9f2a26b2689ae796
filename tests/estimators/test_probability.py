"""The whole estimate as one pure function, against closed forms."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pflow_jax as pf

pytestmark = pytest.mark.unoptimised

KEY = jax.random.key(0)


def assert_agrees(found, exact, cov):
    value, stderr = (np.ravel(x) for x in found)
    assert np.all(np.abs(value - exact) < 4 * stderr) and np.all(stderr < cov * np.asarray(exact))


def test_a_sweep_over_limits_is_a_vmap_that_traces_once():
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def tail(limit):
        events = pf.Events.of(lambda draw: draw.normal.sum() / np.sqrt(5) - limit, pf.Inputs.of(5))
        return pf.probability(events, key=KEY, method=pf.CrossEntropy(), samples=20_000)

    for exact in (np.geomspace(1e-1, 1e-9, 9), np.geomspace(0.7, 3e-8, 9)):
        assert_agrees(tail(stats.norm.isf(exact)), exact, 0.04)


def test_intervals_cover_the_truth_over_a_vmap_of_keys():
    inputs = pf.Inputs.of(1, failure_rates=[0.01], group_sizes=[4], choices=[[0.9, 0.1]])
    events = pf.Events.of(
        lambda draw: jnp.array([draw.normal[0] - 4.5, draw.count[0] + draw.choice[0, 1] - 3.5]),
        inputs,
        sizes=[1, 1],
    )
    exact = np.array([stats.norm.sf(4.5), stats.binom.sf([3, 2], 4, 0.01) @ [0.9, 0.1]])
    found = jax.vmap(lambda key: pf.probability(events, key=key, samples=5001))(jax.random.split(KEY, 100))
    scores = (found.value - exact) / found.stderr
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.25)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.35)


def test_rates_and_proposals_may_be_traced():
    def all_three(rate):
        inputs = pf.Inputs.of(failure_rates=jnp.full(3, rate))
        events = pf.Events.of(lambda draw: draw.count.sum() - 2.5, inputs)
        return pf.probability(events, key=KEY, method=pf.Proposal.of(inputs, failure_rates=jnp.full(3, 0.9)))

    rates = np.array([1e-3, 0.1])
    assert_agrees(jax.jit(jax.vmap(all_three))(rates), rates**3, 0.01)


@pytest.mark.parametrize("method", [pf.MonteCarlo(), pf.CrossEntropy()], ids=repr)
def test_the_unseen_and_the_certain_get_the_binomial_bound(method):
    events = pf.Events.of(
        lambda draw: jnp.tanh(draw.normal) + jnp.array([-2, 2]), pf.Inputs.of(1), sizes=[1, 1]
    )
    value, stderr = pf.probability(events, key=KEY, method=method, samples=1000)
    assert value.tolist() == [0, 1]
    np.testing.assert_allclose(stats.binom.pmf(0, 1000, 2 * stderr), 0.05)


def test_with_a_power_flow_it_exports_for_cuda_with_no_callback():
    grid, point = pf.load_case("ieee14")

    def risk(limit_mw):
        def score(draw):
            solution = pf.solve(grid, point.replace(load_p_mw=point.load_p_mw * (1 + 0.1 * draw.normal)))
            return jnp.where(solution.converged, solution.slack_p_mw - limit_mw, jnp.nan)

        return pf.probability(pf.Events.of(score, pf.Inputs.of(grid.n_bus)), key=KEY)

    exported = jax.export.export(jax.jit(jax.vmap(risk)), platforms=["cuda"])(np.array([280.0, 300.0]))
    called = re.findall(r"custom_call @(\w+)", text := exported.mlir_module())
    assert "stablehlo.while" in text and not [name for name in called if "callback" in name]


@pytest.mark.parametrize(
    ("settings", "message"), [({"method": pf.Auto()}, "on the host"), ({"samples": 1e4}, "whole")]
)
def test_what_cannot_be_traced_is_refused(settings, message):
    with pytest.raises(pf.InputError, match=message):
        pf.probability(pf.Events.of(lambda draw: draw.normal, pf.Inputs.of(1)), key=KEY, **settings)


def failing(rate):
    return pf.Events.of(lambda draw: draw.count - 0.5, pf.Inputs.of(0, failure_rates=jnp.array([rate])))


def test_a_proposal_is_weighted_to_the_events_own_inputs():
    method = pf.Proposal.of(failing(0.01).inputs, failure_rates=[0.5])
    (risk,) = pf.estimate_risk(failing(0.1), key=KEY, method=method)
    for value, stderr in (risk.probability, pf.probability(failing(0.1), key=KEY, method=method)):
        assert abs(value - 0.1) < 4 * stderr < 0.01
    with pytest.raises(pf.InputError, match="another shape"):
        pf.probability(failing(0.1), key=KEY, method=pf.Proposal.of(pf.Inputs.of(2)))


def test_strata_that_all_agree_still_leave_an_error():
    settings = {"method": pf.MonteCarlo(), "sampling": "latin-hypercube", "target": pf.Target(samples=8192)}
    (((value, stderr), *_),) = pf.estimate_risk(failing(1 / 256 + 1e-7), key=KEY, **settings)
    assert value == pytest.approx(1 / 256) and 0.01 < stderr / value < 0.1


def test_a_rare_event_in_every_sample_is_not_taken_as_certain():
    inputs = pf.Inputs.of(1)
    method = pf.Proposal.mix([(1e-6, pf.Proposal.of(inputs)), (1, pf.Proposal.of(inputs, shift=[9.0]))])
    events = pf.Events.of(lambda draw: draw.normal - 5, inputs)
    assert pf.probability(events, key=KEY, method=method, samples=256).value < 1e-5


def test_sizes_beyond_the_scores_are_refused_by_a_method_for_each_event():
    events = pf.Events.of(lambda draw: draw.normal - 2, pf.Inputs.of(2), sizes=[2, 1])
    with pytest.raises(pf.InputError, match="too few for the sizes"):
        pf.estimate_risk(events, key=KEY, method=pf.CrossEntropy())
