"""What `pflow-jax check` shows of a case or a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pflow_jax.network.grid import Grid
from pflow_jax.network.hourly import HourlySystem
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BusType, Flags, Floats
from pflow_jax.network.validation import find_islands, name_buses
from pflow_jax.report.content import Cell, Table

Rows = list[tuple[Cell, ...]]


def tables(inspection: Mapping[str, Any]) -> list[Table]:
    """Describe what `io.inspection.inspect_file` read. Its `warnings` say what was approximated."""
    title = f"{inspection['source']}: {inspection.get('format', inspection['kind'])}"
    match inspection["kind"]:
        case "case":
            return [_facts(title, _case(inspection["grid"]))]
        case "correlation":
            return [_facts(title, _correlation(inspection["buses"], inspection["matrix"]))]
        case "PRAS system":
            return [_facts(title, hourly_facts(inspection["system"]))]
        case "series":
            return _series(title, inspection.get("series"), inspection.get("profile"))
    unused = [f"Not used: {', '.join(inspection['unused'])}."] if inspection["unused"] else []
    columns = Table("columns", "Columns", ("Field", "Read from"), list(inspection["columns"].items()), unused)
    return [_facts(title, _equipment(inspection)), columns]


def _facts(title: str, rows: Rows) -> Table:
    return Table("contents", title, ("Item", "As read"), rows)


def _counted(rows: Flags, **some: Flags) -> str:
    """Return `20 (3 transformers, 1 out of service)`."""
    parts = [f"{flags.sum():,} {name.replace('_', ' ')}" for name, flags in some.items() if flags.any()]
    return f"{len(rows):,}" + (f" ({', '.join(parts)})" if parts else "")


def _span(values: Floats) -> str:
    return f"{values.min():.6g} to {values.max():.6g}"


def _case(grid: Grid) -> Rows:
    bus, gen, branch, point = grid.bus, grid.gen, grid.branch, stored_values(grid)
    live, gen_on, branch_on = (
        bus.type != BusType.ISOLATED,
        np.asarray(point.gen_on),
        np.asarray(point.branch_on),
    )
    capacity_mw = gen.p_max_mw[gen_on].clip(min=0).sum()
    capacity = f"{capacity_mw:,.6g} MW" if np.isfinite(capacity_mw) else "not given for every generator"
    buses = _counted(
        live, isolated=~live, tied_by_a_switch=bus.merged_into >= 0, added_by_the_reader=bus.internal
    )
    branches = _counted(
        branch_on,
        transformers=branch.is_transformer,
        out_of_service=~branch_on,
        unrated=branch.rating_mva == 0,
    )
    rows: Rows = [
        ("Buses", buses),
        ("Generators", _counted(gen_on, out_of_service=~gen_on)),
        ("Branches", branches),
        ("DC lines", _counted(grid.dcline.on, out_of_service=~grid.dcline.on)),
        ("Islands", str(len(np.unique(find_islands(grid)[live])))),
        ("Slack", name_buses(bus.id[grid.slack_buses])),
        ("Base", f"{grid.base_mva:g} MVA"),
        ("Load", f"{bus.load_p_mw[live].sum():,.6g} MW, {bus.load_q_mvar[live].sum():,.6g} Mvar"),
        ("Generation", f"{gen.p_mw[gen_on].sum():,.6g} MW"),
        ("Capacity", capacity),
        ("Stored voltages", f"{_span(bus.vm_pu[live])} pu"),
    ]
    return [row for row in rows if row != ("DC lines", "0")]


def hourly_facts(system: HourlySystem) -> Rows:
    capacity_mw = sum(unit.capacity_mw.max() for unit in system.units)
    power_mw, energy_mwh = (sum(getattr(x, key) for x in system.stores) for key in ("power_mw", "energy_mwh"))
    return [
        ("Rows", f"{len(system.load_mw):,}, {system.timing.step_h:g} h apart"),
        ("Areas", f"{', '.join(system.areas)}, with {len(system.ties)} ties"),
        ("Load", f"{_span(system.load_mw.sum(1))} MW"),
        ("Units", f"{len(system.units):,}, with {capacity_mw:,.6g} MW"),
        ("Stores", f"{len(system.stores)}, with {power_mw:,.6g} MW and {energy_mwh:,.6g} MWh"),
    ]


def _equipment(inspection: Mapping[str, Any]) -> Rows:
    rates = inspection["outage_rates"]
    rows: Rows = [
        ("Rows", f"{inspection['rows']:,}"),
        ("Outage rates", f"{_span(rates)}, mean {rates.mean():.6g}"),
    ]
    if (units := inspection.get("units")) is not None:
        installed_mw = units.capacity_mw * units.count
        rows += [
            ("Units", f"{units.count.sum():,} in {len(np.unique(units.station)):,} stations"),
            ("Buses", name_buses(units.bus)),
            (
                "Capacity",
                f"{installed_mw.sum():,.6g} MW, of which {installed_mw @ rates:,.6g} MW is out on average",
            ),
            ("Rows with mean times", f"{np.count_nonzero(~np.isnan(units.mttr_h)):,}"),
            ("Rows with derated states", f"{len(inspection['derated']):,}"),
        ]
    return rows


def _correlation(buses: list[int] | None, matrix: Floats) -> Rows:
    pairs = matrix[np.triu_indices(len(matrix), 1)]
    return [
        (
            "Buses",
            name_buses(buses) if buses else f"{len(matrix)}, not numbered: in the order of the study's list",
        ),
        ("Correlations", f"{_span(pairs)}, mean {pairs.mean():.6g}" if pairs.size else "none"),
        ("Smallest eigenvalue", f"{np.linalg.eigvalsh(matrix)[0]:.6g}"),
    ]


def _series(title: str, series: Any, profile: Any) -> list[Table]:
    facts: Rows = []
    if profile is not None:
        factors, hours = profile.factors, len(profile.factors) * profile.timing.step_h
        described = f"{hours:,g} hours, factors {_span(factors)}, mean {factors.mean():.6g}"
        facts.append(("As a load profile", described))
    if series is None:
        return [_facts(title, facts)]
    times = [] if series.times is None else [("Times", f"{series.times[0]} to {series.times[-1]}")]
    columns = [
        (name or f"column {number}", float(values.min()), float(values.mean()), float(values.max()))
        for number, (name, values) in enumerate(zip(series.names, series.values.T, strict=True), 1)
    ]
    return [
        _facts(
            title,
            [("Rows", f"{len(series.values):,}"), ("Step", f"{series.timing.step_h:g} h"), *times, *facts],
        ),
        Table("columns", "Columns", ("Name", "Least", "Mean", "Greatest"), columns),
    ]
