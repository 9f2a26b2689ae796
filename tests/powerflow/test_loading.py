"""Continuation, against closed forms, finite differences and lightsim2grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lightsim2grid.continuationPowerflow import ContinuationPowerFlow

import pflow_jax as pf
from benchmarks.peers import Lightsim, case_path
from pflow_jax.network.point import FIELDS, stored_point
from pflow_jax.network.tables import BranchTable, BusTable, GenTable
from pflow_jax.powerflow.loading import Growth, loading_margin, pv_curve, solvability
from pflow_jax.powerflow.margins import nodal_margins
from tests.powerflow import referees
from tests.powerflow.grids import MOTLEY, random_points

pytestmark = pytest.mark.unoptimised

# A load behind a reactance, beside a condenser that can give 1 pu.
TWO_BUSES = pf.Grid(
    "two buses",
    100.0,
    BusTable.of(id=[1, 2], type=[3, 2], load_p_mw=[0, 50]),
    GenTable.of(bus=[1, 2], p_max_mw=[np.inf, 0], q_max_mvar=[np.inf, 100]),
    BranchTable.of(from_bus=[1], to_bus=2, x_pu=0.3),
)


def two_bus_margin(values, condenser_on, wanted):
    x, load, e, v = values
    point = stored_point(TWO_BUSES).replace(
        branch_x_pu=x[None],
        load_p_mw=jnp.array([0, 100 * load]),
        gen_vm_pu=jnp.array([e, v]),
        gen_on=jnp.array([True, condenser_on]),
    )
    return loading_margin(TWO_BUSES, point, pf.Newton(q_limits=True), where=wanted)


# The reactance, the load, whether the condenser runs, and the most power that can arrive.
NOSES = {
    "no condenser": (0.3, 0.5, False, lambda x, e, v: e**2 / (2 * x)),
    "beyond the nose": (0.3, 4.0, False, lambda x, e, v: e**2 / (2 * x)),
    "fold after the limit": (0.3, 0.5, True, lambda x, e, v: e * jnp.sqrt(e**2 / 4 + x) / x),
    "corner at the limit": (0.7, 0.5, True, lambda x, e, v: jnp.sqrt((e * v) ** 2 - (v**2 - x) ** 2) / x),
    "beyond the corner": (0.7, 1.5, True, lambda x, e, v: jnp.sqrt((e * v) ** 2 - (v**2 - x) ** 2) / x),
    "fold before the limit": (1.5, 0.5, True, lambda x, e, v: e * v / x),
}


@pytest.fixture(scope="module")
def two_bus_noses():
    """After the rows of `NOSES` come one with no load to grow, one with a NaN, and one that is skipped."""
    rows = [*NOSES.values(), (0.3, 0.0, True), (np.nan, 0.5, True), (0.3, 0.5, True)]
    values, on = np.array([(*row[:2], 1.02, 0.99) for row in rows]), np.array([row[2] for row in rows])
    wanted = np.arange(len(rows)) < len(rows) - 1
    return values, *jax.jit(jax.vmap(jax.value_and_grad(two_bus_margin)))(values, on, wanted)


@pytest.mark.parametrize("name", NOSES)
def test_the_margin_and_its_gradient_are_the_closed_forms(two_bus_noses, name):
    values, margin, gradient = (x[list(NOSES).index(name)] for x in two_bus_noses)
    exact = jax.value_and_grad(lambda z: NOSES[name][3](z[0], z[2], z[3]) / z[1] - 1)(values)
    assert margin == pytest.approx(float(exact[0]), abs=1e-7)
    np.testing.assert_allclose(gradient, exact[1], rtol=2e-5, atol=2e-5)


def test_without_a_nose_the_margin_is_nan_and_its_gradient_zero(two_bus_noses):
    _, margins, gradients = (x[len(NOSES) :] for x in two_bus_noses)
    assert np.isnan(margins).all() and not gradients.any()


def test_bad_arguments_are_refused():
    point = stored_point(TWO_BUSES)
    with pytest.raises(pf.InputError, match="only an AC power flow has a nose"):
        loading_margin(TWO_BUSES, point, pf.Dc())
    with pytest.raises(pf.InputError, match=r"growth: gen_p_mw has the shape \(3,\)"):
        loading_margin(TWO_BUSES, point, growth=Growth(gen_p_mw=np.ones(3)))
    with pytest.raises(pf.InputError, match="points must be"):
        pv_curve(TWO_BUSES, point, points=1)


@pytest.mark.slow
def test_the_pv_curve_of_rts79_ends_at_the_reference_nose():
    grid, point = pf.load_case("rts79")
    curve = pv_curve(grid, point, points=41)
    assert 1 + curve.loading[-1] == pytest.approx(2.279398, abs=1e-6) and not curve.limit_induced
    solved = referees.on_host(referees.every_field(curve.solution))
    scale = 1 + np.asarray(curve.loading)[:, None]
    points = point.replace(load_p_mw=scale * point.load_p_mw, load_q_mvar=scale * point.load_q_mvar)
    assert (
        solved.converged.all() and referees.unbalanced_mva(grid, jax.device_get(points), solved).max() < 1e-5
    )
    assert (np.diff(solved.vm_pu[:, 2]) < 0).all()
    bus_7 = np.asarray(nodal_margins(curve.solution))[:, 6]
    assert bus_7[scale[:, 0] < 2.26].min() > 0 > bus_7[scale[:, 0] > 2.2769].max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case14", "case118", "case300"])
def test_the_nose_is_that_of_lightsim2grid(name):
    peer = Lightsim(name, threads=1)
    theirs = ContinuationPowerFlow(peer.model).run(step_min=1e-7, max_iter=30)
    assert loading_margin(*pf.load_case(case_path(name))) == pytest.approx(theirs.lam_max, abs=2e-5)


@pytest.mark.slow
def test_gradients_by_every_field_agree_with_finite_differences():
    solver, cases, step = pf.Newton(tol=1e-11, q_limits=True, distributed_slack=True), 24, 1e-5
    points, random = random_points(MOTLEY, 5, scenarios=cases), np.random.default_rng(0)
    values = {name: getattr(points, name) for name in FIELDS if not name.endswith("_on")}
    values["growth"] = random.uniform(0, 20, (cases, MOTLEY.n_bus))
    way = {name: x * random.uniform(-1, 1, x.shape) for name, x in values.items()}

    def margin(values, point):
        point = point.replace(**{name: x for name, x in values.items() if name in FIELDS})
        return loading_margin(MOTLEY, point, solver, growth=Growth(values["growth"], values["growth"] / 3))

    evaluate = jax.jit(jax.vmap(jax.value_and_grad(margin)))
    (below, _), (margins, gradient), (above, _) = (
        evaluate(jax.tree.map(lambda x, d, k=k: x + k * step * d, values, way), points) for k in (-1, 0, 1)
    )
    slope = sum((gradient[name] * way[name]).sum(axis=1) for name in values)
    assert np.isfinite(margins).all()
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_continuation_solves_what_newton_gives_up_on_and_refutes_the_rest():
    most_mw, shares = 100 / (2 * 0.3), np.array([0.9, 0.999, 1.001, 3.0])
    point = stored_point(TWO_BUSES).replace(gen_on=[True, False])

    def judge(share, retrace):
        loaded = point.replace(load_p_mw=jnp.array([0, share * most_mw]))
        return solvability(TWO_BUSES, loaded, pf.Newton(max_steps=3), retrace=retrace)

    verdict = jax.jit(jax.vmap(judge))(shares, shares == 0.9)
    assert verdict.solution.converged.tolist() == (~verdict.refuted).tolist() == [True, True, False, False]
    upper_half = np.sqrt((1 + np.sqrt(1 - shares[:2] ** 2)) / 2)
    np.testing.assert_allclose(verdict.solution.vm_pu[:2, 1], upper_half, atol=1e-6)
    np.testing.assert_allclose(verdict.loading_margin, [np.nan, np.nan, *(1 / shares[2:] - 1)], atol=1e-7)
    assert verdict.solution.n_islands[:2].tolist() == [1, 1]
