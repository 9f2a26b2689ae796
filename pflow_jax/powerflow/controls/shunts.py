"""Capacitors and reactors that hold a voltage by their susceptance."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.controls import control
from pflow_jax.powerflow.controls.control import Actuators, Band, Control
from pflow_jax.powerflow.controls.devices import Wiring
from pflow_jax.powerflow.equations import Equations
from pflow_jax.powerflow.layout import Layout


@dataclasses.dataclass(frozen=True)
class SwitchedShunt(Control):
    """A bank at `bus` holds `held_bus` at `vm_pu`. Without steps, it is a static var compensator.

    Stepped banks that hold one bus move one at a time: the first that can rise, or the last that can fall.
    """

    bus: int
    """The number of the bank's bus."""
    held_bus: int
    """The number of the bus whose voltage it holds."""
    vm_pu: Band
    """The target: a voltage, or a band `(low, high)`."""
    b_min_mvar: float
    """The least that it injects at 1 pu."""
    b_max_mvar: float
    """The most that it injects at 1 pu."""
    positions: int | None = None
    """The number of positions, evenly spaced over the range. None is continuous."""
    b_mvar: float = 0.0
    """Where it starts: its part of the bus's `shunt_b_mvar`. The rest of that is fixed."""

    kind: ClassVar = "shunts"
    rank: ClassVar = 2
    frozen: ClassVar = "Shunt switching is not applied: the banks at {} keep their stored Mvar."

    def name(self, grid: Grid) -> str:
        return f"the switched shunt at bus {self.bus}"

    def errors(self, grid: Grid) -> Iterator[str]:
        yield from control.bus_errors(grid, bus=self.bus, held_bus=self.held_bus)
        yield from control.band_errors("vm_pu", self.vm_pu)
        yield from control.range_errors(
            self.positions, b_min_mvar=self.b_min_mvar, b_max_mvar=self.b_max_mvar
        )
        if not control.is_number(self.b_mvar):
            yield f"b_mvar is {self.b_mvar!r}; it must be a number"

    def wiring(self, grid: Grid) -> Wiring:
        step = control.step_between(self.b_min_mvar, self.b_max_mvar, self.positions) / grid.base_mva
        return Wiring(None, (self.bus,), self.held_bus, control.edges(self.vm_pu), (1,), step, in_turn=True)

    @classmethod
    def actuators(
        cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint, equations: Equations
    ) -> Actuators:
        def power(change: Array, v: Array) -> tuple[Array]:
            q = change * (v[:, 0] ** 2 + v[:, 1] ** 2)
            return (phasors.pair(jnp.zeros_like(q), -q),)

        least, start, most = (
            control.column(controls, f"b{name}_mvar") / layout.grid.base_mva for name in ("_min", "", "_max")
        )
        return Actuators(control.room_from(start, least, most), power)

    @classmethod
    def applied(cls, grid: Grid, controls: Sequence[Any], point: OperatingPoint, change: Array) -> Any:
        buses = grid.bus_index([bank.bus for bank in controls])
        return point.replace(shunt_b_mvar=point.shunt_b_mvar.at[buses].add(change * grid.base_mva))
