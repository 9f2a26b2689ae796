"""The optimum of one scenario's problem: batched under `vmap`, and differentiated implicitly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.operation.ac.lagrangian import derivatives
from pflow_jax.operation.ac.problem import Problem
from pflow_jax.operation.ac.variables import Variables
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.state import as_tile, widen
from pflow_jax.sparse import interior
from pflow_jax.sparse.batching import blank, count_scenarios, over_tiles
from pflow_jax.sparse.interior import Saddle

# A tile waits for its slowest scenario, so on a CPU a wider one gains nothing.
_CPU_TILE = 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_optimum(variables: Variables, problem: Problem, wanted: Array) -> Saddle:
    """Return the saddle point, or zeros if it is not `wanted`. Only `x` has a derivative."""
    return variables.layout.call_apart(_find_optima, (variables,), (problem, wanted), _like(variables))


def _find_optima(layout: Layout, variables: Variables, inputs: tuple[Problem, Array]) -> Saddle:
    scenarios = count_scenarios(inputs)
    tile = _tile_for(variables, scenarios)

    def solve_tile(problem: Problem) -> Saddle:
        at = functools.partial(derivatives, layout, variables, problem.coefficients)
        return interior.find_saddle(
            variables.structure, at, *widen((problem.bounds, problem.start), tile), variables.max_step
        )

    pending = jnp.broadcast_to(inputs[1], scenarios)
    return over_tiles(solve_tile, inputs[0], blank(_like(variables), scenarios), pending, tile, layout.bundle)


@find_optimum.defjvp
def _optimum_and_tangent(variables: Variables, primals: Any, tangents: Any) -> tuple[Saddle, Saddle]:
    """Differentiate the KKT conditions at the last iterate. A large `z / slack` enforces an active bound."""
    structure, (problem, d_problem) = variables.structure, (as_tile(x[0]) for x in (primals, tangents))
    optimum = find_optimum(variables, *primals)
    at = as_tile(optimum)
    at = at._replace(slack=jnp.where(at.converged, at.slack, 1))
    free = interior.is_free(problem.bounds) & at.converged
    d_bounds = jnp.where(jnp.isfinite(problem.bounds) & at.converged, d_problem.bounds, 0)
    d_fixed = jnp.where(free, 0, d_bounds[:, 0])

    (_, hessian), (d_gradient, _) = jax.jvp(
        functools.partial(derivatives, variables.layout, variables),
        (problem.coefficients, at.x),
        (d_problem.coefficients, d_fixed),
    )
    rhs = structure.sign * (at.bound_multiplier / at.slack * d_bounds).sum(axis=1) - d_gradient
    matrix = interior.newton_matrix(structure, hessian, at, free)[..., 0]
    d_x = _solve_newton(variables, matrix, jnp.where(free, rhs, 0)[:, 0], optimum.converged) + d_fixed[:, 0]
    zero_tangent = jax.tree.map(lambda x: np.zeros(x.shape, jax.typeof(x).to_tangent_aval().dtype), optimum)
    return optimum, zero_tangent._replace(x=d_x)


def _solve_newton(variables: Variables, matrix: Array, rhs: Array, wanted: Array) -> Array:
    def solve(_: Any, rhs: Array) -> Array:
        like: Any = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        return variables.layout.call_batched(_solve_newtons, (variables,), (matrix, rhs, wanted), like)

    def multiply(x: Array) -> Array:
        return variables.structure.multiply(*as_tile((matrix, x)))[:, 0]

    return lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)


def _solve_newtons(layout: Layout, variables: Variables, inputs: tuple[Array, Array, Array]) -> Array:
    scenarios = count_scenarios(inputs)
    return over_tiles(
        lambda tile: variables.structure.solve_refined(*tile),
        inputs[:2],
        jnp.zeros((scenarios, inputs[1].shape[1])),
        jnp.broadcast_to(inputs[2], scenarios),
        _tile_for(variables, scenarios),
        layout.bundle,
    )


def _like(variables: Variables) -> Saddle:
    per_side = np.zeros((len(variables.structure.place), 2))
    return Saddle._make((per_side[:, 0], per_side, per_side, np.int32(0), np.False_))


def _tile_for(variables: Variables, scenarios: int) -> int:
    tuning, pattern = variables.layout.tuning, variables.structure.pattern
    tile = tuning.tile_for(scenarios, 32 * (2 * pattern.n_factor_slots + 6 * pattern.n_slots))
    return tuning.tile_for_few(tile, _CPU_TILE, scenarios, variables.layout.n_node)
