"""The least-shed programme by a primal-dual barrier method with Mehrotra's corrector.

Each answer comes with a bound on its error, from the dual of the plain linear programme.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import pflow_jax.operation.dc.conditions as kkt
import pflow_jax.operation.dc.problem as dc
from pflow_jax.operation.dc.conditions import Iterate, Rows
from pflow_jax.operation.dc.problem import DcProblem
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse import batching

_FINAL_BARRIER = 1e-13
_FINAL_RESIDUAL_PU = 1e-10
_MAX_STEPS = 80
_TO_BOUNDARY = 0.995
_REFINEMENTS = 2
# Narrow, because a tile takes as many steps as its slowest scenario.
_CPU_TILE = 8

NewtonStep = Callable[[Rows], Rows]


class Solved(NamedTuple):
    """The last iterate, and how far its total shed can be from the least, per unit."""

    iterate: Iterate
    gap: Array


def solve_barrier(layout: Layout, problem: DcProblem, preferred: Array, where: Array | bool) -> Solved:
    """Solve one state, such that `vmap` batches the call. It has no derivative.

    Outputs stay as near to their `preferred` shares of the supply as they can. A skipped state is all zeros.
    """
    return layout.call_batched(_solve_scenarios, (), (problem, preferred, where), _like(layout))


def over_wanted(
    layout: Layout, solve_tile: Callable[[Layout, int, Any], batching.Outputs], inputs: tuple, like: Any
) -> batching.Outputs:
    """Run `solve_tile(layout, lanes, tile)` on the scenarios for which the last of the `inputs` holds."""
    scenarios = batching.count_scenarios(inputs)
    lanes = min(layout.tile_for(scenarios), _CPU_TILE if layout.bundle == 1 else scenarios)
    wanted, blank = jnp.broadcast_to(inputs[-1], scenarios), batching.blank(like, scenarios)

    def solve(tile: Any) -> batching.Outputs:
        return solve_tile(layout, lanes, jax.tree.map(lambda x: dc.widen(x, lanes), tile))

    return batching.over_tiles(solve, inputs[:-1], blank, wanted, lanes, layout.bundle)


def _like(layout: Layout) -> Solved:
    nodes, branches = jnp.zeros(layout.grid.n_node), jnp.zeros(layout.grid.n_branch)
    boxes = jnp.zeros(2 * len(nodes) + len(branches))
    return Solved(Iterate(boxes, boxes, boxes, boxes, nodes, nodes, branches), jnp.zeros(()))


def _solve_scenarios(layout: Layout, inputs: tuple[DcProblem, Array, Array]) -> Solved:
    return over_wanted(layout, _solve_tile, inputs, _like(layout))


def _start(layout: Layout, lanes: int) -> Iterate:
    """Return the middle of every box, at prices that meet the dual conditions."""
    n_node, n_branch = layout.grid.n_node, layout.grid.n_branch
    half = jnp.full((2 * n_node + n_branch, lanes), 0.5)
    return Iterate(
        share=half,
        room=half,
        floor_price=half + kkt.per_box(layout, half, 0.0, 0.5, 0.0),
        ceiling_price=half + kkt.per_box(layout, half, 0.5, 0.0, 0.0),
        angle=jnp.zeros((n_node, lanes)),
        node_price=half[:n_node],
        branch_price=jnp.zeros((n_branch, lanes)),
    )


def _solve_tile(layout: Layout, lanes: int, tile: tuple[DcProblem, Array]) -> Solved:
    problem, preferred = tile
    grounded = dc.leads_island(dc.island_leaders(layout, problem.susceptance))
    width = kkt.widths(problem)
    weight = width / (2 * dc.total(layout, width) + np.finfo(float).tiny)

    def barrier(x: Iterate) -> Array:
        return dc.total(layout, weight * (x.share * x.floor_price + x.room * x.ceiling_price))

    def advance(state: tuple[Array, Solved, Array]) -> tuple[Array, Solved, Array]:
        count, (x, gap), _ = state
        rows, level = kkt.residuals(layout, problem, preferred, x), barrier(x)
        system = kkt.system_at(layout, problem, x)
        solve = kkt.factorise(layout, problem, system, grounded)
        newton = functools.partial(kkt.newton_step, layout, problem, system, solve)
        moved = _predict_and_correct(layout, x, rows, level, newton, barrier)
        residual = jnp.abs(jnp.concatenate([rows.node_price, rows.branch_price]))
        done = (level < 2 * _FINAL_BARRIER) & (residual < _FINAL_RESIDUAL_PU).all(axis=0)
        done |= ~jnp.isfinite(moved.share + moved.floor_price).all(axis=0) | (count >= _MAX_STEPS)
        gap = lax.cond(done.all(), lambda: _gap(layout, problem, preferred, x, newton), lambda: gap)
        x = jax.tree.map(lambda old, new: jnp.where(done, old, new), x, moved)
        return count + 1, Solved(x, gap), done.all()

    start = jnp.int32(0), Solved(_start(layout, lanes), jnp.zeros(lanes)), jnp.array(False)
    return lax.while_loop(lambda state: ~state[2], advance, start)[1]


def _predict_and_correct(
    layout: Layout,
    x: Iterate,
    rows: Rows,
    level: Array,
    newton: NewtonStep,
    barrier: Callable[[Iterate], Array],
) -> Iterate:
    def towards(at_floor: Array | float, at_ceiling: Array | float) -> Iterate:
        """Step towards these products of each bound's distance and its price."""
        floor_price, ceiling_price = at_floor / x.share, at_ceiling / x.room
        step = newton(rows._replace(share=rows.share - floor_price + ceiling_price))
        floor_price -= x.floor_price * (1 + step.share / x.share)
        ceiling_price -= x.ceiling_price * (1 - step.share / x.room)
        return Iterate(step.share, -step.share, floor_price, ceiling_price, *step[1:])

    def follow(step: Iterate, to_boundary: float) -> Iterate:
        """Quantities and prices each go as far as they can: that saves a third of the steps."""
        shrinking = [-change / value for change, value in zip(step[:4], x[:4], strict=True)]
        primal, dual = (
            to_boundary / jnp.maximum(dc.largest(layout, jnp.maximum(*pair)), to_boundary)
            for pair in (shrinking[:2], shrinking[2:])
        )
        lengths = Iterate(primal, primal, dual, dual, primal, dual, dual)
        return jax.tree.map(lambda value, length, change: value + length * change, x, lengths, step)

    trial = towards(0.0, 0.0)
    aim = jnp.maximum(level * (barrier(follow(trial, 1.0)) / level) ** 3, _FINAL_BARRIER)
    step = towards(aim - trial.share * trial.floor_price, aim - trial.room * trial.ceiling_price)
    return follow(step, _TO_BOUNDARY)


def _gap(layout: Layout, problem: DcProblem, preferred: Array, x: Iterate, newton: NewtonStep) -> Array:
    """Return the duality gap at the prices that hold without the quadratic cost, plus what is left unmet."""

    def correct(number: Array, x: Iterate) -> Iterate:
        """Take the quadratic cost away, and then what rounding left of that step."""
        share = jnp.where(number == 0, -kkt.unevenness(layout, preferred, x), 0)
        angle = kkt.residuals(layout, problem, preferred, x).angle
        step = newton(Rows(share, angle, jnp.zeros_like(x.node_price), jnp.zeros_like(x.branch_price)))
        return x._replace(
            node_price=x.node_price + step.node_price, branch_price=x.branch_price + step.branch_price
        )

    x = lax.fori_loop(0, 1 + _REFINEMENTS, correct, x)
    rows = kkt.residuals(layout, problem, preferred, x)
    profit = kkt.box_prices(x) - kkt.per_box(layout, x.share, 0.0, 1.0, 0.0)
    terms = [
        kkt.widths(problem) * jnp.maximum(profit * x.room, -profit * x.share),
        rows.node_price * (1 + jnp.abs(x.node_price)),
        rows.branch_price * (1 + jnp.abs(x.branch_price)),
        rows.angle,  # as if each angle were a radian from its optimum
    ]
    gap = dc.total(layout, jnp.abs(jnp.concatenate(terms)))
    return jnp.where(jnp.isfinite(gap), gap, jnp.inf)
