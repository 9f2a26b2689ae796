import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pflow_jax.errors import InputError
from pflow_jax.estimators import states
from pflow_jax.estimators.enumeration import enumerate_states
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.risk import risk_problem
from pflow_jax.estimators.states import Contingency, normal_classes, select_states
from pflow_jax.execution.blocks import Block, Stop
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.inputs import Inputs


def inputs_of(sizes, rates, choices=(), n_normal=0):
    choices = np.array(choices, float) if choices else np.zeros((0, 1))
    return Inputs(n_normal, choices, np.array(sizes, float), np.array(rates, float))


def binomial(k, n, p):
    return math.comb(n, k) * p**k * (1 - p) ** (n - k)


@given(
    groups=st.lists(st.tuples(st.integers(1, 4), st.sampled_from([0, 0.01, 0.13, 0.7, 1])), max_size=4),
    max_order=st.none() | st.integers(0, 5),
    least=st.sampled_from([0, 1.1e-4, 0.021]),
)
def test_selects_what_brute_force_selects(groups, max_order, least):
    derated = [0.8, 0.15, 0.05]
    expected = {}
    for *counts, option in itertools.product(*(range(n + 1) for n, _ in groups), range(3)):
        p = derated[option] * math.prod(binomial(k, *group) for k, group in zip(counts, groups, strict=True))
        if p > 0 and p >= least and (max_order is None or sum(counts) + (option > 0) <= max_order):
            expected[(*counts, option)] = p
    inputs = inputs_of([n for n, _ in groups], [p for _, p in groups], [derated])
    space = select_states(inputs, max_order=max_order, min_probability=least, failing_choices=[0])
    assert len(space) == len(expected)
    draws, probability = space.states(Block(0, len(space)), len(space))
    taken = np.column_stack([draws.count, draws.choice.argmax(axis=2)])
    assert dict(zip(map(tuple, taken), probability, strict=True)) == pytest.approx(expected)
    assert (np.diff(draws.count.sum(axis=1) + (taken[:, -1] > 0)) >= 0).all()


def test_seven_classes_are_the_textbook_ones():
    midpoints, probabilities = normal_classes(7)
    assert midpoints == pytest.approx(np.arange(-3, 4))
    assert probabilities == pytest.approx([0.0062, 0.0606, 0.2417, 0.3829, 0.2417, 0.0606, 0.0062], abs=5e-5)


def two_down_at_high_load(draw):
    return (draw.count.sum() >= 2) * (draw.normal[0] > 0) * draw.choice[0, 1]


def test_bounds_close_in_on_the_exact_answer():
    inputs = inputs_of([3, 2], [0.1, 0.1], [[0.75, 0.25]], n_normal=1)
    exact = sum(binomial(k, 5, 0.1) for k in range(2, 6)) * normal_classes(3)[1][2] * 0.25
    for order in range(1, 6):
        space = select_states(inputs, max_order=order, classes=3)
        problem = risk_problem(Events.of(two_down_at_high_load, inputs, block_size=7, slow=True))
        found = enumerate_states(problem, space, Runner(), 10**6)
        lower, upper = found.part()["probability"].value + np.array([0, 1 - found.covered])
        assert lower - 1e-15 <= exact <= upper + 1e-15
        assert found.covered == pytest.approx(sum(binomial(k, 5, 0.1) for k in range(order + 1)))
        assert found.stop == Stop.ENOUGH
    assert (lower, upper) == pytest.approx((exact, exact))


def test_a_listed_state_counts_once():
    listed = [Contingency({}), Contingency({1: 2}), Contingency({0: 0, 1: 2})]
    space = select_states(inputs_of([1, 2], [0.1, 0.2]), listed=listed)
    draws, probability = space.states(Block(0, len(space)), 3)
    assert draws.count[:2].tolist() == [[0, 0], [0, 2]]
    assert probability == pytest.approx([0.9 * 0.64, 0.9 * 0.04, 0])


def test_what_may_not_fail_is_not_covered():
    space = select_states(inputs_of([1, 2], [0.1, 0.2]), may_fail=np.array([False, True]))
    assert space.states(Block(0, len(space)), len(space))[1].sum() == pytest.approx(0.9)


def test_too_many_states_are_refused(monkeypatch):
    monkeypatch.setattr(states, "MOST_CONTINGENCIES", 1000)
    with pytest.raises(InputError, match="lower max_order"):
        select_states(inputs_of([1] * 20, [0.1] * 20))
    with pytest.raises(InputError, match="sample them instead"):
        select_states(inputs_of([], [], n_normal=20))
