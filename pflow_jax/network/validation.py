"""Checks on a grid's values. They run on the host, and list every error at once in the user's numbering."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BranchTable, BusTable, BusType, DcLineTable, Flags, GenTable, Ints, Table

_MAY_BE_INFINITE = {"p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "vm_min_pu", "vm_max_pu"}
# Far outside any real set point, but well inside the values in kV or percent that get typed by mistake.
SET_POINT_RANGE_PU = (0.2, 3.0)
_MOST_LISTED, _MOST_OF_A_KIND = 8, 1000
_MOST_CIRCUITS = 1000


def validate(grid: Grid, source: str | None = None) -> None:
    """Raise an `InputError` with every error that would make the power flow meaningless."""
    if errors := find_errors(grid):
        raise InputError(source or grid.name, errors)


def find_errors(grid: Grid) -> list[str]:
    """Return what is wrong with a grid, each error with its element and, if known, its line."""
    errors = []
    if not 0 < grid.base_mva < np.inf:
        errors.append(f"the MVA base is {grid.base_mva:g}; it must be positive")
    if not grid.n_bus:
        return [*errors, "there are no buses"]
    for table in (grid.bus, grid.gen, grid.branch, grid.dcline):
        errors += _not_finite(table)
    errors += [*_bus_errors(grid.bus), *_unknown_buses(grid), *_gen_errors(grid), *_branch_errors(grid)]
    return errors


def find_warnings(grid: Grid) -> list[str]:
    """Return warnings about a valid grid: what can be solved, though perhaps not as the user expects."""
    bus, gen = grid.bus, grid.gen
    live = bus.type != BusType.ISOLATED
    running = gen.on & live[grid.gen_bus]
    generating = np.isin(grid.bus_node, grid.bus_node[grid.gen_bus[running]])
    slack = bus.type == BusType.SLACK
    regulating = running & (bus.type[grid.gen_bus] != BusType.PQ)
    loaded = live & ((bus.load_p_mw != 0) | (bus.load_q_mvar != 0))
    island = find_islands(grid)
    powered = np.isin(island, island[generating])
    balanced = np.isin(island, island[slack & generating])
    branch = grid.branch
    doubts = {
        "No generator is in service at slack {}.": slack & ~generating,
        "No slack bus is connected to the generators at {}, so the largest in each island balances it.": (
            generating & ~balanced
        ),
        "No generator is connected to the load at {}, which is not served.": loaded & ~powered,
        "The generators at {} have different voltage set points; the last one in service is held.": (
            _differing_set_points(grid, regulating)
        ),
        "A branch has both of its ends at {}, and acts as a shunt.": live
        & np.isin(bus.id, branch.to_bus[branch.on & (branch.from_bus == branch.to_bus)]),
        "A generator's lower reactive limit is above its upper one at {}.": np.isin(
            bus.id, gen.bus[regulating & (gen.q_min_mvar > gen.q_max_mvar)]
        ),
    }
    return [text.format(name_buses(bus.id[where])) for text, where in doubts.items() if where.any()]


def find_islands(grid: Grid) -> Ints:
    """Label each bus with its island, as the branches stand in the file."""
    live = grid.bus.type != BusType.ISOLATED
    on = grid.branch.on & live[grid.branch_from] & live[grid.branch_to]
    ends = grid.bus_node[grid.branch_from[on]], grid.bus_node[grid.branch_to[on]]
    graph = sparse.coo_array((np.ones(on.sum()), ends), shape=(grid.n_node,) * 2)
    return csgraph.connected_components(graph, directed=False)[1][grid.bus_node]


def name_buses(ids: Ints | list[int]) -> str:
    """Return "bus 4", "buses 4, 7", or the first few of many."""
    ids = list(dict.fromkeys(int(number) for number in ids))
    more = f" and {len(ids) - _MOST_LISTED} more" if len(ids) > _MOST_LISTED else ""
    return f"{'bus' if len(ids) == 1 else 'buses'} {', '.join(map(str, ids[:_MOST_LISTED]))}{more}"


def _place(table: Table, row: int) -> str:
    line = f"line {table.line[row]}: " if table.line[row] else ""
    if isinstance(table, BusTable):
        return f"{line}bus {table.id[row]}"
    kinds: dict[type, str] = {GenTable: "gen", BranchTable: "branch", DcLineTable: "DC line"}
    # A file without lines knows its elements by name, and may count them otherwise.
    name = "" if line or not hasattr(table, "name") else table.name[row]
    return f"{line}{kinds[type(table)]} {row + 1}" + f" ({name})" * bool(name)


def _each(table: Table, wrong: Flags, cause: str) -> Iterator[str]:
    """Yield an error per wrong row. `cause` may name the row's columns in braces."""
    columns = table.columns()
    for row in np.flatnonzero(wrong)[:_MOST_OF_A_KIND].tolist():
        yield f"{_place(table, row)}: {cause.format_map({name: x[row] for name, x in columns.items()})}"


def _not_finite(table: Table) -> Iterator[str]:
    for name, values in table.columns().items():
        if values.dtype.kind == "f":
            wrong = np.isnan(values) if name in _MAY_BE_INFINITE else ~np.isfinite(values)
            yield from _each(table, wrong, f"{name} is {{{name}}}; it must be a finite number")


def _bus_errors(bus: BusTable) -> Iterator[str]:
    repeated = np.ones(len(bus), bool)
    repeated[np.unique(bus.id, return_index=True)[1]] = False
    yield from _each(bus, repeated, "an earlier bus has the same number")
    yield from _each(bus, bus.id < 0, "a bus number cannot be negative")
    yield from _each(
        bus,
        ~np.isin(bus.type, list(BusType)),
        "the type is {type}; it must be 1 (PQ), 2 (PV), 3 (slack) or 4 (isolated)",
    )
    if not (bus.type == BusType.SLACK).any():
        yield "there is no slack bus; mark the bus whose generator balances the system"


def _unknown_buses(grid: Grid) -> Iterator[str]:
    ends = [(table, end) for table in (grid.branch, grid.dcline) for end in ("from_bus", "to_bus")]
    for table, name in [(grid.gen, "bus"), *ends]:
        unknown = ~np.isin(getattr(table, name), grid.bus.id)
        yield from _each(table, unknown, f"bus {{{name}}} is not in the bus table")
    unknown = (grid.bus.merged_into >= 0) & ~np.isin(grid.bus.merged_into, grid.bus.id)
    yield from _each(grid.bus, unknown, "it is tied to bus {merged_into}, which is not in the bus table")


def _gen_errors(grid: Grid) -> Iterator[str]:
    bus, gen = grid.bus, grid.gen
    if not (gen.on & ~np.isin(gen.bus, bus.id[bus.type == BusType.ISOLATED])).any():
        yield "no generator is in service"
    regulating = gen.on & np.isin(gen.bus, bus.id[np.isin(bus.type, (BusType.PV, BusType.SLACK))])
    low, high = SET_POINT_RANGE_PU
    yield from _each(
        gen,
        regulating & ((gen.vm_pu < low) | (gen.vm_pu > high)),
        "the voltage set point at bus {bus} is {vm_pu:g}; it must be in per unit, near 1",
    )


def _branch_errors(grid: Grid) -> Iterator[str]:
    branch, isolated = grid.branch, grid.bus.id[grid.bus.type == BusType.ISOLATED]
    on = branch.on & ~np.isin(branch.from_bus, isolated) & ~np.isin(branch.to_bus, isolated)
    yield from _each(
        branch,
        on & (branch.r_pu == 0) & (branch.x_pu == 0),
        "r and x are both 0; give it an impedance or merge buses {from_bus} and {to_bus}",
    )
    yield from _each(branch, branch.tap <= 0, "the tap ratio is {tap:g}; it must be positive")
    miscounted = (branch.circuits < 1) | (branch.circuits > _MOST_CIRCUITS)
    yield from _each(branch, miscounted, f"it has {{circuits}} circuits, not 1 to {_MOST_CIRCUITS:,}")
    for name in ("rating_mva", "rating_long_mva", "rating_short_mva"):
        yield from _each(branch, getattr(branch, name) < 0, f"{name} is {{{name}:g}}; it cannot be negative")


def _differing_set_points(grid: Grid, regulating: Flags) -> Flags:
    node, vm_pu = grid.bus_node[grid.gen_bus[regulating]], grid.gen.vm_pu[regulating]
    low, high = np.full(grid.n_node, np.inf), np.full(grid.n_node, -np.inf)
    np.minimum.at(low, node, vm_pu)
    np.maximum.at(high, node, vm_pu)
    return (high - low > 1e-6)[grid.bus_node]
