"""The one equation that holds a nose in place, from which the loading margin's derivative follows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import phasors, steps
from pflow_jax.powerflow.bus_types import free_unknowns
from pflow_jax.powerflow.continuation import Trace
from pflow_jax.powerflow.derivatives import solve_jacobian
from pflow_jax.powerflow.equations import build_equations, differentiable_network_power, scheduled
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.newton import weights_of
from pflow_jax.powerflow.options import Newton
from pflow_jax.powerflow.state import as_tile, bus_types_and_voltages


def nose_condition(
    layout: Layout, solver: Newton, point: OperatingPoint, nose: Trace
) -> Callable[[OperatingPoint], Array]:
    """Return a function of the point that stays constant, to first order, among the points at a nose.

    It weighs the residuals at the nose's voltages by `w = J⁻ᵀ n`. At a fold, n is the curve's heading and
    w the Jacobian's left null vector. At a corner, n picks the voltage that must stay at its set point.
    """
    state, corner = as_tile(nose.state), layout.gen_nodes_to_nodes(1.0 * nose.corner[:, None])
    bus_types, v = bus_types_and_voltages(state)
    free, vm = free_unknowns(layout, bus_types, state.at_limit), phasors.magnitude(v)
    imbalance = 0.0 if state.imbalance is None else state.imbalance
    normal = jnp.where(nose.corner.any(), phasors.pair(0 * corner, corner), nose.heading[..., None])

    def power_mismatch(point: OperatingPoint, v: Array) -> Array:
        equations = build_equations(layout, as_tile(point))
        delta_s = differentiable_network_power(layout, equations, v) - scheduled(equations, v)
        weights = weights_of(layout, solver, as_tile(point), bus_types)
        return (
            delta_s if weights is None else delta_s - steps.active_at_gen_nodes(layout, weights * imbalance)
        )

    def solve_transposed(rhs: Array) -> Array:
        return solve_jacobian(layout, point, nose.state, rhs[..., 0], transposed=True)[..., None]

    def through_voltages(on_references: Array) -> Array:
        """Return the w whose sum of residuals moves with the voltages as that of these other gaps does."""
        pull = jax.grad(
            lambda step: (on_references * power_mismatch(point, v + phasors.differential(v, step))).sum()
        )
        return solve_transposed(pull(jnp.zeros_like(v)))

    w, on_references = solve_transposed(normal), jnp.zeros_like(normal)
    if (weights := weights_of(layout, solver, as_tile(point), bus_types)) is not None:
        # The references' own balances join in, by as much as makes the sum blind to each island's imbalance.
        def island_sum(per_node: Array) -> Array:
            shares = weights * per_node[layout.gen_nodes, 0]
            return jax.ops.segment_sum(shares, bus_types.island[:, 0], layout.n_gen_node)[
                bus_types.island[:, 0]
            ]

        at_references = steps.active_at_gen_nodes(layout, 1.0 * bus_types.reference)
        unit = island_sum(jnp.where(free, through_voltages(at_references), -at_references))
        amount = island_sum(jnp.where(free, w, 0)) / jnp.where(unit == 0, 1, unit)
        on_references = steps.active_at_gen_nodes(layout, jnp.where(bus_types.reference, amount, 0))
        w -= through_voltages(on_references)

    def condition(point: OperatingPoint) -> Array:
        setpoint = layout.gen_nodes_to_nodes(build_equations(layout, as_tile(point)).setpoint) / vm
        held = jnp.where(free[:, 1], -corner, w[:, 1])
        return ((jnp.where(free, w, 0) + on_references) * power_mismatch(point, v)).sum() - (
            held * setpoint
        ).sum()

    return condition
