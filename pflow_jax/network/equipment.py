"""How equipment fails: the outage data that studies draw from."""

import dataclasses

import numpy as np

from pflow_jax.network.contingencies import ListedContingency
from pflow_jax.network.tables import Floats, Ints, Names, Table, column

HOURS_PER_YEAR = 8760.0


@dataclasses.dataclass(frozen=True, eq=False)
class FailureTable(Table):
    """What every kind of equipment has. The times are NaN where only the outage rate is known."""

    forced_outage_rate: Floats = column(np.float64)
    """The probability of being wholly out."""
    mttf_h: Floats = column(np.float64, np.nan)
    mttr_h: Floats = column(np.float64, np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class UnitTable(FailureTable):
    """Generating units in merit order; a row is `count` identical, independent units."""

    bus: Ints = column(np.int64)
    capacity_mw: Floats = column(np.float64)
    count: Ints = column(np.int64, 1)
    station: Ints = column(np.int64)
    """The number, from 1, of the station that the row belongs to."""
    name: Names = column(np.str_, "")
    gen: Ints = column(np.int64, -1)
    """The index of the case's generator that the row stands for, or -1 if only its bus is known."""


@dataclasses.dataclass(frozen=True, eq=False)
class BranchOutageTable(FailureTable):
    """Branches that can fail."""

    branch: Ints = column(np.int64)
    """The index of a circuit, as `Circuits.failing` gives it. On most grids that is its branch's, from 0."""


@dataclasses.dataclass(frozen=True, eq=False)
class CompensatorTable(FailureTable):
    """Synchronous condensers and shunts that can fail."""

    bus: Ints = column(np.int64)
    gen: Ints = column(np.int64, -1)
    """The index of the condenser among the case's generators, or -1 for the bus's shunt."""


@dataclasses.dataclass(frozen=True)
class DeratedUnit:
    """The states of the units in one row of a `UnitTable`, from full capacity down."""

    row: int
    capacities_mw: tuple[float, ...]
    probabilities: tuple[float, ...]
    rates_per_h: tuple[tuple[float, ...], ...] | None = None
    """Markov rates from each state to each other state, where known."""


@dataclasses.dataclass(frozen=True, eq=False)
class Outages:
    """Everything that can fail. Without `units`, the case's own generators run and never fail."""

    units: UnitTable | None = None
    derated: tuple[DeratedUnit, ...] = ()
    branches: BranchOutageTable = dataclasses.field(default_factory=BranchOutageTable.empty)
    compensators: CompensatorTable = dataclasses.field(default_factory=CompensatorTable.empty)
    common_mode: FailureTable = dataclasses.field(default_factory=FailureTable.empty)
    together: tuple[ListedContingency, ...] = ()
    """What each row of `common_mode` takes out."""

    @property
    def common_generators(self) -> list[int]:
        return sorted({generator for entry in self.together for generator in entry.generators})
