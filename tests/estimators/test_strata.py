"""What `auto` finds among the discrete states, and what it says of those that it did not examine."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pflow_jax.estimators.adaptation import adapt
from pflow_jax.estimators.estimate import estimate
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.methods.auto.strata import Discrete, conditions_of
from pflow_jax.estimators.methods.cross_entropy import CrossEntropy
from pflow_jax.estimators.repairs import repaired
from pflow_jax.estimators.risk import estimate_risk, risk_problem
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.structure import Structure
from pflow_jax.execution.runner import Runner
from tests.estimators import problems
from tests.estimators.problems import agrees, inputs_of

KEY = jax.random.key(0)


def with_budget(events, budget):
    return dataclasses.replace(events, given_structure=events.structure._replace(budget=np.array(budget)))


def estimated(events, method, target):
    (plan,) = adapt(events, method, key=KEY, runner=Runner())
    return estimate(risk_problem(events), plan, target, key=jax.random.key(1), runner=Runner())


def test_the_probability_of_each_order_is_exact():
    discrete = Discrete.of(inputs_of(0, 1, [0.01] * 30))
    np.testing.assert_allclose(
        discrete.at_least(np.arange(30))[:6], stats.binom.sf(np.arange(6) - 1, 30, 0.01)
    )


def test_weighted_points_give_the_probability_of_an_unlikely_pair_of_regimes():
    along, edges = np.array([[1, 0, 0], [0.8, 0.6, 0]]), np.array([[-1.3, 3.1]] * 2)
    found = []
    for seed in range(200):
        (regimes,) = conditions_of(Structure(np.zeros(0), along, edges, None), 3, np.random.default_rng(seed))
        first, second = along @ (regimes.points @ regimes.basis).T
        found.append([regimes.probability.sum(), regimes.probability @ ((first < -1.3) & (second > 3.1))])
    z = np.linspace(-6, -1.3, 20_000)
    exact = 1, np.trapezoid(stats.norm.pdf(z) * stats.norm.sf((3.1 - 0.8 * z) / 0.6), z)
    mean, stderr = np.mean(found, 0), stats.sem(found)
    assert exact[1] < 1e-12 and np.all(abs(mean - exact) < 4 * stderr) and np.all(stderr < 0.25 * mean)


class PairThatWidens(eqx.Module):
    """Two outages together leave the mean as it is, and make the spread five times as large."""

    def __call__(self, draw):
        return draw.normal[0] * (1 + 4 * draw.count[3] * draw.count[17]) - 6


def test_a_state_is_judged_by_its_own_spread():
    events = Events.of(PairThatWidens(), inputs_of(1, 1, [2e-4] * 38))
    (risk,) = estimate_risk(events, key=KEY, target=Target(0.02))
    exact = stats.norm.sf(6) + 2e-4**2 * stats.norm.sf(1.2)
    assert risk.reached_target and agrees(risk.probability, exact, 0.02)


def test_group_tests_find_pairs_that_are_too_many_to_list():
    events, exact = problems.cut_sets([2, 2, 2], 600)
    found = estimated(with_budget(events, 60_000), Auto(), Target(0.02))
    assert found.plan.audit.order == 1 and found.plan.evaluations < 600**2 / 4
    assert found.reached.all() and agrees(found.part()["probability"], exact, 0.02) and not found.warnings()


def test_what_could_not_be_examined_makes_the_estimate_a_lower_bound():
    events, exact = problems.cut_sets([1, 2, 2], 600)
    rates = np.r_[1e-6, events.inputs.failure_rates[1:]]
    events = dataclasses.replace(events, inputs=inputs_of(0, 1, rates))
    exact += 1e-6 - problems.cut_sets([1], 600).probability
    found = estimated(with_budget(events, 200), Auto(), Target(0.02))
    value, stderr = found.part()["probability"]
    assert not found.reached.any() and "is a lower bound" in found.warnings()[0]
    assert abs(value - exact) < 2 * stderr and exact < value + found.unexamined()


def test_a_rare_outage_with_a_vast_excess_is_sampled_beside_a_common_event():
    events = Events.of(lambda draw: draw.normal[0] - 1 + 2e4 * draw.count[0], inputs_of(1, 1, [1e-5]))
    (risk,) = estimate_risk(events, key=KEY)
    assert agrees(risk.expected_excess, stats.norm.pdf(1) - stats.norm.sf(1) + 0.2, 0.02)


def test_a_large_group_is_tilted_however_rare_its_failures():
    assert Structure.of(inputs_of(0, [8, 3, 1], [0.005, 0.005, 0.02])).is_rare.tolist() == [
        False,
        True,
        False,
    ]


def test_components_widen_for_a_curved_score():
    events = Events.of(lambda draw: jnp.sum(draw.normal[:10] ** 2) - 50, inputs_of(20))
    (risk,) = estimate_risk(events, key=KEY, target=Target(0.018, max_samples=100_000))
    assert risk.reached_target and agrees(risk.probability, stats.chi2.sf(50, 10), 0.02)


def test_cross_entropy_warns_of_weights_that_make_its_error_doubtful():
    events, _ = problems.half_spaces([4.5], 1000)
    (warning,) = estimated(events, CrossEntropy(), Target(samples=20_000)).warnings()
    assert "may be larger than stated" in warning
    assert not estimated(problems.half_spaces([4.5], 20).events, CrossEntropy(), Target()).warnings()


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0]])
def test_repairs_leave_only_what_the_failure_needs(order):
    def fails(_, out):  # two of the last group, unless the second is out and the first does not offset it
        return (out[:, 3] >= 2) & (out[:, 0] >= out[:, 1])

    out = np.array([[1, 1, 1, 3], [0, 0, 2, 2]])
    assert repaired(fails, out, np.array(order)).tolist() == [[0, 0, 0, 2]] * 2
