"""A primal-dual interior-point method for the saddle point of a sparse Lagrangian within a box.

A constraint with an exact penalty ρ is a multiplier that is maximised within [0, ρ], or within [-ρ, ρ]
for an equality. So every variable is of one kind, a problem is never infeasible, and what can be met is
met without bias. Arrays are `[variable, scenario]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from pflow_jax.sparse.saddle import Structure
from pflow_jax.sparse.tape import reduce_rows

FIRST_BARRIER = 0.1
_LAST_BARRIER = 1e-10
_CONSTRAINT_TOL = 1e-8
_GRADIENT_TOL = 1e-7
_MOST_STEPS = 200
_FRACTION_TO_BOUNDARY = 0.995
_FIRST_SHIFT = 1e-3
_SIDES = np.array([1.0, -1.0])[None, :, None]


class Saddle(NamedTuple):
    """A primal-dual iterate."""

    x: Array
    slack: Array
    """`[variable, 2, scenario]`: the distances to the lower and the upper bound, or 1 where there is none."""
    bound_multiplier: Array
    """z, in the shape of `slack`, or 0 where there is no bound."""
    steps: Array
    converged: Array


class _Progress(NamedTuple):
    at: Saddle
    barrier: Array
    shift: Array
    """The inertia correction, added to the minimised variables' diagonal where the problem is not convex."""
    running: Array


Derivatives = Callable[[Array], tuple[Array, Array]]
"""Maps the variables to the Lagrangian's gradient, and to its Hessian."""


def find_saddle(
    structure: Structure, derivatives: Derivatives, bounds: Array, start: Array, max_step: NDArray[np.float64]
) -> Saddle:
    """Search from `start`, which lies strictly inside `bounds[variable, 2, scenario]` unless they are equal.

    No step moves a variable further than its `max_step`. Scenarios that have finished wait unchanged,
    so none depends on its neighbours.
    """
    free = is_free(bounds)
    bounded = free[:, None] & jnp.isfinite(bounds)
    slack = jnp.where(bounded, _SIDES * (start[:, None] - bounds), 1)
    n_bounds = jnp.maximum(_total(structure, 1.0 * bounded), 1)
    zero = jnp.zeros(start.shape[-1])

    def advance(progress: _Progress) -> _Progress:
        at = progress.at
        gradient, hessian = lax.optimization_barrier(derivatives(at.x))
        gap = _total(structure, at.slack * at.bound_multiplier) / n_bounds
        error = _error(structure, at, jnp.where(free, gradient, 0))
        converged = (error <= 1) & (gap <= 2 * _LAST_BARRIER)

        factors = structure.factor(newton_matrix(structure, hessian, at, free), progress.shift)
        correct_inertia = structure.has_correct_inertia(factors)
        barrier = jnp.where(bounded, progress.barrier[None, None], 0)
        rhs = structure.sign * _net(barrier / at.slack) - gradient
        step = structure.solve(factors, jnp.where(free, rhs, 0))
        moved, length = _take_step(structure, at, step, barrier, max_step)

        moving = progress.running & ~converged & correct_inertia & jnp.isfinite(length)
        at = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(moving, old.shape), new, old), moved, at
        )
        at = at._replace(steps=progress.at.steps + progress.running, converged=converged)
        new_gap = _total(structure, at.slack * at.bound_multiplier) / n_bounds
        return _Progress(
            at=at,
            barrier=jnp.where(moving, _next_barrier(new_gap, length), progress.barrier),
            shift=_next_shift(progress.shift, moving),
            running=progress.running & ~converged & (at.steps < _MOST_STEPS) & jnp.isfinite(error),
        )

    first = Saddle(
        start, slack, jnp.where(bounded, FIRST_BARRIER / slack, 0), zero.astype(jnp.int32), zero > 0
    )
    progress = _Progress(first, zero + FIRST_BARRIER, zero, zero == 0)
    return lax.while_loop(lambda progress: progress.running.any(), advance, progress).at


def is_free(bounds: Array) -> Array:
    return bounds[:, 0] < bounds[:, 1]


def newton_matrix(structure: Structure, hessian: Array, at: Saddle, free: Array) -> Array:
    """Return the KKT matrix: the Hessian plus `Σ = z / slack`, with ±identity for the fixed variables."""
    sigma = at.bound_multiplier / at.slack
    return structure.restricted(hessian, free, sigma[:, 0] + sigma[:, 1])


def _error(structure: Structure, at: Saddle, gradient: Array) -> Array:
    """Return the largest residual of the KKT conditions, in units of its tolerance."""
    minimised = structure.sign > 0
    scale = 1 + _largest(structure, jnp.where(minimised, 0, at.x))
    tol = jnp.where(minimised, _GRADIENT_TOL * scale[None], _CONSTRAINT_TOL)
    return _largest(structure, (gradient * structure.sign - _net(at.bound_multiplier)) / tol)


def _take_step(
    structure: Structure, at: Saddle, step: Array, barrier: Array, max_step: NDArray[np.float64]
) -> tuple[Saddle, Array]:
    """Step by the fraction-to-boundary rule, primal and dual apart. Also return the shorter length."""
    bounded, minimised = barrier > 0, structure.sign > 0
    d_slack = jnp.where(bounded, _SIDES * step[:, None], 0)
    d_multiplier = (barrier - at.bound_multiplier * d_slack) / at.slack - at.bound_multiplier

    def inverse_length(change: Array, value: Array) -> Array:
        share = jnp.where(bounded, -change / value, 0) / _FRACTION_TO_BOUNDARY
        return jnp.maximum(jnp.maximum(share[:, 0], share[:, 1]), 1)

    own = jnp.maximum(inverse_length(d_slack, at.slack), jnp.abs(step) / max_step)
    # The z of a multiplier's own bound is a constraint's slack or its violation: a primal quantity.
    other = inverse_length(d_multiplier, at.bound_multiplier)
    primal = 1 / _largest(structure, jnp.where(minimised, own, other))
    dual = 1 / _largest(structure, jnp.where(minimised, other, own))
    length = jnp.where(minimised, primal[None], dual[None])
    multiplier_length = jnp.where(minimised, dual[None], primal[None])
    moved = at._replace(
        x=at.x + length * step,
        slack=at.slack + length[:, None] * d_slack,
        bound_multiplier=at.bound_multiplier + multiplier_length[:, None] * d_multiplier,
    )
    return moved, jnp.minimum(primal, dual)


def _next_barrier(gap: Array, length: Array) -> Array:
    """Aim well below the complementarity gap after a long step, and recentre after a short one."""
    return jnp.maximum(gap * jnp.clip((1 - length) ** 2, 0.1, 0.5), _LAST_BARRIER)


def _next_shift(shift: Array, moved: Array) -> Array:
    return jnp.where(moved, shift / 4, jnp.maximum(10 * shift, _FIRST_SHIFT))


def _net(per_side: Array) -> Array:
    return per_side[:, 0] - per_side[:, 1]


def _total(structure: Structure, per_side: Array) -> Array:
    return reduce_rows(structure.pattern.bundle, jnp.add, jnp.positive, per_side[:, 0] + per_side[:, 1])


def _largest(structure: Structure, x: Array) -> Array:
    return reduce_rows(structure.pattern.bundle, jnp.maximum, jnp.abs, x)
