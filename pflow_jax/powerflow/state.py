"""What a solve returns, before it is turned into the user's units."""

import enum
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.bus_types import BusTypes
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.options import Solver, Status
from pflow_jax.sparse.batching import blank

Tree = TypeVar("Tree")


class GenNodeFlag(enum.IntFlag):
    REGULATED = 1
    REFERENCE = 2
    LEADS_ISLAND = 4
    AT_UPPER_LIMIT = 8
    AT_LOWER_LIMIT = 16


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


def as_tile(tree: Tree) -> Tree:
    """Give one scenario's arrays the last axis that a tile has."""
    return jax.tree.map(lambda x: x[..., None], tree)


def widen(tree: Tree, tile: int) -> Tree:
    """Repeat the arrays that a tile's scenarios share."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], tile)), tree)
