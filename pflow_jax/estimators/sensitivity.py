"""Derivatives of an event's probability and expected excess, each with its standard error.

The indicator's own derivative is zero, so for a parameter θ inside the score g we use the boundary forms

    ∂P/∂θ = E[δ(g) ∂g/∂θ]        ∂E[max(g, 0)]/∂θ = E[1(g > 0) ∂g/∂θ]

and for a failure rate q, which changes the density and not the score, the likelihood-ratio form

    ∂E[f]/∂q = E[f · (failed − size · q) / (q (1 − q))].
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import take
from pflow_jax.errors import InputError
from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.batches import for_each
from pflow_jax.estimators.estimate import estimate
from pflow_jax.estimators.events import UNSOLVED, Events, limit_score
from pflow_jax.estimators.indices import Mean
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.risk import Risk
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import Weights
from pflow_jax.execution.runner import Runner
from pflow_jax.sparse.compiling import tuned
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import Sampling
from pflow_jax.uncertainty.proposal import Proposal

Where = Callable[[Any], Any]
"""Picks arrays out of a score that is a pytree, as for `equinox.tree_at`: `lambda score: score.gain`."""

_GRADIENT_BATCH = 128
_BAND = 0.5  # the half width of the band that stands for δ, in conditional mean excesses


class Derivatives(NamedTuple):
    """Arrays, or pytrees of arrays, in the shape of what they are derivatives by."""

    probability: Any
    probability_stderr: Any
    expected_excess: Any
    expected_excess_stderr: Any


class Sensitivities(NamedTuple):
    parameters: Derivatives
    """Without normal inputs the probability is a step function, and its derivatives here are NaN."""
    failure_rates: Derivatives
    """NaN for a rate of 0 or 1."""
    evaluations: int
    complete: bool


def find_sensitivities(
    events: Events,
    where: Where,
    proposal: Proposal,
    risk: Risk,
    *,
    key: PRNGKeyArray,
    samples: int = 20_000,
    runner: Runner | None = None,
    sampling: Sampling = "random",
) -> Sensitivities:
    """Differentiate one event, whose `risk` was estimated, on fresh samples of a proposal that suits it."""
    if len(events.sizes) != 1:
        raise InputError("find_sensitivities", "it takes one event: pass events.only(number)")
    flat, unravel = ravel_pytree(where(events.score))
    band = _BAND * risk.conditional_excess.value if events.inputs.n_normal else math.nan
    means = np.array([risk.probability.value, risk.expected_excess.value])
    outputs, rates = _Terms(events.limits, np.array(band), means), np.asarray(events.inputs.failure_rates)
    kept = 1 - risk.unsolved.value * (events.unsolved == "discard")
    indices, parts = {"": Mean("term", scale=1 / (kept or math.nan))}, 2 * (flat.size + len(rates))
    problem = Problem(events, partial(_differentiated, events, where, outputs), outputs, indices, parts)
    settings: Any = {"runner": runner or Runner(), "sampling": sampling, "stage": "sensitivities"}
    plan = Plan.of(events, _showing_every_failure(proposal, events))
    found = estimate(problem, plan, Target(samples=samples), key=key, **settings)
    rows: Any = np.reshape(found.indices[""], (2, 2, -1)).swapaxes(0, 1).reshape(4, -1)
    rows[:2, : flat.size] *= 1 if band > 0 else math.nan
    rows[:, flat.size :] *= np.where((rates > 0) & (rates < 1), 1, math.nan)
    parameters = Derivatives(*(jax.device_get(unravel(row[: flat.size])) for row in rows))
    evaluations, complete = found.samples + int(found.details), bool(found.reached.all())
    return Sensitivities(parameters, Derivatives(*rows[:, flat.size :]), evaluations, complete)


def parameter_gradients(events: Events, where: Where, draws: Draw, limits: Array, wanted: Any) -> Array:
    """Return the gradient of one limit's score at each wanted draw, by the flattened parameters."""
    blank = jnp.zeros((len(wanted), sum(map(np.size, jax.tree.leaves(where(events.score))))))

    def gradients(index: np.ndarray, _: Any) -> Array:
        return _gradients(events.score, where, events.columns, *jax.jit(take)((draws, limits), index))

    return for_each(wanted, gradients, blank, min(_GRADIENT_BATCH, events.block_size))


@tuned(eqx.filter_jit)
def _gradients(score: Any, where: Where, columns: Array, draws: Draw, limits: Array) -> Array:
    flat, unravel = ravel_pytree(where(score))

    def scored(flat: Array, draw: Draw, column: Array) -> Array:
        return limit_score(eqx.tree_at(where, score, unravel(flat)), draw, column)

    gradients = jax.vmap(jax.grad(scored), in_axes=(None, 0, 0))(flat, draws, columns[limits])
    return jnp.where(jnp.isfinite(gradients), gradients, 0)


class _Terms(Outputs):
    """The parts are the derivatives of the probability and then the excess, by each parameter and rate."""

    events: Events
    band: Any
    means: Any

    names: ClassVar = ("term",)

    def __call__(self, values: Any) -> dict[str, Array]:
        factors, slopes, outputs, likelihood = values
        terms = [factors[:, :, None] * slopes[:, None], outputs[:, :, None] * likelihood[:, None]]
        return {"term": jnp.concatenate(terms, axis=2)}

    def details(self, draws: Draw, values: Any, weights: Weights) -> Array:
        """Count the gradients."""
        return jnp.sum(values[0].any(1), dtype=float)

    def empty_details(self) -> Any:
        return np.zeros(())

    @tuned()
    def factors(self, values: Array, count: Array, wanted: Array) -> tuple[Array, ...]:
        """Return what multiplies ∂g/∂θ in each form, what multiplies the score of a rate, and that score."""
        score, limit = take(self.events.worst(self.events.scores(values)), (..., 0))
        hit, band, inputs = (score > 0) & (limit != UNSOLVED), self.band, self.events.inputs
        # Two nested bands stand for δ, weighted so that their errors of second order in the width cancel.
        delta = jnp.where(band > 0, (4 * (abs(score) < band) - (abs(score) < 2 * band) / 2) / (6 * band), 0)
        outputs = jnp.stack([score > 0, jnp.where(hit, score, 0)], axis=1)
        if self.events.unsolved == "discard":  # a rate also moves the share that is kept
            outputs += (limit == UNSOLVED)[:, None] * self.means
        rates, factors = inputs.failure_rates, jnp.stack([delta, hit], axis=1) * wanted[:, None]
        likelihood = (count - inputs.group_sizes * rates) / jnp.maximum(rates * (1 - rates), 1e-300)
        return factors, outputs, likelihood, limit, factors.any(1)


def _differentiated(events: Events, where: Where, terms: _Terms, draws: Draw, wanted: Any) -> Any:
    factors, *by_rates, limit, needed = terms.factors(events.evaluate(draws, wanted), draws.count, wanted)
    return factors, parameter_gradients(events, where, draws, limit, needed), *by_rates


def _showing_every_failure(proposal: Proposal, events: Events) -> Proposal:
    """Make each group fail now and then: a derivative by a rate needs samples on both sides of it."""
    if not isinstance(proposal, Proposal):
        return proposal
    proposal = proposal.weighted_to(events.inputs)
    count, usual = np.asarray(proposal.components.count), np.asarray(proposal.nominal.count)
    if count.shape[2] < 2:
        return proposal
    share = min(0.05, 0.5 / count.shape[1]) * (usual[:, :, 1:2] > 0)
    count = (1 - share) * count + share * (np.arange(count.shape[2]) == 1)
    return Proposal(proposal.nominal, proposal.components._replace(count=count))
