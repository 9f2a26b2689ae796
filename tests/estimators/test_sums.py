import numpy as np
import pytest
from scipy import stats

from pflow_jax.errors import InputError
from pflow_jax.estimators.stopping import Target, upper_bound
from pflow_jax.estimators.sums import WeightedSums, host_sums, merge_trees, weighted_sums

RNG = np.random.default_rng(0)


def summed(outputs, log_weight=None):
    return merge_trees(
        WeightedSums.empty(*outputs.shape[1:]),
        weighted_sums(outputs, np.zeros(len(outputs)) if log_weight is None else log_weight),
    )


def test_merged_blocks_equal_one_pass_and_skip_their_padding():
    outputs, log_weight = RNG.normal(size=(300, 3)), RNG.normal(size=300)
    outputs[250:], log_weight[250:] = np.nan, -np.inf
    sums = WeightedSums.empty(3)
    for block in np.split(np.arange(300), 3):
        sums = merge_trees(sums, weighted_sums(outputs[block], log_weight[block]))
    terms = (outputs * np.exp(log_weight)[:, None])[:250]
    np.testing.assert_allclose(sums.mean, terms.mean(0))
    np.testing.assert_allclose(sums.covariance, np.cov(terms.T) / 250)
    assert sums.diagnostics(1).largest_share == pytest.approx(abs(terms[:, 1]).max() / abs(terms[:, 1]).sum())


def test_a_small_spread_about_a_large_mean_keeps_its_digits():
    outputs = 1e9 + RNG.normal(size=(100, 3))
    np.testing.assert_allclose(summed(outputs).stderr, stats.sem(outputs - 1e9), rtol=1e-5)


def test_the_error_of_groups_comes_from_their_means():
    outputs = RNG.normal(size=(50, 3)).repeat(2, axis=0)
    np.testing.assert_allclose(weighted_sums(outputs, np.zeros(100), group=2).stderr, stats.sem(outputs[::2]))


@pytest.mark.parametrize("group", [1, 4])
@pytest.mark.parametrize("kept", [0, 40, 100])
def test_the_host_gives_the_same_sums_without_the_rows_of_zeros(group, kept):
    rng = np.random.default_rng(1)
    outputs, log_weight = rng.normal(size=(100, 2, 3)), rng.normal(size=100)
    outputs[kept:] = 0
    found = host_sums(outputs[:kept], np.exp(log_weight[:kept]), 100, group)
    for ours, expected in zip(found, weighted_sums(outputs, log_weight, group=group), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12, strict=True)


def test_a_control_gives_the_regression_estimate():
    control = RNG.normal(size=100)
    output = 3 + 2 * control + 0.1 * RNG.normal(size=100)
    fitted = stats.linregress(control, output)
    estimate = summed(np.column_stack([output, control, control])).controlled([1], [0.0]).estimate(0)
    assert estimate.value == pytest.approx(fitted.intercept)
    assert estimate.stderr == pytest.approx(fitted.intercept_stderr, rel=0.05)


def test_a_ratio_has_the_error_of_the_conditional_mean():
    inside, values = np.arange(100) < 60, RNG.normal(size=100)
    ratio = summed(np.column_stack([values * inside, inside, inside])).ratio(0, 1)
    assert ratio == pytest.approx((values[inside].mean(), stats.sem(values[inside])), rel=0.01)


def test_one_heavy_weight_is_called_degenerate():
    even, lopsided = (
        summed(np.ones((100, 3)), np.r_[top, np.zeros(99)]).diagnostics(0) for top in (0.0, 5.0)
    )
    assert even.warning("it") is None and even.effective_samples == pytest.approx(100)
    assert "one holds 60.0%" in lopsided.warning("it")


def test_a_few_equal_hits_do_not_end_a_run():
    hits = (np.arange(100)[:, None] < np.array([20, 60, 0])).astype(float)
    assert [Target(cov=0.5).progress(summed(hits), k).fraction >= 1 for k in range(3)] == [False, True, False]


def test_the_bound_on_the_unseen_is_the_binomial_one():
    assert stats.binom.pmf(0, 5000, upper_bound(5000)) == pytest.approx(0.05)
    assert stats.binom.pmf(0, 5000, 0.1 * upper_bound(5000, true_share=0.1)) == pytest.approx(0.05)
    assert upper_bound(5000, true_share=0) == upper_bound(0) == 1


@pytest.mark.parametrize("keys", [{"cov": 0}, {"samples": 0}, {"max_samples": 2**40}])
def test_impossible_targets_are_refused(keys):
    with pytest.raises(InputError):
        Target(**keys)
