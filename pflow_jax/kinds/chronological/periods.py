"""`monte-carlo`: whole periods, as they come. With several weather years, a sample has them all."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pflow_jax.compiling.programs import compiled
from pflow_jax.kinds.chronological.outages import changes
from pflow_jax.kinds.chronological.sampler import Draws, Sampler, Simulated, in_batches
from pflow_jax.kinds.chronological.simulation import Change, Histories, count
from pflow_jax.uncertainty.points import standard_normal

# The energy of a period has a long tail, which a regression on fewer periods misjudges.
_LEAST_PERIODS, _LEAST_SAMPLES = 4096, 128


class Periods(Sampler):
    @property
    def least_samples(self) -> int:
        return max(_LEAST_PERIODS // self.periods, _LEAST_SAMPLES)

    def at(self, keys: Array, for_states: Array, uniforms: Array) -> Draws:
        row = jnp.zeros(len(keys), jnp.int32)
        return Draws(keys, self.steady_states(for_states).T, row, standard_normal(uniforms[: self.periods]).T)

    def __call__(self, draws: Draws, wanted: Any, change: Change | None = None) -> Simulated:
        return _simulated(self, draws, change)

    def whole_histories(self, draws: Draws) -> tuple[Histories, Array]:
        model = self.model
        outages = changes(model.chains, draws.keys.T, draws.states.T, (model.n_rows, len(model.totals)))
        rows = jax.tree.map(lambda x: x[..., None], model.rows)
        place = (12 * model.rows.period + self.month) * 24 + self.hour
        counted = jnp.ones((model.n_rows, 1), bool)
        return Histories(rows, outages, counted, place, draws.forecast.T, jnp.zeros(1)), draws.row


@compiled
def _simulated(sampler: Periods, draws: Draws, change: Change | None) -> Simulated:
    def batch(draws: Draws) -> Simulated:
        periods, samples = sampler.periods, len(draws.row)
        counts, slope_mw = count(sampler.model, sampler.whole_histories(draws)[0], periods * 12 * 24, change)
        outputs, controls = sampler.outputs(counts)
        binned_mwh = sampler.step_h * counts.binned_mw.T.reshape(samples, periods, 12, 24)
        return Simulated(
            outputs / periods,
            controls,
            sampler.step_h * slope_mw[0] / periods,
            binned_mwh.mean(1),
            jnp.broadcast_to(jnp.arange(12, dtype=jnp.int32), (samples, 12)),
            binned_mwh.sum((2, 3)),
            jnp.ones(samples),
        )

    return in_batches(batch, draws, sampler.lanes)
