"""Weights a mixture's components so that the least precise event is as precise as it can be."""

import jax
import jax.numpy as jnp
from jax import Array

_STEPS = 50
_EMPHASIS = 3  # the objective is the sum of this power, plus one, of the events' relative second moments


def best_weights(log_ratios: Array, usable: Array, log_weight: Array, inside: Array) -> Array:
    """Return the weights of the `usable` components. With no sample in any event, the first has all.

    `log_ratios[sample, component]` are densities over the nominal one, `log_weight` makes the samples
    stand for the nominal distribution, and `inside[sample, event]` says which events each is in. An event's
    second moment, Σ weight / (ratios · weights), is convex, and each step of the descent is multiplicative.
    """
    log_ratios = jnp.where(usable, log_ratios, -jnp.inf)
    peak = log_ratios.max(1, keepdims=True)
    ratios, weight = jnp.exp(jnp.maximum(log_ratios - peak, -60)), inside * jnp.exp(log_weight)[:, None]
    probability = weight.sum(0).clip(min=1e-150)
    terms = (weight / probability * (jnp.exp(-peak) / probability)).T
    power = 1 / (1 + _EMPHASIS * (len(terms) > 1) / 2)

    def descend(_: Array, weights: Array) -> Array:
        density = ratios @ weights
        moments = terms @ (1 / density)
        descent = ((moments / moments.max()) ** _EMPHASIS @ terms / moments.max() / density**2) @ ratios
        weights *= (descent / (descent @ weights)).clip(1e-3, 1e3) ** power
        return weights / weights.sum()

    weights = jax.lax.fori_loop(0, _STEPS, descend, usable / usable.sum(dtype=float))
    return jnp.where(inside.any(), weights, jnp.arange(len(weights)) == 0)
