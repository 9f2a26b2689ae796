"""Outage data by type and size, for a case that has none. docs/contingencies.md gives the sources."""

import bisect

import numpy as np

from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.equipment import HOURS_PER_YEAR, BranchOutageTable, UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values

WARNING = (
    "The outage rates of {} are generic, by type and size. They show how the grid behaves, but its own "
    "records may give a risk several times as large or as small."
)
NO_LIMIT = 9000
"""Case files write "no limit" as a huge number of MW or MVA."""

_STEAM_MW = 100, 200, 300, 400, 600, 800
_UNITS = {
    "coal": (44, (*_STEAM_MW, 1000), (6.92, 8.64, 10.66, 9.46, 9.22, 8.2, 8.87, 12.17)),
    "oil": (44, _STEAM_MW, (12.27, 9.87, 3.32, 5.15, 6.9, 6.46, 4.72)),
    "gas steam": (44, _STEAM_MW, (10.59, 7.15, 7.35, 7.04, 12.82, 11.57, 5.57)),
    "gas turbine": (31, (20, 50), (9.27, 7.1, 5.81)),
    "combined cycle": (21, (), (3.93,)),
    "nuclear": (126, (800, 1000), (2.36, 1.51, 1.94)),
    "hydro": (22, (30,), (13.09, 5.15)),
    "other": (44, _STEAM_MW, (11.43, 8.51, 5.34, 6.1, 9.86, 9.1, 5.2)),
    "weather": (1, (), (0.0,)),
}
"""The hours to repair, the MW at which each size but the first starts, and each size's outage rate in %."""
_BY_TYPE = {"combined cycle": "CC CA CT CS", "gas turbine": "GT", "hydro": "HY PS", "weather": "WT WS PV"}
_BY_FUEL = {
    "coal": "coal",
    "oil": "oil dfo rfo",
    "gas turbine": "ng gas",
    "nuclear": "nuclear",
    "hydro": "hydro hydrops",
    "weather": "wind solar",
}
_KM_PER_100_MILES = 160.9344
_BETWEEN_138_AND_230_KV = 180


def generic_units(grid: Grid) -> UnitTable:
    """Return a unit for each generator in service, but for a slack with no limit.

    Wind, sun and static generators never fail, and have their output in the case as their capacity.
    """
    gen = grid.gen
    types = np.array([_type_of(*own) for own in zip(gen.fuel, gen.unit_type, strict=True)], object)
    types[gen.fixed_q] = "weather"
    unlimited = gen.p_max_mw >= max(NO_LIMIT, grid.bus.load_p_mw.sum())
    capacity_mw = np.where(unlimited | (types == "weather"), gen.p_mw, np.maximum(gen.p_max_mw, gen.p_mw))
    listed = ~(unlimited & np.isin(grid.gen_bus, grid.slack_buses)) & (capacity_mw > 0)
    rows = np.flatnonzero(listed & stored_values(grid).gen_on)
    data = [_UNITS[kind] for kind in types[rows]]
    mttr_h = np.array([hours for hours, _, _ in data], float)
    rate = np.array(
        [x[2][bisect.bisect(x[1], mw)] / 100 for x, mw in zip(data, capacity_mw[rows], strict=True)]
    )
    return UnitTable.of(
        bus=gen.bus[rows],
        gen=rows,
        name=gen.name[rows],
        capacity_mw=capacity_mw[rows],
        station=np.unique(gen.bus[rows], return_inverse=True)[1] + 1,
        forced_outage_rate=rate,
        mttf_h=np.divide(mttr_h * (1 - rate), rate, out=mttr_h + np.inf, where=rate > 0),
        mttr_h=mttr_h,
    )


def _type_of(fuel: str, unit_type: str) -> str:
    by_type = next((kind for kind, codes in _BY_TYPE.items() if unit_type.upper() in codes.split()), None)
    by_fuel = next((kind for kind, names in _BY_FUEL.items() if fuel.lower() in names.split()), "other")
    return by_type or ("gas steam" if (by_fuel, unit_type.upper()) == ("gas turbine", "ST") else by_fuel)


def generic_branches(grid: Grid) -> BranchOutageTable:
    """Return every circuit in service. One between two voltage levels is a transformer."""
    table, (from_kv, to_kv) = grid.branch, grid.bus.base_kv[[grid.branch_from, grid.branch_to]]
    length = table.length_km / _KM_PER_100_MILES
    is_transformer = table.is_transformer | ~np.isclose(from_kv, to_kv, rtol=0.1)
    classes = [is_transformer, length == 0, from_kv < _BETWEEN_138_AND_230_KV]
    per_yr = np.select(classes, [0.02, 0.4, 0.22 + 0.53 * length], 0.29 + 0.34 * length)
    circuits = circuits_of(grid)
    failing = circuits.failing(circuits.of_rows(np.flatnonzero(stored_values(grid).branch_on)))
    rows = circuits.row[failing]
    mttf_h, mttr_h = HOURS_PER_YEAR / per_yr[rows], np.select(classes, [768.0, 11.0, 10.0], 11.0)[rows]
    return BranchOutageTable.of(
        branch=failing, forced_outage_rate=mttr_h / (mttf_h + mttr_h), mttf_h=mttf_h, mttr_h=mttr_h
    )
