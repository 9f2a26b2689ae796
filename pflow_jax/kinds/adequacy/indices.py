"""Loss-of-load indices of a capacity table under an hourly load."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.states import normal_classes
from pflow_jax.kinds.adequacy.capacity import CapacityTable
from pflow_jax.network.tables import Floats
from pflow_jax.operation.dc.problem import FAILURE_MW
from pflow_jax.scenarios.chronology import HourlyLoad

Indices = dict[str, Estimate | None]

_TOLERANCE_MW = 1e-5
# Sums of the same probabilities differ by this much with their order.
_ROUNDING = 1e-11


def exact_indices(lolp: float, epns_mw: float, frequency_per_h: float, period_h: float) -> Indices:
    """A frequency of NaN is not known."""
    lold_h = lolp / frequency_per_h if frequency_per_h > 0 else math.nan
    values = lolp, epns_mw, lolp * period_h, epns_mw * period_h, frequency_per_h * period_h, lold_h
    names = "lolp", "epns_mw", "lole_h", "eens_mwh", "lolf_per_yr", "lold_h"
    return {k: None if math.isnan(x) else Estimate(float(x)) for k, x in zip(names, values, strict=True)}


@dataclasses.dataclass(frozen=True)
class UncertainLoad:
    """An hourly load with one normal factor on it, in `classes` or else integrated exactly."""

    hourly: HourlyLoad
    std_pct: float
    classes: int | None

    def shortfall(self, table: CapacityTable, factor: float = 1.0, added_mw: float = 0.0) -> Floats:
        """Return `CapacityTable.shortfall` for each hour, with the load scaled and a flat block added."""
        load_mw = factor * self.hourly.load_mw
        net_mw, std_mw = load_mw + added_mw - self.hourly.generation_mw, np.abs(load_mw) * self.std_pct / 100
        if self.classes is not None:
            midpoints, probabilities = normal_classes(self.classes)
            return table.shortfall(net_mw[:, None] + std_mw[:, None] * midpoints, FAILURE_MW) @ probabilities
        found = table.shortfall(net_mw, FAILURE_MW)
        if (uncertain := std_mw > 0).any():
            distinct, place = np.unique(np.stack([net_mw, std_mw])[:, uncertain], axis=1, return_inverse=True)
            found[:, uncertain] = table.normal_shortfall(*distinct)[:, place]
        return found

    def indices(self, by_hour: Floats) -> Indices:
        """A failure also ends when the load falls below the capacity. The period repeats."""
        lolp, epns_mw, frequency = by_hour.mean(axis=1)
        frequency += np.maximum(by_hour[0] - np.roll(by_hour[0], -1), 0).mean() / self.hourly.step_h
        order_is_uncertain = self.std_pct > 0 and np.ptp(self.hourly.generation_mw) > 0
        frequency = math.nan if order_is_uncertain else frequency
        return exact_indices(lolp, epns_mw, frequency, self.hourly.period_h)

    def capability_mw(self, before: CapacityTable, after: CapacityTable, flat: bool) -> float:
        """Return how much more peak load `after` carries than `before`, at the LOLP that `before` has.

        The load grows by a `flat` block, or else keeps its shape. LOLP rises in steps, so both systems are
        loaded to the end of theirs.
        """
        peak_mw, allowed = self.hourly.load_mw.max(), self.shortfall(before)[0].mean() * (1 + _ROUNDING)

        is_smooth = self.std_pct > 0 and self.classes is None
        step_mw = max(after.capacity_mw[-1] - before.capacity_mw[-1], 1.0)

        def carried_mw(table: CapacityTable) -> float:
            def excess(growth_mw: float) -> float:
                grown = (1.0, growth_mw) if flat else (1 + growth_mw / peak_mw, 0.0)
                return float(self.shortfall(table, *grown)[0].mean() - allowed)

            return _last_within(excess, step_mw, is_smooth) if peak_mw > 0 else math.nan

        return carried_mw(after) - (0.0 if is_smooth else carried_mw(before))


def _last_within(excess: Callable[[float], float], guess: float, is_smooth: bool) -> float:
    """Return the largest x from 0 at which the rising `excess` is not positive, or NaN if there is no end."""
    high = next((x for x in guess * 2.0 ** np.arange(1, 40) if excess(x) > 0), None)
    if high is None:
        return math.nan
    if excess(0) > 0:  # by the rounding of a coarse table
        return 0.0
    sign = excess if is_smooth else lambda x: 1 if excess(x) > 0 else -1
    return float((optimize.brentq if is_smooth else optimize.bisect)(sign, 0, high, xtol=_TOLERANCE_MW))
