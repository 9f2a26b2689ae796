"""Gather a grid from formats that list loads, shunts and controls as records of their own."""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.controls import with_usable_controls
from pflow_jax.io.errors import ErrorList, RecordError
from pflow_jax.io.limits import MAX_BUSES
from pflow_jax.io.rows import table_of
from pflow_jax.io.start import with_even_jumpers
from pflow_jax.io.static_generators import with_static_generators_placed
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BranchTable, BusTable, BusType, DcLineTable, GenTable
from pflow_jax.network.validation import name_buses, validate
from pflow_jax.powerflow.controls.control import Control
from pflow_jax.powerflow.controls.plants import RemoteControl

Row = dict[str, Any]

JUMPER_X_PU = 1e-5
"""Replaces a zero impedance, so that the branch keeps its row and its flow, and can trip."""
FIXED_DC_LINKS = (
    "The DC links from {} are fixed injections, at their scheduled MW and their converters' Mvar."
)


class GridBuilder:
    """Rows are dictionaries under the tables' column names. A `line` is where a record stands in the file."""

    def __init__(self, source: str, base_mva: float) -> None:
        self.source, self.base_mva = source, base_mva
        self.errors = ErrorList(source)
        self.buses: dict[int, Row] = {}
        self.gens: list[Row] = []
        self.branches: list[Row] = []
        self.dclines: list[Row] = []
        self.controls: list[Control] = []
        self.warnings: list[str] = []
        self.coordinates: dict[int, tuple[float, float]] = {}
        self._plants: dict[int, RemoteControl] = {}
        self._idle_plants: dict[int, RemoteControl] = {}
        self._unread_controls: list[str] = []
        self._notes: dict[str, list[int]] = collections.defaultdict(list)
        self._loads: dict[int, list[complex]] = collections.defaultdict(lambda: [0j, 0j, 0j])
        self._compensators: list[tuple[Row, Control | None]] = []
        self._static_gens: list[Row] = []
        self._last_id = 0

    @property
    def compensators(self) -> list[Row]:
        return [row for row, _ in self._compensators]

    def bus(self, line: int, number: int) -> Row:
        """A record on a line of the file cannot mean a bus that the reader added."""
        if number not in self.buses or (line and self.buses[number].get("internal")):
            raise RecordError(f"line {line}: bus {number} is not in the bus table")
        return self.buses[number]

    def add_bus(self, line: int, number: int, vm_pu: float, **columns: Any) -> None:
        if number in self.buses:
            raise RecordError(f"line {line}: bus {number} is already on line {self.buses[number]['line']}")
        if len(self.buses) >= MAX_BUSES:
            place = f"line {line}: " * bool(line)
            raise InputError(self.source, f"{place}the case has more than the limit of {MAX_BUSES:,} buses")
        shunt = {"shunt_g_mw": 0.0, "shunt_b_mvar": 0.0}
        self.buses[number] = {
            "line": line,
            "id": number,
            "vm_pu": vm_pu if vm_pu > 0 else 1.0,
            **shunt,
            **columns,
        }
        self._last_id = max(self._last_id, number)

    def add_internal_bus(self, line: int, like: Row, **columns: Any) -> int:
        """Add a bus that the file implies, numbered after all of its own, and return its number."""
        shared = {name: like[name] for name in ("vm_pu", "va_deg", "base_kv", "area", "zone") if name in like}
        # An internal bus has no voltage limits.
        own = {"type": BusType.PQ, "internal": True, "vm_min_pu": 0.0, "vm_max_pu": 2.0}
        self.add_bus(line, self._last_id + 1, **(shared | own | columns))
        return self._last_id

    def add_load(
        self, line: int, bus: int, power: complex, current: complex = 0j, impedance: complex = 0j
    ) -> None:
        """Add a load in MVA at 1 pu, by the parts that are constant and that follow V and V²."""
        self.bus(line, bus)
        for part, value in enumerate((power, current, impedance)):
            self._loads[bus][part] += value

    def add_shunt(self, line: int, bus: int, b_mvar: float, g_mw: float = 0.0) -> None:
        row = self.bus(line, bus)
        row["shunt_g_mw"] += g_mw
        row["shunt_b_mvar"] += b_mvar

    def add_gen(self, line: int, bus: int, **columns: Any) -> None:
        self.bus(line, bus)
        self.gens.append({"line": line, "bus": bus, **columns})

    def add_static_gen(self, line: int, bus: int, power: complex, **columns: Any) -> None:
        """Add a source of fixed MVA that the file does not list as a generator. These come last."""
        self.bus(line, bus)
        row = {"line": line, "bus": bus, "p_mw": power.real, "q_mvar": power.imag, "fixed_q": True}
        self._static_gens.append(
            row | {"p_min_mw": min(power.real, 0), "p_max_mw": max(power.real, 0)} | columns
        )

    def add_compensator(
        self, line: int, bus: int, vm_pu: float, control: Control | None, **columns: Any
    ) -> None:
        """Add a device that holds a voltage, as a generator of 0 MW after the file's own."""
        self.bus(line, bus)
        row = {"line": line, "bus": bus, "vm_pu": vm_pu, "p_max_mw": 0.0, **columns}
        self._compensators.append((row, control))

    def add_plant(self, control: RemoteControl, running: bool = True) -> None:
        """Say what a bus's generators hold, even if that is their own bus. The first that runs counts."""
        (self._plants if running else self._idle_plants).setdefault(control.bus, control)

    @contextlib.contextmanager
    def reading_control(self) -> Iterator[None]:
        """Turn an error in a control's data into a warning."""
        try:
            yield
        except RecordError as error:
            self._unread_controls.append(str(error))

    def add_branch(
        self, line: int, from_bus: int, to_bus: int, circuit: str, z_pu: complex, **columns: Any
    ) -> Row:
        for end in (from_bus, to_bus):
            if end not in self.buses:
                raise RecordError(f"line {line}: bus {end} is not in the bus table")
        if z_pu == 0:
            z_pu = 1j * JUMPER_X_PU
            self.note(
                f"Branches with no impedance, from {{}}, are given a reactance of {JUMPER_X_PU:g} pu.",
                from_bus,
            )
        row = {"line": line, "from_bus": from_bus, "to_bus": to_bus, "r_pu": z_pu.real, "x_pu": z_pu.imag}
        self.branches.append(row | {"name": f"{from_bus}-{to_bus} circuit {circuit}"} | columns)
        return self.branches[-1]

    def add_dcline(self, line: int, ends: list[int], **columns: Any) -> None:
        from_bus, to_bus = ends
        for end in (from_bus, to_bus):
            self.bus(line, end)
        self.dclines.append({"line": line, "from_bus": from_bus, "to_bus": to_bus, **columns})
        if columns["on"]:
            self.note(FIXED_DC_LINKS, from_bus)

    def note(self, warning: str, bus: int) -> None:
        """Warn once, with all the buses concerned in place of `{}`."""
        self._notes[warning].append(bus)

    def build(self) -> Grid:
        self.errors.check()
        for number, parts in self._loads.items():
            self.buses[number] |= self._load_columns(number, parts)
        self._place_compensators()
        grid = Grid(
            self.source,
            self.base_mva,
            table_of(BusTable, self.buses.values()),
            table_of(GenTable, self.gens + self.compensators + self._static_gens),
            table_of(BranchTable, self.branches),
            table_of(DcLineTable, self.dclines),
            (*self.warnings, *(text.format(name_buses(buses)) for text, buses in self._notes.items())),
            coordinates=tuple((bus, *place) for bus, place in self.coordinates.items()),
        )
        validate(grid)
        grid = with_even_jumpers(with_static_generators_placed(grid))
        return with_usable_controls(grid, self._remote_plants() + self.controls, self._unread_controls)

    def _remote_plants(self) -> list[Control]:
        """A plant that holds its own bus needs a control only to state its share beside remote ones."""
        taken = {control.bus for control in self.controls if isinstance(control, RemoteControl)}
        plants = [x for x in (self._idle_plants | self._plants).values() if x.bus not in taken]
        held = {plant.held_bus for plant in plants if plant.held_bus != plant.bus}
        return [x for x in plants if x.held_bus != x.bus or (x.bus in held and x.share_pct != 100)]

    def _load_columns(self, bus: int, parts: list[complex]) -> Row:
        columns, vm_pu = {}, self.buses[bus]["vm_pu"]
        for quantity, unit, (power, current, impedance) in (
            ("p", "mw", [part.real for part in parts]),
            ("q", "mvar", [part.imag for part in parts]),
        ):
            total = power + current + impedance
            if abs(total) > 1e-6 * (abs(current) + abs(impedance)):
                columns[f"load_{quantity}_current_share"] = current / total
                columns[f"load_{quantity}_impedance_share"] = impedance / total
            elif current or impedance:
                total = power + current * vm_pu + impedance * vm_pu * vm_pu
                self.note(
                    "The parts of the load at {} cancel at 1 pu; it is fixed at the stored voltage.", bus
                )
            columns[f"load_{quantity}_{unit}"] = total
        return columns

    def _place_compensators(self) -> None:
        """A compensator makes its bus PV. Beside running generators, it takes their set point."""
        running = {gen["bus"]: gen for gen in self.gens if gen.get("on", True) and not gen.get("fixed_q")}
        controlled = set(running)
        for compensator, control in self._compensators:
            bus = self.buses[compensator["bus"]]
            if control and bus["id"] not in controlled and bus["type"] in (BusType.PQ, BusType.PV):
                self.controls.append(control)
                controlled.add(bus["id"])
            if bus["type"] != BusType.PQ and bus["id"] in running:
                compensator["vm_pu"] = running[bus["id"]]["vm_pu"]
            elif bus["type"] == BusType.PQ and bus["id"] not in running:
                bus["type"] = BusType.PV
            elif bus["type"] == BusType.PQ:
                self.note(
                    "The compensators at {} share a PQ bus with a generator, and hold no voltage.", bus["id"]
                )
