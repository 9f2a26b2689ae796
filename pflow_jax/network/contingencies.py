"""What a contingency list says: the elements that are out together, and the limits to watch."""

from typing import NamedTuple

import numpy as np

from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import Flags, Floats

BY_CURRENT = (
    "{} rates its branches by current, but loading_pct is of the MVA at the nominal voltage. At 0.95 pu the "
    "current, which a study has as current_pct, is 5% higher than that."
)


class ListedContingency(NamedTuple):
    """Indices from 0, of `Circuits` for branches. Branches and generators include those of the `buses`."""

    name: str
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()
    line: int = 0
    failure: tuple[float, ...] | None = None
    """The forced outage rate, MTTF and MTTR, where the list gives a rate."""


class Interface(NamedTuple):
    name: str
    at_from: tuple[int, ...]
    """The branches that count at their from ends. The others count at their to ends."""
    at_to: tuple[int, ...]
    rating_mw: float


class Monitoring(NamedTuple):
    """The limits of a contingency analysis. A bus that is not watched has infinite ones."""

    branches: Flags
    vm_min_pu: Floats
    vm_max_pu: Floats
    drop_pu: Floats
    """From the base case."""
    rise_pu: Floats
    interfaces: list[Interface]
    by_current: bool = False
    """Whether a loading is that of the current, and not of the apparent power."""

    @classmethod
    def nothing(cls, grid: Grid) -> "Monitoring":
        limits = (np.full(grid.n_bus, sign * np.inf) for sign in (-1, 1, 1, 1))
        return cls._make([np.zeros(grid.n_branch, bool), *limits, [], False])

    @classmethod
    def of_case(cls, grid: Grid) -> "Monitoring":
        """Watch every rating, and the voltage limits of the file's own buses. A limit of 0 is none."""
        bus = grid.bus
        return cls.nothing(grid)._replace(
            branches=np.ones(grid.n_branch, bool),
            vm_min_pu=np.where(bus.internal, -np.inf, bus.vm_min_pu),
            vm_max_pu=np.where(bus.internal | (bus.vm_max_pu <= 0), np.inf, bus.vm_max_pu),
        )
