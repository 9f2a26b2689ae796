"""Finds the elements that a list names. What is not found raises a `RecordError` with the cause."""

import collections
import functools
import re
from collections.abc import Sequence

import numpy as np

from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.grid import Grid

_WINDING = re.compile(r" winding [123]$")


class Finder:
    """Buses come in by their numbers. Everything goes out by its index, and branches by their circuits'."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._circuits = grid, circuits_of(grid)
        self.generators_at: dict[int, list[int]] = collections.defaultdict(list)
        for generator, bus in enumerate(grid.gen.bus.tolist()):
            self.generators_at[bus].append(generator)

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

    def row(self, number: float, table: str) -> list[int]:
        size, noun = (self.grid.n_gen, "generator") if table == "gen" else (self.grid.n_branch, "branch")
        if not (1 <= number <= size and number == int(number)):
            raise RecordError(f"there is no {noun} {number:g}; the rows of {self.grid.name} are 1 to {size}")
        return self._of_rows([int(number) - 1], table)

    def named(self, name: str, table: str) -> list[int]:
        """Return the one element with this name, the windings of a transformer, or nothing."""
        found = self._names[table].get(_key(name), [])
        if len(found) > 1 and (table != "branch" or tuple(found) not in self._circuits.three_winding):
            raise RecordError(f"{len(found)} elements of {self.grid.name} are named {quoted(name)}")
        return self._of_rows(found, table)

    def circuits(self, buses: Sequence[int], circuit: str | None = None) -> list[tuple[int, ...]]:
        """Return one circuit between two or three buses, or all, as `Circuits.between` has them."""
        found, between = self._circuits.between(buses), f"between buses {' and '.join(map(str, buses))}"
        if not found:
            noun = "branch" if len(buses) == 2 else "three-winding transformer"
            raise RecordError(f"{self.grid.name} has no {noun} {between}")
        if circuit is None:
            return found
        names = self._circuits.identifiers([own[0] for own in found])
        return [found[_place(circuit, names, "circuit", between)]]

    def machine(self, bus: int, identifier: str) -> int:
        if not (found := self.generators_at[bus]):
            raise RecordError(f"there is no generator at bus {bus}")
        names = [str(self.grid.gen.name[k]) for k in found]
        own = [name.removeprefix(f"{bus}-") * name.startswith(f"{bus}-") for name in names]
        return found[_place(identifier, own, "machine", f"at bus {bus}")]

    def _of_rows(self, rows: list[int], table: str) -> list[int]:
        return self._circuits.of_rows(rows) if table == "branch" else rows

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
