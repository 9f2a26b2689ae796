"""`short-days`: stores never cause a failure, so only the days that are short without them are drawn.

A row and an outage that leaves it short are drawn first: half in proportion to their probability, and half to
probability × shortage. A day with N short rows and U missing MW then has the likelihood ratio
2 / (N/L + U/W), where L and W are the expected totals of N and U over all days.

The charge at the start is unknown, so the day's past is run from empty stores and from full ones. The truth
lies between, and where the two disagree the same history is taken further back (coupling from the past).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.arrays import take
from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.batches import for_each
from pflow_jax.kinds.chronological.bound import CONTROLS, OutageTable
from pflow_jax.kinds.chronological.outages import changes, choose
from pflow_jax.kinds.chronological.sampler import Draws, Sampler, Simulated, in_batches
from pflow_jax.kinds.chronological.simulation import Change, Histories, count

_FURTHER = 8  # times as far back. Each look-back is a program to compile
_LANES_FURTHER_BACK = 32
_SAME_MW = 1e-8


class ShortDays(Sampler):
    table: OutageTable
    first_short: Any
    """The table's first level that leaves each row short."""
    cumulative: Any
    """`[2, row]`: the running shares of L and of W."""
    day_start: Any
    """The first row of each row's day."""
    day_rows: int = eqx.field(static=True)
    """In the longest day."""
    period_rows: int = eqx.field(static=True)
    look_back: int = eqx.field(static=True)
    """The rows before the day that every sample starts with."""

    @property
    def nominal_weight(self) -> float:
        """No day's likelihood ratio is above 2 L."""
        return float(self.periods / (2 * self.expected[0]))

    def at(self, keys: Array, for_states: Array, uniforms: Array) -> Draws:
        table, by_energy, n_rows = self.table, uniforms[0] < 0.5, self.model.n_rows
        row = _first(lambda k: self.cumulative.ravel()[by_energy * n_rows + k] > uniforms[1], n_rows)
        reserve_mw, least = self.model.reserve_mw[row], self.first_short[row]

        def beyond(level: Array) -> Array:
            probability = table.tail[0, level]
            return jnp.where(by_energy, table.tail[1, level] - reserve_mw * probability, probability)

        left = uniforms[2] * beyond(least)
        level = _first(lambda k: (k >= least) & (beyond(k + 1) < left), table.tail.shape[1] - 1)

        def state_given(level: Array, unit: Any) -> tuple[Array, Array]:
            """P(state | the outage of this unit and those before) ∝ P(state) P(the rest of that outage)."""
            partial, steady, steps, uniform = unit
            rest = level - steps[:, None]
            state = choose(jnp.where(rest >= 0, steady[:, None] * partial[rest.clip(0)], 0), uniform)
            return level - steps[state], state

        units = slice(len(table.steps))
        given = table.partial, self.model.chains.steady[units], table.steps, for_states[units]
        states = (
            self.steady_states(for_states).at[units].set(lax.scan(state_given, level, given, reverse=True)[1])
        )
        return Draws(keys, states.T, row, jnp.zeros((len(keys), 0)))

    def __call__(self, draws: Draws, wanted: Any, change: Change | None = None) -> Simulated:
        look_back = self.look_back
        found = _simulated(self, draws, change, look_back, None)
        while look_back < self.period_rows and (unsettled := np.asarray(found[1]) & wanted).any():
            look_back = min(_FURTHER * look_back, self.period_rows)

            def further(index: Any, _: Any, look_back: int = look_back) -> Any:
                return _simulated(self, draws, change, look_back, index)

            found = for_each(unsettled, further, found, _LANES_FURTHER_BACK)
        return found[0]

    def whole_histories(self, draws: Draws) -> tuple[Histories, Array]:
        return self.histories(draws, max(self.period_rows, self.look_back))

    def histories(self, draws: Draws, look_back: int) -> tuple[Histories, Array]:
        """The rows before the first repeat it, and so start the period again and again."""
        model, place = self.model, jnp.arange(look_back + self.day_rows, dtype=jnp.int32)
        first = self.day_start[draws.row] - look_back
        index = first + place[:, None]
        rows = jax.tree.map(lambda x: jnp.moveaxis(x[index.clip(0, model.n_rows - 1)], 1, -1), model.rows)
        counted = (rows.day == model.rows.day[draws.row]) & (index >= 0) & (index < model.n_rows)
        shape = len(place), len(model.totals)
        outages = changes(model.chains, draws.keys.T, draws.states.T, shape, draws.row - first)
        fullness = jnp.arange(1.0 + bool(len(model.stores)))
        return Histories(
            rows, outages, counted, (place - look_back).clip(0), draws.forecast.T, fullness
        ), first


def _first(holds: Any, length: int) -> Array:
    """Return the first index at which a condition holds, or else the last, by bisection."""

    def halve(_: Any, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        is_past = holds(middle := (low + high) // 2)
        return jnp.where(is_past, low, jnp.minimum(middle + 1, high)), jnp.where(is_past, middle, high)

    low = jnp.zeros(jax.eval_shape(holds, np.int32(0)).shape, jnp.int32)
    return lax.fori_loop(0, length.bit_length(), halve, (low, low + length - 1))[0]


@compiled
def _simulated(
    sampler: ShortDays, draws: Draws, change: Change | None, look_back: int, index: Array | None
) -> tuple[Simulated, Array]:
    """Also return which samples depend on the charge that they started from."""

    def batch(draws: Draws) -> tuple[Simulated, Array]:
        histories, first = sampler.histories(draws, look_back)
        counts, slope_mw = count(sampler.model, histories, sampler.day_rows, change)
        outputs, controls = sampler.outputs(counts)
        ratio = 2 / (controls[:, 0] + controls[:, 1])
        weight, rows = ratio / sampler.periods, first + look_back + jnp.arange(sampler.day_rows)[:, None]
        hour = sampler.hour[rows.clip(max=sampler.model.n_rows - 1)]
        hourly_mw = jnp.zeros((len(weight), 24)).at[jnp.arange(len(weight)), hour].add(counts.binned_mw)
        found = Simulated(
            weight[:, None] * outputs,
            ratio[:, None] * controls * (np.arange(CONTROLS) != 1),  # the first two add up to 2
            weight * sampler.step_h * slope_mw[0],
            (weight[:, None] * sampler.step_h * hourly_mw)[:, None],
            sampler.month[draws.row][:, None],
            jnp.zeros((len(weight), 0)),
            weight,
        )
        gap_mw = abs(counts.shed_mw[0] - counts.shed_mw[-1])
        return found, (gap_mw > _SAME_MW) | (counts.run_rows[0] != counts.run_rows[-1])

    return in_batches(batch, draws if index is None else take(draws, index), sampler.lanes)
