"""An hourly system as arrays."""

import collections
import dataclasses
import itertools
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from pflow_jax.kinds.chronological.bound import OutageTable, outage_step_mw, whole_steps
from pflow_jax.kinds.chronological.dispatch import Stores
from pflow_jax.kinds.chronological.outages import Chains, Component
from pflow_jax.network.hourly import HourlySystem
from pflow_jax.network.tables import Floats, Ints

DURATIONS_H = 1, 2, 3, 4, 6, 8, 12, 24
"""Events that last so long are counted. A day's look-back must cover the longest."""


class Rows(NamedTuple):
    """What changes from row to row. Every array starts with the rows."""

    margin_mw: Any
    """`[row, area]`, with nothing out."""
    std_mw: Any
    """`[row, area]`: that of the forecast error, or None."""
    capacity_mw: Any
    """`[row, profile]`: of the units that can fail, and whose capacity varies."""
    restarts: Any
    """Whether a period begins."""
    period: Any
    day: Any


class Model(eqx.Module):
    rows: Rows
    chains: Chains
    """The units come first."""
    stores: Stores
    ties_mw: Any
    """`[link]`: with nothing out."""
    limits_mw: Any
    durations: Any
    """In rows: 1, and then each of `DURATIONS_H`."""
    stores_mw: Any
    """Their power in all."""
    raised_mw: Any
    """The bounding system has so much more load than the rows say."""
    added_mw: Any
    """`[area]`: and the real one so much."""
    links: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """From one area to another."""
    profile_areas: tuple[int, ...] = eqx.field(static=True)
    totals: tuple[tuple[str, int], ...] = eqx.field(static=True)
    """What `chains` adds up: the MW out in an `area`, on a `link` or in the `bound`, the number of units
    out with a `profile`, and whether a `store` is out."""

    @property
    def n_rows(self) -> int:
        return len(self.rows.day)

    @property
    def reserve_mw(self) -> Floats:
        """That of the bounding system, in each row."""
        return self.rows.margin_mw.sum(1) - self.raised_mw

    def varied(self, added_mw: Floats, raised_mw: float, without: Any = False) -> Self:
        """Return the model with more load, and `without` some stores. It shares the compiled code."""
        stores = dataclasses.replace(self.stores, in_service=self.stores.in_service * np.logical_not(without))
        return dataclasses.replace(self, added_mw=added_mw, raised_mw=np.float64(raised_mw), stores=stores)


def with_stores_first(system: HourlySystem) -> HourlySystem:
    """Leave out the stores that hold nothing, and number the areas that have the others from 0."""
    stores = [store for store in system.stores if store.power_mw > 0 and store.energy_mwh > 0]
    order = list(dict.fromkeys([*(store.area for store in stores), *range(len(system.areas))]))
    new = np.argsort(order).tolist()
    return HourlySystem(
        tuple(system.areas[area] for area in order),
        system.load_mw[:, order],
        system.generation_mw[:, order],
        tuple(unit._replace(area=new[unit.area]) for unit in system.units),
        tuple(store._replace(area=new[store.area]) for store in stores),
        tuple(tie._replace(areas=(new[tie.areas[0]], new[tie.areas[1]])) for tie in system.ties),
        {(new[source], new[to]): mw for (source, to), mw in system.limits_mw.items()},
        system.timing,
    )


def model_of(system: HourlySystem, period_starts: Ints, forecast_std_pct: float) -> tuple[Model, OutageTable]:
    """Return the arrays of a system `with_stores_first`, and the outage table of its bounding system."""
    totals: dict[tuple[str, int], int] = collections.defaultdict(itertools.count().__next__)
    units, profiles, table = _units(system, totals)
    components, ties_mw = list(units), collections.defaultdict[tuple[int, int], float](float)
    for tie in system.ties:
        ways = list(zip((tie.areas, tie.areas[::-1]), tie.capacity_mw, strict=True))
        for link, mw in ways:
            ties_mw[link] += mw
        if tie.chain.can_fail:
            out, links = 1 - tie.chain.available, list(ties_mw)
            components.append(
                Component(tie.chain, [(totals["link", links.index(x)], mw * out) for x, mw in ways])
            )
    for number, store in enumerate(system.stores):
        if store.chain.can_fail:
            components.append(Component(store.chain, [(totals["store", number], 1 - store.chain.available)]))

    margin_mw, (n_rows, n_areas) = system.generation_mw - system.load_mw, system.load_mw.shape
    for unit in system.units:
        margin_mw[:, unit.area] += unit.capacity_mw
    restarts, begins_day = (
        np.isin(np.arange(n_rows), x) for x in (period_starts, system.timing.day_starts(n_rows))
    )
    rows = Rows(
        margin_mw,
        system.load_mw * forecast_std_pct / 100 if forecast_std_pct else None,
        np.reshape([np.frombuffer(mw) for _, mw in profiles], (-1, n_rows)).T.copy(),
        restarts,
        restarts.cumsum(dtype=np.int32) - 1,
        (restarts | begins_day).cumsum(dtype=np.int32) - 1,
    )
    durations = np.ceil(np.divide(DURATIONS_H, system.timing.step_h) - 1e-9)
    model = Model(
        rows,
        Chains.of(components),
        _stores(system),
        np.array(list(ties_mw.values())),
        np.array([system.limits_mw.get(link, np.inf) for link in ties_mw]),
        np.append(1, durations).astype(np.int32),
        np.float64(sum(store.power_mw for store in system.stores)),
        np.float64(0),
        np.zeros(n_areas),
        tuple(ties_mw),
        tuple(area for area, _ in profiles),
        tuple(totals) or (("area", 0),),
    )
    return model, table


def _units(
    system: HourlySystem, totals: dict[tuple[str, int], int]
) -> tuple[list[Component], Collection[tuple[int, bytes]], OutageTable]:
    """Units of one area whose capacities vary alike share a profile."""
    units = [unit for unit in system.units if unit.chain.can_fail and unit.capacity_mw.any()]
    outages_mw = [unit.capacity_mw.max() * (1 - unit.chain.available) for unit in units]
    step_mw = outage_step_mw(outages_mw)
    steps = [whole_steps(mw, step_mw) for mw in outages_mw]
    is_its_own_bound = len(system.areas) == 1 and all(
        not np.ptp(unit.capacity_mw) and np.allclose(step_mw * whole, mw, rtol=0, atol=1e-10)
        for unit, whole, mw in zip(units, steps, outages_mw, strict=True)
    )
    components, profiles = [], collections.defaultdict[tuple[int, bytes], int](itertools.count().__next__)
    for unit, whole, mw in zip(units, steps, outages_mw, strict=True):
        if np.ptp(unit.capacity_mw):
            profile = profiles[unit.area, unit.capacity_mw.astype(float).tobytes()]
            own = totals["profile", profile], 1 - unit.chain.available
        else:
            own = totals["area", unit.area], mw
        bound = [] if is_its_own_bound else [(totals["bound", 0], step_mw * whole)]
        components.append(Component(unit.chain, [own, *bound]))
    padded = Chains.of([Component(x.chain, [(0, whole)]) for x, whole in zip(units, steps, strict=True)])
    kept = slice(len(units))
    table = OutageTable.of(padded.steady[kept], padded.lost[0, kept].astype(np.int32), step_mw)
    return components, profiles, table


def _stores(system: HourlySystem) -> Stores:
    def column(name: str) -> Floats:
        return np.array([getattr(store, name) for store in system.stores], float).reshape(-1, 1, 1)

    step_h = system.timing.step_h
    return Stores(
        column("power_mw"),
        column("charge_mw"),
        column("energy_mwh") / step_h,
        column("charge_efficiency"),
        column("discharge_efficiency"),
        (1 - column("self_discharge_per_h")) ** step_h,
        column("initial_charge"),
        np.ones((len(system.stores), 1, 1)),
        tuple(store.area for store in system.stores),
    )
