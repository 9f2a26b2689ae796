"""Firm capacity, and two ways of sharing it out among the units.

The firm capacity D is the largest constant load d with E[(d − G)⁺] ≤ εd, for the available capacity G.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pflow_jax.kinds.adequacy.capacity import CapacityTable, Unit

# A level that just meets the allowed shortfall must not miss it by rounding: 0.1³ is above 0.001.
_ROUNDING = 1e-11


class Firm(NamedTuple):
    capacity_mw: float
    last_short_step: int
    """The highest level of the table that does not exceed the firm capacity."""
    slope: float
    """P(G < D) − ε."""


class Shares(NamedTuple):
    """What one unit adds to the firm capacity."""

    aumann_shapley_mw: float
    """Σ c ∂D/∂c over its states' capacities c. These add up to D."""
    marginal_mw: float
    """D less D without the unit."""


def firm_capacity(table: CapacityTable, shortfall: float) -> Firm:
    """E[(d − G)⁺] − εd is convex, and linear between two levels: find where it last crosses zero."""
    capacity_mw, at_most = table.capacity_mw, np.cumsum(table.probability)
    excess_mw = np.append(0, np.cumsum(at_most[:-1] * np.diff(capacity_mw))) - shortfall * capacity_mw
    last = np.flatnonzero(excess_mw <= _ROUNDING * shortfall * capacity_mw)[-1]
    slope = at_most[last] - shortfall
    beyond_mw = max(-excess_mw[last], 0) / slope if slope > 0 else 0.0
    return Firm(float(capacity_mw[last] + beyond_mw), int(table.steps[last]), float(slope))


def firm_shares(table: CapacityTable, counts: Mapping[Unit, int], shortfall: float) -> dict[Unit, Shares]:
    """Return the shares of one unit of each kind. `table` holds all the units that are counted."""
    firm, lattice = firm_capacity(table, shortfall), table.lattice
    all_but_one = CapacityTable.empty(lattice).with_units(u for u, n in counts.items() for _ in range(n - 1))
    shares = {}
    for unit, others in _leaving_each_out(all_but_one, list(counts)):
        steps, probability, _ = lattice.place(unit)
        levels = np.searchsorted(others.steps, firm.last_short_step - steps, side="right")
        short = np.append(0, np.cumsum(others.probability))[levels]
        served_mw = lattice.step_mw * float(steps * probability @ short)
        marginal_mw = firm.capacity_mw - firm_capacity(others, shortfall).capacity_mw
        shares[unit] = Shares(served_mw / firm.slope if firm.slope > 0 else 0.0, marginal_mw)
    return shares


def _leaving_each_out(rest: CapacityTable, units: Sequence[Unit]) -> Iterator[tuple[Unit, CapacityTable]]:
    """Halving takes n log n convolutions. Deconvolving would take n, but it is unstable."""
    if len(units) == 1:
        yield units[0], rest
        return
    first, second = units[: len(units) // 2], units[len(units) // 2 :]
    yield from _leaving_each_out(rest.with_units(second), first)
    yield from _leaving_each_out(rest.with_units(first), second)
