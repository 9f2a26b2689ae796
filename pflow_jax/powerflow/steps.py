"""The chord method on a tile: `x ← x - J⁻¹ ΔS(x)`, with J's factors kept while the mismatch contracts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.bus_types import BusTypes, free_unknowns
from pflow_jax.powerflow.equations import Equations, NodePairs, PerGenNode, currents, jacobian, scheduled
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.limits import q_at_limit
from pflow_jax.powerflow.outage import Outage
from pflow_jax.powerflow.state import widen
from pflow_jax.sparse import lu
from pflow_jax.sparse.tape import reduce_rows


class System(NamedTuple):
    """The square system of one choice of bus types and limits."""

    layout: Layout
    equations: Equations
    """With the output of the nodes at a limit added to the injections."""
    bus_types: BusTypes
    free: Bool[Array, "node 2 #scenario"]
    weights: PerGenNode | None
    """Of a distributed slack."""
    outage: Outage | None = None
    """A branch that is out, although the admittances and the factors have it."""

    def currents(self, v: NodePairs) -> NodePairs:
        intact = currents(self.layout, self.equations, v)
        return intact if self.outage is None else intact - self.outage.currents(v)


class Iterate(NamedTuple):
    """An iterate and its mismatch."""

    v: NodePairs
    imbalance: PerGenNode
    """The power that a distributed slack shares out in the node's island."""
    current: NodePairs
    residual: NodePairs
    """`-ΔS` where power must balance and 0 elsewhere, in the precision of the factors."""
    mismatch: Float[Array, " scenario"]


def build_system(
    layout: Layout,
    equations: Equations,
    bus_types: BusTypes,
    at_limit: Array | None,
    weights: PerGenNode | None,
) -> System:
    """`at_limit` is +1 or -1 for each gen node at a reactive limit, or None if limits are off."""
    if at_limit is not None:
        q = layout.gen_nodes_to_nodes(q_at_limit(equations, at_limit))
        equations = equations._replace(injection=equations.injection + phasors.pair(jnp.zeros_like(q), q))
    return System(layout, equations, bus_types, free_unknowns(layout, bus_types, at_limit), weights)


def hold_setpoints(system: System, v: NodePairs) -> NodePairs:
    """Return `v` with the magnitudes that are held at their set points."""
    layout = system.layout
    held = system.bus_types.energized & ~system.free[:, 1]
    scale = layout.gen_nodes_to_nodes(system.equations.setpoint) / phasors.magnitude(v)
    return v * jnp.where(held, scale, 1)[:, None]


def evaluate(system: System, v: NodePairs, imbalance: PerGenNode, dtype: DTypeLike) -> Iterate:
    v = lax.optimization_barrier(v)  # barriers stop XLA from computing an array again for each of its readers
    current = system.currents(v)
    residual = jnp.where(balanced(system), -power_mismatch(system, v, imbalance, current), 0).astype(dtype)
    return Iterate(v, imbalance, current, residual, largest(system.layout, residual))


def balanced(system: System) -> Bool[Array, "node 2 #scenario"]:
    """Return where P and Q must balance: a distributed slack adds P at the references."""
    return (
        system.free if system.weights is None else phasors.pair(system.bus_types.energized, system.free[:, 1])
    )


def power_mismatch(system: System, v: NodePairs, imbalance: PerGenNode, current: NodePairs) -> NodePairs:
    """Return `ΔS = V conj(Y V) - S`. Where P or Q is not scheduled, that is the generators' output."""
    delta_s = phasors.times_conjugate(v, current) - scheduled(system.equations, v)
    return (
        delta_s
        if system.weights is None
        else delta_s - active_at_gen_nodes(system.layout, system.weights * imbalance)
    )


def active_at_gen_nodes(layout: Layout, p: PerGenNode) -> NodePairs:
    return layout.gen_nodes_to_nodes(phasors.pair(p, jnp.zeros_like(p)))


def largest(layout: Layout, x: NodePairs) -> Float[Array, " scenario"]:
    """Return each scenario's largest absolute entry, or infinity if one is NaN."""
    both = jnp.maximum(*reduce_rows(layout.bundle, jnp.maximum, jnp.abs, x))
    return jnp.where(jnp.isnan(both), jnp.inf, both).astype(jnp.float64)


def factor_at(system: System, at: Iterate) -> Array:
    matrix = jacobian(system.layout, system.equations, at.v, at.current, system.free, at.residual.dtype)
    return lu.factor(system.layout.pattern, matrix)


def share_imbalance(
    layout: Layout,
    bus_types: BusTypes,
    free: Array,
    weights: PerGenNode,
    solve: Callable[[NodePairs], NodePairs],
    power_change: Callable[[NodePairs], NodePairs],
    step: NodePairs,
    delta_s: NodePairs,
) -> tuple[NodePairs, PerGenNode]:
    """Extend a step to a distributed slack, by bordering. Return it and the change of the imbalances.

    `step` cancels `delta_s` everywhere but at the references. Each island adds the multiple of its
    response to a unit of imbalance that cancels the mismatch at its reference too.
    """
    unit = active_at_gen_nodes(layout, weights)
    response = solve(jnp.where(free, unit, 0))
    at_reference = (delta_s + power_change(step))[layout.gen_nodes, 0]
    slope = (unit - power_change(response))[layout.gen_nodes, 0]
    change = jnp.where(bus_types.reference, at_reference / jnp.where(bus_types.reference, slope, 1), 0)
    change = jnp.take_along_axis(change, jnp.broadcast_to(bus_types.island, change.shape), axis=0)
    return step + solve(jnp.where(free, active_at_gen_nodes(layout, weights * change), 0)), change


def newton_step(system: System, factors: Array, at: Iterate) -> tuple[NodePairs, PerGenNode]:
    def solve(rhs: NodePairs) -> NodePairs:
        step = lu.solve(system.layout.pattern, factors, rhs)
        return step if system.outage is None else system.outage.corrected(step)

    def power_change(step: NodePairs) -> NodePairs:  # exact only at references, where V is fixed
        return phasors.times_conjugate(at.v, system.currents(phasors.differential(at.v, step)))

    if system.weights is None:
        return solve(at.residual), jnp.zeros_like(at.imbalance)
    step = solve(jnp.where(system.free, at.residual, 0))
    return share_imbalance(
        system.layout, system.bus_types, system.free, system.weights, solve, power_change, step, -at.residual
    )


def chord_steps(
    system: System,
    factors: Array,
    start: Iterate,
    active: Bool[Array, " scenario"],
    tol: float,
    contraction: float,
    most_steps: Array | int,
    radius: Float[Array, " scenario"] | None = None,
) -> tuple[Iterate, Float[Array, " scenario"]]:
    """Step while each step cuts the mismatch by `contraction`. Also return the longest step taken.

    No angle or relative magnitude moves by more than `radius` in a step. A scenario that has stopped
    takes steps of exactly zero, so it never depends on how long the others in its tile go on.
    """

    def take_step(state: tuple[Iterate, Array, Array, Array]) -> tuple[Iterate, Array, Array, Array]:
        at, active, longest, steps = state
        step, change = newton_step(system, factors, at)
        step = lax.optimization_barrier(jnp.where(active[None, None], step, 0))
        if radius is not None:
            length = largest(system.layout, step)
            longest, damping = jnp.maximum(longest, length), jnp.minimum(1, radius / length)
            step, change = step * damping[None, None], change * damping[None]
        imbalance = (
            at.imbalance if system.weights is None else at.imbalance + jnp.where(active[None], change, 0)
        )
        new = evaluate(system, phasors.advance(at.v, step), imbalance, factors.dtype)
        active &= (new.mismatch > tol) & (new.mismatch < contraction * at.mismatch) & (steps + 1 < most_steps)
        return new, active, longest, steps + 1

    state = (widen(start, len(active)), active, jnp.zeros(len(active)), jnp.array(0))
    end, _, longest, _ = lax.while_loop(lambda s: s[1].any(), take_step, state)
    return end, longest
