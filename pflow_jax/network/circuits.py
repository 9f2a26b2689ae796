"""What fails apart and what fails together, where that is not one row of the branch table."""

import collections
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pflow_jax.network.grid import Grid, branch_label


class Circuits:
    """Outages count branches by their *circuits*. Get a grid's from `circuits_of`.

    A row's first circuit has the row's index. The further circuits of all rows come after the last row.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, table, rows = grid, grid.branch, np.arange(grid.n_branch)
        self.row = np.r_[rows, rows.repeat(table.circuits - 1)]
        """The index of each circuit's branch."""
        self._of_row: list[list[int]] = [[] for _ in rows]
        self._between: dict[frozenset[int], list[int]] = collections.defaultdict(list)
        self.at_bus: dict[int, list[int]] = collections.defaultdict(list)
        self._ends = list(zip(table.from_bus.tolist(), table.to_bus.tolist(), strict=True))
        for circuit in np.argsort(self.row, kind="stable").tolist():
            self._of_row[row := self.row[circuit]].append(circuit)
            self._between[ends := frozenset(self._ends[row])].append(circuit)
            for bus in ends:
                self.at_bus[bus].append(circuit)
        added = {bus: self.at_bus[bus] for bus in grid.bus.id[grid.bus.internal].tolist()}
        self.three_winding = {
            tuple(legs): [sum(self._ends[k]) - star for k in legs]
            for star, legs in added.items()
            if len(legs) == 3 and table.is_transformer[self.row[legs]].all() and max(legs) < len(rows)
        }
        """For each such transformer: its branches, and the bus of each."""
        self._windings = {k: legs for legs in self.three_winding for k in legs}

    def __len__(self) -> int:
        return len(self.row)

    @property
    def has_parallel(self) -> bool:
        return len(self) > self._grid.n_branch

    def of_rows(self, rows: Iterable[int]) -> list[int]:
        return [circuit for row in rows for circuit in self._of_row[row]]

    def rows_from_1(self, circuits: Iterable[int]) -> list[int]:
        return sorted({int(self.row[circuit]) + 1 for circuit in circuits})

    def together(self, circuit: int) -> tuple[int, ...]:
        """Return the circuits that fail as one with this. The first stands for them in outage data."""
        return self._windings.get(circuit, (circuit,))

    def failing(self, circuits: Iterable[int]) -> list[int]:
        """Return the circuits that stand for these in outage data, each once."""
        return list(dict.fromkeys(self.together(circuit)[0] for circuit in circuits))

    def between(self, buses: Sequence[int]) -> list[tuple[int, ...]]:
        """Return the circuits between two buses or, if there are none, what `transformers_at` does."""
        direct = self._between.get(frozenset(buses), []) if len(buses) == 2 else []
        return [(circuit,) for circuit in direct] or self.transformers_at(buses)

    def transformers_at(self, buses: Sequence[int]) -> list[tuple[int, ...]]:
        """Return the three-winding transformers at all these buses, with their windings in that order."""
        order = {bus: place for place, bus in enumerate(buses)}
        near = dict.fromkeys(self._windings[k] for k in self.at_bus.get(buses[0], ()) if k in self._windings)
        found = [dict(zip(legs, self.three_winding[legs], strict=True)) for legs in near]
        return [
            tuple(sorted(own, key=lambda k: order.get(own[k], len(buses))))
            for own in found
            if len(order.keys() & own.values()) == len(buses)
        ]

    def identifiers(self, circuits: list[int]) -> list[str]:
        """Return what the file calls each among those between its buses, or ""."""
        return [
            name.partition(" circuit ")[2] for name in self._grid.branch.name[self.row[circuits]].tolist()
        ]

    def label(self, circuit: int) -> str:
        """Return a name for its outage, such as `branch 6 (3-4) circuit 2`."""
        if legs := self._windings.get(circuit):
            buses, rows = "-".join(map(str, self.three_winding[legs])), ", ".join(str(k + 1) for k in legs)
            return f"transformer {buses} (branches {rows})"
        own = self._of_row[row := self.row[circuit]]
        return branch_label(self._grid, row) + f" circuit {own.index(circuit) + 1}" * (len(own) > 1)

    def switches(self, branch_on: Any, in_service: Any) -> dict[str, Any]:
        """Return a point's fields, given which circuits are left. The last axis is that of the branches."""
        if not self.has_parallel:
            return {"branch_on": branch_on & in_service}
        n, counts = self._grid.n_branch, self._grid.branch.circuits
        # A running sum, since the further circuits of a row are neighbours.
        further = (in_service * (np.arange(len(self)) >= n))[..., n - 1 :].cumsum(-1)
        ends = np.cumsum(counts - 1)
        left = in_service[..., :n] + further[..., ends] - further[..., ends - counts + 1]
        return {"branch_on": branch_on & (left > 0), "branch_share": left / counts}


circuits_of = functools.lru_cache(maxsize=32)(Circuits)
