"""Puts together the result of an adequacy study."""

import collections
from typing import Any

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.adequacy.capacity import CapacityTable, Lattice, Unit, units_by_row
from pflow_jax.kinds.adequacy.firm import firm_capacity, firm_shares
from pflow_jax.kinds.adequacy.indices import UncertainLoad
from pflow_jax.kinds.adequacy.spec import AddedUnit
from pflow_jax.kinds.base_case import shortage_warnings
from pflow_jax.network.equipment import UnitTable
from pflow_jax.network.tables import Floats
from pflow_jax.network.timing import Timing
from pflow_jax.scenarios.chronology import HourlyLoad, period_warnings, yearly
from pflow_jax.scenarios.failures import unit_label
from pflow_jax.study.resolved import Study

_MOST_ROWS_SHOWN = 5000


def run(study: Study, runner: Runner) -> dict[str, Any]:
    spec, rows = study.spec, study.outages.units
    assert rows is not None
    if study.custom_inputs:
        raise study.error(study.custom_inputs[0].name, 'convolution cannot use it; kind = "reliability" can')
    kinds = units_by_row(study.outages)
    units = [unit for unit, count in zip(kinds, rows.count, strict=True) for _ in range(count)]
    table = _convolve(units)
    load = UncertainLoad(HourlyLoad.of(study), spec.demand.forecast_std_pct, spec.method.forecast_classes)
    by_hour = load.shortfall(table)
    rounded = (
        f"The capacities have too many distinct sums, so each was split between the two nearest multiples "
        f"of {table.lattice.step_mw:g} MW, keeping its mean."
    )
    installed_mw = float(rows.capacity_mw @ rows.count)
    base = shortage_warnings(load.hourly.net_mw.max() - installed_mw)
    indices, period_h = load.indices(by_hour), load.hourly.period_h
    return {
        "method": "convolution",
        "evaluations": 0,
        "reached_target": True,
        "period_h": period_h,
        "installed_mw": installed_mw,
        "peak_load_mw": float(load.hourly.load_mw.max()),
        "indices": indices,
        "yearly": yearly(indices, period_h),
        "daily_peak_lole_d": _daily_peak_lole(by_hour[0], study.timing),
        "firm_capacity": _firm(table, rows, kinds, spec.firm_capacity.shortfall),
        "added_units": [_added(unit, spec.scale.generation, units, table, load) for unit in spec.added_unit],
        "outage_table": _outage_table(table, installed_mw),
        "warnings": [*base, *[rounded] * (not table.lattice.exact), *period_warnings(period_h)],
    }


def _convolve(units: list[Unit]) -> CapacityTable:
    return CapacityTable.empty(Lattice.for_units(units)).with_units(sorted(units))  # short tables first


def _daily_peak_lole(lolp: Floats, timing: Timing) -> Estimate | None:
    if not timing.has_whole_days(len(lolp)):
        return None
    order = np.argsort(timing.times(len(lolp)), kind="stable") if timing.breaks else slice(None)
    starts = timing._replace(local_times=timing.times(len(lolp))[order]).day_starts(len(lolp))
    return Estimate(float(np.maximum.reduceat(lolp[order], starts).sum()))


def _firm(table: CapacityTable, rows: UnitTable, kinds: list[Unit], shortfall: float) -> dict[str, Any]:
    kinds = [unit._replace(net_rate_per_h=(0.0,) * len(unit.probability)) for unit in kinds]
    counts: collections.Counter[Unit] = collections.Counter()
    for unit, count in zip(kinds, rows.count, strict=True):
        counts[unit] += int(count)
    firm_mw, shares = firm_capacity(table, shortfall).capacity_mw, firm_shares(table, counts, shortfall)
    all_marginal_mw = sum(count * shares[unit].marginal_mw for unit, count in counts.items())
    rescale = firm_mw / all_marginal_mw if all_marginal_mw > 0 else 0.0
    return {
        "shortfall": shortfall,
        "capacity_mw": firm_mw,
        "units": [
            {
                "row": row + 1,
                "name": unit_label(rows, row),
                "count": int(rows.count[row]),
                "capacity_mw": float(rows.capacity_mw[row]),
                **shares[unit]._asdict(),
                "marginal_share_mw": rescale * shares[unit].marginal_mw,
            }
            for row, unit in enumerate(kinds)
        ],
    }


def _added(
    added: AddedUnit, scale: float, units: list[Unit], before: CapacityTable, load: UncertainLoad
) -> dict[str, Any]:
    capacity_mw, out = scale * added.capacity_mw, added.forced_outage_rate
    after = _convolve(units + [Unit((capacity_mw, 0.0), (1 - out, out), (0.0, 0.0))] * added.count)
    return {
        "name": added.name or f"{added.count} × {capacity_mw:g} MW",
        "capacity_mw": added.count * capacity_mw,
        "lole_h": load.indices(load.shortfall(after))["lole_h"],
        "peak_capability_mw": load.capability_mw(before, after, flat=False),
        "flat_capability_mw": load.capability_mw(before, after, flat=True),
    }


def _outage_table(table: CapacityTable, installed_mw: float) -> dict[str, list[float]]:
    """List the outages from none up. A long table merges neighbouring rows into the first of them."""
    first = np.arange(0, len(table.steps), -(-len(table.steps) // _MOST_ROWS_SHOWN))
    return {
        "outage_mw": (installed_mw - table.capacity_mw[::-1][first]).round(7).tolist(),
        "probability": np.add.reduceat(table.probability[::-1], first).tolist(),
        "cumulative": np.cumsum(table.probability)[::-1][first].clip(max=1).tolist(),
    }
