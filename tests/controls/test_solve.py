"""Controls in the power flow: against their conditions, reference values, differences and OpenLoadFlow."""

import collections
import csv
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.compiling.programs import compiled
from pflow_jax.network.point import stored_point
from pflow_jax.network.tables import BranchTable, BusTable, GenTable
from tests.controls import referee
from tests.controls.grids import (
    ACTING,
    BATCH,
    DATA,
    EVERY_KIND,
    PHASE_ROW,
    PLAIN,
    TAP_ROW,
    random_mix,
    random_points,
    scaled,
)
from tests.powerflow.grids import copies, row, with_spare_branches

pytestmark = pytest.mark.unoptimised

with (DATA / "reference.csv").open() as file:
    REFERENCE = list(csv.DictReader(file))
SLOW = pytest.mark.slow


def solve(points, grid=EVERY_KIND, solver=ACTING):
    return referee.solved_batch(grid, points, solver)


def lawful_states(grid, points, solver=ACTING):
    solved, seen = solve(points, grid, solver), collections.defaultdict(set)
    assert referee.unbalanced_mva(grid, points, solved)[solved.converged].max() < 2e-6
    for k in np.flatnonzero(solved.converged):
        states = referee.states(grid, points, solved, k)
        assert "wrong" not in states, (k, states)
        for number, state in enumerate(states):
            seen[number].add(state)
    return solved, seen


@pytest.mark.parametrize("seed", range(4))
def test_every_control_holds_its_target_or_is_at_a_limit_or_idle(seed):
    solved, seen = lawful_states(EVERY_KIND, random_points(EVERY_KIND, seed))
    assert solved.converged[: BATCH // 3].all() and solved.converged.mean() > 0.85
    assert all("holding" in seen[number] for number in seen.keys() - {7}) and "idle" in seen[7]
    assert sum("idle" in seen[number] for number in range(7)) >= 4 and "locked" in seen[4]
    assert all("limited" in seen[number] for number in (1, 2, 5, 6))


def test_plants_share_their_mvar_until_one_is_at_its_limit():
    solved = solve(scaled(copies(EVERY_KIND), np.linspace(0.9, 1.45, BATCH)))
    q, free = solved.gen_q_mvar[:, 1:3], (solved.gen_at_q_limit[:, 1:3] == 0).all(axis=1)
    assert solved.converged.all() and 10 < free.sum() < BATCH - 10
    np.testing.assert_allclose(q[free, 0] / q[free, 1], 1.5, rtol=1e-9)
    np.testing.assert_allclose(q[-1], [200, 150], atol=1e-6)
    assert solved.gen_q_mvar[-1, 3] == pytest.approx(40 * solved.vm_pu[-1, 4])  # the STATCOM's current


def test_stepped_devices_stand_at_positions_and_a_banks_blocks_go_in_turn():
    solved = solve(scaled(copies(EVERY_KIND), np.linspace(0.2, 1.5, BATCH)))
    steps = (solved.branch_tap[:, TAP_ROW - 1] - 0.9) / 0.00625
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)
    assert len(set(steps.round())) > 5
    banks = solved.shunt_b_mvar[:, 8].round(9)
    assert {-5, 0, 5, 15} <= set(banks) <= {-10, -5, 0, 5, 10, 15}


def test_a_scenario_does_not_depend_on_its_neighbours_or_its_route():
    points = random_points(EVERY_KIND, 5)
    order = np.random.default_rng(0).permutation(BATCH)
    np.testing.assert_array_equal(solve(row(points, order)).vm_pu, solve(points).vm_pu[order])
    elsewhere = pf.with_base(EVERY_KIND, scaled(stored_point(EVERY_KIND), 1.25))
    ours, others = solve(points), solve(points, elsewhere)
    same = ours.converged & ~ours.control_locked.any(axis=1) & ~others.control_locked.any(axis=1)
    np.testing.assert_allclose(others.vm_pu[same], ours.vm_pu[same], atol=1e-7)


def test_a_phase_shifter_that_is_a_bridge_keeps_its_angle():
    points = copies(EVERY_KIND)
    points.branch_on[0, 6] = False  # 10-4
    solved = solve(points)
    assert solved.converged[0] and solved.branch_shift_deg[0, PHASE_ROW - 1] == 0
    assert solved.p_from_mw[1, PHASE_ROW - 1] == pytest.approx(60, abs=1e-6)


@SLOW
def test_a_tap_that_would_hold_the_supply_of_a_radial_load_is_idle_and_those_beyond_it_act():
    grid = pf.with_controls(PLAIN, [pf.TapChanger(TAP_ROW, 4, 1.0), pf.TapChanger(8, 9, 1.0)])
    solution = pf.solve(grid, stored_point(grid), ACTING)
    assert solution.branch_tap[TAP_ROW - 1] == 0.95 and solution.vm_pu[8] == pytest.approx(1, abs=1e-8)


@SLOW
def test_an_outage_that_takes_a_taps_support_idles_it_in_a_batch_too():
    bus = BusTable.of(id=[1, 2, 3], type=[3, 1, 1], load_p_mw=[0, 10, 0])
    grid = pf.Grid(
        "ring",
        100.0,
        bus,
        GenTable.of(bus=[1]),
        BranchTable.of(from_bus=[1, 1, 2], to_bus=[2, 3, 3], x_pu=0.1),
    )
    grid = pf.with_controls(with_spare_branches(grid), [pf.TapChanger(3, 3, 1.05, 0.98, 1.02)])
    branch_on = grid.branch.on & ~np.eye(2, grid.n_branch, -1, bool)
    solved = solve(stored_point(grid).replace(branch_on=branch_on), grid)
    np.testing.assert_allclose(solved.branch_tap[:, 2], [0.98, 1])


@SLOW
def test_controls_act_alike_where_an_outage_keeps_the_bases_factors():
    grid, n = with_spare_branches(EVERY_KIND), EVERY_KIND.n_branch
    points = copies(grid)
    points.branch_on[np.arange(BATCH), np.arange(BATCH) % n] = False
    updated = lawful_states(grid, points)[0]
    own = solve(copies(EVERY_KIND).replace(branch_on=points.branch_on[:, :n]))
    np.testing.assert_array_equal(updated.converged, own.converged)
    np.testing.assert_allclose(updated.vm_pu[own.converged], own.vm_pu[own.converged], atol=1e-7)


@SLOW
def test_without_reactive_limits_plants_hold_their_bus_with_any_mvar():
    grid, point = pf.load_case(DATA / "remote_shared.raw")

    def outputs(scale):
        solution = pf.solve(grid, scaled_by(scale), pf.Newton(controls=True))
        return jnp.append(solution.gen_q_mvar[1:], solution.vm_pu[3])

    def scaled_by(scale):
        return point.replace(load_p_mw=scale * point.load_p_mw, load_q_mvar=scale * point.load_q_mvar)

    q_6, q_7, vm_pu = outputs(1.3)
    assert q_7 > 150 and q_6 / q_7 == pytest.approx(1.5) and vm_pu == pytest.approx(0.975, abs=1e-8)
    differences = (outputs(1.301) - outputs(1.299)) / 0.002
    np.testing.assert_allclose(
        compiled(jax.jacrev(outputs))(np.float64(1.3)), differences, rtol=1e-4, atol=1e-5
    )


def test_gradients_match_differences():
    base, weights = stored_point(EVERY_KIND), np.random.default_rng(0).normal(size=100)
    fields = "load_p_mw", "load_q_mvar", "gen_vm_pu", "branch_x_pu", "branch_tap", "branch_shift_deg"

    def measured(solution):
        parts = 100 * solution.vm_pu, solution.gen_q_mvar, solution.q_from_mvar, 100 * solution.branch_tap
        values = jnp.concatenate([*parts, solution.branch_shift_deg, solution.shunt_b_mvar])
        return values @ weights[: len(values)]

    def total(values):
        return measured(pf.solve(EVERY_KIND, base.replace(**values), ACTING))

    points = scaled(copies(EVERY_KIND), np.linspace(0.5, 1.33, BATCH))
    gradients = compiled(jax.vmap(jax.grad(total)))({name: getattr(points, name) for name in fields})
    for name in fields:
        values = getattr(points, name)
        step = (1e-3 if name.startswith("load") else 1e-6) * np.cos(np.arange(values.shape[1]))
        up, down = (solve(points.replace(**{name: values + sign * step})) for sign in (1, -1))
        change = [
            measured(referee.referees.on_host(row(vars(x), k))) for x in (up, down) for k in range(BATCH)
        ]
        np.testing.assert_allclose(
            gradients[name] @ step, np.subtract(*np.reshape(change, (2, -1))) / 2, rtol=2e-3, atol=2e-6
        )


def reference_value(grid, solution, k, entry):
    element, numbers = entry["element"].split()
    quantity, ends = entry["quantity"].partition("_in_band")[0], [int(x) for x in numbers.split("-")]
    if element in ("bus", "shunt"):
        return getattr(solution, quantity if element == "bus" else "shunt_b_mvar")[k, ends[0] - 1]
    if len(ends) == 1:
        return getattr(solution, f"gen_{quantity}")[k, grid.gen.bus == ends[0]].sum()
    at = (grid.branch.from_bus == ends[0]) & (grid.branch.to_bus == ends[1])
    return getattr(solution, quantity if quantity.endswith("mw") else f"branch_{quantity}")[k, at].item()


@pytest.mark.parametrize(
    "case", [pytest.param(x.stem, marks=[SLOW] * (x.stem != "combined")) for x in sorted(DATA.glob("*.raw"))]
)
def test_reference_values(case):
    """They are OpenLoadFlow's and a dense solver's, which round a continuous setting to 9,999 positions."""
    grid, point = pf.load_case(DATA / f"{case}.raw")
    solved, rounded = (
        solve(scaled(point, [1, 1.1, 1.2]), grid),
        case in ("combined", "phase_shifter", "tap_continuous"),
    )
    entries = [entry for entry in REFERENCE if entry["case"] == case]
    assert solved.converged.all() and len(entries) > 40
    for entry in entries:
        found, value = (
            reference_value(grid, solved, round(10 * float(entry["load_scale"])) - 10, entry),
            float(entry["value"]),
        )
        tolerance = (2e-5 if entry["quantity"] in ("vm_pu", "tap") else 0.05) * (1 if rounded else 0.01)
        if "in_band" in entry["quantity"]:
            assert (found - value) * (1 if entry["quantity"].endswith("min") else -1) > -1e-9
        else:
            assert found == pytest.approx(value, abs=tolerance), entry


@SLOW
@pytest.mark.parametrize("kind", ["remote", "taps", "shunts", "phase"])
def test_each_kind_acts_alone(kind):
    points, solver = random_points(EVERY_KIND, 0, outages=False), pf.Newton(q_limits=True, controls=[kind])
    only = pf.with_controls(
        dataclasses.replace(EVERY_KIND, controls=()), [c for c in EVERY_KIND.controls if c.kind == kind]
    )
    np.testing.assert_allclose(
        solve(points, solver=solver).vm_pu, lawful_states(only, points)[0].vm_pu, atol=1e-7
    )


@SLOW
def test_controls_act_with_a_distributed_slack_and_on_the_accelerators_path(monkeypatch):
    points, solver = random_points(EVERY_KIND, 1), dataclasses.replace(ACTING, distributed_slack=True)
    native = lawful_states(EVERY_KIND, points, solver)[0]
    monkeypatch.setenv("PFLOW_JAX_BUNDLE", "8")
    bundled = solve(points, solver=solver)
    np.testing.assert_array_equal(bundled.converged, native.converged)
    np.testing.assert_allclose(bundled.vm_pu[native.converged], native.vm_pu[native.converged], atol=1e-7)


@SLOW
def test_a_control_can_be_switched_off_for_each_scenario():
    points = scaled(copies(EVERY_KIND, 4), [1.3] * 4)
    solved = solve(points.replace(control_on=np.arange(10) != np.array([[-1], [3], [5], [6]])))
    moved = (
        solved.branch_tap[:, TAP_ROW - 1] != 0.95,
        solved.branch_shift_deg[:, -1] != 0,
        solved.shunt_b_mvar[:, 9] != 0,
    )
    np.testing.assert_array_equal(np.transpose(moved), ~np.eye(4, 3, -1, bool))


@SLOW
@pytest.mark.parametrize("seed", range(12))
def test_random_mixes_agree_with_open_load_flow(seed):
    from benchmarks.open_load_flow import OpenLoadFlow

    grid = random_mix(seed)
    points, peer = random_points(grid, seed), OpenLoadFlow(grid, 9999)
    solved = lawful_states(grid, points)[0]
    # It lets a tap or a shunt leave its range while it solves, so they agree only where none is at its end.
    gaps = [
        abs(vm_pu - solved.vm_pu[k]).max()
        for k in np.flatnonzero(solved.converged & points.gen_on.all(axis=1) & (solved.n_islands == 1))
        if "limited"
        not in [
            state
            for state, c in zip(referee.states(grid, points, solved, k), grid.controls, strict=True)
            if c.kind != "remote"
        ]
        and (vm_pu := peer.solve(row(points, k))) is not None
    ]
    assert len(gaps) > 15 and max(gaps) < 2e-4


@SLOW
@pytest.mark.parametrize("seed", range(4))
def test_random_mixes_of_stepped_devices_end_in_their_bands(seed):
    solved = lawful_states(grid := random_mix(seed, stepped=True), random_points(grid, seed))[0]
    assert solved.converged.mean() > 0.8
