"""What the two methods share: their draws, and what a simulated sample gives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.sampling import key_data_of
from pflow_jax.kinds.chronological.model import DURATIONS_H, Model
from pflow_jax.kinds.chronological.outages import choose
from pflow_jax.kinds.chronological.simulation import Change, Counts, Histories
from pflow_jax.network.tables import Floats
from pflow_jax.uncertainty.points import random_points

OUTPUTS = "hours", "mwh", "days", "events", *(f"events_{hours}h" for hours in DURATIONS_H)


class Draws(NamedTuple):
    """A sample's history follows from these. The samples come first in every array."""

    keys: Array
    states: Array
    """`[sample, component]`, in the row that the history starts from."""
    row: Array
    forecast: Array
    """`[sample, period]`."""


class Simulated(NamedTuple):
    """Unbiased estimates for one period, from each sample alone."""

    outputs: Array
    """`[sample, output]`."""
    controls: Array
    """`[sample, control]`, whose expectations are 1. One that is never above 0 is not used."""
    slope_mwh: Array
    """The derivative of the energy along a `Change`."""
    hourly_mwh: Array
    """`[sample, month, hour of the day]`, in the sample's own months."""
    month: Array
    """`[sample, month]`: which those are."""
    period_mwh: Array
    """`[sample, period]`, if a sample has whole periods."""
    weight: Array
    """The likelihood ratio that those have been multiplied by."""


class Sampler(eqx.Module):
    """A distribution of histories, and their simulation."""

    model: Model
    month: Any
    hour: Any
    """Of each row."""
    step_h: Any
    expected: Any
    """The bounding system's exact counts."""
    periods: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)
    """The samples that are simulated together."""
    block_rows: int = eqx.field(static=True)

    @property
    def nominal_weight(self) -> float:
        return 1.0

    @property
    def least_samples(self) -> int:
        return self.block_rows

    def sample(self, key: PRNGKeyArray, size: int, start: int = 0) -> tuple[Draws, Floats]:
        """A day's likelihood ratio depends on its whole history, so the simulation applies it."""
        return _drawn(self, key_data_of(key), np.int64(start), size), np.zeros(size)

    def __call__(self, draws: Draws, wanted: Any, change: Change | None = None) -> Simulated:
        raise NotImplementedError

    def at(self, keys: Array, for_states: Array, uniforms: Array) -> Draws:
        """Return the draws for uniform numbers: one for each component, and one for each period or three."""
        raise NotImplementedError

    def whole_histories(self, draws: Draws) -> tuple[Histories, Array]:
        """Return histories that need no guess of the charge, and the model's row at which each starts."""
        raise NotImplementedError

    def steady_states(self, uniforms: Array) -> Array:
        return choose(jnp.asarray(self.model.chains.steady).T[..., None], uniforms)

    def outputs(self, counts: Counts) -> tuple[Array, Array]:
        """Return the outputs and the controls of the samples' first start, over all the rows."""
        totals = self.step_h * counts.failed_rows, self.step_h * counts.shed_mw, counts.failed_days
        outputs = jnp.stack([*totals, *counts.events])[:, 0].T
        return outputs, jnp.stack(counts.bound, 1) / jnp.where(self.expected > 0, self.expected, np.inf)


def in_batches(function: Any, draws: Draws, lanes: int) -> Any:
    """Apply a function of `lanes` samples to them all, so that their rows stay in the cache."""
    lanes = min(lanes, len(draws.row))
    found = lax.map(function, jax.tree.map(lambda x: x.reshape(len(x) // lanes, lanes, *x.shape[1:]), draws))
    return jax.tree.map(lambda x: x.reshape(len(draws.row), *x.shape[2:]), found)


@compiled
def _drawn(sampler: Sampler, key_data: Array, start: Array, size: int) -> Draws:
    own = 2 + max(sampler.periods, 3)
    uniforms = random_points(key_data, start, size, own + len(sampler.model.chains.steady)).T
    return sampler.at((uniforms[:2] * 2.0**32).astype("u4").T, uniforms[own:], uniforms[2:own])
