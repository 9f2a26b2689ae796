"""PV-PQ switching at the generators' reactive limits."""

import jax.numpy as jnp
from jax import Array

from pflow_jax.powerflow.bus_types import BusTypes
from pflow_jax.powerflow.equations import Equations
from pflow_jax.sparse.tape import reduce_rows

# Releasing many nodes at once can cycle. After this many rounds only that furthest from its set point is.
_ROUNDS_RELEASING_ALL = 12
MOST_ROUNDS = 60


def q_at_limit(equations: Equations, at_limit: Array) -> Array:
    """Return the reactive output of the nodes at a limit (`at_limit` is +1 or -1), and 0 for the others."""
    return jnp.where(at_limit > 0, equations.q_max, jnp.where(at_limit < 0, equations.q_min, 0))


def next_limits(
    bundle: int,
    equations: Equations,
    bus_types: BusTypes,
    at_limit: Array,
    q: Array,
    vm: Array,
    tol: float,
    rounds: Array | int,
) -> Array:
    """Return which limits should bind, given each gen node's reactive output and voltage.

    Nothing changes exactly when the complementarity conditions hold to within `tol`: a node is within
    its limits at its set point, or at its upper limit below it, or at its lower limit above it. Nodes
    are released only once no other has to be limited. A reference has no limit.
    """
    is_pv = bus_types.regulated & ~bus_types.reference & (at_limit == 0)
    over, under = is_pv & (q > equations.q_max + tol), is_pv & (q < equations.q_min - tol)
    overshoot = at_limit * (vm - equations.setpoint)
    furthest = overshoot == reduce_rows(bundle, jnp.maximum, jnp.positive, overshoot)[None]
    chosen = jnp.atleast_2d(jnp.asarray(rounds) < _ROUNDS_RELEASING_ALL) | furthest
    release = (overshoot > tol) & chosen & ~(over | under).any(axis=0, keepdims=True)
    return jnp.where(over, 1, jnp.where(under, -1, jnp.where(release, 0, at_limit))).astype(at_limit.dtype)
