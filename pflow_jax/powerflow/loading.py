"""How far the load can grow: the loading margin, the PV curve, and whether a power flow exists at all."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from pflow_jax.arrays import array_module, flag
from pflow_jax.compiling.programs import compiled
from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked, finite
from pflow_jax.powerflow.continuation import Trace, trace
from pflow_jax.powerflow.dclines import with_dclines_carried
from pflow_jax.powerflow.layout import Layout, layout_of
from pflow_jax.powerflow.lighter_loads import Points, at_loading, chosen, find_start
from pflow_jax.powerflow.nose import nose_condition
from pflow_jax.powerflow.options import Newton, Solver, Status
from pflow_jax.powerflow.solution import Solution
from pflow_jax.powerflow.solve import Network
from pflow_jax.powerflow.state import State
from pflow_jax.precision import require_x64


class Growth(NamedTuple):
    """What one unit of loading adds to the point. The slack covers the rest, and the losses."""

    load_p_mw: ArrayLike = 0.0
    """The active load added at each bus."""
    load_q_mvar: ArrayLike = 0.0
    """The reactive load added at each bus."""
    gen_p_mw: ArrayLike = 0.0
    """The output added at each generator."""


class PvCurve(NamedTuple):
    """Solutions along the upper part of the PV curve. The last is at the nose."""

    loading: Float[Array, " point"]
    """The units of growth at each point. NaN if no nose was found."""
    solution: Solution
    """The power flows, with a leading axis over the points."""
    limit_induced: Bool[Array, ""]
    """Whether the curve ends where generators reach a reactive limit, and not at a singular Jacobian."""


class Solvability(NamedTuple):
    """Whether a point has a power flow. If it is neither solved nor refuted, that stays unknown."""

    solution: Solution
    """The power flow. It has `converged` if Newton's method or continuation found one."""
    refuted: Bool[Array, ""]
    """Whether the curve from a lighter load turns back before it reaches the point."""
    loading_margin: Float[Array, ""]
    """Negative where `refuted`. Otherwise NaN, unless it was asked for and Newton's method converged."""


def loading_margin(
    grid: Grid,
    point: OperatingPoint,
    solver: Solver | None = None,
    *,
    growth: Growth | None = None,
    where: ArrayLike = True,
) -> Float[Array, ""]:
    """Return the most units of `growth` that the point can take and still have a power flow.

    By default all loads and outputs grow in proportion, so 0.25 means that the nose is at 125%. The
    margin is negative for a point beyond the nose. It is NaN, with a derivative of zero, where no nose
    was found or `where` is false. Jit it, vmap it and differentiate it once.
    """
    return margin_in(_network(grid, solver), _carried(grid, point), _as_arrays(growth), flag(where))


def pv_curve(
    grid: Grid,
    point: OperatingPoint,
    solver: Solver | None = None,
    *,
    growth: Growth | None = None,
    points: int = 25,
) -> PvCurve:
    """Return `points` solutions up to the nose of `loading_margin`, closer together as they near it.

    The curve starts at the point, or at a lighter load if that has no solution. It has no derivative.
    """
    if not isinstance(points, int) or points < 2:
        raise InputError("pv_curve", f"points must be a whole number from 2, not {points!r}")
    return _pv_curve(_network(grid, solver), points, _carried(grid, point), _as_arrays(growth))


def solvability(
    grid: Grid,
    point: OperatingPoint,
    solver: Solver | None = None,
    *,
    with_margin: ArrayLike = False,
    retrace: ArrayLike = False,
    where: ArrayLike = True,
) -> Solvability:
    """Solve the power flow and, where Newton's method fails, find out by continuation whether there is one.

    Under `vmap` only the failures cost more than `solve`, and the points that are asked for `with_margin`.
    Near a nose, Newton's method may converge on the lower half of the curve: `retrace` skips it, and always
    comes from a lighter load. It has no derivative.
    """
    return solvability_in(
        _network(grid, solver), _carried(grid, point), *map(flag, (where, with_margin, retrace))
    )[0]


def _network(grid: Grid, solver: Solver | None) -> Network:
    require_x64()
    solver = Newton() if solver is None else solver
    if not isinstance(solver, Newton):
        raise InputError("solver", f"only an AC power flow has a nose: expected Newton(...), not {solver!r}")
    return Network(grid, solver).with_base()


def _carried(grid: Grid, point: OperatingPoint) -> OperatingPoint:
    return with_dclines_carried(grid, checked(grid, point))


def _as_arrays(growth: Growth | None) -> Growth | None:
    return growth and Growth._make(array_module(x).asarray(x, float) for x in growth)


def _parts(network: Network) -> tuple[Layout, Newton]:
    assert isinstance(network.solver, Newton)
    return layout_of(network.grid, network.solver), network.solver


def _grown(grid: Grid, point: OperatingPoint, growth: Growth | None) -> OperatingPoint:
    """Return the point at a loading of 1."""
    fields = {}
    for name in Growth._fields:
        now = getattr(point, name)
        added = jnp.asarray(getattr(point if growth is None else growth, name))
        if added.shape not in ((), now.shape):
            raise InputError(
                "growth", f"{name} has the shape {added.shape}, but {grid.name} needs {now.shape}"
            )
        fields[name] = now + added
    return point.replace(**fields)


def _solved(state: State) -> Array:
    return state.status == Status.CONVERGED.value


def _find_nose(network: Network, points: Points, wanted: Array) -> tuple[Trace, Array, State]:
    first, start, _ = find_start(network, points, wanted)
    return trace(*_parts(network), points, start, (first, jnp.array(jnp.inf)), _solved(start)), first, start


def _loading_of(nose: Trace) -> Array:
    return jnp.where(_solved(nose.state), nose.loading, jnp.nan)


@jax.custom_jvp
def _differentiable_margin(network: Network, points: Points, wanted: Array) -> Array:
    return _loading_of(_find_nose(network, points, wanted)[0])


@_differentiable_margin.defjvp
def _margin_and_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    nose, (network, ends, _) = _find_nose(*primals)[0], primals
    points = finite(network.grid, ends[0]), finite(network.grid, ends[1])
    loading = jnp.where(_solved(nose.state), nose.loading, 0)
    condition = nose_condition(*_parts(network), at_loading(points, loading), nose)
    slope = jax.jvp(lambda loading: condition(at_loading(points, loading)), (loading,), (jnp.ones(()),))[1]
    change = jax.jvp(lambda points: condition(at_loading(points, loading)), (points,), (tangents[1],))[1]
    return _loading_of(nose), jnp.where(_solved(nose.state), -change / jnp.where(slope == 0, 1, slope), 0)


@compiled
def margin_in(network: Network, point: OperatingPoint, growth: Growth | None, wanted: Any) -> Array:
    points = point, _grown(network.grid, point, growth)
    return _differentiable_margin(network, points, jnp.asarray(wanted))


@compiled
def _pv_curve(network: Network, count: int, point: OperatingPoint, growth: Growth | None) -> PvCurve:
    points = point, _grown(network.grid, point, growth)
    nose, first, start = _find_nose(network, points, jnp.array(True))
    # Near a nose the voltages vary as the square root of the remaining margin.
    loadings = first + (_loading_of(nose) - first) * (1 - np.linspace(1, 0, count) ** 2)

    def continue_to(last: tuple[Array, State], loading: Array) -> tuple[tuple[Array, State], State]:
        state = trace(*_parts(network), points, last[1], (last[0], loading), _solved(nose.state)).state
        return (jnp.where(_solved(state), loading, last[0]), chosen(_solved(state), state, last[1])), state

    states = lax.scan(continue_to, (first, start), loadings[:-1])[1]
    states = jax.tree.map(lambda before, last: jnp.concatenate([before, last[None]]), states, nose.state)
    along = jax.vmap(functools.partial(at_loading, points))(loadings)
    return PvCurve(loadings, Solution(*_parts(network), states, along), nose.limit_induced.any())


@compiled
def solvability_in(
    network: Network, point: OperatingPoint, wanted: Array, with_margin: Array, retrace: Array
) -> tuple[Solvability, Array]:
    """Also return how fast each bus's voltage moves, relatively, where the curve ended."""
    points = point, _grown(network.grid, point, None)
    first, start, own = find_start(network, points, wanted, retrace)
    span = first, jnp.where(_solved(own), jnp.inf, 0)
    end = trace(*_parts(network), points, start, span, _solved(start) & (with_margin | ~_solved(own)))
    solution = Solution(*_parts(network), chosen(end.reached, end.state, own), point)
    margin = jnp.where(end.reached, jnp.nan, _loading_of(end))
    tangent = abs(end.direction[network.grid.bus_node, 1])
    return Solvability(solution, _solved(end.state) & ~solution.converged, margin), tangent
