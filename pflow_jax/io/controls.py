"""What the readers share about controls. One that cannot be used is frozen, and never stops a file."""

import dataclasses
from collections.abc import Iterable, Sequence

from pflow_jax.errors import first_few
from pflow_jax.network.grid import Grid
from pflow_jax.powerflow.controls.checks import with_only
from pflow_jax.powerflow.controls.control import MOST_POSITIONS, Band, Control
from pflow_jax.powerflow.controls.shunts import SwitchedShunt

Block = tuple[int, float]
"""A number of equal steps of a shunt, and the Mvar of each."""


def positions_of(count: float) -> int | None:
    """Formats that have no continuous tap write one with very many positions."""
    return round(count) if 2 <= count <= MOST_POSITIONS else None


def switched_shunts(
    line: int,
    buses: tuple[int, int],
    vm_pu: Band,
    blocks: Sequence[Block],
    in_use_mvar: float | Sequence[float],
    stepped: bool,
) -> list[SwitchedShunt]:
    """Return a bank's controls. Its reactors go in, in their order, only once its capacitors are out."""
    if isinstance(in_use_mvar, int | float):
        in_use_mvar = _filled(blocks, in_use_mvar)
    ranges = [
        (min(count * mvar, 0.0), max(count * mvar, 0.0), count + 1, start)
        for (count, mvar), start in zip(blocks, in_use_mvar, strict=True)
        if count * mvar
    ]
    if ranges and not stepped:
        least, most, _, start = map(sum, zip(*ranges, strict=True))
        return [SwitchedShunt(*buses, vm_pu, least, most, None, start, line=line)]
    ordered = [*(x for x in ranges[::-1] if x[0]), *(x for x in ranges if x[1])]
    return [
        SwitchedShunt(*buses, vm_pu, low, high, positions_of(count), at, line=line)
        for low, high, count, at in ordered
    ]


def _filled(blocks: Sequence[Block], total_mvar: float) -> list[float]:
    parts: list[float] = []
    for count, mvar in blocks:
        parts.append(sorted((0.0, count * mvar, total_mvar - sum(parts)))[1])
    return parts


def with_usable_controls(grid: Grid, controls: Iterable[Control], unread: Sequence[str] = ()) -> Grid:
    """`unread` says why the reader left out further ones."""
    usable, causes, moved = [], list(unread), set()
    for control in controls:
        errors = list(control.errors(grid))
        if not errors and (equipment := control.wiring(grid).equipment):
            errors = ["its equipment already has a control"] * (equipment in moved)
            moved.add(equipment)
        place = f"line {control.line}: " * bool(control.line)
        causes += [f"{place}{type(control).__name__}: {cause}" for cause in errors[:1]]
        usable += [] if errors else [control.completed(grid)]
    if causes:
        warning = f"These controls cannot be used, and always stay as stored: {first_few(causes, 3)}."
        grid = dataclasses.replace(grid, warnings=(*grid.warnings, warning))
    return with_only(grid, (*grid.controls, *usable))
