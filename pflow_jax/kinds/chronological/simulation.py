"""Steps a batch of histories through their rows, and counts what is shed."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pflow_jax.kinds.chronological.bound import CONTROLS, FORECAST_CLASS, MOST_CLASSES
from pflow_jax.kinds.chronological.dispatch import dispatch, room_for_stores
from pflow_jax.kinds.chronological.model import Model, Rows
from pflow_jax.operation.dc.problem import FAILURE_MW
from pflow_jax.sparse.native import call_native
from pflow_jax.sparse.tuning import Tuning


class Histories(NamedTuple):
    """Arrays over the rows end in the samples, or in 1 if all samples share them."""

    rows: Rows
    changes: Array
    """`[row, total, sample]`."""
    counted: Array
    bin: Array
    """`[row]`: where in `Counts.binned_mw` its shed goes."""
    forecast: Array
    """`[period, sample]`: the error, in standard deviations."""
    fullness: Array
    """`[start]`: each history runs once from each of these charges, unless a period begins."""


class Change(NamedTuple):
    """A direction in which to differentiate."""

    load_mw: Any
    """`[area]`."""
    size: Any
    """`[store, 1, 1]`: relative, of power and energy alike."""


class Counts(NamedTuple):
    """Sums over the counted rows. They end in `[start, sample]`."""

    failed_rows: Array
    shed_mw: Array
    failed_days: Array
    events: Array
    """`[duration, ...]`: the runs of failed rows that reached each of the model's `durations`."""
    run_rows: Array
    """The lengths of those runs so far, summed. It rises with any failure that bears on the counts."""
    bound: tuple[Array, ...]
    """As `OutageTable.expected`."""
    binned_mw: Array


class Trace(NamedTuple):
    """Every row: `[row, ..., start, sample]`."""

    short_mw: Array
    """What would be shed with the stores idle."""
    shed_mw: Array
    charge: Array


class _State(NamedTuple):
    lost: Array
    charge: Array
    run: Array
    failed_day: Array
    reserve_mw: Array
    counts: Counts


def count(model: Model, histories: Histories, bins: int, change: Change | None) -> tuple[Counts, Array]:
    """Return the counts, and the derivative of the shed along the change, or 0 without one."""

    def counted(inputs: tuple[Model, Histories, Change | None]) -> tuple[Counts, Array]:
        model, histories, change = inputs
        if change is None:
            counts = _scan(model, histories, bins)[0]
            return counts, jnp.zeros_like(counts.shed_mw)

        def shed_mw(step: Array) -> tuple[Array, Counts]:
            counts = _scan(_changed(model, change, step), histories, bins)[0]
            return counts.shed_mw, counts

        _, slope, counts = jax.jvp(shed_mw, (0.0,), (1.0,), has_aux=True)
        return counts, slope

    inputs = dataclasses.replace(model, rows=None, chains=None), histories, change  # type: ignore[arg-type]
    return call_native(counted, inputs) if Tuning.for_backend().bundle == 1 else counted(inputs)


def trace(model: Model, histories: Histories) -> Trace:
    return _scan(model, histories._replace(bin=0 * histories.bin), 1)[1]


def _changed(model: Model, change: Change, step: Array) -> Model:
    stores, factor = model.stores, 1 + step * change.size
    grown = {name: factor * getattr(stores, name) for name in ("power_mw", "charge_mw", "size")}
    added_mw = model.added_mw + step * change.load_mw
    return dataclasses.replace(model, stores=dataclasses.replace(stores, **grown), added_mw=added_mw)


def _scan(model: Model, histories: Histories, bins: int) -> tuple[Counts, Trace]:
    shape = len(histories.fullness), histories.changes.shape[-1]
    zeros, none, flat = jnp.zeros(shape), jnp.zeros(shape, jnp.int32), jnp.zeros(shape[1])
    events = jnp.zeros((len(model.durations), *shape), jnp.int32)
    counts = Counts(none, zeros, none, events, none, (flat,) * CONTROLS, jnp.zeros((bins, shape[1])))
    charge = model.stores.size * histories.fullness[:, None] + zeros
    first = _State(jnp.zeros(histories.changes.shape[1:]), charge, none, none - 1, flat, counts)
    last, traced = lax.scan(functools.partial(_step, model, histories.forecast), first, histories[:4])
    return last.counts, traced


def _step(model: Model, forecasts: Array, state: _State, now: Any) -> tuple[_State, Trace]:
    row, changes, counted, place = now
    total, stores, counts = state.lost + changes, model.stores, state.counts
    lost = dict(zip(model.totals, total, strict=True))
    nothing = jnp.zeros((1, total.shape[1]))

    margins_mw = [
        mw - model.added_mw[k] - lost.get(("area", k), 0) + nothing for k, mw in enumerate(row.margin_mw)
    ]
    for profile, area in enumerate(model.profile_areas):
        margins_mw[area] -= row.capacity_mw[profile] * lost["profile", profile]
    reserve_mw = functools.reduce(jnp.add, row.margin_mw) - model.raised_mw + nothing[0]
    if row.std_mw is not None:
        forecast = forecasts[row.period[0]]
        margins_mw = [mw - forecast * std_mw for mw, std_mw in zip(margins_mw, row.std_mw, strict=True)]
        rounded = FORECAST_CLASS * jnp.round(forecast / FORECAST_CLASS).clip(-MOST_CLASSES, MOST_CLASSES)
        reserve_mw -= rounded * functools.reduce(jnp.add, row.std_mw)
    ties_mw = {
        link: jnp.minimum(model.ties_mw[k] - lost.get(("link", k), 0), model.limits_mw[k])
        for k, link in enumerate(model.links)
    }
    room = room_for_stores(margins_mw, ties_mw, stores.n_areas)
    shed_mw, charge = room.shed_mw, jnp.where(row.restarts, stores.initial_charge * stores.size, state.charge)
    if len(stores):
        working = jnp.stack([1 - lost.get(("store", k), 0) + nothing for k in range(len(stores))])
        shed_mw, charge = dispatch(stores, charge, working, room)

    run = jnp.where(shed_mw <= FAILURE_MW, 0, jnp.where(row.restarts, 0, state.run) + 1)  # NaN is not safe
    failed = (run > 0) & counted
    shed_mw = jnp.where(failed, shed_mw, 0)

    outage_mw = lost.get(("bound", 0), lost.get(("area", 0), 0))
    shorts = (outage_mw - reserve_mw - mw for mw in (0, model.stores_mw))
    short_mw, beyond_mw = (jnp.where(counted & (mw > FAILURE_MW), mw, 0) for mw in shorts)
    begun = (short_mw > 0) & (row.restarts | (outage_mw <= state.reserve_mw + FAILURE_MW))
    bound = short_mw > 0, short_mw, beyond_mw > 0, beyond_mw, begun
    counts = Counts(
        counts.failed_rows + failed,
        counts.shed_mw + shed_mw,
        counts.failed_days + (failed & (row.day != state.failed_day)),
        counts.events + (failed & (run == model.durations[:, None, None])),
        counts.run_rows + failed * jnp.minimum(run, model.durations[-1] + 1),
        tuple(map(jnp.add, counts.bound, bound)),
        lax.dynamic_update_index_in_dim(counts.binned_mw, counts.binned_mw[place] + shed_mw[0], place, 0),
    )
    failed_day = jnp.where(failed, row.day, state.failed_day)
    return _State(total, charge, run, failed_day, reserve_mw, counts), Trace(room.shed_mw, shed_mw, charge)
