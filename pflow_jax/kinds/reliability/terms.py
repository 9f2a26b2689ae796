"""What each state adds to each index. Most add nothing, so only the others are kept."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from pflow_jax.kinds.reliability.system import Assessment
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import Flags, Floats, Ints
from pflow_jax.operation.dc.exact import SettledBy
from pflow_jax.operation.dc.problem import FAILURE_MW


class Term(enum.IntEnum):
    """The system's terms. A failure is the generation's if it would be one even with no network."""

    FAILED = 0
    SHED = 1
    FREQUENCY = 2
    GENERATION_FAILED = 3
    GENERATION_SHED = 4
    NETWORK_FAILED = 5
    NETWORK_SHED = 6
    UNSOLVED = 7


class Terms(NamedTuple):
    rows: Ints
    """The states that failed or were not solved."""
    system: Floats
    """`[row, term]`."""
    places: Floats
    """`[row, place, 2]`: whether each bus, and then each area, sheds, and how much."""


@dataclasses.dataclass(frozen=True)
class Scoring:
    """Turns assessments into terms, under the study's rule for unsolved states."""

    grid: Grid
    unsolved: str

    @property
    def areas(self) -> Ints:
        return np.unique(self.grid.bus.area)

    @property
    def n_places(self) -> int:
        return self.grid.n_bus + len(self.areas)

    def by_place(self, by_bus: Floats) -> Floats:
        """Follow each row of values at the buses with the areas' totals."""
        return np.hstack([by_bus, by_bus @ (self.grid.bus.area[:, None] == self.areas)])

    def failed(self, found: Assessment) -> Flags:
        return np.where(
            found.settled_by == SettledBy.NOTHING, self.unsolved == "event", found.total_mw > FAILURE_MW
        )

    def terms(self, found: Assessment) -> Terms:
        unsolved, failed = found.settled_by == SettledBy.NOTHING, self.failed(found)
        rows = np.flatnonzero(failed | unsolved)
        unsolved, failed = unsolved[rows], failed[rows]
        shed_mw, total_mw = found.shed_mw[rows] * failed[:, None], found.total_mw[rows] * failed
        short = failed & (found.deficit_mw[rows] > FAILURE_MW)
        deficit_mw = np.minimum(found.deficit_mw[rows], total_mw) * short
        further_mw = np.where(total_mw - deficit_mw > FAILURE_MW, total_mw - deficit_mw, 0)
        frequency = failed * found.net_rate_per_h[rows]
        system = [failed, total_mw, frequency, short, deficit_mw, failed & ~short, further_mw, unsolved]
        by_place = self.by_place(shed_mw)
        return Terms(rows, np.column_stack(system), np.stack([by_place > FAILURE_MW, by_place], axis=-1))
