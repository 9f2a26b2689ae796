"""The loading margin's sensitivity, from the left null vector of the Jacobian at the nose."""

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

    It weighs the mismatches at the nose's voltages by `w = J⁻ᵀ n`. At a saddle-node bifurcation, n is the
    tangent and w the left null vector. At a limit-induced one, n picks the voltage at its set point.
    """
    state, limit_induced = as_tile(nose.state), layout.gen_nodes_to_nodes(1.0 * nose.limit_induced[:, None])
    bus_types, v = bus_types_and_voltages(state)
    free, vm = free_unknowns(layout, bus_types, state.at_limit), phasors.magnitude(v)
    imbalance = 0.0 if state.imbalance is None else state.imbalance
    normal = jnp.where(
        nose.limit_induced.any(), phasors.pair(0 * limit_induced, limit_induced), nose.direction[..., None]
    )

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
        """Return the w for which `wᵀ ΔS` has the same voltage gradient as `on_referencesᵀ ΔS`."""
        gradient = jax.grad(
            lambda step: (on_references * power_mismatch(point, v + phasors.differential(v, step))).sum()
        )
        return solve_transposed(gradient(jnp.zeros_like(v)))

    w, on_references = solve_transposed(normal), jnp.zeros_like(normal)
    if (weights := weights_of(layout, solver, as_tile(point), bus_types)) is not None:
        # Add the references' P equations, weighted so that the sum does not depend on an island's imbalance.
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
        held = jnp.where(free[:, 1], -limit_induced, w[:, 1])
        return ((jnp.where(free, w, 0) + on_references) * power_mismatch(point, v)).sum() - (
            held * setpoint
        ).sum()

    return condition
