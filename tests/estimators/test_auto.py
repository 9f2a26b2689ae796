import jax
import numpy as np
import pytest

from pflow_jax.estimators.events import Events
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.methods.auto.mixture import NOMINAL_WEIGHT
from pflow_jax.estimators.risk import estimate_risk
from pflow_jax.estimators.stopping import Target
from pflow_jax.execution.runner import Runner
from tests.estimators import problems
from tests.estimators.problems import EXACT, agrees

KEY = jax.random.key(0)


def errors_over_seeds(problem, seeds):
    """Return each run's error, in its own standard errors."""
    runs = (
        estimate_risk(problem.events, key=jax.random.key(s), target=Target(0.03))[0] for s in range(seeds)
    )
    return np.array([(run.probability.value - problem.probability) / run.probability.stderr for run in runs])


def test_intervals_cover_the_truth():
    errors = np.concatenate([errors_over_seeds(problem(), 20) for problem in EXACT.values()])
    assert 0.88 <= np.mean(np.abs(errors) < 1.96) <= 0.99
    assert abs(errors.mean()) < 0.35 and 0.8 < errors.std() < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("name", list(EXACT))
def test_intervals_cover_the_truth_over_200_seeds(name):
    assert 0.90 <= np.mean(np.abs(errors_over_seeds(EXACT[name](), 200)) < 1.96) <= 0.99


@pytest.mark.parametrize("autodiff", [True, False])
def test_a_dozen_causes_at_1e_minus_18(autodiff):
    events, exact = problems.half_spaces(np.linspace(8.9, 9.2, 12), 20, autodiff=autodiff)
    (risk,) = estimate_risk(events, key=KEY)
    assert exact < 2e-18 and agrees(risk.probability, exact, 0.0105)
    assert risk.reached_target and risk.evaluations < 40_000 and not risk.diagnostics.degenerate


@pytest.mark.parametrize(
    "problem",
    [
        lambda: problems.failing_units(20, 700.5, load_std=60, normals=30),
        lambda: problems.single_outages(branches=38),
        lambda: problems.cut_sets([2] * 15, 38),
        lambda: problems.cut_sets([3] * 6, 38),
        lambda: problems.paraboloid(6, 0.03, 20),
        lambda: problems.stepped(20),
    ],
    ids=["units and loads", "single outages", "pairs", "triples", "curved", "no gradient"],
)
def test_events_of_every_sort(problem):
    events, exact = problem()
    (risk,) = estimate_risk(events, key=KEY, target=Target(0.02, max_samples=50_000))
    assert risk.reached_target and agrees(risk.probability, exact, 0.022)


def test_events_share_their_samples():
    union, _ = problems.half_spaces([3.0, 7.0], 20)
    common, rare = estimate_risk(Events.of(union.score, union.inputs, sizes=[1, 1]), key=KEY)
    assert agrees(common.probability, 1.349898e-3, 0.0105) and agrees(rare.probability, 1.279813e-12, 0.0105)
    assert common.evaluations == rare.evaluations < 45_000


def test_steps_by_hand_give_a_proposal_with_bounded_weights():
    events, exact = problems.two_tails()
    method = Auto()
    state = method.init(events, key=KEY)
    while not state.finished:
        state = method.step(state, events, key=jax.random.key(state.rounds + 1))
    assert np.exp(state.proposal.sample(KEY, 1024)[1]).max() <= 1 / NOMINAL_WEIGHT + 1e-9
    (risk,) = estimate_risk(events, key=KEY, method=state.proposal)
    assert agrees(risk.probability, exact, 0.0105) and risk.evaluations == risk.samples


def test_the_answer_does_not_depend_on_the_threads():
    events, _ = problems.two_tails()
    one, three = (estimate_risk(events, key=KEY, runner=Runner(threads)) for threads in (1, 3))
    assert one == three


def test_a_common_event_is_sampled_plainly_with_no_search():
    union, _ = problems.half_spaces([0.5, 1.0], 20)
    events = Events.of(union.score, union.inputs, sizes=[1, 1])
    state = Auto().init(events, key=KEY)
    assert state.finished and state.proposal.nominal_weight == 1 and not state.causes.components.size
    first, second = estimate_risk(events, key=KEY)
    assert agrees(first.probability, 0.308538, 0.0105) and agrees(second.probability, 0.158655, 0.0105)
    assert first.evaluations == first.samples + state.evaluations and state.evaluations == 1024
    assert first.diagnostics.effective_samples == first.diagnostics.hits
