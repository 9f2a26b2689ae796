"""A ten-bus grid that was invented for this project, with one control or another."""

import dataclasses
from pathlib import Path

import numpy as np

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from tests.powerflow.grids import copies

DATA = Path(__file__).parent / "data"
ACTING = pf.Newton(q_limits=True, controls=True)
PLAIN = read_grid(DATA / "no_control.raw")
TAP_ROW, PHASE_ROW = 11, 12
BATCH = 96


def _every_kind():
    """It has a STATCOM at bus 5. Every grid costs a compilation, so the quick tests share this one."""
    gen = {name: np.append(x, x[-1]) for name, x in PLAIN.gen.columns().items()}
    statcom = {"bus": 5, "p_mw": 0, "p_max_mw": 0, "q_min_mvar": -30, "q_max_mvar": 40, "vm_pu": 0.985}
    for name, value in statcom.items():
        gen[name][-1] = value
    bus = PLAIN.bus.replace(type=np.where(PLAIN.bus_ids == 5, 2, PLAIN.bus.type))
    grid = dataclasses.replace(PLAIN, bus=bus, gen=PLAIN.gen.of(**gen))
    return pf.with_controls(
        grid,
        [
            pf.RemoteControl(6, 4, 0.975, share_pct=60),
            pf.RemoteControl(7, 4, 0.975, share_pct=40),
            pf.Statcom(5, 5, 0.985),
            pf.TapChanger(TAP_ROW, 8, (1.0, 1.012), positions=33),
            pf.TapChanger(9, 2, (1.0, 1.04), 0.97, 1.05),  # the plant behind it undoes what it does
            pf.PhaseShifter(PHASE_ROW, 60, -3, 3),
            pf.SwitchedShunt(10, 10, (0.984, 0.987), -5, 12),
            pf.SwitchedShunt(4, 4, 1.0, 0, 50),  # the plants outrank it
            pf.SwitchedShunt(9, 9, (0.98, 0.995), -10, 0, positions=3),
            pf.SwitchedShunt(9, 9, (0.98, 0.995), 0, 15, positions=4),
        ],
    )


EVERY_KIND = _every_kind()


def scaled(point, scales):
    scales = np.asarray(scales)[..., None]
    return point.replace(load_p_mw=scales * point.load_p_mw, load_q_mvar=scales * point.load_q_mvar)


def random_points(grid, seed, outages=True):
    random, points = np.random.default_rng(seed), copies(grid, BATCH)
    factors = random.uniform(0.5, 1.25, (BATCH, 1)) * random.uniform(0.9, 1.1, (BATCH, grid.n_bus))
    points.load_p_mw[:] *= factors
    points.load_q_mvar[:] *= factors
    for k in range(BATCH // 3 * outages, BATCH * outages):
        switches = points.gen_on[k, 1:] if k % 4 == 0 else points.branch_on[k]
        switches[random.integers(len(switches))] = False
    return points


def random_mix(seed, stepped=False):
    """Controls that each have an effect on their own bus, with targets and ranges drawn at random."""
    random = np.random.default_rng(seed)

    def target(middle):
        vm_pu = middle + random.uniform(-0.015, 0.015)
        return (vm_pu - 0.012, vm_pu + 0.012) if stepped else vm_pu

    shared, share = random.uniform(0.965, 0.985), random.uniform(20, 80)
    plants = [
        [],
        [pf.RemoteControl(6, 2, random.uniform(1.01, 1.04))],
        [pf.RemoteControl(6, 2, random.uniform(1.01, 1.03)), pf.RemoteControl(7, 3, random.uniform(1, 1.01))],
        [pf.RemoteControl(6, 4, shared, share), pf.RemoteControl(7, 4, shared, 100 - share)],
    ][seed % 4]
    bus = (5, 9)[seed // 4 % 2]
    others = [
        pf.TapChanger(TAP_ROW, 8, target(1.0), 0.88, 1.12, 25 if stepped else None),
        pf.SwitchedShunt(bus, bus, target(0.985), -20, 60, 17 if stepped else None),
        pf.PhaseShifter(PHASE_ROW, random.uniform(30, 80), -10, 10),
    ]
    return pf.with_controls(PLAIN, plants + [control for control in others if random.random() < 0.75])
