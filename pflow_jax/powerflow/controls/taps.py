"""Transformers that hold a voltage by their ratio."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow.bus_types import is_supported
from pflow_jax.powerflow.controls import control
from pflow_jax.powerflow.controls.branches import BranchControl, admittances, rows_of
from pflow_jax.powerflow.controls.control import Actuators, Band
from pflow_jax.powerflow.controls.devices import Wiring
from pflow_jax.powerflow.equations import Equations
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.phasors import times, times_conjugate


@dataclasses.dataclass(frozen=True)
class TapChanger(BranchControl):
    """The ratio of `branch` holds `held_bus` at `vm_pu`, starting from the point's `branch_tap`."""

    held_bus: int
    """The number of the bus whose voltage it holds."""
    vm_pu: Band
    """The target: a voltage, or a band `(low, high)`."""
    tap_min: float = 0.9
    """The lowest ratio."""
    tap_max: float = 1.1
    """The highest ratio."""
    positions: int | None = None
    """The number of positions, evenly spaced over the range. None is continuous."""

    kind: ClassVar = "taps"
    rank: ClassVar = 1
    frozen: ClassVar = "Tap control is not applied: the transformers from {} keep their stored ratio."

    def name(self, grid: Grid) -> str:
        return f"the tap changer of {self.label(grid)}"

    def errors(self, grid: Grid) -> Iterator[str]:
        yield from super().errors(grid)
        yield from control.bus_errors(grid, held_bus=self.held_bus)
        yield from control.band_errors("vm_pu", self.vm_pu)
        yield from control.range_errors(self.positions, tap_min=self.tap_min, tap_max=self.tap_max)
        if control.is_number(self.tap_min) and self.tap_min <= 0:
            yield f"tap_min is {self.tap_min:g}; a ratio must be positive"

    def wiring(self, grid: Grid) -> Wiring:
        step = control.step_between(self.tap_min, self.tap_max, self.positions)
        band = control.edges(self.vm_pu)
        return Wiring(("branch", self.branch), self.ends(grid), self.held_bus, band, (1, -1), step, 0.1)

    @classmethod
    def in_service(cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint) -> Any:
        """A ratio holds nothing unless a generator supports its other side, as none does a radial load."""
        devices, n, rows = layout.devices, layout.grid.n_branch, rows_of(controls)
        assert devices
        holds_from = devices.gain[next(kind.rows for kind in devices.kinds if kind.control is cls), 0] > 0
        ends = np.array(layout.branch_nodes)[:, rows]
        held, source = np.where(holds_from, ends, ends[::-1])
        tap_of_way = np.full(2 * n, -1)
        tap_of_way[rows + n * ~holds_from] = np.arange(len(rows))

        def supported(is_idle: Any) -> Array:
            """Support passes from a tap's held side to its other only if the tap is idle."""
            way_open = jnp.tile(point.branch_on, (2, 1)) & (is_idle[tap_of_way] | (tap_of_way < 0)[:, None])
            return is_supported(layout, point.gen_on, way_open)

        first = supported(np.zeros((len(rows), 1), bool))
        is_idle = first[held] & ~first[source]
        return point.branch_on[rows] & ~is_idle & supported(is_idle)[source]

    @classmethod
    def actuators(
        cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint, equations: Equations
    ) -> Actuators:
        y, tap = admittances(layout.grid, rows_of(controls), point), point.branch_tap[rows_of(controls)]

        def power(change: Array, v_from: Array, v_to: Array) -> tuple[Array, Array]:
            """The mutual admittances go with 1 / tap, and the from end's own with its square."""
            more = (-change / (tap + change))[:, None]
            at_from = (more + 2) * times(y.tapped, v_from) + times(y.ft, v_to)
            return more * times_conjugate(v_from, at_from), more * times_conjugate(v_to, times(y.tf, v_from))

        return Actuators(
            control.room_from(tap, *(control.column(controls, x) for x in ("tap_min", "tap_max"))), power
        )

    @classmethod
    def applied(cls, grid: Grid, controls: Sequence[Any], point: OperatingPoint, change: Array) -> Any:
        return point.replace(branch_tap=point.branch_tap.at[rows_of(controls)].add(change))
