"""Grids of our own for the solver's tests. Every grid and solver costs a compilation, so they are few."""

import dataclasses
import itertools

import jax
import numpy as np

import pflow_jax as pf
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BranchTable, BusTable, DcLineTable, GenTable

# The batch that every test on `MOTLEY` uses, so that they share their compiled code.
BATCH = 96


def _motley():
    """Thirteen buses with one of everything, and spare branches from which random grids are switched."""
    ids = [70, 3, 41, 12, 900, 5, 66, 28, 19, 104, 7, 55, 56]
    bus = BusTable.of(
        id=ids,
        type=[3, 2, 2, 1, 1, 2, 1, 1, 2, 1, 1, 1, 1],  # bus 19 is PV with its only generator off
        load_p_mw=[5, 10, 20, 35, 25, 8, 30, 15, 12, 18, 9, 14, 6],
        load_q_mvar=[1, 4, 8, 12, 10, 2, 11, -3, 4, 6, 3, 5, 2],
        load_p_current_share=[0, 0, 0.2, 0.3] + [0] * 9,
        load_p_impedance_share=[0, 0, 0.1, 0.4] + [0] * 9,
        load_q_impedance_share=[0, 0, 0, 1.0] + [0] * 9,
        shunt_g_mw=[0] * 4 + [3] + [0] * 8,
        shunt_b_mvar=[0] * 6 + [12] + [0] * 6,
        va_deg=10.0,
        merged_into=[-1] * 12 + [55],
    )
    gen = GenTable.of(
        bus=[70, 3, 41, 41, 5, 28, 19, 70],
        on=[1, 1, 1, 1, 1, 1, 0, 1],
        p_mw=[60, 45, 20, 15, 30, 10, 25, 5],
        q_mvar=[0, 0, 0, 0, 0, 4, 0, 0],
        vm_pu=[1.03, 1.02, 1.01, 1.01, 1.0, 1.0, 1.01, 1.03],
        p_max_mw=[200, 90, 40, 30, 60, 12, 50, 20],
        q_min_mvar=[-np.inf, -10, -4, -8, -6, -5, -10, -20],
        q_max_mvar=[np.inf, 14, 6, 18, 12, 5, 10, 20],
    )
    ring = [(ids[k], ids[(k + 1) % 10]) for k in range(10)]
    wired = [*ring, (70, 12), (70, 3), (41, 66), (104, 7), (900, 55), (56, 28)]
    spare = [pair for pair in itertools.combinations(ids[:11], 2) if pair not in wired][::3]
    ends, random = np.array(wired + spare), np.random.default_rng(1)
    n = len(ends)
    branch = BranchTable.of(
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        on=np.arange(n) < len(wired),
        r_pu=random.uniform(0.005, 0.03, n),
        x_pu=random.uniform(0.05, 0.15, n),
        b_pu=random.uniform(0, 0.04, n),
        g_pu=np.where(np.arange(n) == 2, 0.004, 0),
        g_from_pu=np.where(np.arange(n) == 10, 0.002, 0),
        b_to_pu=np.where(np.arange(n) == 10, -0.01, 0),
        tap=np.where(np.isin(np.arange(n), [2, 10]), 0.97, 1),
        shift_deg=np.where(np.arange(n) == 12, 3.0, 0),
    )
    dcline = DcLineTable.of(from_bus=[3], to_bus=[104], p_mw=10, loss_mw=0.2, loss_share=0.01, q_to_mvar=-2)
    return pf.Grid("motley", 100.0, bus, gen, branch, dcline)


MOTLEY = _motley()
RADIAL_BRANCH = 13  # the only one to bus 7


def copies(grid, scenarios=BATCH):
    """The stored point with a leading axis on every field, ready to be changed in place."""
    return jax.tree.map(lambda x: np.repeat(x[None], scenarios, axis=0), stored_values(grid))


def random_points(grid, seed, outages=True, scenarios=BATCH):
    """Each scenario is another grid: its own topology, impedances, taps, set points and injections."""
    random, points = np.random.default_rng(seed), copies(grid, scenarios)

    def vary(values, spread):
        values *= random.uniform(1 - spread, 1 + spread, values.shape)

    for values in (
        points.load_p_mw,
        points.load_q_mvar,
        points.gen_p_mw,
        points.gen_q_mvar,
        points.dcline_p_mw,
    ):
        vary(values, 0.5)
    for values in (points.branch_r_pu, points.branch_x_pu, points.shunt_b_mvar, points.branch_shift_deg):
        vary(values, 0.3)
    vary(points.branch_tap, 0.02)
    points.gen_vm_pu[:] += random.uniform(-0.02, 0.02, (scenarios, grid.n_bus))[:, grid.gen_bus]
    if outages:
        flip_rate = random.choice([0, 0.05, 0.2], (scenarios, 1))
        for switches in (points.branch_on, points.gen_on, points.dcline_on):
            switches ^= random.random(switches.shape) < flip_rate
    return points


def single_outages(grid):
    """Random points at the stored loads and set points, and the one branch that each has lost."""
    points, lost = random_points(grid, 4, outages=False), np.arange(BATCH) % grid.branch.on.sum()
    points = points.replace(load_p_mw=copies(grid).load_p_mw, gen_vm_pu=copies(grid).gen_vm_pu)
    points.branch_on[np.arange(BATCH), lost] = False
    return points, lost


def row(points, k):
    return jax.tree.map(lambda x: x[k], points)


def renumbered(grid, seed):
    """Return the grid with other bus numbers and its bus rows shuffled, and where each new row came from."""
    random = np.random.default_rng(seed)
    order, numbers = random.permutation(grid.n_bus), random.choice(10**6, grid.n_bus, replace=False)

    def new(ids):
        return numbers[grid.bus_index(ids)]

    tied = grid.bus.merged_into >= 0
    bus = grid.bus.replace(
        id=numbers, merged_into=np.where(tied, new(np.where(tied, grid.bus.merged_into, grid.bus_ids)), -1)
    )
    tables = {
        "bus": BusTable.of(**{name: values[order] for name, values in bus.columns().items()}),
        "gen": grid.gen.replace(bus=new(grid.gen.bus)),
        "branch": grid.branch.replace(from_bus=new(grid.branch.from_bus), to_bus=new(grid.branch.to_bus)),
        "dcline": grid.dcline.replace(from_bus=new(grid.dcline.from_bus), to_bus=new(grid.dcline.to_bus)),
    }
    return dataclasses.replace(grid, **tables), order


def with_spare_branches(grid):
    """With enough branches, out of service, for a single outage to keep the base's factors."""
    columns = {name: np.append(x, x[[0] * 100]) for name, x in grid.branch.columns().items()}
    columns["on"][grid.n_branch :] = False
    return dataclasses.replace(grid, branch=BranchTable.of(**columns))


def random_grid(seed):
    """A random tree with some extra branches, and one to three slack buses."""
    random = np.random.default_rng(seed)
    n = int(random.integers(8, 60))
    kinds = random.choice([1, 2], n, p=[0.7, 0.3])
    kinds[random.choice(n, 1 + seed % 3, replace=False)] = 3
    ends = [(k, random.integers(k)) for k in range(1, n)] + [
        random.choice(n, 2, replace=False) for _ in range(n // 2)
    ]
    ends, hosts = np.array(ends) + 1, np.flatnonzero(kinds > 1) + 1
    load_mw = random.uniform(0, 15, n)
    return pf.Grid(
        f"random {seed}",
        100.0,
        BusTable.of(id=np.arange(1, n + 1), type=kinds, load_p_mw=load_mw, load_q_mvar=0.3 * load_mw),
        GenTable.of(
            bus=hosts,
            p_mw=load_mw.sum() / len(hosts),
            vm_pu=1.02,
            p_max_mw=random.uniform(50, 200, len(hosts)),
        ),
        BranchTable.of(
            from_bus=ends[:, 0], to_bus=ends[:, 1], r_pu=0.01, x_pu=random.uniform(0.03, 0.12, len(ends))
        ),
    )
