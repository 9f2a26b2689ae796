"""Histories of outages, drawn by each component's time to its next change.

What the components lose adds up in a few *totals*, such as the MW that are out in an area. Change j of a
component has random numbers of its own, so a longer history extends a shorter one and changes none of it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from pflow_jax.network.hourly import Chain
from pflow_jax.network.tables import Floats
from pflow_jax.uncertainty.points import threefry

_LARGEST_UNIFORM = np.float32(1 - 2.0**-24)


class Component(NamedTuple):
    chain: Chain
    losses: Sequence[tuple[int, ArrayLike]]
    """The totals that it adds to, each with what it adds in every state."""


class Moves(NamedTuple):
    """The chains' steps in one direction of time."""

    rows_per_log: Any
    """`[component, state]`: 1 / log P(stay). A stay lasts 1 + ⌊log U / log P(stay)⌋ rows."""
    destination: Any
    """`[component, state, state]`: the cumulative probabilities of the next state."""

    @classmethod
    def of(cls, step: Floats) -> "Moves":
        leaving = step * (1 - np.eye(step.shape[-1]))
        leaves = leaving.sum(-1).clip(1e-30, 1)
        with np.errstate(divide="ignore"):
            rows_per_log = 1 / np.log1p(-leaves)
        return cls(
            rows_per_log.astype(np.float32), (leaving.cumsum(-1) / leaves[..., None]).astype(np.float32)
        )


class Chains(NamedTuple):
    """All that can fail. Chains with fewer states are padded with states that never occur."""

    steady: Any
    """`[component, state]`."""
    forward: Moves
    backward: Moves
    total: Any
    """`[loss, component]`."""
    lost: Any
    """`[loss, component, state]`."""

    @classmethod
    def of(cls, components: Sequence[Component]) -> "Chains":
        components = components or [Component(Chain.of_probabilities(), [(0, np.zeros(2))])]
        n, states = len(components), max(len(chain.steady) for chain, _ in components)
        steady, step = np.zeros((n, states)), np.zeros((n, states, states))
        total = np.zeros((max(len(losses) for _, losses in components), n), np.int32)
        lost = np.zeros((*total.shape, states))
        for k, (chain, losses) in enumerate(components):
            own = slice(len(chain.steady))
            steady[k, own], step[k, own, own] = chain.steady, chain.step
            for number, (into, amounts) in enumerate(losses):
                total[number, k], lost[number, k, own] = into, amounts
        # Seen backward, a chain moves from i to j with the probability π_j P_ji / π_i.
        reverse = (steady[..., None] * step).transpose(0, 2, 1) / steady.clip(min=1e-300)[..., None]
        return cls(steady, Moves.of(step), Moves.of(reverse), total, lost)


def choose(weights: Array, uniform: Array) -> Array:
    """Return an index along the first axis, in proportion to the weights."""
    running = [weights[0]]
    for weight in weights[1:]:
        running.append(running[-1] + weight)
    return sum((uniform * running[-1] >= x for x in running[:-1]), jnp.zeros(uniform.shape, jnp.int32))


def changes(
    chains: Chains, keys: Array, states: Array, shape: tuple[int, int], known_row: Array | None = None
) -> Array:
    """Return `[row, total, sample]`, whose running sums over the rows are the totals.

    `states`, `[component, sample]`, hold in each sample's `known_row`, or else in the last row.
    """
    found = jnp.zeros((*shape, states.shape[1]))
    if known_row is None:
        return _walk(chains, keys, states, jnp.full(states.shape[1], shape[0] - 1), found, backward=True)
    found = _walk(chains, keys, states, known_row, found, backward=True)
    return _walk(chains, keys, states, known_row, found, backward=False)


def _walk(
    chains: Chains, keys: Array, states: Array, known_row: Array, found: Array, backward: bool
) -> Array:
    """Each sample takes its components in turn, so a step is one change in every sample."""
    (rows, totals, samples), (n, n_states) = found.shape, chains.steady.shape
    moves, sample = chains.backward if backward else chains.forward, jnp.arange(samples, dtype=jnp.int32)
    room = (known_row if backward else rows - 1 - known_row).astype(jnp.int32)

    def at(table: Array, index: Array) -> Array:
        return table.ravel().at[index].get(mode="clip")

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        component, state, distance, change, flat = carry
        bits = threefry(keys, ((2 * component + backward).astype("u4"), change.astype("u4")))
        stay, move = (jnp.minimum(x.astype("f4") * 2.0**-32, _LARGEST_UNIFORM) for x in bits)
        here, after = component * n_states + state, 1 - state
        if n_states > 2:
            after = sum(
                (move >= at(moves.destination, here * n_states + k) for k in range(n_states - 1)), 0 * state
            )
        distance += 1 + jnp.minimum(jnp.log1p(-stay) * at(moves.rows_per_log, here), rows).astype(jnp.int32)
        is_past = distance > room
        row = jnp.where(is_past, 0, room + 1 - distance if backward else rows - 1 - room + distance)
        for total, lost in zip(chains.total, chains.lost, strict=True):
            now, then = at(lost, here), at(lost, component * n_states + after)
            # Backward, the state in which a component leaves the rows is that of the first row.
            amount = now - jnp.where(is_past, 0, then) if backward else jnp.where(is_past, 0, then - now)
            place = (row * totals + at(total, component)) * samples + sample
            flat = flat.at[place].add(jnp.where(component < n, amount, 0), mode="promise_in_bounds")
        component += is_past
        state = jnp.where(is_past, at(states, component * samples + sample), after).astype(jnp.int32)
        return component, state, jnp.where(is_past, 0, distance), jnp.where(is_past, 0, change + 1), flat

    start: Any = 0 * sample, states[0], 0 * sample, 0 * sample, found.ravel()
    return lax.while_loop(lambda carry: (carry[0] < n).any(), step, start)[-1].reshape(found.shape)
