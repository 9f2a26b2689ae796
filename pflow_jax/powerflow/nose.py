"""The loading margin's sensitivity, from the left null vector of the Jacobian at the nose."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.continuation import Trace
from pflow_jax.powerflow.controls.switching import excesses
from pflow_jax.powerflow.derivatives import solve_jacobian
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.options import Newton
from pflow_jax.powerflow.state import Unpacked, as_tile
from pflow_jax.powerflow.system import System, active_at_gen_nodes


def nose_condition(
    layout: Layout, solver: Newton, point: OperatingPoint, nose: Trace
) -> Callable[[OperatingPoint], Array]:
    """Return a function of the point that stays constant, to first order, among the points at a nose.

    It weighs the mismatches at the nose's voltages by `w = J⁻ᵀ n`. At a saddle-node bifurcation, n is the
    tangent and w the left null vector. At a limit-induced one, n is the gradient of the switch's excess.
    """
    layout = layout.smoothed
    found = Unpacked.of(layout, as_tile(nose.state))
    system, bus_types, v = found.system(layout, solver, as_tile(point)), found.bus_types, found.v
    free, weights = system.free, system.weights

    def by_step(function: Callable[[Array], Array]) -> Array:
        return jax.grad(lambda step: function(v + phasors.differential(v, step)))(jnp.zeros_like(v))

    def excess(system: System, v: Array) -> Array:
        if system.controls is None:
            return jnp.zeros(())
        # The state has each switch that ends the curve at its limit, where no excess depends on an output.
        both = excesses(system, v, jnp.zeros((layout.n_gen_node, 1)))
        return jnp.where(nose.limit_induced[:, None, None] & jnp.isfinite(both), both, 0).sum()

    def solve_transposed(rhs: Array) -> Array:
        return solve_jacobian(layout, solver, point, nose.state, rhs[..., 0], transposed=True)[..., None]

    def through_voltages(on_references: Array) -> Array:
        """Return the w for which `wᵀ ΔS` has the same voltage gradient as `on_referencesᵀ ΔS`."""
        return solve_transposed(
            by_step(lambda v: (on_references * system.power_mismatch(v, found.imbalance)).sum())
        )

    normal = jnp.where(
        nose.limit_induced.any(), by_step(lambda v: excess(system, v)), nose.direction[..., None]
    )
    w, on_references = solve_transposed(normal), jnp.zeros_like(normal)
    if weights is not None:
        # Add the references' P equations, weighted so that the sum does not depend on an island's imbalance.
        def island_sum(per_node: Array) -> Array:
            shares = weights * per_node[layout.gen_nodes, 0]
            return jax.ops.segment_sum(shares, bus_types.island[:, 0], layout.n_gen_node)[
                bus_types.island[:, 0]
            ]

        at_references = active_at_gen_nodes(layout, 1.0 * bus_types.reference)
        unit = island_sum(jnp.where(free, through_voltages(at_references), -at_references))
        amount = island_sum(jnp.where(free, w, 0)) / jnp.where(unit == 0, 1, unit)
        on_references = active_at_gen_nodes(layout, jnp.where(bus_types.reference, amount, 0))
        w -= through_voltages(on_references)

    def condition(point: OperatingPoint) -> Array:
        changed = found.system(layout, solver, as_tile(point))
        setpoint = layout.gen_nodes_to_nodes(changed.equations.setpoint) / phasors.magnitude(v)
        balance = (jnp.where(free, w, 0) + on_references) * changed.power_mismatch(v, found.imbalance)
        return balance.sum() - (jnp.where(free[:, 1], 0, w[:, 1]) * setpoint).sum() - excess(changed, v)

    return condition
