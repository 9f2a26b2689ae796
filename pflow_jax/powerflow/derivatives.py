"""Derivatives of the solution by the implicit function theorem; the iterations are never differentiated.

The islands and the limits that bind are held as they are, so at a switch the derivative is one-sided.
A scenario that did not converge has a derivative of zero.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from pflow_jax.compiling.programs import compiled
from pflow_jax.network.point import FIELDS, OperatingPoint, finite
from pflow_jax.powerflow import phasors, steps
from pflow_jax.powerflow.bus_types import free_unknowns
from pflow_jax.powerflow.equations import (
    build_equations,
    currents,
    differentiable_network_power,
    jacobian,
    scheduled,
)
from pflow_jax.powerflow.kernel import solve_state
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.newton import Base, weights_of
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.state import State, as_tile, bus_types_and_voltages
from pflow_jax.sparse import lu

differentiable_state = jax.custom_jvp(solve_state, nondiff_argnums=(0, 1))


@compiled
def ac_state(layout: Layout, solver: Newton, base: Base, point: OperatingPoint, wanted: Array) -> State:
    return differentiable_state(layout, solver, base, point, wanted)


@functools.partial(differentiable_state.defjvp, symbolic_zeros=True)
def _state_and_tangent(layout: Layout, solver: Newton, primals: Any, tangents: Any) -> tuple[State, State]:
    base: Base = primals[0]
    state = differentiable_state(layout, solver, base, *primals[1:])
    point = finite(layout.grid, primals[1])
    moved = {name: getattr(tangents[1], name) for name in FIELDS if getattr(point, name).dtype != bool}
    moved = {name: tangent for name, tangent in moved.items() if not isinstance(tangent, SymbolicZero)}
    solved = state.status == Status.CONVERGED

    tile = as_tile(state)
    bus_types, v = bus_types_and_voltages(tile)
    bus_types = bus_types._replace(reference=bus_types.reference & solved)

    def terms(values: dict[str, Array], v: Array) -> tuple[Array, Array, Array]:
        """Return the power mismatch, the relative set points and the distributed slack's outputs."""
        changed = as_tile(point.replace(**values))
        equations = build_equations(layout, changed)
        weights = weights_of(layout, solver, changed, bus_types)
        shares = jnp.zeros_like(tile.balance_p) if weights is None else weights * tile.imbalance  # type: ignore[operator]
        delta_s = differentiable_network_power(layout, equations, v) - scheduled(equations, v)
        setpoint = layout.gen_nodes_to_nodes(equations.setpoint) / phasors.magnitude(v)
        return delta_s - steps.active_at_gen_nodes(layout, shares), setpoint, shares

    values = {name: getattr(point, name) for name in moved}
    d_delta_s, d_setpoint, d_shares = jax.jvp(lambda values: terms(values, v), (values,), (moved,))[1]
    free = free_unknowns(layout, bus_types, tile.at_limit)

    def jacobian_times(step: Array) -> Array:
        return jax.jvp(lambda v: terms(values, v)[0], (v,), (phasors.differential(v, step),))[1]

    def solve(rhs: Array) -> Array:
        return lax.custom_linear_solve(
            lambda step: jnp.where(free, jacobian_times(step), step),
            rhs,
            solve=lambda _, b: solve_jacobian(layout, point, state, b[..., 0])[..., None],
            transpose_solve=lambda _, b: solve_jacobian(layout, point, state, b[..., 0], transposed=True)[
                ..., None
            ],
        )

    step = solve(jnp.where(free, -d_delta_s, phasors.pair(jnp.zeros_like(d_setpoint), d_setpoint)))
    weights = weights_of(layout, solver, as_tile(point), bus_types)
    d_imbalance = jnp.zeros_like(tile.balance_p)
    if weights is not None:
        step, d_imbalance = steps.share_imbalance(
            layout, bus_types, free, weights, solve, jacobian_times, step, d_delta_s
        )

    d_v = jnp.where(bus_types.energized[:, None], phasors.differential(v, step), 0)
    d_balance = (d_delta_s + jacobian_times(step))[layout.gen_nodes]
    changes = {
        "v_real": d_v[:, 0],
        "v_imag": d_v[:, 1],
        "balance_p": jnp.where(bus_types.reference, d_balance[:, 0], 0)
        if weights is None
        else d_shares + weights * d_imbalance,
        "balance_q": jnp.where(bus_types.regulated & (tile.at_limit == 0), d_balance[:, 1], 0),
    }
    if weights is not None:
        changes["imbalance"] = d_imbalance
    zero_tangent = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), state)
    return state, zero_tangent._replace(
        **{name: jnp.where(solved, d[:, 0], 0) for name, d in changes.items()}
    )


def solve_jacobian(
    layout: Layout, point: OperatingPoint, state: State, rhs: Array, transposed: bool = False
) -> Array:
    """Return `J⁻¹ rhs` for `rhs[node, 2]` at a solved state, in float64, or zeros at an unsolved one."""
    like: Any = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
    return layout.call_batched(_solve_jacobians, (transposed,), (point, state, rhs), like)


def _solve_jacobians(layout: Layout, transposed: bool, inputs: tuple[OperatingPoint, State, Array]) -> Array:
    def solve_tile(tile: tuple[OperatingPoint, State, Array]) -> Array:
        point, state, rhs = tile
        bus_types, v = bus_types_and_voltages(state)
        equations = build_equations(layout, point)
        free = free_unknowns(layout, bus_types, state.at_limit)
        matrix = jacobian(layout, equations, v, currents(layout, equations, v), free, transposed=transposed)
        return lu.solve(layout.pattern, lu.factor(layout.pattern, matrix), rhs)

    like: Any = jax.ShapeDtypeStruct(inputs[2].shape[1:], inputs[2].dtype)
    return layout.map_tiles(solve_tile, inputs, like, inputs[1].status == Status.CONVERGED.value)
