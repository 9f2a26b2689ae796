"""Risk-aware design: moves a score's parameters, within bounds, to lower its events' summed probability."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from pflow_jax.errors import InputError
from pflow_jax.estimators.auto.method import Auto
from pflow_jax.estimators.auto.pool import thinned
from pflow_jax.estimators.batches import take
from pflow_jax.estimators.events import UNSOLVED, Events, WorstScores
from pflow_jax.estimators.plans import make_plans
from pflow_jax.estimators.sampling import Sampler, Scored, Source, host_generator
from pflow_jax.estimators.sensitivity import Where, parameter_gradients
from pflow_jax.execution.runner import Runner

_SAMPLES_PER_STEP = 2048
_GRADIENTS_PER_STEP = 256
_STEPS_PER_PROPOSAL = 3
_LEARNING_RATE = 0.1  # of each parameter's range
_LARGEST_FALL = 1.2  # of the log probability in one step: a proposal stays of use for a few of those


class Design(NamedTuple):
    events: Events
    """With the best parameters found. Their risk in `history` is flattering: estimate it afresh."""
    history: tuple[float, ...]
    """A rough summed probability at each step."""
    evaluations: int


def lower_risk(
    events: Events,
    where: Where,
    lower: Any,
    upper: Any,
    *,
    key: PRNGKeyArray,
    steps: int = 30,
    goal: float = 0.0,
    optimizer: Any = None,
    runner: Runner | None = None,
) -> Design:
    """Descend the log probability by an optax `optimizer`, until it is under `goal` or the steps are spent.

    `lower` and `upper` have the shape of `where(events.score)`; equal bounds hold a parameter. The
    optimizer, Adam by default, sees each parameter as a fraction of its range.
    """
    import optax  # takes most of a second to import

    start, unravel = ravel_pytree(where(events.score))
    low, high = (np.asarray(ravel_pytree(bound)[0], float) for bound in (lower, upper))
    if (
        low.shape != start.shape
        or high.shape != start.shape
        or not np.all(np.isfinite(high - low) & (low <= high))
    ):
        raise InputError("lower_risk", "the bounds must be finite, in order, and in the parameters' shape")
    runner = runner or Runner()
    optimizer = optimizer or optax.adam(
        optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.05), b1=0.5, b2=0.9
    )
    position = np.divide(start - low, high - low, out=np.zeros(len(low)), where=high > low).clip(0, 1)
    memory = optimizer.init(position)

    def at(position: np.ndarray) -> Events:
        score = eqx.tree_at(where, events.score, unravel(low + position * (high - low)))
        return eqx.tree_at(lambda events: events.score, events, score)

    history: list[float] = []
    best, least, evaluations = position, math.inf, 0
    for step in range(steps + 1):
        current, (adapting, drawing, thinning) = (
            at(position),
            jax.random.split(jax.random.fold_in(key, step), 3),
        )
        fresh = step % _STEPS_PER_PROPOSAL == 0 or step == steps or history[-1] <= goal
        if fresh:
            (plan,) = make_plans(current, Auto(), key=adapting, runner=runner)
            evaluations += plan.evaluations
        sampler = Sampler(WorstScores(current), events.block_size)
        scored = sampler.collect(Source.of(drawing, plan.proposal), _SAMPLES_PER_STEP, runner)
        evaluations += _SAMPLES_PER_STEP
        history.append(float(np.mean(np.exp(scored.log_weight) * (scored.values.score > 0).sum(1))))
        # An older proposal may miss a cause that the last steps made likely.
        if fresh and history[-1] < least:
            best, least = position, history[-1]
        if least <= goal or step == steps or runner.stopped:
            break
        if history[-1] <= goal:
            continue
        gradient, taken = _gradient(current, where, scored, host_generator(thinning))
        gradient, evaluations = gradient * (high - low) / history[-1], evaluations + taken
        update, memory = optimizer.update(gradient, memory, position)
        move = np.clip(position + np.asarray(update), 0, 1) - position
        position = position + move * _LARGEST_FALL / max(abs(gradient @ move), _LARGEST_FALL)
    return Design(at(best), tuple(history), evaluations)


def _gradient(events: Events, where: Where, scored: Scored, rng: np.random.Generator) -> tuple[Any, int]:
    """Return the gradient of the summed probability with its limits blurred, and the gradients taken.

    The blur is wide, so that even a score with few values has a slope to follow.
    """
    weights, solved = np.exp(scored.log_weight)[:, None], scored.values.limit != UNSOLVED
    scores = np.where(solved, scored.values.score, -np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        width = 0.6 * (weights * scores.clip(min=0)).sum(0) / (weights * (scores > 0)).sum(0)
        log_terms = (
            scored.log_weight[:, None] - (scores / width) ** 2 / 2 - np.log(width * math.sqrt(2 * math.pi))
        )
    rows, columns = np.nonzero(np.isfinite(log_terms))
    if not len(rows):
        return 0.0, 0
    kept, log_terms = thinned(log_terms[rows, columns], _GRADIENTS_PER_STEP, rng)
    rows, columns = rows[kept], columns[kept]
    slopes = parameter_gradients(events, where, take(scored.draws, rows), scored.values.limit[rows, columns])
    return np.exp(log_terms) @ slopes / len(weights), len(rows)
