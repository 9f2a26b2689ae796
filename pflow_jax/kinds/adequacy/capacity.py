"""The distribution of the available capacity, by exact convolution, one unit at a time."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pflow_jax.network.equipment import Outages
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.scenarios.chronology import derated_rates, two_state_rates

_EXACT_STEP_MW = 1e-9
_MOST_LEVELS = 4_000_000
_MOST_LEVELS_TIMES_UNITS = 300_000_000
# The normal distribution is integrated over bins this many to a standard deviation, in a table too long
# to take level by level. The error is of the order of the square of their width.
_BINS_PER_STD = 200
_LEVELS_TAKEN_SINGLY = 5000
_TERMS_AT_ONCE = 2**20


class Unit(NamedTuple):
    """A unit's states."""

    capacity_mw: tuple[float, ...]
    probability: tuple[float, ...]
    net_rate_per_h: tuple[float, ...]


def units_by_row(outages: Outages) -> list[Unit]:
    """Return one unit of each row."""
    table = outages.units
    assert table is not None
    rows = zip(table.capacity_mw, table.forced_outage_rate, two_state_rates(table), strict=True)
    units = [Unit((mw, 0.0), (1 - out, out), tuple(rates)) for mw, out, rates in rows]
    for unit in outages.derated:
        units[unit.row] = Unit(unit.capacities_mw, unit.probabilities, tuple(derated_rates(unit)))
    return units


class Lattice(NamedTuple):
    """The step whose multiples the capacities are taken as."""

    step_mw: float
    exact: bool

    @classmethod
    def for_units(cls, units: Sequence[Unit]) -> "Lattice":
        """Return the capacities' common divisor, or a coarser step if the table would be too long."""
        capacities = {mw for unit in units for mw in unit.capacity_mw}
        divisor_mw = max(math.gcd(*(round(mw / _EXACT_STEP_MW) for mw in capacities)), 1) * _EXACT_STEP_MW
        alike = collections.Counter(unit.capacity_mw for unit in units)
        combinations = math.prod(math.comb(n + len(states) - 1, n) for states, n in alike.items())
        installed_mw = sum(max(unit.capacity_mw) for unit in units)
        most = min(_MOST_LEVELS, _MOST_LEVELS_TIMES_UNITS / len(units))
        coarse_mw = max(min(installed_mw / most, 1.0), installed_mw / _MOST_LEVELS)
        if combinations <= most or divisor_mw >= coarse_mw * (1 - 1e-9):
            return cls(divisor_mw, True)
        return cls(10.0 ** math.ceil(math.log10(coarse_mw)), False)

    def place(self, unit: Unit) -> tuple[Ints, Floats, Floats]:
        """Return a unit's states in steps. One between two steps is split, so as to keep its mean."""
        steps, probability = np.array(unit.capacity_mw) / self.step_mw, np.array(unit.probability)
        below = np.rint(steps) if self.exact else np.floor(steps.round(6))
        above = np.zeros_like(steps) if self.exact else (steps - below).round(9).clip(min=0)
        probability = np.concatenate([probability * (1 - above), probability * above])
        levels, rates = np.concatenate([below, below + 1]).astype(np.int64), np.tile(unit.net_rate_per_h, 2)
        return levels[probability > 0], probability[probability > 0], rates[probability > 0]


def _sum_by(place: Ints, values: Floats) -> Floats:
    return np.bincount(place, values).astype(float, copy=False)


@dataclasses.dataclass(frozen=True, eq=False)
class CapacityTable:
    """The levels of available capacity, rising, with their probabilities."""

    lattice: Lattice
    steps: Ints
    probability: Floats
    frequency_per_h: Floats
    """Probability × net rate. Summed over the levels below a load, it is how often failures end."""

    @classmethod
    def empty(cls, lattice: Lattice) -> "CapacityTable":
        return cls(lattice, np.zeros(1, np.int64), np.ones(1), np.zeros(1))

    @property
    def capacity_mw(self) -> Floats:
        return self.steps.astype(float) * self.lattice.step_mw

    def with_units(self, units: Iterable[Unit]) -> "CapacityTable":
        table = self
        for unit in units:
            table = table._with_unit(*self.lattice.place(unit))
        return table

    def _with_unit(self, steps: Ints, probability: Floats, net_rate: Floats) -> "CapacityTable":
        sums = np.add.outer(steps, self.steps).ravel()
        if sums.max() < 4 * len(sums):  # dense enough to do without a sort
            levels, place = np.arange(sums.max() + 1), sums
        else:
            levels, place = np.unique(sums, return_inverse=True)
        joint = np.outer(probability, self.probability)
        frequency = np.outer(probability, self.frequency_per_h) + net_rate[:, None] * joint
        merged, merged_frequency = (_sum_by(place, x.ravel()) for x in (joint, frequency))
        kept = merged > 0
        return CapacityTable(self.lattice, levels[kept], merged[kept], merged_frequency[kept])

    def shortfall(self, load_mw: Floats, tolerance_mw: float) -> Floats:
        """Return LOLP, EPNS and the frequency per hour of repairs that end a failure, at each load."""
        capacity_mw = self.capacity_mw
        short = np.searchsorted(capacity_mw, load_mw - tolerance_mw)
        lolp, served_mw, frequency = (
            np.append(0, np.cumsum(terms))[short]
            for terms in (self.probability, self.probability * capacity_mw, self.frequency_per_h)
        )
        return np.stack([lolp.clip(max=1), np.maximum(lolp * load_mw - served_mw, 0), frequency])

    def normal_shortfall(self, load_mw: Floats, std_mw: Floats) -> Floats:
        """Return `shortfall` for normally distributed loads."""
        capacity_mw, probability, frequency = self._binned(std_mw.min() / _BINS_PER_STD)
        parts = []
        for rows in np.array_split(
            np.arange(len(load_mw)), 1 + len(load_mw) * len(probability) // _TERMS_AT_ONCE
        ):
            z = (load_mw[rows, None] - capacity_mw) / std_mw[rows, None]
            short = special.ndtr(z)
            excess = z * short + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
            parts.append([short @ probability, std_mw[rows] * (excess @ probability), short @ frequency])
        return np.concatenate(parts, axis=1)

    def _binned(self, width_mw: float) -> tuple[Floats, Floats, Floats]:
        if len(self.steps) <= _LEVELS_TAKEN_SINGLY:
            return self.capacity_mw, self.probability, self.frequency_per_h
        place = np.unique(self.capacity_mw // width_mw, return_inverse=True)[1]
        probability = _sum_by(place, self.probability)
        mean_mw = _sum_by(place, self.probability * self.capacity_mw) / probability
        return mean_mw, probability, _sum_by(place, self.frequency_per_h)
