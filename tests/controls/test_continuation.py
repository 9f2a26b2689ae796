"""The nose of the PV curve with controls acting."""

import jax
import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.compiling.programs import compiled
from pflow_jax.network.point import stored_point
from pflow_jax.powerflow.controls.checks import with_only
from tests.controls import referee
from tests.controls.grids import ACTING, DATA, EVERY_KIND, random_mix, random_points, scaled

pytestmark = pytest.mark.slow

# Without the tap that has the opposite effect, whose lawful positions each have a nose of their own.
ONE_CURVE = with_only(EVERY_KIND, EVERY_KIND.controls[:4] + EVERY_KIND.controls[5:])


def margin(grid, point):
    return pf.loading_margin(grid, point, ACTING, growth=pf.Growth(point.load_p_mw, point.load_q_mvar))


@compiled
def margins_of(grid, points):
    return jax.vmap(lambda point: margin(grid, point))(points)


@compiled
def gradients_of(grid, values, points):
    return jax.vmap(jax.grad(lambda values, point: margin(grid, point.replace(**values))))(values, points)


@pytest.mark.parametrize(
    "grid", [ONE_CURVE, random_mix(3), random_mix(6, stepped=True)], ids=["every", "mix", "steps"]
)
def test_newton_converges_just_below_the_margin_and_not_above_it(grid):
    points = random_points(grid, 0)
    margins = np.asarray(margins_of(grid, points))
    assert np.isfinite(margins).all() and np.ptp(margins) > 0.5
    below, above = (
        referee.solved_batch(grid, scaled(points, (1 + margins) * x), ACTING) for x in (0.995, 1.002)
    )
    assert below.converged.mean() > 0.9 and not (above.converged & ~above.control_locked.any(axis=1)).any()


def test_the_margins_gradient_matches_differences():
    grid, fields = EVERY_KIND, ("load_q_mvar", "gen_vm_pu", "branch_x_pu")
    points = random_points(grid, 1)
    gradients = gradients_of(grid, values := {name: getattr(points, name) for name in fields}, points)
    for name, size in zip(fields, (0.02, 1e-4, 1e-5), strict=True):
        step = size * np.cos(np.arange(values[name].shape[1]))
        up, down = (
            margins_of(grid, points.replace(**{name: values[name] + sign * step})) for sign in (1, -1)
        )
        np.testing.assert_allclose(gradients[name] @ step, (up - down) / 2, rtol=5e-3, atol=2e-8)


def test_the_curve_has_the_solutions_that_newton_finds():
    grid, point = pf.load_case(DATA / "combined.raw")
    growth = pf.Growth(point.load_p_mw, point.load_q_mvar)
    curve = pf.pv_curve(grid, point, ACTING, growth=growth, points=12)
    direct = pf.solve_batch(grid, scaled(point, 1 + curve.loading[:-1]), ACTING)
    assert curve.solution.converged.all() and direct.converged.all()
    for name in ("vm_pu", "branch_tap", "branch_shift_deg", "q_from_mvar"):
        np.testing.assert_allclose(getattr(curve.solution, name)[:-1], getattr(direct, name), atol=1e-4)
    assert (pf.nodal_margins(direct)[:, 1:] > 0).all()


def test_a_nodal_margin_counts_on_a_compensator_that_holds_its_bus():
    """With the SVC as a generator, the other buses have the same Jacobian and the same injections."""
    grid, point = pf.load_case(DATA / "svc.raw")
    statcom = pf.load_case(DATA / "statcom.raw")[0]
    as_generator = pf.solve(statcom, stored_point(statcom).replace(gen_vm_pu=[1.03, 1.04, 1.04, 1.0]))
    margins = pf.nodal_margins(pf.solve(grid, point, ACTING))
    np.testing.assert_allclose(np.delete(margins, 3), np.delete(pf.nodal_margins(as_generator), 3), atol=1e-6)
