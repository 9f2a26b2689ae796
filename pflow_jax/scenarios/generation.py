"""Puts a study's units on the case's generators."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pflow_jax.network.equipment import UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import Flags, Floats, GenTable, Ints
from pflow_jax.study.resolved import Study


class Hosting(NamedTuple):
    """Which generator produces for each row of units."""

    grid: Grid
    """With every host in service, and with `p_max_mw` as the capacity installed on each generator."""
    host: Ints
    installed_mw: Floats
    scheduled_mw: Floats
    unlimited: Flags
    """Per generator."""
    switch: Ints
    """Per generator: the host whose units it goes out with, or -1 if it stays in."""
    warnings: tuple[str, ...] = ()


def host_units(study: Study) -> Hosting:
    """Without listed units, the case's generators are the units."""
    return _own_generators(study) if study.outages.units is None else _listed(study, study.outages.units)


def at_slack(grid: Grid) -> Flags:
    """Return which generators stand at a slack bus."""
    return np.isin(grid.gen_node, grid.bus_node[grid.slack_buses]) & ~grid.gen.fixed_q


def _own_generators(study: Study) -> Hosting:
    grid, rule = study.grid, study.spec.operation.dispatch
    on, unlimited = np.asarray(stored_values(grid).gen_on), np.isinf(grid.gen.p_max_mw)
    if rule != "case" and (unknown := np.flatnonzero(on & unlimited & ~at_slack(grid))).size:
        cause = f"{rule!r} needs capacities, but the generator at bus {grid.gen.bus[unknown[0]]} has none"
        raise study.error("operation.dispatch", f"{cause}; list the units under [outages]")
    installed_mw = np.where(on & ~unlimited, grid.gen.p_max_mw, 0).clip(min=0)
    host = np.arange(grid.n_gen)
    return Hosting(grid, host, installed_mw, grid.gen.p_mw, unlimited, np.full(grid.n_gen, -1))


def _listed(study: Study, units: UnitTable) -> Hosting:
    grid = _with_generators_at(study.grid, np.setdiff1d(units.bus[units.gen < 0], study.grid.gen.bus))
    gen, own = grid.gen, units.gen >= 0
    running_first = np.argsort(~gen.on, kind="stable")
    buses, first = np.unique(gen.bus[running_first], return_index=True)
    host = np.where(own, units.gen, running_first[first][np.searchsorted(buses, units.bus)])

    # Units known by their bus alone stand for all the generators there that no row names.
    switch = np.full(grid.n_gen, -1)
    for bus, generator in zip(units.bus[~own], host[~own], strict=True):
        switch[gen.bus == bus] = generator
    switch[host] = host

    installed_mw = units.capacity_mw * units.count
    on_host_mw = np.bincount(host, installed_mw, grid.n_gen)
    case_mw = np.bincount(switch[switch >= 0], (gen.p_mw * gen.on)[switch >= 0], grid.n_gen)
    loading = np.divide(case_mw, on_host_mw, out=np.zeros(grid.n_gen), where=on_host_mw > 0).clip(max=1)

    slack, node = at_slack(grid), grid.gen_node
    unlimited = slack & ~np.isin(node, node[host]) & ~grid.gen_is_converter
    idled = gen.on & (switch < 0) & ~slack & (gen.p_mw != 0)
    idled[study.unlisted_static] = False
    idled_mw = gen.p_mw[idled].sum()
    warning = f"The case has {idled_mw:.6g} MW from generators with no listed unit; those run at 0 MW here."
    on, p_max_mw = gen.on | np.isin(np.arange(grid.n_gen), host), np.where(unlimited, np.inf, on_host_mw)
    fixed_q = gen.fixed_q & ~np.isin(np.arange(grid.n_gen), host[~own])  # units known by their bus are plants
    grid = dataclasses.replace(grid, gen=gen.replace(on=on, p_min_mw=0.0, p_max_mw=p_max_mw, fixed_q=fixed_q))
    warnings = (warning,) * bool(idled.any())
    return Hosting(grid, host, installed_mw, installed_mw * loading[host], unlimited, switch, warnings)


def _with_generators_at(grid: Grid, buses: Ints) -> Grid:
    """Add idle generators after the file's own."""
    added = GenTable.of(bus=buses, vm_pu=grid.bus.vm_pu[grid.bus_index(buses)]).columns()
    columns = {name: np.concatenate([values, added[name]]) for name, values in grid.gen.columns().items()}
    # Rows after those of the generators price their reactive power. A polynomial of one term, 0, is no cost.
    free = [(2.0, 0.0, 0.0, 1.0, *[0.0] * (len(row) - 4)) for row in grid.gencost[:1]] * len(buses)
    active, reactive = grid.gencost[: grid.n_gen], grid.gencost[grid.n_gen :]
    gencost = (*active, *free, *reactive, *free * bool(reactive))
    return dataclasses.replace(grid, gen=GenTable.of(**columns), gencost=gencost)
