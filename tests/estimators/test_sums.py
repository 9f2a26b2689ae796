import jax
import numpy as np
import pytest
from scipy import stats

from pflow_jax.errors import InputError
from pflow_jax.estimators.indices import Mean, Probability, Ratio, Statistics, Std
from pflow_jax.estimators.stopping import Target, upper_bound
from pflow_jax.estimators.sums import WeightedSums, Weights, merge_trees

pytestmark = pytest.mark.unoptimised

RNG = np.random.default_rng(0)


def summed(outputs, log_weight=None, samples=None, group=1):
    log_weight = np.zeros(len(outputs)) if log_weight is None else log_weight
    weights = Weights.of(log_weight, len(outputs) if samples is None else samples, group)
    return jax.device_get(jax.jit(Weights.sums)(weights, outputs))


def estimate(index, *columns, names=("value", "given"), **settings):
    return index.estimate(Statistics(summed(np.column_stack(columns).astype(float)), names, **settings))


def test_merged_blocks_equal_one_pass_and_skip_their_padding():
    outputs, log_weight = RNG.normal(size=(300, 3)), RNG.normal(size=300)
    outputs[250:] = np.nan
    sums = WeightedSums.empty(3)
    for block in np.split(np.arange(300), 3):
        sums = merge_trees(sums, summed(outputs[block], log_weight[block], np.sum(block < 250)))
    terms = (outputs * np.exp(log_weight)[:, None])[:250]
    np.testing.assert_allclose(sums.mean, terms.mean(0))
    np.testing.assert_allclose(sums.covariance, np.cov(terms.T) / 250)
    assert sums.diagnostics(1).largest_share == pytest.approx(abs(terms[:, 1]).max() / abs(terms[:, 1]).sum())


def test_a_small_spread_about_a_large_mean_keeps_its_digits():
    outputs = 1e9 + RNG.normal(size=(100, 3))
    np.testing.assert_allclose(summed(outputs).stderr, stats.sem(outputs - 1e9), rtol=1e-5)


def test_the_error_of_groups_comes_from_their_means():
    outputs = RNG.normal(size=(50, 3)).repeat(2, axis=0)
    np.testing.assert_allclose(summed(outputs, group=2).stderr, stats.sem(outputs[::2]))


@pytest.mark.parametrize("group", [1, 4])
@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_conditional_sums_in_chunks_are_those_of_one_dense_pass(group, share):
    rng = np.random.default_rng(1)
    values, events, log_weight = rng.normal(size=(700, 3)), rng.random((700, 2)) < share, rng.normal(size=700)

    @jax.jit
    def chunked(values, events):
        weights = Weights.of(log_weight, 692, group)
        return weights.in_chunks(lambda own, rows: own.given(*rows), (values, events), events.any(1))

    pairs = np.stack(np.broadcast_arrays(events[..., None] * values[:, None], events[..., None]), axis=-1)
    for ours, expected in zip(
        chunked(values, events)[:4], summed(pairs, log_weight, 692, group), strict=False
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-10, strict=True)


def test_a_control_gives_the_regression_estimate():
    control = RNG.normal(size=100)
    output = 3 + 2 * control + 0.1 * RNG.normal(size=100)
    fitted = stats.linregress(control, output)
    sums = summed(np.column_stack([output, 1 + control, control])).controlled(np.array([False, True, False]))
    assert sums.mean[0] == pytest.approx(fitted.intercept)
    assert sums.stderr[0] == pytest.approx(fitted.intercept_stderr, rel=0.05)


def test_a_ratio_has_the_error_of_the_conditional_mean():
    inside, values = np.arange(100) < 60, RNG.normal(size=100)
    ratio = estimate(Ratio(), values * inside, inside)
    assert ratio == pytest.approx((values[inside].mean(), stats.sem(values[inside])), rel=0.01)


def test_a_spread_has_the_error_of_a_normal_sample_s():
    values = 3 * RNG.normal(size=20_000)
    found = estimate(Std(square="square"), values, values**0, values**2, names=("value", "given", "square"))
    assert found == pytest.approx((values.std(ddof=1), 3 / np.sqrt(40_000)), rel=0.03)
    assert found.value == pytest.approx(values.std(ddof=1), rel=1e-12)


@pytest.mark.parametrize("share", [0, 1])
def test_a_share_of_none_or_all_has_the_binomial_bound_on_the_hits(share):
    inside = np.arange(100) < 60
    value, stderr = estimate(Ratio(is_share=True), share * inside, inside)
    assert value == pytest.approx(share) and stats.binom.pmf(0, 60, 2 * stderr) == pytest.approx(0.05)


def test_what_no_sample_showed_is_bounded_unless_the_sums_are_exact():
    nothing, inside = np.zeros(100), np.arange(100) < 60
    assert estimate(Probability("value"), nothing, inside) == pytest.approx((0, upper_bound(100) / 2))
    assert estimate(Probability("value"), nothing + 1, inside) == pytest.approx((1, upper_bound(100) / 2))
    shed = Mean("value", largest=50, within="given")
    assert estimate(shed, nothing, inside) == pytest.approx((0, 50 * 0.6 * upper_bound(60) / 2))
    assert np.isnan(estimate(Mean("value"), nothing, inside).stderr)
    assert estimate(shed, nothing, inside, exact=True) == (0, 0)


def test_one_heavy_weight_is_called_degenerate():
    even, lopsided = (
        summed(np.ones((100, 3)), np.r_[top, np.zeros(99)]).diagnostics(0) for top in (0.0, 5.0)
    )
    assert even.warning("it") is None and even.effective_samples == pytest.approx(100)
    assert "one holds 60.0%" in lopsided.warning("it")


def test_a_few_equal_hits_do_not_end_a_run():
    hits = (np.arange(100)[:, None] < np.array([20, 60, 0])).astype(float)
    done = Probability("hit").progress(Statistics(summed(hits[..., None]), ("hit",)), Target(cov=0.5))
    assert (done >= 1).tolist() == [False, True, False]


def test_the_bound_on_the_unseen_is_the_binomial_one():
    assert stats.binom.pmf(0, 5000, upper_bound(5000)) == pytest.approx(0.05)
    assert stats.binom.pmf(0, 5000, 0.1 * upper_bound(5000, nominal_weight=0.1)) == pytest.approx(0.05)
    assert upper_bound(5000, nominal_weight=0) == upper_bound(0) == 1


@pytest.mark.parametrize("keys", [{"cov": 0}, {"samples": 0}, {"max_samples": 2**60}])
def test_impossible_targets_are_refused(keys):
    with pytest.raises(InputError):
        Target(**keys)
