"""A plain SciPy power flow on a grid's tables, so that readers are checked without compiling `solve`."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

PV, SLACK, ISOLATED = 2, 3, 4


def admittance(grid):
    branch, live = grid.branch, grid.bus.type != ISOLATED
    on = branch.on & live[grid.branch_from] & live[grid.branch_to]
    f, t = grid.bus_node[grid.branch_from], grid.bus_node[grid.branch_to]
    y = 1 / np.where(on, branch.r_pu + 1j * branch.x_pu, 1)
    own, ratio = (
        y + (branch.g_pu + 1j * branch.b_pu) / 2,
        branch.tap * np.exp(1j * np.radians(branch.shift_deg)),
    )
    ff = own / branch.tap**2 + branch.g_from_pu + 1j * branch.b_from_pu
    tt = own + branch.g_to_pu + 1j * branch.b_to_pu
    shunt = (grid.bus.shunt_g_mw + 1j * grid.bus.shunt_b_mvar) / grid.base_mva
    values = np.concatenate([ff * on, -y / ratio.conj() * on, -y / ratio * on, tt * on, shunt])
    at = np.concatenate([f, f, t, t, grid.bus_node]), np.concatenate([f, t, f, t, grid.bus_node])
    return sparse.csr_array((values, at), shape=(grid.n_node,) * 2)


def injection(grid, vm):
    """Per node and per unit, at these magnitudes."""
    bus, gen, link, v = grid.bus, grid.gen, grid.dcline, vm[grid.bus_node]
    p = bus.load_p_mw * (1 + bus.load_p_current_share * (v - 1) + bus.load_p_impedance_share * (v**2 - 1))
    q = bus.load_q_mvar * (1 + bus.load_q_current_share * (v - 1) + bus.load_q_impedance_share * (v**2 - 1))
    arriving = link.p_mw * (1 - link.loss_share) - link.loss_mw
    total = np.zeros(grid.n_node, complex)
    for buses, power in (
        (bus.id, -p - 1j * q),
        (gen.bus, gen.on * (gen.p_mw + 1j * gen.q_mvar)),
        (link.from_bus, link.on * (-link.p_mw + 1j * link.q_from_mvar)),
        (link.to_bus, link.on * (arriving + 1j * link.q_to_mvar)),
    ):
        np.add.at(total, grid.bus_node[grid.bus_index(buses)], power)
    return total / grid.base_mva


def stored_voltage(grid):
    return grid.bus.vm_pu * np.exp(1j * np.radians(grid.bus.va_deg))


def voltage(grid):
    """Return the complex voltage of every bus. Every island must have a slack bus."""
    bus, node, y = grid.bus, grid.bus_node, admittance(grid)
    vm, va = np.ones(grid.n_node), np.zeros(grid.n_node)
    vm[node], va[node] = bus.vm_pu, np.radians(bus.va_deg)
    holds = grid.gen.on & np.isin(bus.type[grid.gen_bus], (PV, SLACK))
    vm[node[grid.gen_bus[holds]]] = grid.gen.vm_pu[holds]
    angles = np.setdiff1d(node, node[np.isin(bus.type, (SLACK, ISOLATED))])
    magnitudes = np.setdiff1d(angles, node[grid.gen_bus[holds]])
    for _ in range(40):
        v = vm * np.exp(1j * va)
        power = v * (y @ v).conj()
        mismatch = power - injection(grid, vm)
        residual = np.concatenate([mismatch.real[angles], mismatch.imag[magnitudes]])
        if np.abs(residual).max() < 1e-9:
            return np.where(bus.type == ISOLATED, 0, v[node])
        coupling = sparse.diags_array(v) @ (y @ sparse.diags_array(v)).conj()
        by_angle = (1j * (sparse.diags_array(power) - coupling)).tocsr()[:, angles]
        by_log_vm = (sparse.diags_array(power) + coupling).tocsr()[:, magnitudes]
        both = sparse.hstack([by_angle, by_log_vm], format="csr")
        step = linalg.spsolve(
            sparse.vstack([both.real[angles], both.imag[magnitudes]], format="csc"), residual
        )
        va[angles] -= step[: len(angles)]
        vm[magnitudes] *= 1 - step[len(angles) :]
    raise AssertionError(f"{grid.name} does not converge")


def loss_mw(grid, v):
    """Of a grid without ties or shunt conductance at its buses."""
    return (v * (admittance(grid) @ v).conj()).real.sum() * grid.base_mva
