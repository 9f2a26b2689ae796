import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pflow_jax.errors import InputError
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.methods.cross_entropy import CrossEntropy
from pflow_jax.estimators.methods.monte_carlo import MonteCarlo
from pflow_jax.estimators.risk import estimate_risk
from pflow_jax.estimators.stopping import Target
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.proposal import Proposal
from tests.estimators.problems import agrees, failing_units, inputs_of

pytestmark = pytest.mark.unoptimised

KEY = jax.random.key(0)
METHODS = [Auto(), CrossEntropy(), MonteCarlo()]
sf = stats.norm.sf


class Toy(eqx.Module):
    """min(z₀, cap) − limit, which has no solution where z₁ is beyond `edge`."""

    limit: np.ndarray
    edge: np.ndarray
    cap: np.ndarray

    def __call__(self, draw):
        return jnp.where(
            draw.normal[1] > self.edge, jnp.nan, jnp.minimum(draw.normal[0], self.cap) - self.limit
        )


def toy(limit, edge=np.inf, cap=np.inf, **options):
    return Events.of(Toy(*(np.array(x, float) for x in (limit, edge, cap))), inputs_of(2), **options)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_normal_tail(method):
    (risk,) = estimate_risk(toy(2), key=KEY, method=method, target=Target(0.02))
    excess = stats.norm.pdf(2) - 2 * sf(2)
    assert risk.reached_target and agrees(risk.probability, sf(2), 0.021)
    assert agrees(risk.expected_excess, excess, 0.04) and agrees(
        risk.conditional_excess, excess / sf(2), 0.03
    )


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("edge", [1.5, -1.0])
@pytest.mark.parametrize("policy", ["event", "safe", "discard"])
def test_unsolved_samples_follow_the_policy(method, edge, policy):
    (risk,) = estimate_risk(toy(1.5, edge, unsolved=policy), key=KEY, method=method, target=Target(0.03))
    unsolved = sf(edge)
    exact = {
        "event": unsolved + (1 - unsolved) * sf(1.5),
        "safe": (1 - unsolved) * sf(1.5),
        "discard": sf(1.5),
    }
    assert agrees(risk.probability, exact[policy], 0.035)
    # With no nominal part in the proposal, what rests on a few heavy samples has no bound short of 1.
    unbounded = isinstance(method, CrossEntropy) and risk.unsolved.stderr == 0.5
    assert unbounded or agrees(risk.unsolved, unsolved, 1.1)


def test_a_guide_leads_to_rare_unsolved_samples():
    score = toy(6.0, edge=5.5).score
    guided = Events.of(
        lambda draw: jnp.array([score(draw), score(draw) * 0 + draw.normal[1] - 99]), inputs_of(2), guides=1
    )
    (risk,) = estimate_risk(guided, key=KEY)
    assert agrees(risk.probability, sf(6) + sf(5.5), 0.0105) and agrees(risk.unsolved, sf(5.5), 0.02)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_what_is_never_seen_gets_a_bound(method):
    (risk,) = estimate_risk(toy(3, cap=2), key=KEY, method=method, target=Target(max_samples=30_000))
    assert not risk.reached_target and risk.probability.stderr > 0
    assert 3 / risk.samples * 0.99 < risk.upper_bound < 1e-3


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_what_is_certain_is_one(method):
    (risk,) = estimate_risk(toy(-50), key=KEY, method=method)
    assert risk.reached_target and risk.probability.value == 1 and 0.99 < risk.lower_bound < 1


def test_nothing_solved_gives_no_number():
    (risk,) = estimate_risk(toy(1, edge=-np.inf, unsolved="discard"), key=KEY)
    assert math.isnan(risk.probability.value) and not risk.reached_target
    assert risk.unsolved.value == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_an_interrupted_run_says_that_it_has_nothing(method):
    runner = Runner()
    runner.interrupt()
    (risk,) = estimate_risk(toy(2), key=KEY, method=method, runner=runner)
    assert math.isnan(risk.probability.value) and not risk.reached_target and risk.samples == 0


def test_a_fixed_count_is_kept_to():
    (risk,) = estimate_risk(toy(0), key=KEY, method=MonteCarlo(), target=Target(samples=1500))
    assert risk.samples == risk.evaluations == 1500 and risk.reached_target
    assert risk.probability.stderr == pytest.approx(math.sqrt(0.25 / 1500), rel=0.01)


@pytest.mark.parametrize(
    ("options", "least_gain"),
    [
        ({"sampling": "antithetic"}, 1.2),
        ({"sampling": "latin-hypercube"}, 5),
        ({"sampling": "sobol"}, 5),
        ({"control_variates": True}, 2),
    ],
    ids=str,
)
def test_variance_reduction_gains_and_states_its_error(options, least_gain):
    exact, samples = sf(0.3), 4096
    runs = [
        estimate_risk(
            toy(0.3), key=jax.random.key(seed), method=MonteCarlo(), target=Target(samples=samples), **options
        )[0]
        for seed in range(50)
    ]
    values, errors = np.array([run.probability for run in runs]).T
    stated = np.sqrt(np.mean(errors**2))
    assert 0.7 < np.sqrt(np.mean((values - exact) ** 2)) / stated < 1.3
    assert stated * least_gain < np.sqrt(exact * (1 - exact) / samples)


def test_a_poor_proposal_is_flagged():
    events = toy(2)
    too_far = Proposal.of(events.inputs, shift=[2.0, 3.5])
    (risk,) = estimate_risk(events, key=KEY, method=too_far, target=Target(samples=4096))
    assert risk.diagnostics.degenerate


def test_cross_entropy_finds_the_published_tilt():
    """For X ~ N(100, 30) and X² ≥ 40,000, the tilted mean tends to 207.8."""
    events = Events.of(lambda draw: (100 + 30 * draw.normal[0]) ** 2 - 40_000, inputs_of(2))
    tilt = CrossEntropy().adapt(events, key=KEY)
    assert tilt.reached and 100 + 30 * tilt.shift[0] == pytest.approx(207.8, abs=1)
    assert agrees(estimate_risk(events, key=KEY, method=tilt.proposal)[0].probability, 4.2906e-4, 0.0105)


def test_cross_entropy_keeps_every_outage_possible():
    events, exact = failing_units(20, 500.5)
    method = CrossEntropy(round_samples=1000)
    tilt = method.adapt(events, key=KEY)
    assert (tilt.failure_rates / events.inputs.failure_rates).min() == pytest.approx(0.5)
    assert agrees(estimate_risk(events, key=KEY, method=CrossEntropy())[0].probability, exact, 0.0105)


@pytest.mark.parametrize("options", [{"method": "auto"}, {"sampling": "halton"}])
def test_unknown_options_are_refused(options):
    with pytest.raises(InputError):
        estimate_risk(toy(1), key=KEY, **options)
