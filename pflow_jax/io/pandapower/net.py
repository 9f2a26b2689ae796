"""Build a grid from a pandapower net, under the net's own bus index."""

import contextlib
import copy
import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pflow_jax.errors import InputError
from pflow_jax.io.errors import quoted
from pflow_jax.io.limits import MAX_BUSES
from pflow_jax.io.pandapower.characteristics import fix_impedances_at_taps
from pflow_jax.io.pandapower.controllers import with_controllers
from pflow_jax.io.pandapower.elements import (
    STATIC_GENERATORS,
    branches,
    column,
    dclines,
    generators,
    names_of,
)
from pflow_jax.io.pandapower.json_file import using_pandapower
from pflow_jax.io.start import with_estimated_voltages, without_unsupplied
from pflow_jax.io.static_generators import with_static_generators_placed
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import (
    BusTable,
    BusType,
    Floats,
    GenTable,
    Ints,
)
from pflow_jax.network.validation import validate

_UNMODELLED = "svc tcsc ssc vsc vsc_stacked vsc_bipolar b2b_vsc bi_vsc line_dc source_dc load_dc"
_APPROXIMATED = {
    "asymmetric_load asymmetric_sgen": "Unbalanced loads and generators count with the sum of their phases.",
    "dcline": "DC lines are fixed MW injections; a generator of 0 MW holds the voltage at each end.",
}
_MODEL_OPTIONS = ("calculate_voltage_angles", "trafo_model", "switch_rx_ratio")
_BUS_COLUMNS = {
    **dict.fromkeys(
        ("load", "sgen", "gen", "ext_grid", "shunt", "storage", "ward", "xward", "switch"), "bus"
    ),
    **dict.fromkeys(("line", "impedance", "dcline"), "from_bus to_bus"),
    "trafo": "hv_bus lv_bus",
    "trafo3w": "hv_bus mv_bus lv_bus",
}


def read_pandapower(original: Any, source: str) -> Grid:
    with using_pandapower(source):
        _check(original, source)
        net = copy.deepcopy(original)
        merged_into = _take_out_ties(net)
        fix_impedances_at_taps(net)
        _convert(net)
        ids = _bus_numbers(net)
        gen, slack_deg = generators(net, ids)
        bus = _buses(net, ids, merged_into, gen, slack_deg)
        grid = Grid(
            source, float(net.sn_mva), bus, gen, branches(net, ids, source), dclines(net), _warnings(net)
        )
        grid = dataclasses.replace(grid, coordinates=tuple(_coordinates(original)))
    validate(grid)
    grid = with_estimated_voltages(with_static_generators_placed(without_unsupplied(grid)))
    return with_controllers(grid, net)


def _any_in_service(net: Any, table: str) -> bool:
    return hasattr(net.get(table), "in_service") and bool(net[table].in_service.any())


def _check(net: Any, source: str) -> None:
    if len(net.bus) > MAX_BUSES:
        raise InputError(source, f"the case has {len(net.bus):,} buses; the limit is {MAX_BUSES:,}")
    errors = [
        f"{table} {index} is in service and is not modelled"
        for table in _UNMODELLED.split()
        if _any_in_service(net, table)
        for index in net[table].index[net[table].in_service]
    ]
    for name in ("sn_mva", "f_hz"):
        if not isinstance(net[name], int | float | np.number) or not 0 < float(net[name]) < np.inf:
            errors.append(f"{name} is {quoted(net[name])}; it must be a positive number")
    for table, columns in _BUS_COLUMNS.items():
        for buses in (net[table][name] for name in columns.split()):
            unknown = buses[~buses.isin(net.bus.index)]
            errors += [
                f"{table} {index}: bus {bus} is not in the bus table" for index, bus in unknown.items()
            ]
    if not (_any_in_service(net, "ext_grid") or (net.gen.slack & net.gen.in_service).any()):
        errors.append("there is no slack bus; add an ext_grid, or mark a gen as slack")
    if errors:
        raise InputError(source, errors)


def _take_out_ties(net: Any) -> Ints:
    """Return the bus that each one is tied to. pandapower would fuse them, and lose whose load is whose."""
    switch, live = net.switch, net.bus.index[net.bus.in_service]
    ties = switch.closed & (switch.et == "b") & (column(switch, "z_ohm", 0) <= 0)
    nodes = DisjointSet(net.bus.index)
    for ends in switch[ties & switch.bus.isin(live) & switch.element.isin(live)][
        ["bus", "element"]
    ].to_numpy():
        nodes.merge(*ends)
    net.switch = switch[~ties]
    return np.array([-1 if nodes[bus] == bus else nodes[bus] for bus in net.bus.index], np.int64)


def _convert(net: Any) -> None:
    """Leave the per-unit model, with the elements that are out of service, in `net._ppc`."""
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    # These become generators, and must stay out of their buses' loads.
    static = {kind: net[kind] for kind in STATIC_GENERATORS}
    net.update({kind: table.iloc[:0] for kind, table in static.items()})
    net.pop("q_capability_characteristic", None)
    options = {name: value for name, value in net.user_pf_options.items() if name in _MODEL_OPTIONS}
    to_ppc(net, init="flat", mode="pf", check_connectivity=False, **options)
    # That has set the options, but returns only what is in service.
    net["_ppc"] = _pd2ppc(net)[0]
    net.update(static)


def _coordinates(net: Any) -> Iterator[tuple[int, float, float]]:
    """Release 2 has a table. Release 3 has GeoJSON at each bus, which the file's reader moves to `place`."""
    if {"x", "y"} <= set(getattr(table := net.get("bus_geodata"), "columns", ())):
        places = {bus: {"coordinates": place} for bus, *place in table[["x", "y"]].itertuples()}
    else:
        places = net.bus.get("place", net.bus.get("geo", {}))
    for bus, place in places.items():
        with contextlib.suppress(TypeError, ValueError, KeyError):
            x, y, *_ = (json.loads(place) if isinstance(place, str) else place)["coordinates"]
            yield int(bus), float(x), float(y)


def _rows_of_buses(net: Any) -> Ints:
    """Return the rows of the per-unit model with the net's own buses first, then those it added."""
    own = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
    return np.concatenate([own, np.setdiff1d(np.arange(len(net._ppc["bus"])), own)])


def _bus_numbers(net: Any) -> Ints:
    """Return the bus number of each row of the per-unit model."""
    rows, index = _rows_of_buses(net), net.bus.index.to_numpy()
    ids = np.empty(len(rows), np.int64)
    ids[rows] = np.concatenate([index, index.max() + 1 + np.arange(len(rows) - len(index))])
    return ids


def _buses(net: Any, ids: Ints, merged_into: Ints, gen: GenTable, slack_deg: dict[int, float]) -> BusTable:
    from pandapower.pypower import idx_bus

    rows = _rows_of_buses(net)
    matrix, numbers, added = net._ppc["bus"][rows].real.T, ids[rows], len(rows) - len(net.bus)

    def padded(values: Any, filler: Any) -> Any:
        return np.concatenate([values, np.full(added, filler)])

    roles = [
        ~padded(net.bus.in_service.to_numpy(bool), True),
        np.isin(numbers, list(slack_deg)),
        np.isin(numbers, gen.bus[~gen.fixed_q]),
    ]
    load = {"p": matrix[idx_bus.PD], "q": matrix[idx_bus.QD]}
    shares = {
        f"load_{quantity}_{part}_share": padded(_dependent_load(net, quantity, letter), 0)
        / np.where(total == 0, np.inf, total)
        for quantity, total in load.items()
        for part, letter in (("current", "i"), ("impedance", "z"))
    }
    return BusTable.of(
        id=numbers,
        type=np.select(roles, [BusType.ISOLATED, BusType.SLACK, BusType.PV], BusType.PQ),
        name=padded(names_of(net.bus, ""), ""),
        load_p_mw=load["p"],
        load_q_mvar=load["q"],
        shunt_g_mw=matrix[idx_bus.GS],
        shunt_b_mvar=matrix[idx_bus.BS],
        va_deg=[slack_deg.get(number, 0.0) for number in numbers.tolist()],
        vm_min_pu=padded(column(net.bus, "min_vm_pu", 0.9), 0.0),
        vm_max_pu=padded(column(net.bus, "max_vm_pu", 1.1), 2.0),
        base_kv=matrix[idx_bus.BASE_KV],
        zone=padded([int(float(z)) if str(z).removesuffix(".0").isdecimal() else 1 for z in net.bus.zone], 1),
        merged_into=padded(merged_into, -1),
        internal=padded(np.zeros(len(net.bus), bool), True),
        **shares,
    )


def _dependent_load(net: Any, quantity: str, part: str) -> Floats:
    """Return each bus's load of constant current (`i`) or impedance (`z`)."""
    load = net.load
    power = load["p_mw" if quantity == "p" else "q_mvar"] * load.scaling * load.in_service
    percent = column(load, f"const_{part}_{quantity}_percent", column(load, f"const_{part}_percent", 0))
    return np.bincount(  # type: ignore[return-value]
        net.bus.index.get_indexer(load.bus), (power * percent / 100).to_numpy(float), len(net.bus)
    )


def _warnings(net: Any) -> tuple[str, ...]:
    found = [
        text for tables, text in _APPROXIMATED.items() if any(_any_in_service(net, t) for t in tables.split())
    ]
    if unused := [str(name) for name in net.user_pf_options if name not in _MODEL_OPTIONS]:
        found.append(f"These user_pf_options are not applied: {', '.join(unused)}.")
    if any(column(table, "reactive_capability_curve", 0).any() for table in (net.gen, net.sgen)):
        found.append("Reactive capability curves are not read: the limits are min_q_mvar and max_q_mvar.")
    return tuple(found)
