"""A system as a chronological study sees it: areas, units, ties and stores, over evenly spaced rows."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pflow_jax.network.tables import Floats
from pflow_jax.network.timing import Timing


class Chain(NamedTuple):
    """A component's Markov chain from one row to the next."""

    available: Floats
    """The share of its capacity in each state."""
    steady: Floats
    step: Floats
    """`[from, to]`."""

    @classmethod
    def of_probabilities(cls, failure: float = 0.0, repair: float = 1.0) -> "Chain":
        """Return two states with these probabilities per row. By default it never fails."""
        down = failure and failure / (failure + repair)
        step = np.array([[1 - failure, failure], [repair, 1 - repair]])
        return cls(np.array([1.0, 0.0]), np.array([1 - down, down]), step)

    @classmethod
    def of_rates(cls, available: Floats, steady: Floats, rates_per_h: Floats, step_h: float) -> "Chain":
        """Look at a continuous chain when each row starts: the step is expm(Q Δt)."""
        step = linalg.expm((rates_per_h - np.diag(rates_per_h.sum(1))) * step_h)
        return cls(available, steady, step.clip(0, 1))

    @classmethod
    def of_times(cls, mttf_h: float | None, mttr_h: float | None, step_h: float) -> "Chain":
        if mttf_h is None or mttr_h is None or mttf_h == np.inf:
            return cls.of_probabilities()
        mixed = -np.expm1(-step_h * (1 / mttf_h + 1 / mttr_h)) / (mttf_h + mttr_h)
        return cls.of_probabilities(mixed * mttr_h, mixed * mttf_h)

    @property
    def can_fail(self) -> bool:
        return bool(self.steady[1:].any())


class Unit(NamedTuple):
    area: int
    """An index into the system's areas."""
    capacity_mw: Floats
    """One for each row, or one for all."""
    chain: Chain


class Tie(NamedTuple):
    areas: tuple[int, int]
    capacity_mw: tuple[float, float]
    """From the first area to the second, and back."""
    chain: Chain


class Store(NamedTuple):
    name: str
    area: int
    power_mw: float
    charge_mw: float
    energy_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    self_discharge_per_h: float
    initial_charge: float
    chain: Chain


class HourlySystem(NamedTuple):
    areas: tuple[str, ...]
    load_mw: Floats
    """`[row, area]`."""
    generation_mw: Floats
    """`[row, area]`: the output that never fails."""
    units: tuple[Unit, ...]
    stores: tuple[Store, ...]
    ties: tuple[Tie, ...]
    limits_mw: dict[tuple[int, int], float]
    """The most that all ties from one area to another may carry together, where that has a limit."""
    timing: Timing

    def as_one_node(self) -> "HourlySystem":
        load_mw, generation_mw = (x.sum(1, keepdims=True) for x in (self.load_mw, self.generation_mw))
        units = tuple(unit._replace(area=0) for unit in self.units)
        stores = tuple(store._replace(area=0) for store in self.stores)
        return HourlySystem(("all",), load_mw, generation_mw, units, stores, (), {}, self.timing)
