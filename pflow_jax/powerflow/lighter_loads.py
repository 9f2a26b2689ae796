"""Where a continuation starts: at the point itself, or at the first lighter load that has a solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pflow_jax.arrays import is_traced
from pflow_jax.compiling.programs import compiled
from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow.kernel import Batch, solve_in_stages
from pflow_jax.powerflow.layout import Layout, layout_of
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.solve import Network
from pflow_jax.powerflow.state import State, state_like, unsolved_states
from pflow_jax.sparse.batching import count_scenarios

Points = tuple[OperatingPoint, OperatingPoint]
"""At the loadings 0 and 1."""

# Many grids have no solution at light load, so it goes down by steps.
_LOADINGS = np.array([0.0, -0.15, -0.3, -0.5, -0.7, -0.9, -1.0])
_GROWING = "load_p_mw", "load_q_mvar", "gen_p_mw"


class Start(NamedTuple):
    loading: Array
    """The first at which Newton's method converges."""
    state: State
    own: State
    """That of the point itself."""


class _Search(NamedTuple):
    attempts: Array
    unsettled: Array
    start: Start


def at_loading(points: Points, loading: Array) -> OperatingPoint:
    ends = {name: [getattr(point, name) for point in points] for name in _GROWING}
    return points[0].replace(**{name: a + loading * (b - a) for name, (a, b) in ends.items()})


def chosen(condition: Array, tree: Any, other: Any) -> Any:
    """The condition is one scenario's, or goes along the first axis."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a.T, b.T).T, tree, other)


def find_start(network: Network, points: Points, wanted: Array, skip_point: ArrayLike = False) -> Start:
    assert network.base is not None
    layout = layout_of(network.grid, network.solver).unloaded
    inputs = Batch(network.base, points[0], wanted), points[1], skip_point
    like: Any = np.zeros(()), *[state_like(layout, network.solver)] * 2
    return layout.call_batched(_search, (network.solver,), inputs, Start(*like), apart=True)


def _search(layout: Layout, solver: Newton, inputs: tuple[Batch, OperatingPoint, Array]) -> Start:
    def attempt(search: _Search) -> _Search:
        points, wanted = _next_attempt(inputs, search.attempts, search.unsettled)
        batch = inputs[0]._replace(points=inputs[0].points.replace(**points), wanted=wanted)
        return _after(search, wanted, solve_in_stages(layout, solver, batch))

    search = _untried(layout, solver, inputs)
    if is_traced(inputs):
        return lax.while_loop(lambda search: search.unsettled.any(), attempt, search).start
    search = attempt(search)
    while np.asarray(search.unsettled).any():
        search = attempt(search)
    return search.start


@compiled
def _untried(layout: Layout, solver: Newton, inputs: tuple[Batch, OperatingPoint, Array]) -> _Search:
    wanted = jnp.broadcast_to(inputs[0].wanted, count_scenarios(inputs))
    states = unsolved_states(layout, solver, wanted)
    return _Search(jnp.zeros((), int), wanted, Start(jnp.zeros(len(wanted)), states, states))


@compiled
def _next_attempt(inputs: tuple[Batch, OperatingPoint, Array], attempts: Array, unsettled: Array) -> Any:
    batch, grown, skip_point = inputs
    point = at_loading((batch.points, grown), jnp.asarray(_LOADINGS)[attempts])
    return {name: getattr(point, name) for name in _GROWING}, unsettled & ~(skip_point & (attempts == 0))


@compiled
def _after(search: _Search, tried: Array, state: State) -> _Search:
    loading = jnp.broadcast_to(jnp.asarray(_LOADINGS)[search.attempts], len(tried))
    own = chosen(search.attempts == 0, state, search.start.own)
    settled = (state.status == Status.CONVERGED.value) | (state.status == Status.NO_GENERATION.value)
    unsettled = search.unsettled & ~settled & (search.attempts + 1 < len(_LOADINGS))
    return _Search(search.attempts + 1, unsettled, chosen(tried, Start(loading, state, own), search.start))
