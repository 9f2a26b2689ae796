"""What tap changers and phase shifters have in common."""

import dataclasses
import numbers
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
from jax import Array

from pflow_jax.network.admittance import branch_admittance
from pflow_jax.network.grid import Grid, branch_label
from pflow_jax.network.point import OperatingPoint, in_service
from pflow_jax.network.tables import Ints
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.controls.control import Control, column


class Admittances(NamedTuple):
    """As pairs, at the point's own ratio and angle."""

    ff: Array
    tapped: Array
    """The part of `ff` behind the ideal transformer."""
    ft: Array
    tf: Array


@dataclasses.dataclass(frozen=True)
class BranchControl(Control):
    branch: int
    """The transformer's row in the case, from 1."""

    def ends(self, grid: Grid) -> tuple[int, int]:
        return int(grid.branch.from_bus[self.branch - 1]), int(grid.branch.to_bus[self.branch - 1])

    def label(self, grid: Grid) -> str:
        return branch_label(grid, self.branch - 1)

    def errors(self, grid: Grid) -> Iterator[str]:
        if not (isinstance(self.branch, numbers.Integral) and 1 <= self.branch <= grid.n_branch):
            yield f"branch is {self.branch!r}; it must be a row from 1 to {grid.n_branch}"


def rows_of(controls: Sequence[BranchControl]) -> Ints:
    return column(controls, "branch")[:, 0] - 1


def admittances(grid: Grid, rows: Ints, point: OperatingPoint) -> Admittances:
    y = branch_admittance(grid, point := jax.tree.map(lambda x: x.T, point))
    outside = in_service(point, grid.branch.g_from_pu + 1j * grid.branch.b_from_pu)
    parts = (x.T[rows] for x in (y.ff, y.ff - outside, y.ft, y.tf))
    return Admittances._make(phasors.pair(x.real, x.imag) for x in parts)
