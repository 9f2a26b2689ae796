"""Gathers a list's entries. One that cannot be used whole is left out, and reported by its line."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pflow_jax.io.contingencies.finder import Finder
from pflow_jax.io.errors import RecordError
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.contingencies import ListedContingency, Monitoring
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values


class Skipped(NamedTuple):
    file: str
    line: int
    name: str
    """Of the contingency that is left out, or "" for a statement outside any."""
    reason: str
    """It starts with the place."""


@dataclasses.dataclass
class Entry:
    name: str
    line: int = 0
    branches: set[int] = dataclasses.field(default_factory=set)
    generators: set[int] = dataclasses.field(default_factory=set)
    buses: set[int] = dataclasses.field(default_factory=set)
    failure: tuple[float, ...] | None = None
    is_whole: bool = True


class Listing:
    """A list as far as it has been read."""

    def __init__(self, source: str, grid: Grid) -> None:
        self.source, self.grid, self.find = source, grid, Finder(grid)
        self.skipped: list[Skipped] = []
        self.warnings: list[str] = []
        self.monitoring = Monitoring.of_case(grid)
        self._entries: list[Entry] = []

    def begin(self, name: str, line: int = 0) -> Entry:
        self._entries.append(Entry(name, line))
        return self._entries[-1]

    def add(self, elements: Iterable[ListedContingency], line: int = 0) -> None:
        for name, branches, generators, *_ in elements:
            entry = self.begin(name, line)
            entry.branches, entry.generators = set(branches), set(generators)

    @contextlib.contextmanager
    def reading(
        self, line: int, entry: Entry | None = None, file: str = "", place: str = ""
    ) -> Iterator[None]:
        """Report a `RecordError` raised inside. Part of a contingency is another one, so its entry goes."""
        try:
            yield
        except RecordError as error:
            place = place or f"line {line}"
            reason = str(error) if str(error).startswith(place) else f"{place}: {error}"
            self.skipped.append(Skipped(file or self.source, line, entry.name if entry else "", reason))
            if entry is not None:
                entry.is_whole = False

    def disconnect(self, entry: Entry, bus: int) -> None:
        grid = self.grid
        if np.count_nonzero(grid.bus_node == grid.node_of(bus)) > 1:
            raise RecordError(f"a closed switch ties bus {bus} to another, and switches cannot be opened")
        entry.buses.add(int(grid.bus_index(bus)))
        entry.branches.update(circuits_of(grid).at_bus[bus])
        entry.generators.update(self.find.generators_at[bus])

    def finished(self) -> list[ListedContingency]:
        for entry in self._entries:
            with self.reading(entry.line, entry):
                if entry.is_whole and not (entry.branches or entry.generators):
                    raise RecordError("it takes nothing out")
        point, entries = stored_values(self.grid), [entry for entry in self._entries if entry.is_whole]
        circuit_on = point.branch_on[circuits_of(self.grid).row]
        branches, generators = (set(np.flatnonzero(on).tolist()) for on in (circuit_on, point.gen_on))
        if idle := [x for x in entries if not (x.branches & branches or x.generators & generators)]:
            self.warnings.append(
                f"In {self.source}, {len(idle)} of the contingencies take out only what is out of service "
                f"already. The first is {idle[0].name}{f', on line {idle[0].line}' * bool(idle[0].line)}."
            )
        return [
            ListedContingency._make(
                [
                    x.name,
                    *(tuple(sorted(out)) for out in (x.branches, x.generators, x.buses)),
                    x.line,
                    x.failure,
                ]
            )
            for x in entries
        ]


def single_branches(grid: Grid) -> list[ListedContingency]:
    """Return each circuit in service alone, and each three-winding transformer as one."""
    circuits = circuits_of(grid)
    failing = circuits.failing(circuits.of_rows(np.flatnonzero(stored_values(grid).branch_on)))
    return [ListedContingency(circuits.label(k), circuits.together(k)) for k in failing]


def single_generators(grid: Grid) -> list[ListedContingency]:
    on = np.flatnonzero(stored_values(grid).gen_on).tolist()
    return [ListedContingency(f"generator {k + 1} (bus {grid.gen.bus[k]})", (), (k,)) for k in on]
