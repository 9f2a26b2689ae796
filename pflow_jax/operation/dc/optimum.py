"""The barrier's answer as a differentiable function of the problem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

import pflow_jax.operation.dc.conditions as kkt
import pflow_jax.operation.dc.problem as dc
from pflow_jax.operation.dc.barrier import over_wanted, solve_barrier
from pflow_jax.operation.dc.conditions import Iterate, ReducedKkt, Rows
from pflow_jax.operation.dc.problem import DcProblem
from pflow_jax.powerflow.layout import Layout

# What the barrier leaves of a share that is at its bound.
_ROUNDING_SHARE = 1e-10
_TANGENT_SOLVES = 3


class Optimum(NamedTuple):
    """Each node's output over its supply and its shed over its demand."""

    output_share: Float[Array, " node"]
    shed_share: Float[Array, " node"]
    angle_rad: Float[Array, " node"]
    gap: Float[Array, ""]
    """How far the total shed can be from the least, per unit."""


def optimum(layout: Layout, problem: DcProblem, preferred: Array, where: ArrayLike = True) -> Optimum:
    """Solve one state. First derivatives are those of the optimum, and 0 where it is skipped or not found."""
    found = _optimum(layout, problem, preferred, jnp.asarray(where))
    return found._replace(output_share=_snap(found.output_share), shed_share=_snap(found.shed_share))


def _snap(share: Array) -> Array:
    return jnp.where(share < _ROUNDING_SHARE, 0, jnp.where(share > 1 - _ROUNDING_SHARE, 1, share))


def _pick(layout: Layout, x: Iterate | Rows, gap: Array) -> Optimum:
    output, shed, _ = kkt.split(layout, x.share)
    return Optimum(output, shed, x.angle, gap)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(layout: Layout, problem: DcProblem, preferred: Array, where: Array) -> Optimum:
    return _pick(layout, *solve_barrier(layout, problem, preferred, where))


@_optimum.defjvp
def _differentiate(layout: Layout, primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    """Apply the implicit function theorem at the last iterate."""
    problem, preferred, where = primals
    last, gap = solve_barrier(layout, problem, preferred, where)
    usable = where & jnp.isfinite(gap)
    x = jax.tree.map(lambda value: jnp.where(usable, value, 1), last)
    system = kkt.system_at(layout, problem, x)

    def solve_nodes(_: object, rhs: Array) -> Array:
        return layout.call_batched(_solve_node_systems, (), (problem, system, rhs, usable), rhs)

    multiply = functools.partial(kkt.multiply, layout, problem, system)
    solve = functools.partial(lax.custom_linear_solve, multiply, solve=solve_nodes, symmetric=True)
    newton = functools.partial(kkt.newton_step, layout, problem, system, solve)
    conditions = functools.partial(kkt.residuals, layout)
    at = Rows(x.share, x.angle, x.node_price, x.branch_price)
    step = newton(jax.jvp(functools.partial(conditions, x=at), primals[:2], tangents[:2])[1])
    for _ in range(_TANGENT_SOLVES - 1):  # the matrix is ill conditioned, so refine
        left = jax.jvp(conditions, (problem, preferred, at), (*tangents[:2], step))[1]
        step = jax.tree.map(jnp.add, step, newton(left._replace(share=0 * left.share)))
    step = jax.tree.map(lambda change: jnp.where(usable, change, 0), step)
    return _pick(layout, last, gap), _pick(layout, step, jnp.zeros_like(gap))


def _solve_node_systems(layout: Layout, inputs: tuple[DcProblem, ReducedKkt, Array, Array]) -> Array:
    return over_wanted(layout, _solve_node_tile, inputs, inputs[2][0])


def _solve_node_tile(layout: Layout, lanes: int, tile: tuple[DcProblem, ReducedKkt, Array]) -> Array:
    problem, system, rhs = tile
    grounded = dc.leads_island(dc.island_leaders(layout, problem.susceptance))
    solution = kkt.factorise(layout, problem, system, grounded)(rhs)
    return jnp.where(jnp.isfinite(solution), solution, 0)
