"""The public cases, against PYPOWER and pandapower."""

import copy
import warnings

import jax
import numpy as np
import pytest

import pflow_jax as pf
from benchmarks.peers import read_matrices
from pflow_jax.compiling.programs import compiled_quickly
from tests.powerflow import referees
from tests.powerflow.grids import random_grid, random_points

MOST_BUSES = 25_000


def load(name):
    return pf.load_case(referees.CASE_FOLDER / f"{name}.m")


def solve(grid, point, solver=None):
    return referees.on_host(compiled_quickly(referees.every_field)(pf.solve(grid, point, solver)))


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case118", "case300", "case1354pegase"])
def test_voltages_flows_and_outputs_agree_with_pypower(name):
    ours, theirs = solve(*load(name)), referees.pypower(read_matrices(name))
    assert ours.converged and ours.mismatch_pu <= 1e-8
    np.testing.assert_allclose(referees.phasors(ours), referees.pypower_phasors(theirs), rtol=0, atol=1e-8)
    flows = np.column_stack([ours.p_from_mw, ours.q_from_mvar, ours.p_to_mw, ours.q_to_mvar])
    np.testing.assert_allclose(flows, theirs["branch"][:, 13:17], atol=1e-5)
    known = np.isfinite(theirs["gen"][:, 2])  # it cannot share out reactive power under an infinite limit
    np.testing.assert_allclose(ours.gen_q_mvar[known], theirs["gen"][known, 2], atol=1e-5)
    buses = theirs["gen"][:, 0].astype(int)
    np.testing.assert_allclose(
        np.bincount(buses, ours.gen_p_mw), np.bincount(buses, theirs["gen"][:, 1]), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in referees.CASE_FOLDER.glob("case*.m")))
def test_every_matpower_case_agrees_with_pypower(name):
    grid, point = load(name)
    if grid.n_bus > MOST_BUSES:
        pytest.skip(f"{grid.n_bus} buses")
    if (theirs := referees.pypower(referees.as_pypower_case(grid, point), tol=1e-8)) is None:
        pytest.skip("PYPOWER does not converge")
    ours, live = pf.solve(grid, point), grid.bus.type != 4
    assert ours.converged
    np.testing.assert_allclose(
        referees.phasors(ours)[live], referees.pypower_phasors(theirs)[live], rtol=0, atol=1e-6
    )
    jax.clear_caches()


def test_every_single_outage_of_case118_agrees_with_pypower():
    grid, point = load("case118")
    branch_on = ~np.eye(grid.n_branch, dtype=bool)
    ours = referees.solved_batch(grid, point.replace(branch_on=branch_on))
    assert ours.converged.all()
    assert ((ours.n_islands > 1) | (ours.lost_load_mw > 0)).sum() == 9
    intact = read_matrices("case118")
    for k, on in enumerate(branch_on):
        case = copy.deepcopy(intact)
        case["branch"][:, 10] = on
        # PYPOWER finds no islands, so it is told which buses are dead and which are references.
        case["bus"][~ours.energized[k], 1] = 4
        added = np.setdiff1d(grid.gen_bus[ours.gen_at_reference[k]], grid.slack_buses)
        case["bus"][added, 1], case["bus"][added, 8] = 3, ours.va_deg[k, added]
        theirs, live = referees.pypower_phasors(referees.pypower(case)), ours.energized[k]
        np.testing.assert_allclose(referees.phasors(ours)[k, live], theirs[live], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "name",
    ["case118", *(pytest.param(n, marks=pytest.mark.slow) for n in ("case39", "case300", "case1354pegase"))],
)
def test_reactive_limits_agree_with_pandapower_or_meet_the_conditions_that_it_misses(name):
    import pandapower
    from pandapower.converter.pypower import from_ppc

    grid, point = load(name)
    ours = solve(grid, point, pf.Newton(q_limits=True))
    assert ours.converged and ours.gen_at_q_limit.any()
    assert not referees.breaches_of_limits(grid, jax.device_get(point), ours).any()
    assert referees.unbalanced_mva(grid, jax.device_get(point), ours).max() < 2e-6

    case = read_matrices(name)
    case["bus"][:, 9] = 100
    case["gen"][:, 3:5] = case["gen"][:, 3:5].clip(-1e5, 1e5)  # it makes NaN of infinite limits
    with warnings.catch_warnings(action="ignore"):
        net = from_ppc(case)
        pandapower.runpp(net, enforce_q_lims=True, trafo_model="pi", numba=False, init="dc")
    theirs = net.res_bus.vm_pu.to_numpy()
    if abs(theirs - ours.vm_pu).max() > 1e-6:
        # It never releases a limit, so it must have left a generator on the wrong side of its set point.
        rise, q = net.res_gen.vm_pu - net.gen.vm_pu, net.res_gen.q_mvar
        wrong_side = ((rise > 1e-6) & (q > net.gen.min_q_mvar + 1e-3)) | (
            (rise < -1e-6) & (q < net.gen.max_q_mvar - 1e-3)
        )
        assert wrong_side.any()


@pytest.mark.parametrize("name", ["case300", "case1354pegase"])
def test_dc_flow_agrees_with_pypower(name):
    ours, theirs = solve(*load(name), pf.Dc()), referees.pypower(read_matrices(name), dc=True)
    np.testing.assert_allclose(ours.va_deg, theirs["bus"][:, 8], atol=1e-8)
    np.testing.assert_allclose(ours.p_from_mw, theirs["branch"][:, 13], atol=1e-6)
    np.testing.assert_allclose(ours.gen_p_mw, theirs["gen"][:, 1], atol=1e-6)
    assert ours.loss_mw == 0 and (ours.vm_pu == 1).all()


@pytest.mark.parametrize("distributed", [False, True])
def test_dc_flow_balances_in_every_island(distributed):
    grid = random_grid(3)
    points = random_points(grid, 0)
    ours = referees.solved_batch(grid, points, pf.Dc(distributed))
    at = np.eye(grid.n_bus)
    outflow = ours.p_from_mw @ at[grid.branch_from] + ours.p_to_mw @ at[grid.branch_to]
    assert ours.converged.all() and (ours.n_islands > 1).any() and (ours.lost_load_mw > 0).any()
    np.testing.assert_allclose(
        ours.gen_p_mw @ at[grid.gen_bus] - outflow, points.load_p_mw * ours.energized, atol=1e-8
    )
    taking_part = (abs(ours.gen_p_mw - points.gen_p_mw) > 1e-9) & points.gen_on
    np.testing.assert_array_equal(taking_part, points.gen_on if distributed else ours.gen_at_reference)
