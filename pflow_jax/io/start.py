"""Starting voltages for a case that stores none, or none that Newton's method could start from."""

import collections
import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BusType
from pflow_jax.network.validation import find_islands, name_buses

_STIFF_PU = 1e-3
_ABSURD_CURRENT_PU = 30.0


def without_unsupplied(grid: Grid) -> Grid:
    """Isolate the islands that have no slack bus, which pandapower and its like leave dead."""
    island, bus = find_islands(grid), grid.bus
    dead = ~np.isin(island, island[grid.slack_buses]) & (bus.type != BusType.ISOLATED)
    own = bus.id[dead & ~bus.internal]
    warnings = (f"No slack bus supplies {name_buses(own)}, now marked as isolated.",) if own.size else ()
    bus = bus.replace(type=np.where(dead, BusType.ISOLATED, bus.type))
    return dataclasses.replace(grid, bus=bus, warnings=grid.warnings + warnings)


def with_estimated_voltages(grid: Grid) -> Grid:
    """Store a DC power flow's angles, since Newton's method cannot cross a 150° vector group from flat.

    Every bus that is not isolated must be connected to a slack bus, whose angle stays.
    """
    bus, node, on = grid.bus, grid.bus_node, np.asarray(stored_values(grid).branch_on)
    ends = np.concatenate([node[grid.branch_from[on]], node[grid.branch_to[on]]])
    signs, rows = np.repeat([1.0, -1.0], on.sum()), np.tile(np.arange(on.sum()), 2)
    incidence = sparse.csr_array((signs, (rows, ends)), shape=(on.sum(), grid.n_node))
    # The impedance's magnitude, unlike the reactance, keeps the matrix positive definite.
    weight = 1 / np.hypot(grid.branch.r_pu, grid.branch.x_pu)[on]
    matrix = (incidence.T @ sparse.diags_array(weight) @ incidence).tocsr()

    running = np.asarray(stored_values(grid).gen_on)
    generated_mw = np.bincount(node[grid.gen_bus], grid.gen.p_mw * running, grid.n_node)
    injection = (generated_mw - np.bincount(node, bus.load_p_mw + bus.shunt_g_mw)) / grid.base_mva
    injection += incidence.T @ (weight * np.deg2rad(grid.branch.shift_deg[on]))

    angle, free = np.zeros(grid.n_node), np.ones(grid.n_node, bool)
    angle[node[grid.slack_buses]] = np.deg2rad(bus.va_deg[grid.slack_buses])
    free[node[np.isin(bus.type, (BusType.SLACK, BusType.ISOLATED))]] = False
    if free.any():
        angle[free] = linalg.spsolve(matrix[free][:, free].tocsc(), (injection - matrix @ angle)[free])
    va_deg = np.where(bus.type == BusType.SLACK, bus.va_deg, np.rad2deg(angle[node]))
    vm_pu = grid.gen.vm_pu[running & ~grid.gen.fixed_q].mean()
    return dataclasses.replace(grid, bus=bus.replace(va_deg=va_deg, vm_pu=vm_pu))


def with_even_jumpers(grid: Grid) -> Grid:
    """Give one voltage to the ends of nearly ideal branches, where the stored ones imply an absurd current.

    Voltages that are rounded or were never solved would otherwise send the first step far away.
    """
    bus, branch, f, t = grid.bus, grid.branch, grid.branch_from, grid.branch_to
    v, ratio = (
        bus.vm_pu * np.exp(1j * np.deg2rad(bus.va_deg)),
        branch.tap * np.exp(1j * np.deg2rad(branch.shift_deg)),
    )
    z_pu = np.hypot(branch.r_pu, branch.x_pu)
    stiff = np.asarray(stored_values(grid).branch_on) & (z_pu < _STIFF_PU)
    if not (stiff & (np.abs(v[f] / ratio - v[t]) > _ABSURD_CURRENT_PU * z_pu)).any():
        return grid
    neighbours = collections.defaultdict(list)
    for k in np.flatnonzero(stiff):
        neighbours[f[k]].append((t[k], 1 / branch.tap[k], -branch.shift_deg[k]))
        neighbours[t[k]].append((f[k], branch.tap[k], branch.shift_deg[k]))
    vm_pu, va_deg, reached = bus.vm_pu.copy(), bus.va_deg.copy(), np.zeros(grid.n_bus, bool)
    # A slack bus keeps its angle and a PV bus its magnitude, so their values take precedence.
    for root in sorted(neighbours, key=lambda at: (-bus.type[at], at)):
        frontier, reached[root] = [] if reached[root] else [root], True
        for near in frontier:
            for far, scale, turn_deg in neighbours[near]:
                if not reached[far] and bus.type[far] != BusType.SLACK:
                    vm_pu[far], va_deg[far], reached[far] = vm_pu[near] * scale, va_deg[near] + turn_deg, True
                    frontier.append(far)
    return dataclasses.replace(grid, bus=bus.replace(vm_pu=vm_pu, va_deg=va_deg))
