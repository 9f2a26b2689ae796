"""The devices that act in a grid and their loops, as indices. Worked out once per grid, on the host."""

import collections
import functools
import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType, Flags, Ints
from pflow_jax.sparse.pattern import Border

# A continuous loop holds the middle of a band this narrow, in per unit.
_NARROWEST_BAND = 2e-3
# A stepped loop is locked when it would reverse this often, and a continuous one when it would restart.
_MOST_REVERSALS, _MOST_RESTARTS = 2, 3
_NEVER = np.iinfo(np.int32).max
# In per unit of impedance: a path avoids a branch that is out, and a bus whose generators fix its voltage.
_DETOUR = 1e3


class Wiring(NamedTuple):
    """Where a device stands and what it holds. Buses go by their numbers, and values are in per unit."""

    equipment: tuple[str, int] | None
    """What it moves, if no other control may move the same."""
    ends: tuple[int, ...]
    held: int | None
    """None if it holds a flow of its own."""
    band: tuple[float, float]
    gains: tuple[float, ...]
    """The change of its setting per unit of level, for a held bus on the side of each end."""
    step: float = 0.0
    overreach: float = 2.0
    """A Newton step that takes the setting this far beyond its range is not worth evaluating."""
    in_turn: bool = False
    """Whether the stepped devices of a loop move one at a time."""


class Kind(NamedTuple):
    """The devices of one class."""

    control: Any
    controls: tuple[Any, ...]
    rows: slice
    ends: tuple[Ints, ...]
    holds_flow: bool


class Devices:
    """Arrays have a row for each device, or for each loop. Continuous loops come first."""

    def __init__(self, grid: Grid, kinds: tuple[str, ...]) -> None:
        if any(control.completed(grid) is not control for control in grid.controls):
            raise InputError(grid.name, "its controls lack their defaults; add them with pf.with_controls")
        numbered = _with_companions(grid, [(k, c) for k, c in enumerate(grid.controls) if c.kind in kinds])
        numbered.sort(key=lambda entry: type(entry[1]).__name__)
        self.grid, self.controls = grid, tuple(control for _, control in numbered)
        self.row_in_grid = np.array([row for row, _ in numbered])
        """Each device's place in `grid.controls`, or -1 for a companion."""
        wirings = self.wirings = [control.wiring(grid) for control in self.controls]
        ends = self._ends = [[grid.node_of(bus) for bus in wiring.ends] for wiring in wirings]
        self.node = np.array([own[0] for own in ends])
        self.holds_flow = np.array([wiring.held is None for wiring in wirings])
        self.held = np.array([grid.node_of(w.ends[0] if w.held is None else w.held) for w in wirings])
        self.is_plant = np.array([(wiring.equipment or "?")[0] == "plant" for wiring in wirings])
        self.is_remote = np.array([held not in own for held, own in zip(self.held, ends, strict=True)])
        self._paths = [self._path(held, own) for held, own in zip(self.held.tolist(), ends, strict=True)]
        nearest = (own.index(path[-1]) for own, path in zip(ends, self._paths, strict=True))
        self.gain = np.array([w.gains[end] for w, end in zip(wirings, nearest, strict=True)], float)[:, None]
        self.step = np.array([wiring.step for wiring in wirings])[:, None]
        self.overreach = np.array([wiring.overreach for wiring in wirings])[:, None] / np.abs(self.gain)
        self.turn = np.array([k * wiring.in_turn for k, wiring in enumerate(wirings)])[:, None]

        stepped = self.step[:, 0] > 0
        self.rank = 2 * np.array([control.rank for control in self.controls]) + stepped
        held = np.where(self.holds_flow, -1 - np.arange(len(self)), self.held)
        _, self.first, loop = np.unique(
            np.column_stack([stepped, self.rank, held]), axis=0, return_index=True, return_inverse=True
        )
        self.loop: Ints = loop.reshape(-1)
        self.n_loop, self.is_stepped = len(self.first), stepped[self.first]
        band = np.array([wiring.band for wiring in wirings], float)
        wide = (band[:, 1] - band[:, 0] > _NARROWEST_BAND) | stepped
        self.has_band: Flags = np.bincount(self.loop, wide) > 0
        self.band = np.where(self.has_band[self.loop, None], band, band.mean(axis=1, keepdims=True))
        self.most_reversals = np.select(
            [self.is_stepped, self.is_plant[self.first]], [_MOST_REVERSALS, _NEVER], _MOST_RESTARTS
        )[:, None]

    def __len__(self) -> int:
        return len(self.controls)

    @functools.cached_property
    def kinds(self) -> tuple[Kind, ...]:
        kinds, start = [], 0
        for control, members in itertools.groupby(self.controls, type):
            rows = slice(start, start := start + len(controls := tuple(members)))
            ends = tuple(np.array(self._ends[rows]).T)
            kinds.append(Kind(control, controls, rows, ends, bool(self.holds_flow[rows.start])))
        return tuple(kinds)

    def branches(self, holding_flow: bool = False) -> Flags:
        """Return which branches have a device, or one that holds their flow."""
        moved = [w.equipment for w in self.wirings if w.equipment and (w.held is None or not holding_flow)]
        return np.isin(np.arange(self.grid.n_branch), [row - 1 for what, row in moved if what == "branch"])

    def of_controls(self, flags: Any) -> Any:
        """Return flags of the devices, `[device, scenario]`, in the order of `grid.controls`."""
        device = np.full(len(self.grid.controls) + 1, -1)
        device[self.row_in_grid] = np.arange(len(self))
        return flags[device[:-1].clip(min=0)] & (device[:-1, None] >= 0)

    def border(self, n_loop: int) -> Border:
        """Return where the first `n_loop` loops stand in the Jacobian."""
        paths: list[list[int]] = [[] for _ in range(n_loop)]
        neighbours: list[list[int]] = [[] for _ in range(n_loop)]
        for k in np.flatnonzero(self.loop < n_loop):
            paths[self.loop[k]] += self._paths[k]
            neighbours[self.loop[k]] += [*self._ends[k], self.held[k]]
        return Border(neighbours, paths)

    def _path(self, held: int, ends: list[int]) -> list[int]:
        """Return the nodes from `held` to the nearest of `ends` by impedance (Dijkstra's method)."""
        queue, previous = [(0.0, held, -1)], {}
        while queue:
            distance, node, before = heapq.heappop(queue)
            if node in previous:
                continue
            previous[node] = before
            if node in ends:
                path = [node]
                while path[-1] != held:
                    path.append(previous[path[-1]])
                return path[::-1]
            for neighbour, length in self._neighbours[node]:
                heapq.heappush(queue, (distance + length, neighbour, node))
        return [held, ends[0]]

    @functools.cached_property
    def _neighbours(self) -> dict[int, list[tuple[int, float]]]:
        grid, neighbours = self.grid, collections.defaultdict(list)
        regulating = grid.gen_node[grid.gen.on & (grid.bus.type[grid.gen_bus] != BusType.PQ)]
        lengths = np.hypot(grid.branch.r_pu, grid.branch.x_pu) + _DETOUR * ~grid.branch.on
        for near, far in itertools.permutations(grid.bus_node[[grid.branch_from, grid.branch_to]]):
            through = lengths + _DETOUR * np.isin(near, regulating)
            for node, *step in zip(near.tolist(), far.tolist(), through.tolist(), strict=True):
                neighbours[node].append(tuple(step))
        return neighbours


def _with_companions(grid: Grid, numbered: list[tuple[int, Any]]) -> list[tuple[int, Any]]:
    moved = {control.wiring(grid).equipment for _, control in numbered}
    companions = (control.companion(grid) for _, control in numbered)
    added = {companion.wiring(grid).equipment: companion for companion in companions if companion}
    return numbered + [(-1, companion) for equipment, companion in added.items() if equipment not in moved]


@functools.lru_cache(maxsize=32)
def devices_of(grid: Grid, kinds: tuple[str, ...]) -> Devices:
    return Devices(grid, kinds)
