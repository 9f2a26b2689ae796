"""What gives failures a frequency: the order of the hours, and the rates at which equipment changes state.

A state's *net rate* is the rate of leaving it for a better state, less the rate at which worse states
enter it, per unit of its own probability. Summed over the failed states, the moves between two of them
cancel, and what remains is how often failures end. That needs only that no repair causes a failure.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.network.equipment import HOURS_PER_YEAR, DeratedUnit, FailureTable
from pflow_jax.network.tables import BusType, Floats
from pflow_jax.study.resolved import Study

_ABOUT_A_YEAR = 0.01  # 52 weeks and a leap year both pass


def period_hours(study: Study) -> float:
    """Return the hours of the profile or of the measured series, or those of a year at a constant peak."""
    columns = [*([] if study.profile is None else [study.profile]), *(x.values_mw for x in study.measured)]
    return len(columns[0]) * study.timing.step_h if columns else HOURS_PER_YEAR


def period_warnings(period_h: float) -> list[str]:
    if abs(period_h / HOURS_PER_YEAR - 1) <= _ABOUT_A_YEAR:
        return []
    return [
        f"The period is {period_h:,g} hours, which is not a year. LOLE, EENS and LOLF (lolf_per_yr) are over "
        f"that period; `yearly` has them over {HOURS_PER_YEAR:,g} hours like those."
    ]


def yearly(indices: Mapping[str, Estimate | None], period_h: float) -> dict[str, Estimate | None]:
    """Return the indices that add up over time, for a year of 8,760 hours."""
    factor, keys = HOURS_PER_YEAR / period_h, ("lole_h", "eens_mwh", "lolf_per_yr")
    return {key: (x := indices[key]) and Estimate(factor * x.value, factor * x.stderr) for key in keys}


class HourlyLoad(NamedTuple):
    """The system's load, and its measured generation, row by row. A constant peak is one row."""

    load_mw: Floats
    generation_mw: Floats
    period_h: float
    step_h: float

    @classmethod
    def of(cls, study: Study, area: int | None = None) -> "HourlyLoad":
        bus, static = study.grid.bus, study.unlisted_static
        inside = np.full(len(bus), True) if area is None else bus.area == area
        rest_mw = np.where(inside & (bus.type != BusType.ISOLATED), bus.load_p_mw, 0)
        measured = [series for series in study.measured if inside[series.buses].all()]
        loads = [series for series in measured if series.is_load]
        outputs = [series.values_mw for series in measured if not series.is_load]
        for series in loads:
            if study.profile is not None or not rest_mw[series.buses].any():
                raise series.place.error(
                    "it has no load here that does not follow another column or the profile"
                )
            rest_mw[series.buses] = 0
        load_mw = rest_mw.sum() * (np.ones(1) if study.profile is None else study.profile)
        load_mw = sum((series.values_mw for series in loads), load_mw)
        static_mw = study.grid.gen.p_mw[static[inside[study.grid.gen_bus[static]]]].sum(keepdims=True)
        load_mw, generation_mw = np.broadcast_arrays(load_mw, sum(outputs, static_mw))
        return cls(load_mw, generation_mw, period_hours(study), study.timing.step_h)

    @property
    def net_mw(self) -> Floats:
        return self.load_mw - self.generation_mw

    def net_rates_by_rank(self) -> Floats:
        """Return the net rate of each hour, from the lowest load up. The period repeats.

        Hours of equal load share their mean, which makes sampled frequencies steadier.
        """
        _, level, hours = np.unique(self.net_mw.round(9), return_inverse=True, return_counts=True)
        falls = (np.roll(level, -1) < level).astype(float)
        return np.repeat(np.bincount(level, falls - np.roll(falls, 1)) / hours, hours) / self.step_h


def two_state_rates(table: FailureTable) -> Floats:
    """Return each row's net rate per hour when in service and when out, or NaN where times are not known."""
    can_fail = table.forced_outage_rate > 0
    rates = np.zeros((len(table), 2))
    rates[can_fail] = np.column_stack([-1 / table.mttf_h[can_fail], 1 / table.mttr_h[can_fail]])
    return rates


def derated_rates(unit: DeratedUnit) -> Floats:
    """Return the net rate per hour of each of a unit's states, or NaN where it has no Markov rates."""
    probability = np.array(unit.probabilities)
    if unit.rates_per_h is None:
        return np.full(len(probability), np.nan)
    improves = np.less.outer(unit.capacities_mw, unit.capacities_mw)
    flow = probability[:, None] * np.array(unit.rates_per_h) * improves
    return (flow.sum(axis=1) - flow.sum(axis=0)) / np.where(probability > 0, probability, 1)
