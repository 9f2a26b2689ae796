"""Certificates that settle a state's least shed without solving its programme.

No bus can generate more than its load plus the ratings of its branches, so the deficit left under those
caps is a lower bound on the shed. Any dispatch that sheds just that much and fits the ratings proves the
bound exact. The screen tries the proportional dispatch, and then moves generation off the overloads.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

import pflow_jax.operation.dc.problem as dc
from pflow_jax.operation.dc.problem import DcProblem
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse import batching, lu

# The redispatch steps allowed in each pass. A pass takes only the states that the last one left.
_STEPS = np.array([0, 2, 12], np.int32)
# A step aims this far inside the rating, or it would only approach it from outside.
_MARGIN = 0.02
_FLOW_ROUNDING_PU = 1e-10
_BALANCE_ROUNDING_PU = 1e-8


class Screened(NamedTuple):
    """`shed_share` is each node's shed over its demand, and means something only where `settled`."""

    shed_share: Float[Array, " node"]
    settled: Bool[Array, ""]


def screen(layout: Layout, problem: DcProblem, where: ArrayLike = True) -> Screened:
    """Try to settle one state, such that `vmap` batches the call. A deficit is shared pro rata."""
    return layout.call_apart(_screen_scenarios, (), (problem, where), _like(layout))


def _like(layout: Layout) -> Screened:
    return Screened(jnp.zeros(layout.grid.n_node), jnp.zeros((), bool))


def _screen_scenarios(layout: Layout, inputs: tuple[DcProblem, Array]) -> Screened:
    problems, wanted = inputs
    scenarios = batching.count_scenarios(inputs)
    tile = layout.tuning.narrower_tiles(layout.tile_for(scenarios))[0]

    def run_pass(number: Array, done: Screened) -> Screened:
        try_tile = functools.partial(_screen_tile, layout, tile, jnp.asarray(_STEPS)[number])
        return batching.over_tiles(try_tile, problems, done, wanted & ~done.settled, tile, layout.bundle)

    return lax.fori_loop(0, len(_STEPS), run_pass, batching.blank(_like(layout), scenarios))


def _screen_tile(layout: Layout, lanes: int, steps: Array, problem: DcProblem) -> Screened:
    leaders = dc.island_leaders(layout, problem.susceptance)
    main = leaders == leaders[np.bincount(np.concatenate([*layout.branch_nodes, [0]])).argmax()]
    matrix = dc.laplacian(layout, problem.susceptance) + dc.on_diagonal(layout, dc.leads_island(leaders))
    factors = lu.factor(layout.pattern, matrix[:, None, None])

    def angles(injection: Array) -> Array:
        return lu.solve(layout.pattern, factors, injection[:, None])[:, 0]

    limit = jnp.where((problem.rating > 0) | (problem.susceptance == 0), problem.rating, jnp.inf)
    export_limit = dc.sum_at_ends(layout, limit, limit)
    cap = jnp.where(main, jnp.minimum(problem.supply, problem.demand + export_limit), 0)
    demand = jnp.where(main, problem.demand, 0)
    all_cap, all_demand = dc.total(layout, cap), dc.total(layout, demand)
    served = jnp.minimum(all_cap, all_demand)
    load = demand * dc.ratio(served, all_demand)
    shifted = dc.outflow(layout, problem.susceptance * problem.shift_rad) - load

    def flow_of(output: Array) -> Array:
        return dc.flows(layout, problem, angles(output + shifted))

    def fits(flow: Array) -> Array:
        return (jnp.abs(flow) <= limit + _FLOW_ROUNDING_PU).all(axis=0)

    def redispatch(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, output, flow = state
        excess = jnp.sign(flow) * jnp.maximum(jnp.abs(flow) - (1 - _MARGIN) * limit, 0)
        sensitivity = angles(dc.outflow(layout, problem.susceptance * excess))
        moved = _move_output(layout, output, cap, sensitivity, dc.total(layout, excess**2))
        output = jnp.where(fits(flow), output, moved)
        return step + 1, output, flow_of(output)

    output = dc.widen(cap * dc.ratio(served, all_cap), lanes)
    _, output, flow = lax.while_loop(
        lambda state: (state[0] < steps) & (~fits(state[2]) & (all_cap > served)).any(),
        redispatch,
        (jnp.int32(0), output, flow_of(output)),
    )
    balanced = (jnp.abs(dc.outflow(layout, flow) + load - output) <= _BALANCE_ROUNDING_PU).all(axis=0)
    surplus = jnp.where(main, 0, problem.supply - problem.demand)
    share = jnp.where(
        main, dc.ratio(all_demand - served, all_demand), dc.ratio(jnp.maximum(-surplus, 0), problem.demand)
    )
    settled = fits(flow) & balanced & _cut_off_nodes_are_independent(problem, main, surplus, export_limit)
    return Screened(dc.widen(share, lanes), settled)


def _cut_off_nodes_are_independent(
    problem: DcProblem, main: Array, surplus: Array, export_limit: Array
) -> Array:
    """Return whether, outside the main island, it is optimal and pro rata that each node serves itself."""
    linked = ~main & (export_limit > 0)
    return ~((linked & (surplus < 0)).any(axis=0) & (linked & (problem.supply > 0)).any(axis=0))


def _move_output(
    layout: Layout, output: Array, cap: Array, sensitivity: Array, squared_excess: Array
) -> Array:
    """Take a Polyak step on the squared overloads, from nodes of high `sensitivity` to those of low."""
    headroom = cap - output
    weight = dc.ratio(output * headroom, cap)
    sensitivity -= dc.ratio(dc.total(layout, weight * sensitivity), dc.total(layout, weight))
    up, down = jnp.maximum(-sensitivity, 0) * headroom, jnp.maximum(sensitivity, 0) * output
    up, down = dc.ratio(up, dc.total(layout, up)), dc.ratio(down, dc.total(layout, down))
    amount = dc.ratio(squared_excess, dc.total(layout, sensitivity * (down - up)))
    up, down = jnp.minimum(amount * up, headroom), jnp.minimum(amount * down, output)
    raised, lowered = dc.total(layout, up), dc.total(layout, down)
    moved = jnp.minimum(raised, lowered)
    return output + up * dc.ratio(moved, raised) - down * dc.ratio(moved, lowered)
