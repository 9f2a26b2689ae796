"""Derivatives of an event's probability and expected excess, each with its standard error.

The indicator's own derivative is zero, so for a parameter θ inside the score g we use the boundary forms

    ∂P/∂θ = E[δ(g) ∂g/∂θ]        ∂E[max(g, 0)]/∂θ = E[1(g > 0) ∂g/∂θ]

and for a failure rate q, which changes the density and not the score, the likelihood-ratio form

    ∂E[f]/∂q = E[f · (failed − size · q) / (q (1 − q))].
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from pflow_jax.errors import InputError
from pflow_jax.estimators.batches import in_batches, take
from pflow_jax.estimators.events import UNSOLVED, Events, Score, WorstScores, limit_score
from pflow_jax.estimators.risk import Risk
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.sums import WeightedSums, merge_trees, weighted_sums
from pflow_jax.execution.blocks import Block, Stop
from pflow_jax.execution.runner import Runner
from pflow_jax.sparse.compiling import tuned
from pflow_jax.uncertainty.inputs import Draw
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
) -> Sensitivities:
    """Differentiate one event, whose `risk` was estimated, on fresh samples of a proposal that suits it."""
    if len(events.sizes) != 1:
        raise InputError("find_sensitivities", "it takes one event: pass events.only(number)")
    flat, unravel = ravel_pytree(where(events.score))
    band = _BAND * risk.conditional_excess.value if events.inputs.n_normal else math.nan
    done = (runner or Runner()).accumulate(
        "sensitivities",
        _Differentiating(events, where),
        (
            Source.of(key, _showing_every_failure(proposal)),
            np.array([band, risk.probability.value, risk.expected_excess.value]),
        ),
        empty=(WeightedSums.empty(2, flat.size + np.size(events.inputs.group_sizes), 1), np.zeros(())),
        block_size=events.block_size,
        max_samples=samples,
        merge=merge_trees,
    )
    sums, gradients = done.sums
    kept = 1 - risk.unsolved.value * (events.unsolved == "discard")
    rows = np.stack([sums.mean[0], sums.stderr[0], sums.mean[1], sums.stderr[1]])[..., 0] / kept
    rates = np.asarray(events.inputs.failure_rates)
    rows[:2, : flat.size] *= 1 if band > 0 else math.nan
    rows[:, flat.size :] *= np.where((rates > 0) & (rates < 1), 1, math.nan)
    return Sensitivities(
        Derivatives(*(jax.device_get(unravel(row[: flat.size])) for row in rows)),
        Derivatives(*rows[:, flat.size :]),
        done.samples + int(gradients),
        done.stop == Stop.EXHAUSTED,
    )


def parameter_gradients(events: Events, where: Where, draws: Draw, limits: np.ndarray) -> np.ndarray:
    """Return the gradient of one limit's score at each draw, by the flattened parameters."""
    gradients = in_batches(
        lambda batch: _gradients(events.score, where, *batch),
        (draws, events.columns[limits]),
        min(_GRADIENT_BATCH, events.block_size),
    )
    return np.where(np.isfinite(gradients), gradients, 0)


@tuned(eqx.filter_jit)
def _gradients(score: Score, where: Where, draws: Draw, columns: Array) -> Array:
    flat, unravel = ravel_pytree(where(score))

    def scored(flat: Array, draw: Draw, column: Array) -> Array:
        return limit_score(eqx.tree_at(where, score, unravel(flat)), draw, column)

    return jax.vmap(jax.grad(scored), in_axes=(None, 0, 0))(flat, draws, columns)


@dataclasses.dataclass(frozen=True)
class _Differentiating:
    """The task that sums both derivatives' terms, and counts the gradients that it took."""

    events: Events
    where: Where

    def __call__(self, params: tuple[Source, np.ndarray], block: Block) -> tuple[WeightedSums, np.ndarray]:
        source, (band, *means) = params
        events = self.events
        draws, log_weight, worst = jax.device_get(
            Sampler(WorstScores(events), events.block_size)(source, block)
        )
        score, unsolved = worst.score[:, 0], worst.limit[:, 0] == UNSOLVED
        hit = (score > 0) & ~unsolved
        factors = np.stack([_delta(score, band), hit], axis=1)
        rows = np.flatnonzero(factors.any(1) & np.isfinite(log_weight))
        slopes = np.zeros((len(score), sum(map(np.size, jax.tree.leaves(self.where(events.score))))))
        if len(rows):
            slopes[rows] = parameter_gradients(events, self.where, take(draws, rows), worst.limit[rows, 0])

        outputs = np.stack([score > 0, np.where(hit, score, 0)], axis=1)
        if events.unsolved == "discard":  # a rate also moves the share that is kept
            outputs += unsolved[:, None] * np.array(means)
        sizes, rates = np.asarray(events.inputs.group_sizes), np.asarray(events.inputs.failure_rates)
        likelihood = (draws.count - sizes * rates) / np.maximum(rates * (1 - rates), 1e-300)
        terms = [factors[:, :, None] * slopes[:, None], outputs[:, :, None] * likelihood[:, None]]
        return weighted_sums(np.concatenate(terms, axis=2)[..., None], log_weight), np.array(len(rows), float)


def _delta(score: np.ndarray, band: float) -> np.ndarray:
    """Two nested bands, weighted so that their errors of second order in the width cancel."""
    if not band > 0:
        return np.zeros(len(score))
    return (4 * (np.abs(score) < band) - (np.abs(score) < 2 * band) / 2) / (6 * band)


def _showing_every_failure(proposal: Proposal) -> Proposal:
    """Make each group fail now and then: a derivative by a rate needs samples on both sides of it."""
    count, true = np.asarray(proposal.tilts.count), np.asarray(proposal.truth.count)
    if count.shape[2] < 2:
        return proposal
    share = min(0.05, 0.5 / count.shape[1]) * (true[:, :, 1:2] > 0)
    count = (1 - share) * count + share * (np.arange(count.shape[2]) == 1)
    return Proposal(proposal.truth, proposal.tilts._replace(count=count))
