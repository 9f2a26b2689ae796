"""Risk-aware design: moves a score's parameters, within bounds, to lower its events' summed probability."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import raveled, take
from pflow_jax.compiling.programs import compiled, compiled_quickly
from pflow_jax.errors import InputError
from pflow_jax.estimators.adaptation import adapt
from pflow_jax.estimators.events import UNSOLVED, Events
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.methods.auto.pool import thinned
from pflow_jax.estimators.sampling import Scored, Source, host_generator, subkey
from pflow_jax.estimators.sensitivity import Where, parameter_gradients
from pflow_jax.execution.runner import Runner

_SAMPLES_PER_STEP = 2048
_GRADIENTS_PER_STEP = 256
_STEPS_PER_PROPOSAL = 3
_LEARNING_RATE = 0.1  # of each parameter's range
_LARGEST_FALL = 1.2  # of the log probability in one step: a proposal stays of use for a few of those


class Design(NamedTuple):
    """The parameters that `lower_risk` found."""

    events: Events
    """The events, with the best parameters. Their risk in `history` is biased low, so estimate it afresh."""
    history: tuple[float, ...]
    """A rough summed probability at each step."""
    evaluations: int
    """The evaluations spent."""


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
    """Lower the events' summed probability by moving the arrays that `where(events.score)` picks.

    An optax `optimizer` descends the log probability, until it is under `goal` or the steps are spent.
    `lower` and `upper` have the shape of those arrays; equal bounds hold a parameter. The optimizer, Adam by
    default, sees each parameter as a fraction of its range.
    """
    start, unravel = raveled(where(events.score))
    low, high = (np.asarray(raveled(bound)[0], float) for bound in (lower, upper))
    if not low.shape == high.shape == start.shape or not np.all(np.isfinite(high - low) & (low <= high)):
        raise InputError("lower_risk", "the bounds must be finite, in order, and in the parameters' shape")
    runner = runner or Runner()
    position = np.divide(start - low, high - low, out=np.zeros(len(low)), where=high > low).clip(0, 1)
    memory = optimizer and optimizer.init(position)

    def at(position: np.ndarray) -> Events:
        score = eqx.tree_at(where, events.score, jax.device_put(unravel(low + position * (high - low))))
        return eqx.tree_at(lambda events: events.score, events, score)

    history: list[float] = []
    best, least, evaluations = position, math.inf, 0
    for step in range(steps + 1):
        current, (adapting, drawing, thinning) = at(position), (subkey(key, step, n) for n in range(3))
        fresh = step % _STEPS_PER_PROPOSAL == 0 or step == steps or history[-1] <= goal
        if fresh:
            (plan,) = adapt(current, Auto(), key=adapting, runner=runner, as_released=True)
            evaluations += int(plan.evaluations)
        measure = functools.partial(_measured, current, where, Source.of(drawing, plan.proposal), thinning)
        if (measured := runner.unless_stopped(measure, None)) is None:
            break
        probability, gradient, taken = measured
        evaluations += _SAMPLES_PER_STEP + taken
        history.append(probability)
        # An older proposal may miss a cause that the last steps made likely.
        if fresh and history[-1] < least:
            best, least = position, history[-1]
        if least <= goal or step == steps:
            break
        if history[-1] <= goal:
            continue
        gradient = gradient * (high - low) / history[-1]
        updated = optimizer.update if optimizer else functools.partial(_adam_update, int(steps))
        update, memory = updated(gradient, memory, position)
        move = np.clip(position + np.asarray(update), 0, 1) - position
        position = position + move * _LARGEST_FALL / max(abs(gradient @ move), _LARGEST_FALL)
    return Design(at(best), tuple(history), evaluations)


@compiled_quickly
def _adam_update(steps: int, gradient: Array, memory: Any, position: Array) -> tuple[Array, Any]:
    """The `memory` is the arrays of the optimizer's state, and None at first."""
    import optax  # takes most of a second to import

    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.05), b1=0.5, b2=0.9)
    first, structure = jax.tree.flatten(optimizer.init(position))
    update, state = optimizer.update(gradient, jax.tree.unflatten(structure, memory or first), position)
    return update, jax.tree.leaves(state)


def _measured(events: Events, where: Where, source: Source, key: PRNGKeyArray) -> tuple[float, Any, int]:
    """Return the summed probability, its gradient with the limits blurred, and the gradients taken."""
    uniform = host_generator(key).random(_SAMPLES_PER_STEP * len(events.sizes))
    probability, terms, draws, limits = _near_the_limits(events.collect(source, _SAMPLES_PER_STEP), uniform)
    terms = np.asarray(terms)
    slopes = parameter_gradients(events, where, draws, limits, terms > 0)
    return (
        float(probability),
        (terms @ np.asarray(slopes))[: slopes.shape[1] - events.inputs.n_normal],
        int(np.count_nonzero(terms)),
    )


@compiled
def _near_the_limits(scored: Scored, uniform: Array) -> tuple[Any, ...]:
    """Weigh the samples by a normal kernel, so wide that even a score with few values has a slope."""
    draws, log_weight, worst = scored
    weights = jnp.exp(log_weight)[:, None] / len(log_weight)
    scores = jnp.where(worst.limit == UNSOLVED, -jnp.inf, worst.score)
    width = 0.6 * (weights * scores.clip(min=0)).sum(0) / (weights * (scores > 0)).sum(0)
    log_terms = (jnp.log(weights / (width * math.sqrt(2 * math.pi))) - (scores / width) ** 2 / 2).ravel()
    log_terms = jnp.where(finite := jnp.isfinite(log_terms), log_terms, -jnp.inf)
    kept, raised = thinned(log_terms, _GRADIENTS_PER_STEP, uniform[jnp.cumsum(finite) - 1])
    terms = jnp.where(finite[kept], jnp.exp(log_terms[kept] + raised), 0)
    probability = (weights * (worst.score > 0)).sum()
    return probability, terms, take(draws, kept // scores.shape[1]), worst.limit.ravel()[kept]
