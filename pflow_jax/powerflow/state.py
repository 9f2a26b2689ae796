"""What a solve returns, before it is turned into the user's units."""

import enum
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.bus_types import BusTypes
from pflow_jax.powerflow.controls.loops import at_plants, loop_nodes
from pflow_jax.powerflow.controls.state import ControlState, controls_like
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.options import Newton, Solver, Status
from pflow_jax.powerflow.system import System
from pflow_jax.sparse.batching import blank

Tree = TypeVar("Tree")


class GenNodeFlag(enum.IntFlag):
    REGULATED = 1
    REFERENCE = 2
    LEADS_ISLAND = 4
    AT_UPPER_LIMIT = 8
    AT_LOWER_LIMIT = 16


class Settings(NamedTuple):
    """Where the devices ended."""

    controls: ControlState
    level: Float[Array, " loop"]
    change: Float[Array, " device"]
    """Of each one's setting, from that of the point."""


class State(NamedTuple):
    """What the kernel returns for one scenario, in per unit. A dead node has a voltage of 0."""

    v_real: Float[Array, " node"]
    v_imag: Float[Array, " node"]
    balance_p: Float[Array, " gen_node"]
    """The active output of the node's generators beyond their schedule."""
    balance_q: Float[Array, " gen_node"]
    """The reactive output of the node's regulating generators."""
    flags: Int[Array, " gen_node"]
    """The sum of the node's `GenNodeFlag`s."""
    imbalance: Float[Array, " gen_node"] | None
    island: Int[Array, " gen_node"] | None
    """With `imbalance`, only under a distributed slack."""
    mismatch: Float[Array, ""]
    status: Int[Array, ""]
    settings: Settings | None = None
    locked: Bool[Array, " control"] | None = None
    """With `settings`, only where controls act."""

    def has(self, flag: GenNodeFlag) -> Bool[Array, " gen_node"]:
        return (self.flags & flag.value) != 0

    @property
    def at_limit(self) -> Int[Array, " gen_node"]:
        """+1 or -1 at the upper or lower reactive limit, otherwise 0."""
        return self.has(GenNodeFlag.AT_UPPER_LIMIT).astype(jnp.int8) - self.has(GenNodeFlag.AT_LOWER_LIMIT)


def pack_flags(bus_types: BusTypes, at_limit: Array) -> Array:
    """Return `State.flags`: one small array is cheaper to move out of a tile than five."""
    gen_node = jnp.arange(len(bus_types.island)).reshape(-1, *[1] * (bus_types.island.ndim - 1))
    flags = {
        GenNodeFlag.REGULATED: bus_types.regulated,
        GenNodeFlag.REFERENCE: bus_types.reference,
        GenNodeFlag.LEADS_ISLAND: bus_types.reference & (bus_types.island == gen_node),
        GenNodeFlag.AT_UPPER_LIMIT: at_limit > 0,
        GenNodeFlag.AT_LOWER_LIMIT: at_limit < 0,
    }
    return functools.reduce(jnp.add, (has.astype(jnp.int8) * flag.value for flag, has in flags.items()))


def state_like(layout: Layout, solver: Solver) -> State:
    """Return one scenario's state, all zeros, for its shapes and types."""
    node: Any = np.zeros(layout.grid.n_node)
    gen_node: Any = np.zeros(layout.n_gen_node)
    scalar: Any = np.zeros(())
    imbalance, island = (gen_node, gen_node.astype(np.int32)) if solver.distributed_slack else (None, None)
    settings = locked = None
    if devices := layout.devices:
        settings = Settings._make((controls_like(layout), np.zeros(devices.n_loop), np.zeros(len(devices))))
        locked = jnp.zeros(len(layout.grid.controls), bool)
    return State(
        node,
        node,
        gen_node,
        gen_node,
        gen_node.astype(np.int8),
        imbalance,
        island,
        scalar,
        scalar.astype(np.int32),
        settings,
        locked,
    )


def unsolved_states(layout: Layout, solver: Solver, wanted: Array) -> State:
    """Return the states, scenarios first, that remain unless a solve overwrites them."""
    states = blank(state_like(layout, solver), len(wanted))
    status = jnp.where(wanted, Status.NONFINITE.value, Status.SKIPPED.value).astype(jnp.int32)
    return states._replace(status=status, mismatch=states.mismatch + jnp.inf)


def bus_types_and_voltages(state: State) -> tuple[BusTypes, Array]:
    """Unpack a state whose scenarios are on the last axis. Dead nodes get 1 pu, safe to divide by."""
    energized = (state.v_real != 0) | (state.v_imag != 0)
    v = phasors.pair(jnp.where(energized, state.v_real, 1), state.v_imag)
    island = jnp.zeros_like(state.flags, jnp.int32) if state.island is None else state.island
    return BusTypes(energized, state.has(GenNodeFlag.REGULATED), state.has(GenNodeFlag.REFERENCE), island), v


class Unpacked(NamedTuple):
    """A state whose scenarios are on the last axis, in the terms of the equations."""

    bus_types: BusTypes
    controls: ControlState
    v: Array
    imbalance: Array

    @classmethod
    def of(cls, layout: Layout, state: State) -> "Unpacked":
        bus_types, v = bus_types_and_voltages(state)
        imbalance = jnp.zeros_like(state.balance_p) if state.imbalance is None else state.imbalance
        if state.settings is None:
            return cls(bus_types, ControlState(state.at_limit), v, imbalance)
        v = jnp.concatenate([v, loop_nodes(state.settings.level[: layout.n_loop_node])])
        energized = jnp.pad(bus_types.energized, [(0, layout.n_loop_node), (0, 0)])
        return cls(bus_types._replace(energized=energized), state.settings.controls, v, imbalance)

    def system(self, layout: Layout, solver: Newton, point: OperatingPoint) -> System:
        system = System.of(layout, solver, point, self.bus_types)
        return system.under(self.controls) if has_switches(layout, solver) else system


def has_switches(layout: Layout, solver: Newton) -> bool:
    return solver.q_limits or layout.devices is not None


def final_state(
    system: System, v: Array, imbalance: Array, delta_s: Array, mismatch: Array, status: Array
) -> State:
    """Pack a tile's last iterate. `delta_s` is its mismatch at the gen nodes."""
    layout, bus_types, own = system.layout, system.bus_types, system.layout.grid.n_node
    # A scenario with NaN in it returns zeros, so that masking it out later leaves gradients finite.
    finite = jnp.isfinite(mismatch)[None]
    v_real, v_imag = jnp.unstack(jnp.where((bus_types.energized & finite)[:own, None], v[:own], 0), axis=1)
    weights, distributed = system.weights, system.weights is not None
    balance_p = jnp.where(bus_types.reference, delta_s[:, 0], 0) if weights is None else weights * imbalance
    at_limit, settings, locked = jnp.zeros((layout.n_gen_node, 1), jnp.int8), None, None
    if system.controls is not None:
        at_limit, side, _ = system.controls.switches(layout)
        above = phasors.magnitude(v[layout.gen_nodes]) > system.equations.setpoint
        at_limit = jnp.where(system.has_fixed_q & (at_limit != 0), jnp.where(above, -1, 1), at_limit)
        if (loops := system.loops) is not None:
            at_limit += at_plants(layout, jnp.where(loops.acting, side, 0))
            settings = Settings(
                system.controls, *(jnp.where(finite, x(v), 0) for x in (loops.level, loops.change))
            )
            locked = loops.devices.of_controls(
                system.controls.locked(layout)[loops.devices.loop] & system.controls.acting
            )
    state = State(
        v_real=v_real,
        v_imag=v_imag,
        balance_p=jnp.where(finite, balance_p, 0),
        balance_q=jnp.where(finite, system.reactive_output(v, delta_s), 0),
        flags=pack_flags(bus_types, at_limit),
        imbalance=jnp.where(finite, imbalance, 0) if distributed else None,
        island=bus_types.island if distributed else None,
        mismatch=mismatch,
        status=status.astype(jnp.int32),
        settings=settings,
        locked=locked,
    )
    return widen(state, len(mismatch))


def as_tile(tree: Tree) -> Tree:
    """Give one scenario's arrays the last axis that a tile has."""
    return jax.tree.map(lambda x: x[..., None], tree)


def widen(tree: Tree, tile: int) -> Tree:
    """Repeat the arrays that a tile's scenarios share."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], tile)), tree)
