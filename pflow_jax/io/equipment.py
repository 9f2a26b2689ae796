"""Read the outage data of units, branches and compensators, from a table or from a study's own rows.

Each reader adds to `warnings`, if given, a sentence on anything that it left out.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pflow_jax.io.branch_names import BranchFinder
from pflow_jax.io.errors import quoted
from pflow_jax.io.failure_data import FAILURE_FIELDS, Failure, read_failure, read_states
from pflow_jax.io.rows import table_of
from pflow_jax.io.sheets.cells import TableSource
from pflow_jax.io.sheets.records import InlineRows, Record, Records, Schema, read_records
from pflow_jax.io.sheets.sheet import as_text
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.equipment import BranchOutageTable, CompensatorTable, DeratedUnit, UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BusType
from pflow_jax.network.validation import name_buses
from pflow_jax.powerflow.controls.shunts import SwitchedShunt

__all__ = ["InlineRows", "read_branch_outages", "read_compensators", "read_units"]

Source = TableSource | InlineRows
_BUS = {"bus": "busid busnumber busno busnum busi node barra"}
_GEN = {"gen": "genrow matpowergenrow"}
_FAILS = ("forced_outage_rate", "mttf_h", "outages_per_yr")
UNITS = Schema(
    ("units", "generators", "gen"),
    {
        **_BUS,
        "capacity_mw": "capacity pmaxmw pmax sizemw unitsizemw unitcapacitymw installedmw mw",
        "count": "numberofunits nounits noofunits nunits numunits unitcount units quantity qty",
        **FAILURE_FIELDS,
        "station": "plant",
        "name": "genuid unitname unit uid",
        **_GEN,
        "in_service": "status",
        "states_mw": "",
        "probabilities": "",
        "rates_per_h": "",
    },
    (("bus",), ("capacity_mw", "states_mw"), (*_FAILS, "states_mw")),
)
BRANCHES = Schema(
    ("branches", "lines", "branch"),
    {
        "branch": "branchrow branchnumber",
        "from_bus": "from fbus frombusid busfrom",
        "to_bus": "to tbus tobusid busto",
        "circuit": "ckt circuitid",
        **FAILURE_FIELDS,
    },
    (("branch", "from_bus"), _FAILS),
)
COMPENSATORS = Schema(("compensators",), {**_BUS, "kind": "", **_GEN, **FAILURE_FIELDS}, (("bus",), _FAILS))

_MOST_UNITS_IN_A_ROW = 10_000
# In lower case and without blanks. The pairs of letters are the EIA's codes.
_IN_SERVICE = (
    "1 true yes y on inservice operating operational inoperation online active available existing standby "
    "op sb"
)
_OUT_OF_SERVICE = (
    "0 false no n off outofservice notinservice out offline inactive unavailable retired mothballed "
    "decommissioned shutdown closed planned proposed underconstruction cancelled canceled re os"
)
_SWITCH = dict.fromkeys(_IN_SERVICE.split(), True) | dict.fromkeys(_OUT_OF_SERVICE.split(), False)


def read_units(
    source: Source, grid: Grid | None, warnings: list[str] | None = None
) -> tuple[UnitTable, tuple[DeratedUnit, ...]]:
    """Return the units in the order of their rows, and the states of those that can be derated.

    A table with one row for each of the case's generators, in their order, stands for those generators,
    and the ones that are off in the case are left out. Without a grid, buses are not checked.
    """
    records = read_records(source, UNITS)
    row_for_row = grid is not None and _lists_the_generators(records, grid)
    rows: list[dict[str, Any]] = []
    derated: list[DeratedUnit] = []
    left_out_mw: list[float] = []
    for number, record in enumerate(records.rows):
        with records.errors.gathering():
            states = read_states(record, len(rows)) if "states_mw" in record else None
            row = _unit(record, states, grid)
            row["station"] = record.text("station") or number
            if "station" in records.columns and "station" not in record:
                raise record.error("station", "a value is needed, since other rows have one")
            running = True
            if grid is not None and row_for_row:
                row["gen"], running = number, grid.gen.on[number]
            if not _in_service(record, default=running):
                left_out_mw.append(row["capacity_mw"] * row["count"])
            elif row["capacity_mw"] and row["count"]:
                rows.append(row)
                derated += [states] if states else []
    records.errors.check()
    if not rows:
        records.errors.add(f"{records.rows[0].place('')}: no row has a unit in service with any capacity")
        records.errors.check()
    if left_out_mw and warnings is not None:
        warnings.append(
            f"{len(left_out_mw)} rows of units with {sum(left_out_mw):,.6g} MW are out of service "
            "in the table or the case, and are left out; an in_service column of 1s brings them in."
        )
    table = table_of(UnitTable, [row | {"station": 0} for row in rows])
    if warnings is not None:
        warnings += [*records.warnings, *(left_out_warnings(grid) if grid else ())]
    return table.replace(station=_station_numbers([row["station"] for row in rows])), tuple(derated)


def left_out_warnings(grid: Grid) -> Iterator[str]:
    """Listed units take the place of all the case's generators, also of those that are no plants."""
    gen, on = grid.gen, np.asarray(stored_values(grid).gen_on)
    balances = np.isin(grid.gen_bus, grid.slack_buses) & (gen.p_max_mw > 0)  # its output is only a result
    if (drawing := on & (gen.p_mw < 0) & ~gen.fixed_q & ~balances).any():
        yield (
            f"The case has {-gen.p_mw[drawing].sum():,.6g} MW of dispatchable load, as generators with a "
            f"negative output at {name_buses(gen.bus[drawing])}. A study with listed units leaves it out; to "
            "count it, make it part of the buses' load."
        )


def read_branch_outages(source: Source, grid: Grid, warnings: list[str] | None = None) -> BranchOutageTable:
    """Return the circuits that can fail, each named by its row in the case or by its two buses.

    A pair of buses that is named once means all circuits between them; one that is named as often as
    it has circuits means each in turn.
    """
    records = read_records(source, BRANCHES)
    finder, circuits, notes = BranchFinder(grid, records.rows), circuits_of(grid), list(records.warnings)
    rows: dict[int, dict[str, Any]] = {}
    for record in records.rows:
        with records.errors.gathering():
            branches, failure = finder.find(record), read_failure(record)
            for branch in branches:
                earlier = rows[branch]["forced_outage_rate"] if branch in rows else -1
                if branch in rows and len(circuits.together(branch)) == 1:
                    raise record.error("", f"branch {circuits.row[branch] + 1} is already in an earlier row")
                if branch in rows and earlier != failure.forced_outage_rate:
                    name = circuits.label(branch)
                    notes.append(f"Several rows name {name}, which fails as one, at their highest rate.")
                if failure.forced_outage_rate > earlier:
                    rows[branch] = {"line": record.line, "branch": branch, **failure._asdict()}
    records.errors.check()
    for name in finder.passed_over(rows):
        notes.append(f"The outages name a branch beside {name}, which never fails unless a row names it too.")
    if warnings is not None:
        warnings += dict.fromkeys(notes)
    return table_of(BranchOutageTable, list(rows.values()))


def read_compensators(source: Source, grid: Grid, warnings: list[str] | None = None) -> CompensatorTable:
    """Return the synchronous condensers (generators at 0 MW) and bus shunts that can fail."""
    records = read_records(source, COMPENSATORS)
    rows: dict[tuple[int, int], dict[str, Any]] = {}
    for record in records.rows:
        with records.errors.gathering():
            bus = _bus(record, "bus", grid)
            free = [gen for gen in _compensators_at(record, bus, grid) if (bus, gen) not in rows]
            if not free:
                raise record.error("bus", f"earlier rows already list the compensators at bus {bus}")
            rows[bus, free[0]] = {
                "line": record.line,
                "bus": bus,
                "gen": free[0],
                **read_failure(record)._asdict(),
            }
    records.errors.check()
    if warnings is not None:
        warnings += records.warnings
    return table_of(CompensatorTable, list(rows.values()))


def _bus(record: Record, field: str, grid: Grid | None) -> int:
    bus = record.whole(field)
    if grid is not None and bus not in grid.bus.id:
        raise record.error(field, f"there is no bus {bus} in {grid.name}")
    return bus


def _gen(record: Record, bus: int, grid: Grid | None) -> int:
    gen = record.whole("gen") - 1
    if grid is not None and not (0 <= gen < grid.n_gen and grid.gen.bus[gen] == bus):
        there = ", ".join(map(str, np.flatnonzero(grid.gen.bus == bus) + 1)) or "none"
        raise record.error("gen", f"generator {gen + 1} is not at bus {bus}, which has {there}")
    return gen


def _unit(record: Record, states: DeratedUnit | None, grid: Grid | None) -> dict[str, Any]:
    bus = _bus(record, "bus", grid)
    if (
        grid is not None
        and grid.bus.type[grid.bus_index(bus)] == BusType.ISOLATED
        and _in_service(record, False)
    ):
        raise record.error("bus", f"bus {bus} is isolated in {grid.name}")
    if states:
        capacity_mw = states.capacities_mw[0]
        failure = Failure(states.probabilities[-1] if states.capacities_mw[-1] == 0 else 0.0)
        if "capacity_mw" in record and record.number("capacity_mw") != capacity_mw:
            raise record.error("states_mw", "the first state must be the full capacity_mw")
    elif "probabilities" in record or "rates_per_h" in record:
        raise record.error("states_mw", "a value is needed beside probabilities or rates_per_h")
    else:
        capacity_mw, failure = record.number("capacity_mw"), read_failure(record)
    count = record.whole("count") if "count" in record else 1
    if count > _MOST_UNITS_IN_A_ROW:
        raise record.error("count", f"{count} is above the limit of {_MOST_UNITS_IN_A_ROW:,}")
    # A table of all generators may list its condensers; a row of 0 MW in a study is a mistake.
    if not record.line and not (capacity_mw and count):
        raise record.error("count" if capacity_mw else "capacity_mw", "it must be above 0")
    gen = _gen(record, bus, grid) if "gen" in record else -1
    row = {"line": record.line, "bus": bus, "capacity_mw": capacity_mw, "count": count, "gen": gen}
    return row | {"name": record.text("name"), **failure._asdict()}


def _in_service(record: Record, default: bool) -> bool:
    if "in_service" not in record:
        return default
    if (key := re.sub(r"[ _]|(?<=[a-z])-", "", record.text("in_service").lower())) not in _SWITCH:
        cause = (
            f"{quoted(record.text('in_service'))} is neither 1 nor 0, nor a word such as operating or retired"
        )
        raise record.error("in_service", cause)
    return _SWITCH[key]


def _lists_the_generators(records: Records, grid: Grid) -> bool:
    if not records.columns or "gen" in records.columns:
        return False
    buses = [as_text(record.cells.get("bus", "")) for record in records.rows]
    # Static generators come last, and a table may stop before them.
    return buses == list(map(str, grid.gen.bus[: len(buses)])) and bool(grid.gen.fixed_q[len(buses) :].all())


def _station_numbers(stations: list[str | int]) -> list[int]:
    """Keep the user's numbers if all rows have one. Otherwise count the stations as they first appear."""
    if all(isinstance(label, str) and re.fullmatch("[1-9][0-9]{0,5}", label) for label in stations):
        return [int(label) for label in stations]
    keys = [label.casefold().rstrip(".") if isinstance(label, str) else label for label in stations]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys), 1)}
    return [numbers[key] for key in keys]


def _compensators_at(record: Record, bus: int, grid: Grid) -> list[int]:
    """Return the generators that the row may mean, or -1 for the shunt."""
    if "gen" in record:
        return [_gen(record, bus, grid)]
    gen = grid.gen
    idle = np.flatnonzero((gen.bus == bus) & gen.on & (gen.p_mw == 0))
    condensers = idle[gen.p_max_mw[idle] <= 0].tolist() or idle.tolist()
    kind = record.text("kind").lower()
    switched = any(isinstance(control, SwitchedShunt) and control.bus == bus for control in grid.controls)
    has_shunt = grid.bus.shunt_b_mvar[grid.bus_index(bus)] or (switched and (kind or not condensers))
    found = {"condenser": condensers, "shunt": [-1] if has_shunt else []}
    if kind and kind not in found:
        raise record.error("kind", f"{quoted(kind)} is neither condenser nor shunt")
    if not kind and all(found.values()):
        raise record.error("bus", f"bus {bus} has a condenser and a shunt; say which in `kind`")
    if not (chosen := found[kind] if kind else found["condenser"] + found["shunt"]):
        raise record.error(
            "bus", f"bus {bus} has no {kind or 'shunt and no condenser (a generator at 0 MW)'}"
        )
    return chosen
