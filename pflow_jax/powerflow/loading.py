"""How far the load can grow: the loading margin, the PV curve, and whether a power flow exists at all."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked, finite
from pflow_jax.powerflow.continuation import Trace, trace
from pflow_jax.powerflow.layout import Layout, layout_of
from pflow_jax.powerflow.nose import nose_condition
from pflow_jax.powerflow.options import Newton, Solver, Status
from pflow_jax.powerflow.solution import Solution
from pflow_jax.powerflow.solve import solve
from pflow_jax.powerflow.state import State, unsolved_states
from pflow_jax.precision import require_x64
from pflow_jax.sparse.compiling import tuned

# Where to look for a first solution. Many grids have none at light load, so it goes down by steps.
_START_LOADINGS = np.array([0.0, -0.15, -0.3, -0.5, -0.7, -0.9, -1.0])


class Growth(NamedTuple):
    """What one unit of loading adds to the point. The slack covers the rest, and the losses."""

    load_p_mw: ArrayLike = 0.0
    load_q_mvar: ArrayLike = 0.0
    gen_p_mw: ArrayLike = 0.0


class PvCurve(NamedTuple):
    """Solutions along the upper part of the PV curve. The last is at the nose."""

    loading: Float[Array, " point"]
    """NaN if no nose was found."""
    solution: Solution
    limit_induced: Bool[Array, ""]
    """Whether the curve ends where generators reach a reactive limit, and not at a singular Jacobian."""


class Solvability(NamedTuple):
    """Whether a point has a power flow. If it is neither solved nor refuted, that stays unknown."""

    solution: Solution
    """Converged if Newton's method or continuation found one."""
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
    layout, solver, point, wanted = _arguments(grid, point, solver, where)
    return _margin(layout, solver, (point, _grown(grid, point, growth)), wanted)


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
    layout, solver, point, _ = _arguments(grid, point, solver, True)
    return _pv_curve(layout, solver, points, (point, _grown(grid, point, growth)))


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
    flags = (jnp.asarray(flag, bool).reshape(()) for flag in (with_margin, retrace))
    return _solvability(*_arguments(grid, point, solver, where), *flags)


_Points = tuple[OperatingPoint, OperatingPoint]


def _arguments(
    grid: Grid, point: OperatingPoint, solver: Solver | None, where: ArrayLike
) -> tuple[Layout, Newton, OperatingPoint, Array]:
    require_x64()
    solver = Newton() if solver is None else solver
    if not isinstance(solver, Newton):
        raise InputError("solver", f"only an AC power flow has a nose: expected Newton(...), not {solver!r}")
    return layout_of(grid), solver, checked(grid, point), jnp.asarray(where, bool).reshape(())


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


def _at(points: _Points, loading: Array) -> OperatingPoint:
    ends = {name: [getattr(point, name) for point in points] for name in Growth._fields}
    return points[0].replace(**{name: a + loading * (b - a) for name, (a, b) in ends.items()})


def _find_start(
    layout: Layout, solver: Newton, points: _Points, wanted: Array, skip_point: ArrayLike = False
) -> tuple[Array, State, State]:
    """Return the first loading at which Newton's method converges, its state, and the point's own state."""

    def searching(found: tuple[Array, State, State]) -> Array:
        status = found[1].status
        settled = (status == Status.CONVERGED.value) | (status == Status.NO_GENERATION.value)
        return wanted & ~settled & (found[0] < len(_START_LOADINGS))

    def attempt(found: tuple[Array, State, State]) -> tuple[Array, State, State]:
        point = _at(points, jnp.asarray(_START_LOADINGS)[found[0]])
        state = solve(layout.grid, point, solver, where=searching(found))._state
        return found[0] + 1, state, _choose(found[0] == 0, state, found[2])

    untried = jax.tree.map(lambda x: x[0], unsolved_states(layout, solver, wanted[None]))
    attempts, state, own = lax.while_loop(
        searching, attempt, (jnp.asarray(skip_point, int), untried, untried)
    )
    return jnp.asarray(_START_LOADINGS)[attempts - 1], state, own


def _choose(condition: Array, chosen: State, other: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _solved(state: State) -> Array:
    return state.status == Status.CONVERGED.value


def _find_nose(layout: Layout, solver: Newton, points: _Points, wanted: Array) -> tuple[Trace, Array, State]:
    first, start, _ = _find_start(layout, solver, points, wanted)
    return trace(layout, solver, points, start, (first, jnp.array(jnp.inf)), _solved(start)), first, start


def _loading_of(nose: Trace) -> Array:
    return jnp.where(_solved(nose.state), nose.loading, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable_margin(layout: Layout, solver: Newton, points: _Points, wanted: Array) -> Array:
    return _loading_of(_find_nose(layout, solver, points, wanted)[0])


@_differentiable_margin.defjvp
def _margin_and_tangent(layout: Layout, solver: Newton, primals: Any, tangents: Any) -> tuple[Array, Array]:
    nose = _find_nose(layout, solver, *primals)[0]
    points = finite(layout.grid, primals[0][0]), finite(layout.grid, primals[0][1])
    loading = jnp.where(_solved(nose.state), nose.loading, 0)
    condition = nose_condition(layout, solver, _at(points, loading), nose)
    slope = jax.jvp(lambda loading: condition(_at(points, loading)), (loading,), (jnp.ones(()),))[1]
    change = jax.jvp(lambda points: condition(_at(points, loading)), (points,), (tangents[0],))[1]
    return _loading_of(nose), jnp.where(_solved(nose.state), -change / jnp.where(slope == 0, 1, slope), 0)


_margin = tuned(static_argnums=(0, 1))(_differentiable_margin)


@tuned(static_argnums=(0, 1, 2))
def _pv_curve(layout: Layout, solver: Newton, count: int, points: _Points) -> PvCurve:
    nose, first, start = _find_nose(layout, solver, points, jnp.array(True))
    # Near a nose the voltages vary as the square root of the remaining margin.
    loadings = first + (_loading_of(nose) - first) * (1 - np.linspace(1, 0, count) ** 2)

    def continue_to(last: tuple[Array, State], loading: Array) -> tuple[tuple[Array, State], State]:
        state = trace(layout, solver, points, last[1], (last[0], loading), _solved(nose.state)).state
        return (jnp.where(_solved(state), loading, last[0]), _choose(_solved(state), state, last[1])), state

    states = lax.scan(continue_to, (first, start), loadings[:-1])[1]
    states = jax.tree.map(lambda before, last: jnp.concatenate([before, last[None]]), states, nose.state)
    along = jax.vmap(functools.partial(_at, points))(loadings)
    return PvCurve(loadings, Solution(layout, solver, states, along), nose.limit_induced.any())


@tuned(static_argnums=(0, 1))
def _solvability(
    layout: Layout, solver: Newton, point: OperatingPoint, wanted: Array, with_margin: Array, retrace: Array
) -> Solvability:
    points = point, _grown(layout.grid, point, None)
    first, start, own = _find_start(layout, solver, points, wanted, retrace)
    span = first, jnp.where(_solved(own), jnp.inf, 0)
    end = trace(layout, solver, points, start, span, _solved(start) & (with_margin | ~_solved(own)))
    solution = Solution(layout, solver, _choose(end.reached, end.state, own), point)
    margin = jnp.where(end.reached, jnp.nan, _loading_of(end))
    return Solvability(solution, _solved(end.state) & ~solution.converged, margin)
