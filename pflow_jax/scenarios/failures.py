"""The `[outages]` section: what a draw leaves in service."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pflow_jax.network.equipment import UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow.controls.shunts import SwitchedShunt
from pflow_jax.powerflow.options import acting_kinds
from pflow_jax.scenarios.labels import InputLabel, InputRegister
from pflow_jax.study.elements import branch_label
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw


class Failures(eqx.Module):
    """Where each element's group stands in a draw's `count`: -1 for one that has none.

    A part in which nothing can fail is None, so that its field stays shared across a batch.
    """

    unit_group: Int[Array, " row"]
    unit_mw: Float[Array, " row"]
    derated_choice: Int[Array, " derated"]
    derated_row: Int[Array, " derated"]
    derated_loss_mw: Float[Array, "derated option"]
    branch_group: Int[Array, " branch"] | None
    condenser_group: Int[Array, " gen"] | None
    shunt_group: Int[Array, " bus"] | None
    control_group: Int[Array, " control"] | None
    """A switched shunt fails with its bus's shunt."""

    def lost_mw(self, draw: Draw) -> Float[Array, " row"]:
        """Return the capacity that each row of units is short of."""
        lost_mw = self.unit_mw * _failed(draw, self.unit_group)
        if not len(self.derated_row):
            return lost_mw
        options = draw.choice[self.derated_choice]
        return lost_mw.at[self.derated_row].add((options * self.derated_loss_mw).sum(axis=1))

    def switched(self, point: OperatingPoint, draw: Draw) -> OperatingPoint:
        """Return `point` without the branches and compensators that have failed."""
        if self.branch_group is not None:
            point = point.replace(branch_on=point.branch_on & (_failed(draw, self.branch_group) < 0.5))
        if self.condenser_group is not None:
            point = point.replace(gen_on=point.gen_on & (_failed(draw, self.condenser_group) < 0.5))
        if self.shunt_group is not None:
            point = point.replace(shunt_b_mvar=point.shunt_b_mvar * (1 - _failed(draw, self.shunt_group)))
        if self.control_group is not None:
            point = point.replace(control_on=_failed(draw, self.control_group) < 0.5)
        return point


def _failed(draw: Draw, groups: Array) -> Array:
    return jnp.append(draw.count, 0)[groups] if len(draw.count) else jnp.zeros(len(groups))


def build_failures(study: Study, grid: Grid, n_rows: int, register: InputRegister) -> Failures:
    """The groups of a draw are the rows of units without derated states, then branches, then compensators."""
    outages = study.outages
    units, states = outages.units or UnitTable.empty(), {unit.row: unit for unit in outages.derated}
    unit_group, unit_mw = np.full(n_rows, -1), np.zeros(n_rows)
    derated, losses_mw = [], []
    for row in range(len(units)):
        label, unit_mw[row] = InputLabel("unit", unit_label(units, row), row), units.capacity_mw[row]
        if row not in states:
            unit_group[row] = register.add_group(label, units.count[row], units.forced_outage_rate[row])
            continue
        for _ in range(units.count[row]):
            derated.append((register.add_choice(label, states[row].probabilities), row))
            losses_mw.append(unit_mw[row] - np.array(states[row].capacities_mw))

    branch_group, condenser_group, shunt_group = (
        np.full(n, -1) for n in (grid.n_branch, grid.n_gen, grid.n_bus)
    )
    for branch, rate in zip(outages.branches.branch, outages.branches.forced_outage_rate, strict=True):
        branch_group[branch] = register.add_group(
            InputLabel("branch", branch_label(grid, branch), int(branch)), 1, rate
        )
    table = outages.compensators
    for row, (bus, gen, rate) in enumerate(zip(table.bus, table.gen, table.forced_outage_rate, strict=True)):
        noun, groups, at = (
            ("shunt", shunt_group, grid.bus_index(bus)) if gen < 0 else ("condenser", condenser_group, gen)
        )
        groups[at] = register.add_group(InputLabel("compensator", f"{noun} at bus {bus}", row), 1, rate)

    derated_choice, derated_row = np.array(derated, int).reshape(-1, 2).T
    acting = grid.controls if "shunts" in acting_kinds(study.solver) else ()
    control_group = np.array(
        [shunt_group[grid.bus_index(c.bus)] if isinstance(c, SwitchedShunt) else -1 for c in acting]
    )
    switches = (
        groups if (groups >= 0).any() else None
        for groups in (branch_group, condenser_group, shunt_group, control_group)
    )
    loss_mw = register.per_option(losses_mw)
    return Failures(unit_group, unit_mw, derated_choice, derated_row, loss_mw, *switches)  # type: ignore[arg-type]


def unit_label(units: UnitTable, row: int) -> str:
    """Return a name such as `units 3 (2 × 76 MW at bus 1)`."""
    size = f"{units.capacity_mw[row]:g} MW at bus {units.bus[row]}"
    name = units.name[row] or row + 1
    return f"units {name} ({units.count[row]} × {size})" if units.count[row] > 1 else f"unit {name} ({size})"
