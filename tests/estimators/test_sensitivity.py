"""Sensitivities, the inverse question and design, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.design import lower_risk
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.inverse import find_limit
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.methods.monte_carlo import MonteCarlo
from pflow_jax.estimators.risk import estimate_risk
from pflow_jax.estimators.sensitivity import find_sensitivities
from pflow_jax.estimators.stopping import Target
from tests.estimators import problems
from tests.estimators.problems import agrees, inputs_of

KEY = jax.random.key(0)


class Band(eqx.Module):
    """mean + spread · z + 2 · failures is outside −10 to 10."""

    mean_and_spread: jax.Array

    def __call__(self, draw):
        mean, spread = self.mean_and_spread
        value = mean + spread * draw.normal[0] + 2 * draw.count[0]
        return jnp.array([value - 10, -10 - value])


def where(score):
    return score.mean_and_spread


def band(mean, spread):
    return Events.of(Band(jnp.array([mean, spread])), inputs_of(1, [3], [0.05]))


def exact_risk(mean, spread, rate):
    failed = np.arange(4)
    gaps = (10 + np.array([[-1], [1]]) * (mean + 2 * failed)) / spread
    tails, excesses = stats.norm.sf(gaps), spread * (stats.norm.pdf(gaps) - gaps * stats.norm.sf(gaps))
    return np.array([tails.sum(0), excesses.sum(0)]) @ stats.binom.pmf(failed, 3, rate)


def test_sensitivities_match_the_closed_form():
    events, at = band(1.0, 1.5), np.array([1.0, 1.5, 0.05])
    proposal = Auto().adapt(events, key=KEY).proposal
    (risk,) = estimate_risk(events, key=KEY, method=proposal)
    found = find_sensitivities(events, where, proposal, risk, key=jax.random.key(1), samples=100_000)
    values = np.concatenate([np.array(found.parameters), np.array(found.failure_rates)], axis=1)
    exact = np.array(
        [(exact_risk(*(at + step)) - exact_risk(*(at - step))) / 2e-6 for step in 1e-6 * np.eye(3)]
    ).T
    assert np.all(np.abs(values[::2] - exact) < 4 * values[1::2]) and np.all(values[1::2] < 0.02 * exact)
    assert 100_000 < found.evaluations <= 200_000


def test_a_design_centres_a_value_in_its_band():
    events = band(4.0, 1.5)
    best = optimize.minimize_scalar(lambda mean: np.log(exact_risk(mean, 1.5, 0.05)[0]), bounds=(-5, 5))
    design = lower_risk(events, where, np.array([-5, 1.5]), np.array([5, 1.5]), key=KEY, steps=18)
    mean, spread = design.events.score.mean_and_spread
    assert spread == 1.5 and exact_risk(float(mean), 1.5, 0.05)[0] < 1.2 * np.exp(best.fun)


def test_a_design_keeps_its_bounds_and_stops_at_its_goal():
    low, high = np.array([3, 1.5]), np.array([5, 1.5])
    assert (
        lower_risk(band(4.0, 1.5), where, low, high, key=KEY, steps=12).events.score.mean_and_spread[0] >= 3
    )
    design = lower_risk(band(4.0, 1.5), where, low - [8, 0], high, key=KEY, goal=1e-4)
    assert len(design.history) < 10 and design.history[-1] <= 1e-4 < design.history[0]
    with pytest.raises(InputError, match="bounds"):
        lower_risk(band(4.0, 1.5), where, high, low, key=KEY)


@pytest.mark.parametrize(
    ("probability", "method"), [(1e-15, Auto()), (1e-4, Auto()), (0.9, Auto()), (0.02, MonteCarlo())]
)
def test_the_limit_for_a_probability(probability, method):
    exact = optimize.brentq(lambda x: np.log(tail_of_band(x) / probability), -9.9, 30)
    found = find_limit(band(1.0, 1.5), probability, key=KEY, method=method, target=Target(0.02))
    assert found.reached_target and abs(found.level.value - exact) < 4 * found.level.stderr < 0.2


def tail_of_band(level):
    centres = 1.0 + 2 * np.arange(4)
    tails = stats.norm.sf((10 + level - centres) / 1.5) + stats.norm.sf((10 + level + centres) / 1.5)
    return tails @ stats.binom.pmf(np.arange(4), 3, 0.05)


def test_the_limit_of_a_discrete_score_is_one_of_its_values():
    score = problems.Linear(np.zeros((1, 0)), np.array([[50.0]]), np.zeros(1))
    found = find_limit(Events.of(score, inputs_of(0, [20], [0.02])), 1e-7, key=KEY)
    units = stats.binom.isf(1e-7, 20, 0.02)
    assert found.level == (50 * units, 0) and found.reached_target
    assert agrees(found.probability, stats.binom.sf(units, 20, 0.02), 0.1)


class Shed(eqx.Module):
    """0 until a load passes a capacity. A rare outage makes the load swing a hundred times as far."""

    capacity: jax.Array

    def __call__(self, draw):
        load = draw.normal[0] * (1 + 99 * draw.count[0])
        return jnp.maximum(load - self.capacity, 0) - 1e-9


def capacity(score):
    return score.capacity


def slopes_of(events):
    proposal = Auto().adapt(events, key=KEY).proposal
    (risk,) = estimate_risk(events, key=KEY, method=proposal, target=Target(max_samples=200_000))
    return find_sensitivities(events, capacity, proposal, risk, key=jax.random.key(1))


def test_the_slope_of_a_flat_score_whose_states_differ_in_scale():
    found = slopes_of(Events.of(Shed(jnp.array(4.0)), inputs_of(1, [1], [1e-4])))
    exact = -stats.norm.pdf(4) - 1e-4 * stats.norm.pdf(0.04) / 100
    assert found.withheld is None and agrees(Estimate(*found.parameters[:2]), exact, 0.05)


def test_a_slope_that_cannot_be_measured_is_withheld_with_the_reason():
    found = slopes_of(Events.of(Shed(jnp.array(4.0)), inputs_of(1, [1], [1e-4]), rough=[0]))
    assert np.isnan(found.parameters.probability) and "moves in steps" in found.withheld
    assert found.failure_rates.probability > 0 and found.parameters.expected_excess < 0
