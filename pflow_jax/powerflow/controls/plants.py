"""The generators of one bus, holding a voltage by their reactive output. So are STATCOMs and SVCs."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint
from pflow_jax.network.tables import BusType, Ints
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.controls.control import Actuators, Control, band_errors, bus_errors, is_number
from pflow_jax.powerflow.controls.devices import Wiring
from pflow_jax.powerflow.equations import Equations, reactive_limits
from pflow_jax.powerflow.layout import Layout


@dataclasses.dataclass(frozen=True)
class RemoteControl(Control):
    """The generators at `bus` hold `held_bus` at `vm_pu`. Plants that hold one bus share its Mvar."""

    bus: int
    """The number of the plant's bus."""
    held_bus: int
    """The number of the bus whose voltage it holds."""
    vm_pu: float
    """The target voltage."""
    share_pct: float = 100.0
    """Its weight among the plants that hold the same bus."""
    own_vm_pu: float | None = None
    """The `gen_vm_pu` at which `vm_pu` applies; the target moves with it. By default, the grid's."""

    kind: ClassVar = "remote"
    rank: ClassVar = 0
    frozen: ClassVar = (
        "Remote voltage control is not applied: the generators at {} hold their own bus's stored voltage."
    )
    noun: ClassVar = "plant"
    exponent: ClassVar = 0
    """The output is the setting times this power of the voltage."""

    def name(self, grid: Grid) -> str:
        return f"the {self.noun} at bus {self.bus}"

    def errors(self, grid: Grid) -> Iterator[str]:
        yield from (unknown := list(bus_errors(grid, bus=self.bus, held_bus=self.held_bus)))
        if is_number(self.vm_pu):
            yield from band_errors("vm_pu", self.vm_pu)
        else:
            yield f"vm_pu is {self.vm_pu!r}; it must be one number"
        if not (is_number(self.share_pct) and self.share_pct > 0):
            yield f"share_pct is {self.share_pct!r}; it must be above 0"
        if not (self.own_vm_pu is None or is_number(self.own_vm_pu)):
            yield f"own_vm_pu is {self.own_vm_pu!r}; it must be a number"
        if not unknown and not len(_pv_generators(grid, self.bus)):
            yield f"bus {self.bus} must be a PV bus with a generator, and no slack bus"

    def completed(self, grid: Grid) -> Self:
        if self.own_vm_pu is not None:
            return self
        rows = _pv_generators(grid, self.bus)
        last = rows[np.argsort(grid.gen.on[rows], kind="stable")[-1]]
        return dataclasses.replace(self, own_vm_pu=grid.gen.vm_pu[last])

    def companion(self, grid: Grid) -> Control | None:
        """The held bus's own generators take a share."""
        rows = _pv_generators(grid, self.held_bus)
        return RemoteControl(grid.gen.bus[rows[0]], self.held_bus, 1.0, own_vm_pu=1.0) if len(rows) else None

    def wiring(self, grid: Grid) -> Wiring:
        offset, node = self.vm_pu - (self.own_vm_pu or 0), grid.node_of(self.bus)
        return Wiring(("plant", node), (self.bus,), self.held_bus, (offset, offset), (self.share_pct / 100,))

    @classmethod
    def actuators(
        cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint, equations: Equations
    ) -> Actuators:
        def power(output: Array, v: Array) -> tuple[Array]:
            q = output * phasors.magnitude(v) ** cls.exponent
            return (phasors.pair(jnp.zeros_like(q), -q),)

        at = layout.gen_node_of_node[[layout.grid.node_of(control.bus) for control in controls]]
        # A compensator's range holds without `q_limits` too, as a shunt's does.
        q_min, q_max = reactive_limits(layout, point) if cls.exponent else (equations.q_min, equations.q_max)
        return Actuators((q_max[at], -q_min[at]), power, target=equations.setpoint[at])


@dataclasses.dataclass(frozen=True)
class Statcom(RemoteControl):
    """The generator at `bus` is a STATCOM: its reactive limits are those at 1 pu, and go with V."""

    kind: ClassVar = "shunts"
    frozen: ClassVar = (
        "STATCOM control is not applied: those at {} hold their own bus as generators do, with limits that "
        "do not follow the voltage."
    )
    noun: ClassVar = "STATCOM"
    exponent: ClassVar = 1


@dataclasses.dataclass(frozen=True)
class Svc(RemoteControl):
    """The generator at `bus` is a static var compensator: its limits are those at 1 pu, and go with V²."""

    kind: ClassVar = "shunts"
    frozen: ClassVar = Statcom.frozen.replace("STATCOM", "SVC")
    noun: ClassVar = "SVC"
    exponent: ClassVar = 2


def _pv_generators(grid: Grid, bus: int) -> Ints:
    node = grid.node_of(bus)
    rows = np.flatnonzero(grid.gen_node == node)
    types = grid.bus.type[grid.gen_bus[rows]]
    return rows[(types == BusType.PV) & (BusType.SLACK not in types)]
