"""The numerical pieces, against closed forms and without a grid."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

from pflow_jax.estimators.estimate import reduce_block
from pflow_jax.estimators.indices import Ratio, Statistics, Std
from pflow_jax.estimators.sums import merge_trees
from pflow_jax.kinds.distribution.axes import Axis
from pflow_jax.kinds.distribution.convolution import convolve
from pflow_jax.kinds.distribution.cumulants import cumulants_of, gram_charlier, moments_of
from pflow_jax.kinds.distribution.histogram import Scale
from pflow_jax.kinds.distribution.linear import Effect, Expansion
from pflow_jax.kinds.distribution.outputs import Reading
from pflow_jax.kinds.distribution.point_estimates import concentrations
from pflow_jax.kinds.distribution.problem import Moments

LEVELS = np.array([0.001, 0.05, 0.5, 0.95, 0.999])


def streamed(values, block=10_000):
    """Return the means, the spreads, and the quantiles as a function of their levels."""
    readings = [Reading(x, x > 0, np.ones(block, bool)) for x in np.split(values, len(values) // block)]
    outputs = Moments(jax.device_get(Scale.of(readings[0], np.full(values.shape[1], 1e-9), 256)), False)
    blocks = (
        reduce_block(outputs, None, np.zeros(block), x, np.array([0, block]), 1, None) for x in readings
    )
    sums, (histogram, _), _ = functools.reduce(merge_trees, map(jax.device_get, blocks))
    indices = Ratio("gap", "solved", offset=outputs.scale.centre), Std("gap", "solved", square="square")
    mean, std = (index.estimate(Statistics(sums, outputs.names)) for index in indices)
    return mean, std, lambda levels: histogram.quantiles(levels, len(values))


@pytest.fixture(scope="module")
def awkward():
    """A small spread about a large mean, a heavy tail, mostly zeros, a rare jump, and a constant."""
    rng, n = np.random.default_rng(1), 100_000
    z = rng.standard_normal(n)
    jump = np.where(rng.random(n) < 0.002, 0.9 + 0.01 * z, 1.02)
    return np.column_stack([1e6 + 1e-2 * z, np.exp(2 * z), np.maximum(z - 1, 0), jump, np.full(n, 1.05)])


def test_streamed_moments_are_those_of_the_samples(awkward):
    mean, std, _ = streamed(awkward)
    np.testing.assert_allclose(mean.value, awkward.mean(axis=0), rtol=1e-11)
    np.testing.assert_allclose(std.value, awkward.std(axis=0, ddof=1), rtol=1e-7, atol=1e-11)
    assert std.stderr[0] == pytest.approx(1e-2 / np.sqrt(2 * len(awkward)), rel=0.03)


def test_binning_costs_less_than_the_sampling_error(awkward):
    found = streamed(awkward)[2](LEVELS)
    exact = np.quantile(awkward, LEVELS, axis=0).T
    assert (np.abs(found.value - exact) <= found.stderr + 1e-12).all()
    assert (found.value[2, :3] == 0).all()
    assert (found.value[4] == 1.05).all()


def test_the_errors_of_quantiles_and_spreads_match_their_scatter():
    _, std, quantiles = streamed(np.random.default_rng(2).gamma(3, size=(10_000, 400)))
    found = quantiles(LEVELS[1:-1])
    scores = (found.value - stats.gamma(3).ppf(LEVELS[1:-1])) / found.stderr
    scores = np.column_stack([scores, (std.value - np.sqrt(3)) / std.stderr])
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.15)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.2)


def test_a_quantile_beyond_the_samples_has_no_error(awkward):
    assert np.isnan(streamed(awkward)[2](np.array([1e-6])).stderr).all()


def test_cumulants_of_a_gamma_distribution():
    moments = np.array([stats.gamma(2.5).moment(n) for n in range(1, 7)])
    cumulants = 2.5 * np.array([1, 1, 2, 6, 24, 120])
    np.testing.assert_allclose(cumulants_of(moments), cumulants)
    np.testing.assert_allclose(moments_of(cumulants), moments)


def test_gram_charlier_improves_on_the_normal_and_warns_when_it_cannot():
    def error(shape, order):
        cumulants = shape * np.array([1.0, 1, 2, 6, 24, 120])[:order, None]
        curves, warnings = gram_charlier(cumulants, np.sqrt([shape]))
        x = stats.gamma(shape).ppf(LEVELS)
        return np.abs(curves.share_below(x[None]) - LEVELS).max(), warnings

    # The normal errs by the order of shape^-0.5, and the series to order 6 by that of shape^-1.5.
    assert error(100, 6)[0] < 1e-3 < 1e-2 < error(100, 2)[0]
    assert not error(100, 6)[1]
    assert error(0.5, 6)[1]


def test_convolution_of_a_normal_and_many_outages_holds_far_into_the_tail():
    outage = Effect(np.array([[0.0], [7.0]]), np.array([0.95, 0.05]))
    curves = convolve([Expansion(1.0, np.array([100.0]), np.array([9.0]), [outage] * 40)], np.array([10.1]))
    x, out = np.array([95.0, 110, 150, 190]), np.arange(41)[:, None]
    exact = (stats.binom.pmf(out, 40, 0.05) * stats.norm.sf(x, 100 + 7 * out, 3)).sum(axis=0)
    assert exact[-1] < 1e-7
    np.testing.assert_allclose(1 - curves.share_below(x[None])[0], exact, rtol=0.01)


@pytest.mark.parametrize(("scheme", "matched"), [("2m", 3), ("2m+1", 4), ("4m+1", 8)])
def test_point_estimates_match_an_input_s_moments(scheme, matched):
    values = np.arange(9.0)
    axis = Axis("count", 0, values, stats.binom.pmf(values, 8, 0.2))
    points, weights = concentrations(axis, scheme, inputs=5)
    for power in range(1, matched + 1):
        wanted = axis.probabilities @ (values - 1.6) ** power
        assert weights @ (points - 1.6) ** power == pytest.approx(wanted, abs=1e-7)
    assert scheme != "2m" or weights.sum() == pytest.approx(1 / 5)
