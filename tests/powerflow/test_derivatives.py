"""Derivatives against finite differences, in every order with `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.network.point import FIELDS, stored_point
from tests.powerflow.grids import MOTLEY, RADIAL_BRANCH, copies, random_points

pytestmark = pytest.mark.unoptimised

FLOATS = [name for name in FIELDS if not name.endswith("_on")]
TIGHT = pf.Newton(tol=1e-12)
EVERYTHING = pf.Newton(tol=1e-12, q_limits=True, distributed_slack=True)
POINT = stored_point(MOTLEY)


def blend(solution):
    """One number that every kind of output has a part in."""
    parts = (
        100 * solution.vm_pu,
        solution.va_deg,
        solution.flow_mva,
        solution.q_to_mvar,
        solution.gen_p_mw,
        solution.gen_q_mvar,
    )
    values = jnp.concatenate(parts)
    return jnp.cos(np.arange(len(values))) @ values + solution.loss_mw


def floats_of(points):
    return {name: getattr(points, name) for name in FLOATS}


@pytest.mark.parametrize(
    "solver",
    [TIGHT, pytest.param(EVERYTHING, marks=pytest.mark.slow), pf.Dc(distributed_slack=True)],
    ids=["plain", "everything", "dc"],
)
def test_gradients_by_every_field_agree_with_finite_differences(solver):
    def measured(values, point):
        solution = pf.solve(MOTLEY, point.replace(**values), solver)
        return blend(solution), solution.converged

    points = random_points(MOTLEY, 5, scenarios=16)
    points.branch_on[0, RADIAL_BRANCH] = False
    points.gen_on[1] &= MOTLEY.gen.bus != 70
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(measured, has_aux=True)))
    values, random = floats_of(points), np.random.default_rng(0)
    (_, solved), gradients = evaluate(values, points)
    assert solved.sum() >= 14
    for name in FLOATS:
        step = 1e-6 * (abs(values[name]).max() or 1) * random.standard_normal(values[name].shape)
        up, down = (evaluate(values | {name: values[name] + sign * step}, points)[0][0] for sign in (1, -1))
        expected = (up - down)[solved] / 2
        np.testing.assert_allclose(
            (gradients[name] * step).sum(axis=1)[solved], expected, rtol=2e-4, atol=1e-9, err_msg=name
        )


def along(knobs):
    """The solve as a function of four knobs: a load, a set point, a tap and a reactance."""
    point = POINT.replace(
        load_p_mw=POINT.load_p_mw.at[3].add(10 * knobs[0]),
        gen_vm_pu=POINT.gen_vm_pu.at[1].add(0.01 * knobs[1]),
        branch_tap=POINT.branch_tap.at[2].add(0.01 * knobs[2]),
        branch_x_pu=POINT.branch_x_pu.at[0].add(0.01 * knobs[3]),
    )
    solution = pf.solve(MOTLEY, point, TIGHT)
    return solution.loss_mw + 100 * solution.vm_pu[6]


@pytest.mark.slow
def test_forward_mode_and_second_derivatives_agree_with_finite_differences():
    @jax.jit
    @jax.vmap
    def derivatives(knobs):
        def twice(knobs):
            value, gradient = jax.value_and_grad(along)(knobs)
            return (value, gradient), gradient

        (forward, hessian), reverse = jax.jacfwd(twice, has_aux=True)(knobs)
        return forward, reverse, hessian

    step = 1e-4
    forward, reverse, hessian = derivatives(
        np.concatenate([np.zeros((1, 4)), step * np.eye(4), -step * np.eye(4)])
    )
    np.testing.assert_allclose(forward, reverse, rtol=1e-9)
    assert abs(hessian[0]).min() > 1e-6
    np.testing.assert_allclose(hessian[0], (reverse[1:5] - reverse[5:]) / (2 * step), rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_derivatives_of_a_batch_equal_a_batch_of_derivatives():
    knobs = np.random.default_rng(0).standard_normal((3, 4))
    hessians = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(along))))(knobs)
    of_batch = jax.jit(jax.jacrev(jax.grad(lambda knobs: jax.vmap(along)(knobs).sum())))(knobs)
    np.testing.assert_allclose(np.einsum("aiaj->aij", of_batch), hessians, rtol=1e-7)
    assert not of_batch[0, :, 1].any()


def test_a_failed_scenario_leaves_the_gradient_of_a_batch_finite():
    loads = copies(MOTLEY, 4).load_p_mw
    loads[2] *= 30
    loads[3, 4] = np.nan

    def mean_loss(shared, loads):
        solution = jax.vmap(lambda load: pf.solve(MOTLEY, POINT.replace(load_p_mw=load, **shared)))(loads)
        return jnp.where(solution.converged, solution.loss_mw, 0).sum() / solution.converged.sum()

    shared = {"gen_vm_pu": POINT.gen_vm_pu, "branch_x_pu": POINT.branch_x_pu}
    gradient = jax.jit(jax.grad(mean_loss, argnums=(0, 1)))
    (by_shared, by_load), (expected, _) = gradient(shared, loads), gradient(shared, loads[[0, 0, 0, 0]])
    assert by_load[0].any() and not by_load[2:].any()
    for name in shared:
        np.testing.assert_allclose(by_shared[name], expected[name], rtol=1e-9, equal_nan=False)


def test_sensitivities_go_by_the_files_numbers():
    def voltage(solution):
        return solution.vm_pu[MOTLEY.bus_index(900)]

    def slope(field, step):
        up, down = (
            pf.solve(MOTLEY, POINT.replace(**{field: getattr(POINT, field) + s * step})) for s in (1, -1)
        )
        return pytest.approx(float(voltage(up) - voltage(down)) / (2 * step.max()), rel=1e-3)

    found = pf.sensitivities(MOTLEY, POINT, voltage, ["load_q_mvar", "gen_vm_pu", "branch_tap"])
    assert found["load_q_mvar"][12] == slope("load_q_mvar", 0.5 * (MOTLEY.bus_ids == 12))
    assert found["gen_vm_pu"][41] == slope("gen_vm_pu", 1e-3 * (MOTLEY.gen.bus == 41))
    assert found["branch_tap"][3] == slope("branch_tap", 1e-3 * (np.arange(MOTLEY.n_branch) == 2))
    assert set(found["gen_vm_pu"]) == {70, 3, 41, 5, 28}
    with pytest.raises(pf.InputError, match="cannot differentiate by gen_on"):
        pf.sensitivities(MOTLEY, POINT, voltage, ["gen_on"])
