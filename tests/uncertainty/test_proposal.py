import jax
import numpy as np
import pytest
from scipy import stats

from pflow_jax.compiling.programs import compiled
from pflow_jax.errors import InputError
from pflow_jax.estimators.methods.auto.pool import Pool
from pflow_jax.estimators.sampling import Scored
from pflow_jax.uncertainty.components import MixtureComponents, count_probabilities
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import (
    GROUP_SIZES,
    random_points,
    seeded,
    standard_normal,
    stratified_points,
)
from pflow_jax.uncertainty.proposal import Proposal
from tests.estimators.problems import inputs_of

pytestmark = pytest.mark.unoptimised

KEY = jax.random.key(0)
INPUTS = inputs_of(3, sizes=[1, 4, 2], rates=[0.01, 0.1, 0.0], choices=[[0.2, 0.8, 0.0], [0.0, 0.3, 0.7]])


@pytest.fixture(scope="module")
def mixture():
    """The nominal distribution, and a component with a shift, a soft edge and other tables."""
    tilted = Proposal.of(
        INPUTS,
        shift=[1.5, -2.0, 0.0],
        choice_probabilities=[[0.6, 0.4, 0.0], [0.0, 0.6, 0.4]],
        failure_rates=[0.1, 0.3, 0.0],
    )
    edge = {"edge_share": np.array([0.7]), "sharpness": np.array([0.95]), "depth": np.array([2.0])}
    return Proposal.mix(
        [(1, Proposal.of(INPUTS)), (3, Proposal(tilted.nominal, tilted.components._replace(**edge)))]
    )


def test_each_components_ratio_is_that_of_its_density(mixture):
    draws, log_weight = mixture.sample(KEY, 768)
    ratios = compiled(MixtureComponents.ratios)(mixture.components, mixture.nominal, draws)
    np.testing.assert_allclose(ratios[:, 0], 1)
    np.testing.assert_allclose(np.asarray(ratios) @ [0.25, 0.75], np.exp(-np.asarray(log_weight)))


def test_log_ratios_of_a_shift_have_their_closed_form():
    shift, z = np.array([1.5, -2.0, 0.0]), np.random.default_rng(0).standard_normal((5, 3))
    tilted = Proposal.of(INPUTS, shift=shift)
    draws = Draw(z, np.broadcast_to([0.0, 1.0, 0.0], (5, 2, 3)), np.zeros((5, 3)))
    for form in ("shifts", "spreads"):
        found = compiled(MixtureComponents.log_ratios)(tilted.components, tilted.nominal, draws, form)
        np.testing.assert_allclose(np.asarray(found)[:, 0], z @ shift - shift @ shift / 2, atol=1e-12)


def test_a_pool_weighs_its_samples_as_if_from_its_last_two_proposals(mixture):
    proposals = [
        Proposal(mixture.nominal, mixture.components._replace(weight=np.array([share, 1 - share])))
        for share in (0.9, 0.2)
    ]
    rounds = [Scored(*x.sample(KEY, 768, 768 * n), None) for n, x in enumerate(proposals)]
    first = rounds[0]._replace(log_weight=rounds[0].log_weight - np.log(768))
    pool = Pool(first, proposals[0], np.array(768.0), rounds[0].log_weight)
    joined = compiled(Pool.joined)(pool, rounds[1], proposals[1])
    ratios = compiled(MixtureComponents.ratios)(mixture.components, mixture.nominal, joined.scored.draws)
    ratios, log_weight = jax.device_get((ratios, joined.scored.log_weight))
    np.testing.assert_allclose(np.exp(-log_weight), 2 * 768 * ratios @ [0.55, 0.45])
    np.testing.assert_allclose(np.exp(-np.asarray(joined.last_log_weight)), ratios @ [0.2, 0.8])


def test_weights_give_back_the_true_distribution(mixture):
    draws, log_weight = jax.device_get(mixture.sample(KEY, 50_000))
    along = draws.normal @ np.array([0.6, -0.8, 0.0])
    checks = [
        (np.ones(len(along)), 1),
        (along > 3, stats.norm.sf(3)),
        (draws.normal[:, 2] ** 2 * (along > 2), stats.norm.sf(2)),
        (draws.choice[:, 0, 0] * draws.choice[:, 1, 2], 0.2 * 0.7),
        (draws.count[:, 1] == 3, stats.binom.pmf(3, 4, 0.1)),
    ]
    for values, exact in checks:
        terms = values * np.exp(log_weight)
        assert abs(terms.mean() - exact) < 4 * stats.sem(terms) < 0.6 * exact
    assert not draws.choice[:, [0, 1], [2, 0]].any() and not draws.count[:, 2].any()
    assert mixture.nominal_weight == mixture.true_share == mixture.tilts.share[0] == 0.25
    assert np.exp(log_weight).max() <= 4 + 1e-12


def unit_points(key_data, start, size, dimension, sampling="random"):
    if GROUP_SIZES[sampling] > 2:
        return stratified_points(key_data, start, size, dimension, sampling)
    return jax.jit(random_points, static_argnums=(2, 3, 4))(
        key_data, start, size, dimension, sampling != "random"
    )


def test_the_points_are_those_of_jax_s_own_threefry():
    expected = [jax.random.uniform(jax.random.fold_in(KEY, index), (5,)) + 2.0**-53 for index in (7, 8)]
    np.testing.assert_array_equal(unit_points(jax.random.key_data(KEY), 7, 2, 5), expected)


@pytest.mark.parametrize("sampling", GROUP_SIZES)
def test_no_point_comes_again_after_2_to_the_32(sampling):
    starts = (0, 2**32, 2**33, 2**40, 2**41)
    points = np.concatenate([unit_points(jax.random.key_data(KEY), at, 1024, 5, sampling) for at in starts])
    assert len(np.unique(points[:, 0])) == len(points)


@pytest.mark.parametrize(
    "setting", [lambda: jax.default_prng_impl("rbg"), lambda: jax.threefry_partitionable(False)]
)
def test_the_draws_do_not_depend_on_jax_s_settings(mixture, setting):
    def normals():
        return mixture.sample(jax.random.fold_in(seeded(5), 1), 8)[0].normal

    expected = normals()
    with setting():
        np.testing.assert_array_equal(normals(), expected)


@pytest.mark.parametrize("sampling", GROUP_SIZES)
def test_a_point_depends_on_its_index_alone(sampling):
    whole = np.asarray(unit_points(jax.random.key_data(KEY), 0, 1024, 5, sampling))
    np.testing.assert_array_equal(unit_points(jax.random.key_data(KEY), 300, 24, 5, sampling), whole[300:324])
    assert whole.min() > 0 and whole.max() < 1
    assert stats.kstest(whole[:, 3], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("sampling", ["latin-hypercube", "sobol"])
def test_a_group_has_one_point_in_each_stratum(sampling):
    strata = np.floor(256 * unit_points(jax.random.key_data(KEY), 256, 256, 200, sampling))
    assert (np.sort(strata, axis=0) == np.arange(256)[:, None]).all()


def test_normals_keep_seven_digits_in_both_tails():
    uniform = np.array([2.0**-53, 1e-9, 0.01, 0.3, 0.8, 1 - 1e-9, 1 - 2.0**-53])
    np.testing.assert_allclose(jax.jit(standard_normal)(uniform), stats.norm.ppf(uniform), rtol=1e-6)


def test_counts_are_binomial():
    sizes, rates = np.array([1, 6, 3, 3]), np.array([0.2, 1e-9, 0.0, 1.0])
    exact = stats.binom.pmf(np.arange(7), sizes[:, None], rates[:, None])
    np.testing.assert_allclose(count_probabilities(sizes, rates, 6), exact, rtol=1e-12)


def test_tables_that_are_not_probabilities_are_refused():
    with pytest.raises(InputError, match="choice_probabilities"):
        Proposal.of(INPUTS, choice_probabilities=[[0.5, 0.6, 0.0], [0.0, 0.3, 0.7]])


def test_impossible_inputs_are_all_named():
    with pytest.raises(InputError) as caught:
        inputs_of(sizes=[1.5, 2], rates=[0.1, 1.2], choices=[[0.5, 0.4]])
    assert len(caught.value.faults) == 3
