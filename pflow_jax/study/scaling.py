"""Applies a study's scales to the case and to its outage data."""

import dataclasses
from typing import TypeVar

import numpy as np

from pflow_jax.network.equipment import DeratedUnit, FailureTable, Outages
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import Floats
from pflow_jax.study.elements import Place
from pflow_jax.study.spec import Scale, StudySpec

Failing = TypeVar("Failing", bound=FailureTable)


def scaled_grid(grid: Grid, scale: Scale) -> Grid:
    """Ratings, shunts, reactive limits and DC lines stay."""
    bus, gen = grid.bus, grid.gen

    def times_generation(values: Floats) -> Floats:
        return np.multiply(values, scale.generation, out=values.copy(), where=np.isfinite(values))

    outputs = {
        name: times_generation(getattr(gen, name)) for name in ("p_mw", "q_mvar", "p_min_mw", "p_max_mw")
    }
    loads = {name: scale.load * getattr(bus, name) for name in ("load_p_mw", "load_q_mvar")}
    return dataclasses.replace(grid, bus=bus.replace(**loads), gen=gen.replace(**outputs))


def scaled_outages(outages: Outages, spec: StudySpec, place: Place) -> Outages:
    """`rate_scale` multiplies each probability of an outage. Repairs take as long as before."""
    generation, rate_scale = spec.scale.generation, spec.outages.rate_scale

    def failing_more(table: Failing) -> Failing:
        if rate_scale == 1:
            return table
        rate = rate_scale * table.forced_outage_rate
        if (rate >= 1).any():
            raise place.error(f"it takes an outage rate to {rate.max():g}, which must stay below 1")
        mttf_h = np.divide(table.mttr_h * (1 - rate), rate, out=table.mttr_h + np.inf, where=rate > 0)
        return table.replace(forced_outage_rate=rate, mttf_h=mttf_h)

    def scaled_states(unit: DeratedUnit) -> DeratedUnit:
        if rate_scale != 1:
            raise place.error("it does not apply to units with derated states; change their probabilities")
        return dataclasses.replace(unit, capacities_mw=tuple(generation * mw for mw in unit.capacities_mw))

    units = outages.units
    return dataclasses.replace(
        outages,
        units=None
        if units is None
        else failing_more(units.replace(capacity_mw=generation * units.capacity_mw)),
        derated=tuple(map(scaled_states, outages.derated)),
        branches=failing_more(outages.branches),
        compensators=failing_more(outages.compensators),
        common_mode=failing_more(outages.common_mode),
    )
