"""The built-in test systems. Each is a folder of tables; README.md beside them credits their sources."""

import csv
import functools
from importlib import resources
from typing import Any

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.network.equipment import HOURS_PER_YEAR, BranchOutageTable, Outages, UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BranchTable, BusTable, Floats, GenTable

NAMES = ("ieee14", "rts79", "ieee118")
_BASE_MVA = 100.0
_WORKDAYS = 5


@functools.cache
def built_in_grid(name: str) -> Grid:
    """Return a built-in system, with the figures and row order of its MATPOWER case."""
    if name not in NAMES:
        raise InputError(name, f"there is no such built-in case; choose from {', '.join(NAMES)}")
    bus, gen, branch = (_columns(name, table) for table in ("bus", "gen", "branch"))
    return Grid(name, _BASE_MVA, BusTable.of(**bus), GenTable.of(**gen), BranchTable.of(**branch))


@functools.cache
def built_in_outages(name: str) -> Outages | None:
    """Return the outage data that comes with a case, if it is built in and has any."""
    if name != "rts79":
        return None
    units, branches = _columns(name, "units"), _columns(name, "branch_outages")
    gen = units.pop("gen").astype(np.int64) - 1
    units |= {"gen": gen, "bus": built_in_grid(name).gen.bus[gen]}
    branches["branch"] -= 1
    branches["mttf_h"] = HOURS_PER_YEAR / branches.pop("outages_per_yr")
    for table in (units, branches):
        table["forced_outage_rate"] = table["mttr_h"] / (table["mttf_h"] + table["mttr_h"])
    return Outages(units=UnitTable.of(**units), branches=BranchOutageTable.of(**branches))


def built_in_profile(name: str) -> Floats | None:
    """Return a case's hourly load factors, with a peak of 1, if it is built in and has any.

    The profile of `rts79` has 52 weeks that begin on a Monday: 8,736 hours.
    """
    if name != "rts79":
        return None
    weeks, days, hours = (_columns(name, f"load_{period}") for period in ("weeks", "days", "hours"))
    percent_cubed = [
        week_pct * day_pct * hours[f"{season}_{'weekday' if day < _WORKDAYS else 'weekend'}"]
        for week_pct, season in zip(weeks["pct_of_annual_peak"], weeks["season"], strict=True)
        for day, day_pct in enumerate(days["pct_of_weekly_peak"])
    ]
    return np.concatenate(percent_cubed) / 100**3


def _columns(case: str, table: str) -> dict[str, Any]:
    text = (resources.files(__name__) / case / f"{table}.csv").read_text(encoding="utf-8")
    return {
        name: np.array(cells, dtype=str if name in ("name", "season") else float)
        for name, *cells in zip(*csv.reader(text.splitlines()), strict=True)
    }
