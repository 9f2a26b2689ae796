"""Transformers that hold an active flow by their angle."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow.bus_types import are_connected
from pflow_jax.powerflow.controls import control
from pflow_jax.powerflow.controls.branches import BranchControl, admittances, rows_of
from pflow_jax.powerflow.controls.control import Actuators, Band
from pflow_jax.powerflow.controls.devices import Wiring
from pflow_jax.powerflow.equations import Equations
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.phasors import pair, times, times_conjugate


@dataclasses.dataclass(frozen=True)
class PhaseShifter(BranchControl):
    """The angle of `branch` holds its `p_from_mw`, starting from the point's `branch_shift_deg`."""

    p_from_mw: Band
    """The target: a flow, or a band `(low, high)`."""
    shift_min_deg: float = -30.0
    """The lowest angle."""
    shift_max_deg: float = 30.0
    """The highest angle."""
    positions: int | None = None
    """The number of positions, evenly spaced over the range. None is continuous."""

    kind: ClassVar = "phase"
    rank: ClassVar = 0
    frozen: ClassVar = "Phase control is not applied: the transformers from {} keep their stored angle."

    def name(self, grid: Grid) -> str:
        return f"the phase shifter of {self.label(grid)}"

    def errors(self, grid: Grid) -> Iterator[str]:
        yield from super().errors(grid)
        yield from control.band_errors("p_from_mw", self.p_from_mw)
        yield from control.range_errors(
            self.positions, shift_min_deg=self.shift_min_deg, shift_max_deg=self.shift_max_deg
        )

    def wiring(self, grid: Grid) -> Wiring:
        step = math.radians(control.step_between(self.shift_min_deg, self.shift_max_deg, self.positions))
        low, high = (p_mw / grid.base_mva for p_mw in control.edges(self.p_from_mw))
        return Wiring(("branch", self.branch), self.ends(grid), None, (low, high), (-1,), step, 0.3)

    @classmethod
    def in_service(cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint) -> Any:
        """An angle moves no power unless another path joins the ends."""
        rows = rows_of(controls)
        others = point.branch_on & ~np.isin(np.arange(layout.grid.n_branch), rows)[:, None]
        return point.branch_on[rows] & are_connected(layout, others, *(x[rows] for x in layout.branch_nodes))

    @classmethod
    def actuators(
        cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint, equations: Equations
    ) -> Actuators:
        y, shift = (
            admittances(layout.grid, rows_of(controls), point),
            point.branch_shift_deg[rows_of(controls)],
        )

        def power(change: Array, v_from: Array, v_to: Array) -> tuple[Array, Array]:
            """`ft` turns by the change, and `tf` against it."""
            more = pair(jnp.cos(change) - 1, jnp.sin(change))
            at_from, at_to = times(more, times(y.ft, v_to)), times_conjugate(times(y.tf, v_from), more)
            return times_conjugate(v_from, at_from), times_conjugate(v_to, at_to)

        def flow(change: Array, v_from: Array, v_to: Array) -> Array:
            frozen = times_conjugate(v_from, times(y.ff, v_from) + times(y.ft, v_to))
            return (frozen + power(change, v_from, v_to)[0])[:, 0]

        ends = (np.deg2rad(control.column(controls, x)) for x in ("shift_min_deg", "shift_max_deg"))
        return Actuators(control.room_from(jnp.deg2rad(shift), *ends), power, flow)

    @classmethod
    def applied(cls, grid: Grid, controls: Sequence[Any], point: OperatingPoint, change: Array) -> Any:
        shift_deg = point.branch_shift_deg.at[rows_of(controls)].add(jnp.rad2deg(change))
        return point.replace(branch_shift_deg=shift_deg)
