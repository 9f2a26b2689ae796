"""The `[outages]` section: what a draw leaves in service."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.contingencies import ListedContingency
from pflow_jax.network.equipment import UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint
from pflow_jax.network.tables import Ints
from pflow_jax.powerflow.controls.shunts import SwitchedShunt
from pflow_jax.powerflow.options import acting_kinds
from pflow_jax.scenarios.labels import InputLabel, InputRegister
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
    branch_group: Int[Array, " circuit"] | None
    condenser_group: Int[Array, " gen"] | None
    shunt_group: Int[Array, " bus"] | None
    control_group: Int[Array, " control"] | None
    """A switched shunt fails with its bus's shunt."""
    common_branches: Int[Array, "2 member"] | None = None
    """Pairs of a common-mode outage's group and a circuit that it takes out."""
    common_generators: Int[Array, "2 member"] | None = None

    def lost_mw(self, draw: Draw) -> Float[Array, " row"]:
        """Return the capacity that each row of units is short of."""
        lost_mw = self.unit_mw * _failed(draw, self.unit_group)
        if not len(self.derated_row):
            return lost_mw
        options = draw.choice[self.derated_choice]
        return lost_mw.at[self.derated_row].add((options * self.derated_loss_mw).sum(axis=1))

    def switched(self, grid: Grid, point: OperatingPoint, draw: Draw) -> OperatingPoint:
        """Return `point` without the branches and compensators that have failed."""
        circuits, left = circuits_of(grid), []
        if self.branch_group is not None:
            left.append(_failed(draw, self.branch_group) < 0.5)
        if self.common_branches is not None:
            left.append(left_in_service(draw, self.common_branches, len(circuits)) > 0.5)
        if left:
            point = point.replace(**circuits.switches(point.branch_on, left[0] & left[-1]))
        if self.condenser_group is not None:
            point = point.replace(gen_on=point.gen_on & (_failed(draw, self.condenser_group) < 0.5))
        if (members := self.common_generators) is not None:
            point = point.replace(gen_on=point.gen_on & (left_in_service(draw, members, grid.n_gen) > 0.5))
        if self.shunt_group is not None:
            point = point.replace(shunt_b_mvar=point.shunt_b_mvar * (1 - _failed(draw, self.shunt_group)))
        if self.control_group is not None:
            point = point.replace(control_on=_failed(draw, self.control_group) < 0.5)
        return point


def _failed(draw: Draw, groups: Array) -> Array:
    return jnp.append(draw.count, 0)[groups] if len(draw.count) else jnp.zeros(len(groups))


def left_in_service(draw: Draw, members: Array, size: int) -> Array:
    """Return 1 for each element, or 0 if a common-mode outage has taken it out."""
    return jnp.ones(size).at[members[1]].multiply(1 - draw.count[members[0]])


def build_failures(study: Study, grid: Grid, n_rows: int, register: InputRegister) -> Failures:
    """A draw's groups are the rows of two-state units, then branches, compensators and common modes."""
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

    circuits = circuits_of(grid)
    branch_group, condenser_group, shunt_group = (
        np.full(n, -1) for n in (len(circuits), grid.n_gen, grid.n_bus)
    )
    for k, rate in zip(outages.branches.branch.tolist(), outages.branches.forced_outage_rate, strict=True):
        label = InputLabel("branch", circuits.label(k), k)
        branch_group[list(circuits.together(k))] = register.add_group(label, 1, rate)
    table = outages.compensators
    for row, (bus, gen, rate) in enumerate(zip(table.bus, table.gen, table.forced_outage_rate, strict=True)):
        noun, groups, at = (
            ("shunt", shunt_group, grid.bus_index(bus)) if gen < 0 else ("condenser", condenser_group, gen)
        )
        groups[at] = register.add_group(InputLabel("compensator", f"{noun} at bus {bus}", row), 1, rate)

    common = _common_members(study, grid, register)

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
    return Failures(unit_group, unit_mw, derated_choice, derated_row, loss_mw, *switches, *common)  # type: ignore[arg-type]


def _common_members(study: Study, grid: Grid, register: InputRegister) -> list[Ints | None]:
    """Return the pairs for branches and for generators. `grid` has any generators that units needed."""
    branches, generators = [], []
    for row, entry in enumerate(study.outages.together):
        units_taken(study, entry, "outages.common_mode")
        label, rate = (
            InputLabel("common_mode", entry.name, row),
            study.outages.common_mode.forced_outage_rate[row],
        )
        group, at_buses = (
            register.add_group(label, 1, rate),
            np.flatnonzero(np.isin(grid.gen_bus, entry.buses)),
        )
        branches += [(group, k) for k in entry.branches]
        generators += [(group, k) for k in {*entry.generators, *at_buses.tolist()}]
    return [np.array(sorted(pairs)).T if pairs else None for pairs in (branches, generators)]


def units_taken(study: Study, entry: ListedContingency, key: str) -> Ints:
    """Return the rows of units that go out with a contingency's generators and buses."""
    grid, units = study.grid, study.outages.units or UnitTable.empty()
    buses = np.r_[grid.gen.bus[list(entry.generators)], grid.bus_ids[list(entry.buses)]]
    by_bus = (units.gen < 0) & np.isin(units.bus, buses)
    staying = np.delete(np.where(grid.gen.on, grid.gen.bus, -1), list(entry.generators))
    if len(shared := np.intersect1d(units.bus[by_bus], staying)):
        cause = f"{entry.name} takes out only some of the generators at bus {shared[0]}"
        raise study.error(key, f"{cause}; say which units those are, with `gen` in outages.units")
    return np.flatnonzero(by_bus | np.isin(units.gen, entry.generators))


def number_of(grid: Grid, label: InputLabel) -> int:
    """Return the row, from 1, of what can fail. Parallel circuits have that of their branch."""
    return int(circuits_of(grid).row[label.element] if label.kind == "branch" else label.element) + 1


def unit_label(units: UnitTable, row: int) -> str:
    """Return a name such as `units 3 (2 × 76 MW at bus 1)`."""
    size = f"{units.capacity_mw[row]:g} MW at bus {units.bus[row]}"
    name = units.name[row] or row + 1
    return f"units {name} ({units.count[row]} × {size})" if units.count[row] > 1 else f"unit {name} ({size})"
