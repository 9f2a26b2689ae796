"""One row's dispatch of the stores. Arrays end in the samples' axes.

By the max-flow min-cut theorem, the least shed is the largest shortage of any set of areas, less the ties
into it. A set is numbered by its bits, and the areas that have stores take the lowest bits.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA may compute a value twice and round the two differently, so ties must not be compared exactly.
_TIE = 1e-9


class Stores(eqx.Module):
    """`[store, 1, 1]`. Time is counted in rows, so a charge is the MW that would last for one row."""

    power_mw: Any
    charge_mw: Any
    size: Any
    charge_efficiency: Any
    discharge_efficiency: Any
    kept: Any
    """The share of the charge that is left after a row."""
    initial_charge: Any
    in_service: Any
    areas: tuple[int, ...] = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.areas)

    @property
    def n_areas(self) -> int:
        return len(set(self.areas))


class Room(NamedTuple):
    """What the network allows. The bounds are `[set of areas with stores, ...]`, without the empty set."""

    shed_mw: Array
    """With the stores idle."""
    give_mw: Array
    """What the stores of each set may give, so that all of it lowers the shed."""
    take_mw: Array
    """What they may take without raising it."""


def room_for_stores(
    margins_mw: Sequence[Array], ties_mw: Mapping[tuple[int, int], Array], store_areas: int
) -> Room:
    """`ties_mw` has the capacity from one area to another."""
    if len(margins_mw) == 1:
        shed_mw = jnp.maximum(-margins_mw[0], 0)
        return Room(shed_mw, shed_mw[None], jnp.maximum(margins_mw[0], 0)[None])
    inside = _members(len(margins_mw), range(len(margins_mw)))
    supplies = [inside[area] * mw for area, mw in enumerate(margins_mw)]
    supplies += [(inside[to] & ~inside[source]) * mw for (source, to), mw in ties_mw.items()]
    shortage = -sum(supplies[1:], supplies[0])
    shortage = _folded(jnp.maximum, shortage.reshape(-1, 2**store_areas, *shortage.shape[1:]))
    shed_mw = _folded(jnp.maximum, shortage)
    return Room(shed_mw, (shed_mw - shortage[::-1])[1:], (shed_mw - shortage)[1:])


def dispatch(stores: Stores, charge: Array, working: Array, room: Room) -> tuple[Array, Array]:
    """Return the shed, and the stores' charge after this row.

    The stores with the most hours left give first, and those with the fewest take first, so that their hours
    level out (for discharge: Evans, Tindemans and Angeli, 2019).
    """
    a, b, power = stores.charge_efficiency, stores.discharge_efficiency, stores.power_mw
    charge, working = stores.kept * charge, stores.in_service * working
    hours_left = (b / power) * charge
    most_given = working * jnp.minimum(power, b * charge)
    most_taken = working * jnp.minimum(stores.charge_mw, (stores.size - charge) * (1 / a))
    given = _levelled(stores, room.give_mw, -hours_left, power, most_given)
    taken = _levelled(stores, room.take_mw, hours_left, power / (a * b), most_taken)
    return room.shed_mw - _folded(jnp.add, given), charge - given * (1 / b) + a * taken


def _levelled(stores: Stores, bounds: Array, start: Array, slope: Array, most: Array) -> Array:
    """Return x = clip(slope (z − start), 0, most), with z raised until a set of areas meets its bound.

    That set's stores then stay, and the others go on (progressive filling).
    """
    if len(stores) == 1:
        return jnp.minimum(most, bounds)
    if stores.n_areas == 1:
        return _at_level(_level(bounds[0], np.ones(len(stores)), start, slope, most), start, slope, most)
    inside = _members(stores.n_areas, stores.areas)[:, 1:]

    def fill(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        settled, is_free = carry
        left = jnp.maximum(bounds - _folded(jnp.add, inside * settled[:, None]), 0)
        of_sets = _level(left, inside, *(x[:, None] for x in (start, slope, is_free * most)))
        level = _folded(jnp.minimum, jnp.where(inside, of_sets, np.inf).swapaxes(0, 1))
        stops = is_free & (level <= _folded(jnp.minimum, jnp.where(is_free, level, np.inf)) + _TIE)
        return jnp.where(stops, _at_level(level, start, slope, most), settled), is_free & ~stops

    return lax.fori_loop(0, stores.n_areas, fill, (0 * most, jnp.ones(most.shape, bool)))[0]


def _level(bound: Array, counts: Any, start: Array, slope: Array, most: Array) -> Array:
    """Return the highest z at which Σ counts × x is within the bound. It is linear between its corners."""
    corners = jnp.concatenate([start, start + most * (1 / slope)])
    stores = zip(counts, start, slope, most, strict=True)
    total = functools.reduce(jnp.add, (count * _at_level(corners, *store) for count, *store in stores))
    within = total <= bound + _TIE
    low, low_total = (_folded(jnp.maximum, jnp.where(within, x, -np.inf)) for x in (corners, total))
    high, high_total = (_folded(jnp.minimum, jnp.where(within, np.inf, x)) for x in (corners, total))
    binds = high < np.inf
    width, rise = jnp.where(binds, high - low, 0), jnp.where(binds, high_total - low_total, 1)
    return low + (bound - low_total) * width / rise


def _at_level(level: Array, start: Array, slope: Array, most: Array) -> Array:
    return jnp.clip(slope * (level - start), 0, most)


def _members(n_areas: int, areas: Sequence[int]) -> np.ndarray:
    """Return `[area, set, 1, 1]`: whether each set has the area."""
    return (np.arange(2**n_areas) >> np.array(areas)[:, None] & 1).astype(bool)[..., None, None]


def _folded(operation: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce the first axis by halves, since a native function can hold no reduction."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    folded = _folded(operation, operation(values[:half], values[half : 2 * half]))
    return operation(folded, values[-1]) if len(values) % 2 else folded
