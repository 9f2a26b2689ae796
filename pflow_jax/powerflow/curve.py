"""The second-order expansion of the PV curve about an iterate near it, for a tile of scenarios."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.powerflow import phasors, steps
from pflow_jax.powerflow.bus_types import BusTypes
from pflow_jax.powerflow.equations import Equations, NodePairs, PerGenNode, currents, scheduled
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.steps import Iterate, System
from pflow_jax.sparse.tape import reduce_rows

SIDES = np.array([1, -1], np.int8)[None, :, None]
"""A gen node's upper and lower reactive limit, on the middle axis of `[gen_node, 2, scenario]`."""
# Central differences with this step give slopes to 1e-8 and curvatures to 1e-5.
_DIFFERENCE_STEP = 1e-4
# Arclength is measured in the voltages. The loading counts only so that it is not 0 when no voltage moves.
_LOADING_WEIGHT = 1e-12


class Position(NamedTuple):
    """An iterate. As a *move*, `v` holds changes of angle and of relative magnitude."""

    v: NodePairs
    imbalance: PerGenNode
    loading: Array

    def moved(self, move: "Position") -> "Position":
        return Position(
            phasors.advance(self.v, move.v), self.imbalance + move.imbalance, self.loading + move.loading
        )

    def plus(self, times: Array | float, move: "Position") -> "Position":
        return jax.tree.map(lambda a, b: a + jnp.broadcast_to(times, b.shape) * b, self, move)

    def scaled(self, times: Array) -> "Position":
        return jax.tree.map(lambda a: jnp.broadcast_to(times, a.shape) * a, self)


class Expansion(NamedTuple):
    """Near a guess, the curve is `guess + correction + s tangent + s² curvature / 2`."""

    mismatch: Array
    correction: Position
    tangent: Position
    """Of unit length, towards more loading."""
    curvature: Position
    excess: Array
    """`[gen_node, 2, scenario]`: above 0 where the node should switch at that limit; -∞ if it cannot."""
    excess_slope: Array


class Curve(NamedTuple):
    """The equations at every loading."""

    layout: Layout
    equations: Equations
    growth: Equations
    """What one unit of loading adds to the injections and loads."""
    bus_types: BusTypes
    weights: PerGenNode | None
    q_limits: bool

    @classmethod
    def between(
        cls,
        layout: Layout,
        at_0: Equations,
        at_1: Equations,
        bus_types: BusTypes,
        weights: PerGenNode | None,
        q_limits: bool,
    ) -> "Curve":
        return cls(
            layout, at_0, lax.optimization_barrier(_add(at_1, -1.0, at_0)), bus_types, weights, q_limits
        )

    def system(self, loading: Array, at_limit: Array) -> System:
        equations = _add(self.equations, loading[None, None], self.growth)
        return steps.build_system(
            self.layout, equations, self.bus_types, at_limit if self.q_limits else None, self.weights
        )

    def evaluate(self, guess: Position, at_limit: Array) -> tuple[System, Iterate]:
        system = self.system(guess.loading, at_limit)
        return system, steps.evaluate(system, guess.v, guess.imbalance, jnp.float64)

    def dot(self, a: Position, b: Position) -> Array:
        voltages = jnp.add(*reduce_rows(self.layout.bundle, jnp.add, jnp.positive, a.v * b.v))
        return voltages + _LOADING_WEIGHT * a.loading * b.loading

    def expand(self, guess: Position, at_limit: Array) -> Expansion:
        """Factor the Jacobian once, and border it with the tangent, which keeps it regular at the nose."""
        system, at = self.evaluate(guess, at_limit)
        factors = steps.factor_at(system, at)

        def response(power: NodePairs) -> Position:
            rhs = at._replace(residual=jnp.where(steps.balanced(system), power, 0))
            move = Position(*steps.newton_step(system, factors, rhs), jnp.zeros_like(guess.loading))
            return lax.optimization_barrier(move)

        def orthogonalised(move: Position) -> Position:
            return lax.optimization_barrier(move.plus(-self.dot(move, tangent), tangent))

        per_loading = response(scheduled(self.growth, guess.v))._replace(loading=jnp.ones_like(guess.loading))
        tangent = lax.optimization_barrier(
            per_loading.scaled(1 / jnp.sqrt(self.dot(per_loading, per_loading)))
        )
        correction = orthogonalised(response(at.residual))
        along_tangent = functools.partial(self._along_tangent, guess, correction, tangent, at_limit)
        mismatches, excesses = lax.map(along_tangent, np.array([-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP]))
        curvature = orthogonalised(
            response((2 * mismatches[1] - mismatches[0] - mismatches[2]) / _DIFFERENCE_STEP**2)
        )
        slope = jnp.where(jnp.isfinite(excesses[1]), excesses[2] - excesses[0], 0) / (2 * _DIFFERENCE_STEP)
        return Expansion(at.mismatch, correction, tangent, curvature, excesses[1], slope)

    def _along_tangent(
        self, guess: Position, correction: Position, tangent: Position, at_limit: Array, distance: Array
    ) -> tuple[NodePairs, Array]:
        """Return the power mismatches and the gen nodes' excesses at a distance along the tangent."""
        at = lax.optimization_barrier(guess.moved(correction.plus(distance, tangent)))
        system, gen_nodes = self.system(at.loading, at_limit), self.layout.gen_nodes
        delta_s = steps.power_mismatch(
            system, at.v, at.imbalance, currents(self.layout, self.equations, at.v)
        )
        delta_s = lax.optimization_barrier(delta_s)
        limits = phasors.pair(self.equations.q_max, self.equations.q_min)
        overshoot = phasors.magnitude(at.v[gen_nodes]) - self.equations.setpoint
        is_pv = self.bus_types.regulated & ~self.bus_types.reference & (at_limit == 0) & self.q_limits
        is_pv = is_pv[:, None]
        excess = SIDES * jnp.where(is_pv, delta_s[gen_nodes, 1:] - limits, overshoot[:, None])
        return delta_s, jnp.where(is_pv | (at_limit[:, None] == SIDES), excess, -jnp.inf)


def _add(equations: Equations, times: Array | float, other: Equations) -> Equations:
    injection, varying_load = jax.tree.map(
        lambda a, b: a + times * b,
        (equations.injection, equations.varying_load),
        (other.injection, other.varying_load),
    )
    return equations._replace(injection=injection, varying_load=varying_load)
