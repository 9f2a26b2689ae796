"""Finds the elements that a list names. What is not found raises a `RecordError` with the cause."""

import collections
import functools
import re
from collections.abc import Sequence

import numpy as np

from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.network.grid import Grid

_WINDING = re.compile(r" winding [123]$")


class Finder:
    """Buses come in by their numbers. Everything goes out by its index."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.branches_at: dict[int, list[int]] = collections.defaultdict(list)
        self.generators_at: dict[int, list[int]] = collections.defaultdict(list)
        self._ends = list(zip(grid.branch.from_bus.tolist(), grid.branch.to_bus.tolist(), strict=True))
        for branch, ends in enumerate(self._ends):
            for bus in set(ends):
                self.branches_at[bus].append(branch)
        for generator, bus in enumerate(grid.gen.bus.tolist()):
            self.generators_at[bus].append(generator)
        stars = [x for x in grid.bus.id[grid.bus.internal].tolist() if len(self.branches_at[x]) == 3]
        self.windings = [{self._far_end(k, star): k for k in self.branches_at[star]} for star in stars]
        """For each three-winding transformer: its branch at each of its buses."""

    def bus(self, text: str) -> int:
        """Return the number of a bus, given as that or as its name, which its kV may follow."""
        if text.isdecimal() and len(text) < 19:
            if not self.grid.has_bus(int(text)):
                raise RecordError(f"there is no bus {text} in {self.grid.name}")
            return int(text)
        table, (name, _, kv) = self.grid.bus, " ".join(text.split()).rpartition(" ")
        found = self._names["bus"].get(_key(text), [])
        if not found and re.fullmatch(r"\d+\.?\d*", kv):
            found = [
                k for k in self._names["bus"].get(_key(name), []) if abs(table.base_kv[k] - float(kv)) < 0.1
            ]
        if len(found) != 1:
            raise RecordError(f"{len(found) or 'no'} buses of {self.grid.name} are named {quoted(text)}")
        return int(table.id[found[0]])

    def row(self, number: float, table: str) -> int:
        size, noun = (self.grid.n_gen, "generator") if table == "gen" else (self.grid.n_branch, "branch")
        if not (1 <= number <= size and number == int(number)):
            raise RecordError(f"there is no {noun} {number:g}; the rows of {self.grid.name} are 1 to {size}")
        return int(number) - 1

    def named(self, name: str, table: str) -> list[int]:
        """Return the one element with this name, the windings of a transformer, or nothing."""
        found = self._names[table].get(_key(name), [])
        if len(found) > 1 and set(found) not in [set(legs.values()) for legs in self.windings]:
            raise RecordError(f"{len(found)} elements of {self.grid.name} are named {quoted(name)}")
        return found

    def circuits(self, buses: Sequence[int], circuit: str | None = None) -> list[tuple[int, ...]]:
        """Return one circuit between two or three buses, or all. Three have a winding at each, in order."""
        found: list[tuple[int, ...]]
        if len(buses) == 2:
            found = [(k,) for k in self.branches_at[buses[0]] if self._far_end(k, buses[0]) == buses[1]]
        else:
            found = [
                tuple(map(legs.__getitem__, buses)) for legs in self.windings if legs.keys() == set(buses)
            ]
        between = f"between buses {' and '.join(map(str, buses))}"
        if not found:
            noun = "branch" if len(buses) == 2 else "three-winding transformer"
            raise RecordError(f"{self.grid.name} has no {noun} {between}")
        if circuit is None:
            return found
        names = [str(self.grid.branch.name[branches[0]]).partition(" circuit ")[2] for branches in found]
        return [found[_place(circuit, names, "circuit", between)]]

    def machine(self, bus: int, identifier: str) -> int:
        if not (found := self.generators_at[bus]):
            raise RecordError(f"there is no generator at bus {bus}")
        names = [str(self.grid.gen.name[k]) for k in found]
        own = [name.removeprefix(f"{bus}-") * name.startswith(f"{bus}-") for name in names]
        return found[_place(identifier, own, "machine", f"at bus {bus}")]

    def _far_end(self, branch: int, bus: int) -> int:
        return sum(self._ends[branch]) - bus

    @functools.cached_property
    def _names(self) -> dict[str, dict[str, list[int]]]:
        indices: dict[str, dict[str, list[int]]] = {table: {} for table in ("bus", "gen", "branch")}
        for table, index in indices.items():
            names = getattr(self.grid, table).name
            for row in np.flatnonzero(names != "").tolist():
                for key in {_key(names[row]), _WINDING.sub("", _key(names[row]))}:
                    index.setdefault(key, []).append(row)
        return indices


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


def _place(wanted: str, names: list[str], noun: str, where: str) -> int:
    """Go by the case's identifiers where it has them, and otherwise count from 1."""
    names = names if all(names) else [str(number + 1) for number in range(len(names))]
    matches = [place for place, name in enumerate(names) if _key(name) == _key(wanted)]
    if len(matches) != 1:
        cause = f"{len(matches)} have that name" if matches else f"there is only {', '.join(names)}"
        raise RecordError(f"{noun} {quoted(wanted.strip())} {where}: {cause}")
    return matches[0]
