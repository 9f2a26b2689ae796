"""Derivatives of an event's probability and expected excess, each with its standard error.

The indicator's own derivative is zero, so for a parameter θ inside the score g we use the boundary forms

    ∂P/∂θ = E[δ(g) ∂g/∂θ]        ∂E[max(g, 0)]/∂θ = E[1(g > 0) ∂g/∂θ]

and for a failure rate q, which changes the density and not the score, the likelihood-ratio form

    ∂E[f]/∂q = E[f · (failed − size · q) / (q (1 − q))].

δ is measured from inside the event, so it holds for a score that is flat outside. A sample is d = g / |∇g|
deep along its own gradient by the normals, and so that line enters the event at β = a·z − d. If the limit is
straight, E[δ(g) ·] = E[1(0 < d < h) φ(β) / (Φ(−β) − Φ(−β − h)) / |∇g| ·] for any h. Curvature and other
limits add an error in proportion to h, which two widths cancel.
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
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import raveled, take
from pflow_jax.compiling.programs import compiled, compiled_quickly
from pflow_jax.errors import InputError
from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.batches import for_each
from pflow_jax.estimators.estimate import estimate
from pflow_jax.estimators.events import UNSOLVED, Events, limit_score
from pflow_jax.estimators.indices import Mean, Ratio, Statistics
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.risk import Risk
from pflow_jax.estimators.stopping import Target, upper_bound
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import Sampling
from pflow_jax.uncertainty.proposal import Proposal

Where = Callable[[Any], Any]
"""Picks arrays out of a score that is a pytree, as for `equinox.tree_at`: `lambda score: score.gain`."""

_GRADIENT_BATCH = 128
_BAND = 0.8  # h, in mean depths of the event
_UNSOLVED_SPOILS = 0.02  # of the event's probability
_MOST_BIAS = 0.25  # between the two widths
_LEAST_IN_BAND = 50


class Derivatives(NamedTuple):
    """Arrays, or pytrees of arrays, in the shape of what they are derivatives by."""

    probability: Any
    """The derivatives of the probability."""
    probability_stderr: Any
    """Their standard errors."""
    expected_excess: Any
    """The derivatives of the expected excess."""
    expected_excess_stderr: Any
    """Their standard errors."""


class _Sensitivities(NamedTuple):
    parameters: Derivatives
    """The derivatives by the arrays that `where` picked. Those of the probability are NaN if `withheld`."""
    failure_rates: Derivatives
    """The derivatives by each group's failure rate. They are NaN for a rate of 0 or 1."""
    evaluations: int
    """The evaluations spent."""
    complete: bool
    """Whether all the samples were taken."""


class Sensitivities(_Sensitivities):
    """The derivatives that `find_sensitivities` found.

    `withheld` is an attribute but not an item of the tuple, so that programs which unpack it keep working.
    """

    withheld: str | None = None
    """Why the probability's derivatives by the parameters are NaN, if they are."""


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
    """Differentiate one event's probability and expected excess, on fresh samples of `proposal`.

    The derivatives are by the failure rates, and by the arrays that `where(events.score)` picks. `risk` is
    the event's estimate from `estimate_risk`, and `proposal` should suit the event, as an adapted one does.
    """
    if len(events.sizes) != 1:
        raise InputError("find_sensitivities", "it takes one event: pass events.only(number)")
    flat, unravel = raveled(where(events.score))
    means = np.array([risk.probability.value, risk.expected_excess.value])
    outputs, rates = (
        _Terms(events.limits, events.structure.basis(), means),
        np.asarray(events.inputs.failure_rates),
    )
    kept = 1 - risk.unsolved.value * (events.unsolved == "discard")
    indices, parts = {"": Mean("term", scale=1 / (kept or math.nan))}, 2 * (flat.size + len(rates))
    problem = Problem(events, partial(_differentiated, events, where, outputs), outputs, indices, parts)
    settings: Any = {"runner": runner or Runner(), "sampling": sampling, "stage": "sensitivities"}
    plan = Plan.of(events, _showing_every_failure(proposal, events))
    found = estimate(problem, plan, Target(samples=samples), key=key, **settings)
    rows: Any = np.reshape(found.indices[""], (2, 2, -1)).swapaxes(0, 1).reshape(4, -1)
    gradients, bands = found.details
    withheld = _why_withheld(
        events, risk, found.detail(bands)._replace(names=("narrow", "wide")), found.samples
    )
    rows[:2, : flat.size] *= math.nan if withheld else 1
    # An outage may matter through a part of the event that is too small for any sample to have shown.
    unseen = means[:, None] * upper_bound(risk.diagnostics.effective_samples) / 2 / rates.clip(min=1e-300)
    rows[1::2, flat.size :] = np.maximum(rows[1::2, flat.size :], unseen)
    rows[:, flat.size :] *= np.where((rates > 0) & (rates < 1), 1, math.nan)
    parameters = Derivatives(*(unravel(row[: flat.size]) for row in rows))
    evaluations, complete = found.samples + int(gradients), bool(found.reached.all())
    result = Sensitivities(parameters, Derivatives(*rows[:, flat.size :]), evaluations, complete)
    result.withheld = withheld
    return result


def _why_withheld(events: Events, risk: Risk, bands: Statistics, samples: int) -> str | None:
    if events.inputs.n_normal == len(events.structure.basis()):
        return "without a smooth random input, such as a normal load, it moves in steps"
    if risk.unsolved.value > _UNSOLVED_SPOILS * risk.probability.value:
        return "the parameters also move the edge of the states with no solution, which has no gradient"
    if bands.sums.samples < samples:  # the others are from a checkpoint of format 1 or 2
        return "an earlier release's samples measured them wrongly" if events.structure.is_flat else None
    if bands.of("effective_samples", "narrow") < _LEAST_IN_BAND:
        return "too few samples lie near the limit; it may hardly depend on them, or need more samples"
    ratio, stderr = Ratio("wide", "narrow").estimate(bands)
    if abs(ratio - 1) > _MOST_BIAS + 3 * stderr:
        return "the limit has corners or steps too near each other for a slope to be measured"
    return None


def parameter_gradients(events: Events, where: Where, draws: Draw, limits: Array, wanted: Any) -> Array:
    """Return the gradient of one limit's score at each wanted draw, by the parameters and the normals."""
    blank = np.zeros(
        (len(wanted), events.inputs.n_normal + sum(map(np.size, jax.tree.leaves(where(events.score)))))
    )

    def gradients(index: np.ndarray, _: Any) -> Array:
        return _gradients(events.score, where, *_rows(draws, events.columns, limits, index))

    return for_each(wanted, gradients, blank, min(_GRADIENT_BATCH, events.block_size))


@compiled_quickly
def _rows(draws: Draw, columns: Array, limits: Array, index: Array) -> tuple[Draw, Array]:
    return take(draws, index), columns[limits[index]]


@compiled
def _gradients(score: Any, where: Where, draws: Draw, columns: Array) -> Array:
    flat, unravel = raveled(where(score))

    def scored(flat: Array, normal: Array, draw: Draw, column: Array) -> Array:
        return limit_score(eqx.tree_at(where, score, unravel(flat)), draw._replace(normal=normal), column)

    gradients = jnp.hstack(
        jax.vmap(jax.grad(scored, (0, 1)), (None, 0, 0, 0))(flat, draws.normal, draws, columns)
    )
    return jnp.where(jnp.isfinite(gradients), gradients, 0)


class _Terms(Outputs):
    """The parts are the derivatives of the probability and then the excess, by each parameter and rate."""

    events: Events
    steps: Any
    means: Any

    names: ClassVar = ("term",)

    def __call__(self, values: Any) -> dict[str, Array]:
        bands, hit, slopes, outputs, likelihood = values
        factors = jnp.stack([2 * bands[:, 0] - bands[:, 1], hit], axis=1)
        terms = [factors[:, :, None] * slopes[:, None], outputs[:, :, None] * likelihood[:, None]]
        return {"term": jnp.concatenate(terms, axis=2)}

    def details(self, draws: Draw, values: Any, weights: Weights) -> Any:
        """Count the gradients, and sum δ by each width."""
        return jnp.sum(values[1], dtype=float), weights.sums(values[0])

    def empty_details(self) -> Any:
        return np.zeros(()), WeightedSums.empty(2)

    def migrated(self, leaves: list[np.ndarray], samples: int, group: int) -> list[np.ndarray]:
        return [*leaves, *WeightedSums.empty(2)]

    @compiled
    def scored(self, values: Array, count: Array, wanted: Array) -> tuple[Array, ...]:
        """Return the score, its limit, the solved hits, and the two factors of the form for a rate."""
        score, limit = take(self.events.worst(self.events.scores(values)), (..., 0))
        hit, inputs = (score > 0) & (limit != UNSOLVED) & wanted, self.events.inputs
        outputs = jnp.stack([score > 0, jnp.where(hit, score, 0)], axis=1)
        if self.events.unsolved == "discard":  # a rate also moves the share that is kept
            outputs += (limit == UNSOLVED)[:, None] * self.means
        rates = inputs.failure_rates
        likelihood = (count - inputs.group_sizes * rates) / jnp.maximum(rates * (1 - rates), 1e-300)
        return score, limit, hit, outputs, likelihood

    @compiled
    def bands(self, score: Array, hit: Array, normal: Array, gradients: Array) -> tuple[Array, Array]:
        """Return δ by the widths h and 2h, and the gradients by the parameters."""
        slopes, rising = jnp.split(gradients, [gradients.shape[1] - normal.shape[1]], axis=1)
        rising -= rising @ self.steps.T @ self.steps
        length = jnp.linalg.norm(rising, axis=1, keepdims=True)
        depth = score[:, None] / length
        entry = (rising * normal).sum(1, keepdims=True) / length - depth
        width = _BAND * np.array([1, 2]) / jnp.maximum(abs(entry), 1.5)
        # Φ(−β) − Φ(−β − h), over φ(β), by Simpson's rule
        mass = (
            width
            / 6
            * sum(k * jnp.exp(-x * width * (entry + x * width / 2)) for k, x in ((1, 0), (4, 0.5), (1, 1)))
        )
        return jnp.where(hit[:, None] & (depth < width), 1 / (mass * length), 0), slopes


def _differentiated(events: Events, where: Where, terms: _Terms, draws: Draw, wanted: Any) -> Any:
    score, limit, hit, *by_rates = terms.scored(events.evaluate(draws, wanted), draws.count, wanted)
    bands, slopes = terms.bands(
        score, hit, draws.normal, parameter_gradients(events, where, draws, limit, hit)
    )
    return bands, hit, slopes, *by_rates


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
