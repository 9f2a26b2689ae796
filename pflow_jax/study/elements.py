"""Finds the buses and branches that a study names."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType, Flags, Floats, Ints

_FROM_TO = re.compile(r"\s*(\d{1,18})\s*[-–]\s*(\d{1,18})\s*(?:[-–]\s*(\d{1,18})\s*)?")


class Place(NamedTuple):
    """A key of a study, for messages."""

    source: str
    key: str

    def at(self, key: str) -> "Place":
        return Place(self.source, f"{self.key}.{key}")

    def error(self, *causes: str) -> InputError:
        return InputError(self.source, [f"{self.key}: {cause}" for cause in causes])


def own_buses(grid: Grid) -> Flags:
    """Return which buses "all" stands for: those of the file that it does not mark as isolated."""
    return ~grid.bus.internal & (grid.bus.type != BusType.ISOLATED)


def find_buses(grid: Grid, buses: Sequence[int] | Literal["all"], place: Place) -> Ints:
    """Return the indices of the buses with these numbers."""
    if buses == "all":
        return np.flatnonzero(own_buses(grid))
    numbers, counts = np.unique(buses, return_counts=True)
    errors = [f"there is no bus {n} in {grid.name}" for n in np.setdiff1d(numbers, grid.bus_ids)]
    if errors := errors + [f"bus {n} is listed twice" for n in numbers[counts > 1]]:
        raise place.error(*errors)
    return grid.bus_index(np.array(buses, np.int64))


def find_areas(grid: Grid, areas: Sequence[int], place: Place) -> Ints:
    """Return the indices of the buses in these areas."""
    if (unknown := np.setdiff1d(areas, grid.bus.area)).size:
        known = ", ".join(map(str, np.unique(grid.bus.area)[:20]))
        raise place.error(*(f"there is no area {area}; {grid.name} has {known}" for area in unknown))
    return np.flatnonzero(np.isin(grid.bus.area, areas) & own_buses(grid))


def find_branches(
    grid: Grid,
    branches: Sequence[int | str] | Literal["all"],
    place: Place,
    windings: Sequence[int] = (0, 1, 2),
) -> tuple[Ints, Flags]:
    """Return the branches' indices, and which of them are named from their to end.

    Of a three-winding transformer, `windings` picks among those at the buses named, by their places.
    """
    if branches == "all":
        return np.arange(grid.n_branch), np.zeros(grid.n_branch, bool)
    found: list[tuple[int, bool]] = []
    errors = []
    for branch in branches:
        if isinstance(branch, int):
            circuits = [(branch - 1, False)] if 1 <= branch <= grid.n_branch else []
            error = f"there is no branch {branch}; the rows of {grid.name} count from 1 to {grid.n_branch}"
        elif ends := _FROM_TO.fullmatch(branch):
            buses = [bus for bus in ends.groups() if bus]
            circuits = _between(grid, list(map(int, buses)), windings)
            error = f"there is no branch {branch} in {grid.name}: none joins buses {' and '.join(buses)}"
        else:
            circuits, error = [], f'expected a row number or two bus numbers such as "3-4", not {branch!r}'
        errors += [] if circuits else [error]
        errors += [f"branch {branch} is listed twice"] if set(circuits) & set(found) else []
        found += circuits
    if errors:
        raise place.error(*errors)
    index, reversed_ = zip(*found, strict=True)
    return np.array(index, np.int64), np.array(reversed_)


def _between(grid: Grid, buses: list[int], windings: Sequence[int]) -> list[tuple[int, bool]]:
    """The first bus is a from end, and the others are to ends."""
    found = []
    for own in circuits_of(grid).between(buses):
        for place, (k, bus) in enumerate(zip(own, buses, strict=False)):
            if k < grid.n_branch and (len(own) == 1 or place in windings):
                found.append((k, bool(grid.branch.from_bus[k] == bus) == bool(place)))
    return found


def find_row(names: list[str], given: int | str, place: Place, noun: str) -> int:
    """Return the index of the row with this name, or with this number from 1."""
    if isinstance(given, int) and not 1 <= given <= len(names):
        raise place.error(f"there is no row {given}; {len(names)} rows of {noun} are in service")
    if isinstance(given, str) and names.count(given) != 1:
        raise place.error(f"{names.count(given)} rows of {noun} are named {given!r}")
    return given - 1 if isinstance(given, int) else names.index(given)


def one_per_bus(values: float | Sequence[float], n_bus: int, place: Place) -> Floats:
    """Return one number for each bus of an entry."""
    if np.ndim(values) and len(values) != n_bus:  # type: ignore[arg-type]
        raise place.error(f"there are {n_bus} buses but {len(values)} numbers")  # type: ignore[arg-type]
    return np.broadcast_to(np.array(values, float), n_bus)
