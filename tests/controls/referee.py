"""The conditions that a solution with controls must meet, in NumPy and from their definitions."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import pflow_jax as pf
from tests.powerflow import referees

SETTINGS = ["branch_tap", "branch_shift_deg", "shunt_b_mvar"]


def every_field(solution):
    return referees.every_field(solution) | {x: getattr(solution, x) for x in (*SETTINGS, "control_locked")}


def solved_batch(grid, points, solver):
    return referees.on_host(pf.solve_batch(grid, points, solver, keep=every_field))


def unbalanced_mva(grid, points, solved):
    settled = points.replace(**{name: getattr(solved, name) for name in SETTINGS})
    return referees.unbalanced_mva(grid, settled, solved)


def states(grid, points, solved, k):
    """Return what each control does in one scenario. It is "wrong" if it is off target with room to move."""
    on, vm = points.branch_on[k], solved.vm_pu[k]
    running = points.gen_on[k] & (grid.bus.type[grid.gen_bus] != 1)

    def island(on):
        graph = sparse.coo_array((on[on], (grid.branch_from[on], grid.branch_to[on])), shape=[grid.n_bus] * 2)
        return csgraph.connected_components(graph, directed=False)[1]

    def is_live(c):
        if isinstance(c, pf.PhaseShifter):
            label = island(on & (np.arange(len(on)) != c.branch - 1))[grid.bus_index(c.ends(grid))]
            return on[c.branch - 1] and label[0] == label[1] and vm[grid.branch_from[c.branch - 1]] > 0
        if isinstance(c, pf.TapChanger):
            other_side = island(on & (np.arange(len(on)) != c.branch - 1))
            if (
                other_side[grid.bus_index(sum(c.ends(grid)) - c.held_bus)]
                not in other_side[grid.gen_bus[running]]
            ):
                return False
        own, held = grid.bus_index([c.ends(grid)[0] if hasattr(c, "branch") else c.bus, c.held_bus])
        if (
            isinstance(c, pf.RemoteControl)
            and not (running & ~solved.gen_at_reference[k])[grid.gen_bus == own].any()
        ):
            return False
        return (
            vm[own] > 0
            and island(on)[own] == island(on)[held]
            and (not hasattr(c, "branch") or on[c.branch - 1])
        )

    live = [c for c in grid.controls if is_live(c)]
    fixed = set(grid.gen.bus[running]) - {c.bus for c in live if isinstance(c, pf.RemoteControl)}
    found = []
    for c, locked in zip(grid.controls, solved.control_locked[k], strict=True):
        held, band, setting, start, low, high = _measured(grid, points, solved, k, c)
        bus = getattr(c, "held_bus", None)
        rivals = [other.rank for other in live if bus and getattr(other, "held_bus", None) == bus]
        band = np.broadcast_to(band, 2)
        if c not in live or bus in fixed or c.rank > min(rivals, default=c.rank):
            found.append("idle" if start is None or abs(setting - start) < 1e-12 else "wrong")
        elif locked:
            found.append("locked")
        elif not low - 1e-6 <= setting <= high + 1e-6:
            found.append("wrong")
        elif band[0] - 1e-6 <= held <= band[1] + 1e-6:
            inside = band[0] + 1e-6 < held < band[1] - 1e-6 and not c.positions
            found.append("wrong" if inside and abs(setting - start) > 1e-9 else "holding")
        else:
            found.append("limited" if abs(setting - (high if held < band[0] else low)) < 1e-6 else "wrong")
    return found


def _measured(grid, points, solved, k, c):
    """Return what is held, its band, and the setting with its start and range, signed so that more raises."""
    if isinstance(c, pf.PhaseShifter):
        row = c.branch - 1
        angles = (
            solved.branch_shift_deg[k, row],
            points.branch_shift_deg[k, row],
            c.shift_max_deg,
            c.shift_min_deg,
        )
        return solved.p_from_mw[k, row] / 100, np.divide(c.p_from_mw, 100), *np.negative(angles)
    vm = solved.vm_pu[k, grid.bus_index(c.held_bus)]
    if isinstance(c, pf.TapChanger):
        sign, row = (1 if c.held_bus == c.ends(grid)[0] else -1), c.branch - 1
        ends = sorted((sign * c.tap_min, sign * c.tap_max))
        return vm, c.vm_pu, sign * solved.branch_tap[k, row], sign * points.branch_tap[k, row], *ends
    at = grid.bus_index(c.bus)
    if isinstance(c, pf.SwitchedShunt):
        banks = [bank for bank in grid.controls if isinstance(bank, pf.SwitchedShunt) and bank.bus == c.bus]
        ends = np.sum([(bank.b_min_mvar - bank.b_mvar, bank.b_max_mvar - bank.b_mvar) for bank in banks], 0)
        return vm, c.vm_pu, (solved.shunt_b_mvar - points.shunt_b_mvar)[k, at] / 100, 0, *ends / 100
    gens, scale = grid.gen_bus == at, solved.vm_pu[k, at] ** c.exponent / 100
    limits = (scale * limit[gens].sum() for limit in (grid.gen.q_min_mvar, grid.gen.q_max_mvar))
    return vm, c.vm_pu, solved.gen_q_mvar[k, gens].sum() / 100, None, *limits
