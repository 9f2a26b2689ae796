"""Build a grid from one snapshot of a PyPSA network. Its AC buses are numbered from 1."""

import collections
import copy
import itertools
import math
from pathlib import Path
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from pflow_jax.errors import InputError
from pflow_jax.io.builder import GridBuilder, Row
from pflow_jax.io.errors import quoted
from pflow_jax.io.extras import using
from pflow_jax.io.rows import circuit_count
from pflow_jax.io.start import with_estimated_voltages, without_unsupplied
from pflow_jax.io.text import check_size
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType

_BASE_MVA = 100.0
# The first of these words that a carrier has, in lower case, gives its fuel.
_FUELS = {"wind": "wind", "solar": "solar", "pv": "solar", "ror": "hydro", "lignite": "coal", "cgt": "ng"}
_FUELS |= {"gas": "ng"} | {
    fuel: fuel for fuel in ("hydro", "coal", "nuclear", "biomass", "geothermal", "oil")
}
_SOURCES = ("generators", "storage_units", "stores")


def read_pypsa(network: Any, snapshot: Any = None) -> Grid:
    """`network` is a `pypsa.Network`, or the path of its netCDF file or of its folder of CSV files."""
    source = str(network) if isinstance(network, Path) else "PyPSA network"
    with using("pypsa", source, "PyPSA networks") as pypsa:
        if isinstance(network, Path):
            files = network.glob("*.csv") if network.is_dir() else [network]
            check_size(network, sum(file.stat().st_size for file in files))
            # PyPSA would look online for a newer release of itself.
            with pypsa.option_context("general.allow_network_requests", False):
                loaded = pypsa.Network()
                (loaded.import_from_csv_folder if network.is_dir() else loaded.import_from_netcdf)(network)
        else:
            # A solver's model cannot be copied.
            loaded = copy.deepcopy(network, {id(vars(network).get("_model")): None})
        if loaded.has_scenarios:
            raise InputError(source, "this network has scenarios; pass one of them, from get_scenario")
        loaded.calculate_dependent_values()
        grid = _Reader(loaded, snapshot, GridBuilder(source, _BASE_MVA)).read()
    return with_estimated_voltages(without_unsupplied(grid))


class _Reader:
    def __init__(self, network: Any, snapshot: Any, builder: GridBuilder) -> None:
        self._network, self._builder = network, builder
        self._at = self._position(snapshot)
        self._numbers: dict[str, int] = {}
        self._uses_dispatch = False

    def read(self) -> Grid:
        builder, buses = self._builder, self._rows("buses")
        for bus in (bus for bus in buses if bus["carrier"] == "AC"):
            self._numbers[bus["name"]] = number = len(self._numbers) + 1
            limits = {"vm_min_pu": bus["v_mag_pu_min"] or 0.9, "vm_max_pu": _given(bus["v_mag_pu_max"], 1.1)}
            columns = {"name": bus["name"], "base_kv": bus["v_nom"], "type": BusType.PQ, **limits}
            builder.add_bus(0, number, bus["v_mag_pu_set"], **columns)
            builder.coordinates[number] = bus["x"], bus["y"]
        if others := sorted({bus["carrier"] for bus in buses} - {"AC"}):
            builder.warnings.append(
                f"Only AC buses are read, and not those of {', '.join(map(quoted, others[:8]))}. Links to "
                "those are fixed injections."
            )
        self._buses = {bus["name"] for bus in buses}
        for load in self._on_ac("loads"):
            builder.add_load(0, self._numbers[load["bus"]], -self._power(load) * load["active"])
        for shunt in self._on_ac("shunt_impedances"):
            builder.add_shunt(0, self._numbers[shunt["bus"]], shunt["b_pu"], shunt["g_pu"])
        for kind in ("lines", "transformers"):
            for branch in self._on_ac(kind, "bus0", "bus1"):
                self._add_branch(branch, kind == "transformers")
        self._add_sources()
        self._add_links({bus["name"] for bus in buses if bus["carrier"] == "DC"})
        if any(process["active"] for process in self._rows("processes")):
            raise InputError(builder.source, "processes are not modelled; replace them by links")
        if self._uses_dispatch:
            builder.warnings.append("Where p_set is not given, the stored dispatch of the snapshot is taken.")
        return builder.build()

    def _position(self, snapshot: Any) -> int:
        snapshots = self._network.snapshots
        if snapshot is None:
            if len(snapshots) > 1:
                self._builder.warnings.append(
                    f"The first of {len(snapshots):,} snapshots is read, {snapshots[0]}; "
                    "load_case(..., snapshot=...) chooses another."
                )
            return 0
        try:
            found = range(len(snapshots))[snapshots.get_loc(snapshot)]
        except (KeyError, TypeError, ValueError):
            found = range(0)
        if isinstance(found, range) and len(found) != 1:
            span = f"they run from {snapshots[0]} to {snapshots[-1]}"
            raise InputError(self._builder.source, f"{quoted(snapshot)} is not one of the snapshots; {span}")
        return found[0] if isinstance(found, range) else found

    def _rows(self, kind: str) -> list[Row]:
        """Return a component's rows, with what varies in time as it is at the snapshot."""
        if (static := getattr(self._network, kind, None)) is None:
            return []
        component = self._network.components[kind]
        rows = {name: row | {"name": name} for name, row in component.static.to_dict("index").items()}
        for attribute, table in component.dynamic.items():
            for name, value in table.iloc[self._at].items() if table.size else ():
                if name in rows:
                    rows[name][attribute] = value
        if self._network.has_periods and len(static) and "build_year" in component.static:
            for name, is_built in component.get_active_assets(self._network.snapshots[self._at][0]).items():
                rows[name]["active"] = is_built
        return list(rows.values())

    def _on_ac(self, kind: str, *ends: str) -> list[Row]:
        rows, ends = self._rows(kind), ends or ("bus",)
        if unknown := [
            (row["name"], row[end]) for row in rows for end in ends if row[end] not in self._buses
        ]:
            errors = [f"{kind} {quoted(name)}: there is no bus {quoted(bus)}" for name, bus in unknown]
            raise InputError(self._builder.source, errors)
        return [row for row in rows if all(row[end] in self._numbers for end in ends)]

    def _set_mw(self, row: Row, dispatch: str) -> float:
        """An optimised network has its dispatch in the results, and no set point."""
        self._uses_dispatch |= math.isnan(row["p_set"]) and bool(_given(row.get(dispatch, 0.0), 0.0))
        return _given(row["p_set"], _given(row.get(dispatch, 0.0), 0.0))

    def _power(self, row: Row) -> complex:
        """Return what goes into the bus."""
        return complex(self._set_mw(row, "p"), _given(row["q_set"], 0.0)) * float(row["sign"])

    def _add_branch(self, branch: Row, is_transformer: bool) -> None:
        """PyPSA's own per unit is on 1 MVA. A tap at bus 1 is moved across the impedance."""
        tap = branch.get("tap_ratio") or 1.0
        scale = _BASE_MVA * (tap**2 if branch.get("tap_side") == 1 else 1)
        self._builder.add_branch(
            0,
            self._numbers[branch["bus0"]],
            self._numbers[branch["bus1"]],
            "",
            complex(branch["r_pu"], branch["x_pu"]) * scale,
            name=branch["name"],
            on=branch["active"],
            g_pu=branch["g_pu"] / scale,
            b_pu=branch["b_pu"] / scale,
            tap=1 / tap if branch.get("tap_side") == 1 else tap,
            shift_deg=branch.get("phase_shift", 0.0),
            is_transformer=is_transformer,
            rating_mva=_given(_nominal(branch, "s") * branch["s_max_pu"], 0.0),
            length_km=branch.get("length", 0.0),
            circuits=circuit_count(branch["num_parallel"] if branch["type"] else 1),
        )

    def _add_sources(self) -> None:
        """As in PyPSA, an island's slack is its first generator that is marked so, or else its first."""
        builder, islands = self._builder, DisjointSet(self._builder.buses)
        for branch in (branch for branch in builder.branches if branch["on"]):
            islands.merge(branch["from_bus"], branch["to_bus"])
        sources = {kind: self._on_ac(kind) for kind in _SOURCES}
        running = collections.defaultdict(list)
        for gen in (gen for gen in sources["generators"] if gen["active"]):
            running[islands[number := self._numbers[gen["bus"]]]].append(gen)
            if gen["control"] != "PQ":
                builder.buses[number]["type"] = BusType.PV
        for gens in running.values():
            slack = next((gen for gen in gens if gen["control"] == "Slack"), gens[0])
            slack["control"], builder.buses[self._numbers[slack["bus"]]]["type"] = "Slack", BusType.SLACK
        for kind, row in ((name, row) for name, rows in sources.items() for row in rows):
            bus, power = builder.buses[self._numbers[row["bus"]]], self._power(row)
            rated_mw = _nominal(row, "p") * abs(row["sign"]) if kind != "stores" else 0.0
            unrated = {
                "p_min_mw": min(power.real, 0),
                "p_max_mw": math.inf if kind == "generators" else max(power.real, 0),
            }
            limits = {
                f"p_{end}_mw": rated_mw * row[f"p_{end}_pu"]
                for end in ("min", "max")
                if 0 < rated_mw < math.inf
            }
            builder.add_gen(
                0,
                bus["id"],
                name=row["name"],
                on=row["active"],
                p_mw=power.real,
                q_mvar=power.imag,
                vm_pu=bus["vm_pu"],
                fixed_q=kind != "generators" or (row["control"] == "PQ" and bus["type"] != BusType.PQ),
                fuel=next((fuel for word, fuel in _FUELS.items() if word in row["carrier"].lower()), ""),
                **(limits or unrated),
            )

    def _add_links(self, dc_buses: set[str]) -> None:
        """Where a link or a DC grid draws at some AC buses and delivers at others, DC lines join each two."""
        links, groups = self._rows("links"), collections.defaultdict[Any, list[Any]](list)
        joined = DisjointSet([*dc_buses, *range(len(links))])
        for line in self._rows("lines"):
            if line["active"] and {line["bus0"], line["bus1"]} <= dc_buses:
                joined.merge(line["bus0"], line["bus1"])
        for number, link in enumerate(links):
            for bus in (link[f"bus{port}"] for port in _ports(link)):
                if link["active"] and bus in dc_buses:
                    joined.merge(number, bus)
        for number, link in enumerate(links):
            groups[joined[number]] += self._injections(link)
        for injections in groups.values():
            drawn_mw = sum(-p_mw for _, p_mw, _ in injections if p_mw < 0)
            delivered_mw = sum(p_mw for _, p_mw, _ in injections if p_mw > 0)
            if not (drawn_mw and delivered_mw):
                for bus, p_mw, name in injections:
                    self._builder.add_static_gen(0, bus, p_mw, name=name)
            for (start, from_mw, _), (end, to_mw, _) in itertools.product(injections, repeat=2):
                if from_mw < 0 < to_mw:
                    flows = {
                        "p_mw": -from_mw * to_mw / delivered_mw,
                        "loss_share": 1 - delivered_mw / drawn_mw,
                    }
                    self._builder.add_dcline(0, [start, end], on=True, **flows)

    def _injections(self, link: Row) -> list[tuple[int, float, str]]:
        """Add a link of just two AC buses as a DC line. Of any other, return the MW into each AC bus."""
        p_mw = self._set_mw(link, "p0")
        gains = {
            port: link["efficiency" + port * (port != "1")] if port != "0" else -1.0 for port in _ports(link)
        }
        buses = {port: self._numbers.get(link[f"bus{port}"]) for port in gains}
        if list(gains) == ["0", "1"] and (ends := [bus for bus in buses.values() if bus])[1:]:
            self._builder.add_dcline(0, ends, on=link["active"], p_mw=p_mw, loss_share=1 - gains["1"])
            return []
        return [
            (bus, gains[port] * p_mw, link["name"]) for port, bus in buses.items() if bus and link["active"]
        ]


def _ports(link: Row) -> list[str]:
    return [key[3:] for key in link if key[:3] == "bus" and key[3:].isdecimal() and link[key]]


def _given(value: float, default: float) -> float:
    return float(value) if math.isfinite(value) else default


def _nominal(row: Row, quantity: str) -> float:
    """What may be extended has the size that the optimisation chose, if that was run."""
    chosen = row[f"{quantity}_nom_opt"] if row[f"{quantity}_nom_extendable"] else 0.0
    return float(_given(chosen, 0.0) or row[f"{quantity}_nom"])
