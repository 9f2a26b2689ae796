"""The independent inputs one at a time, as the quick methods move them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from pflow_jax.arrays import copies
from pflow_jax.errors import InputError
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.scenarios import Scenarios
from pflow_jax.uncertainty.inputs import Draw

_LEAST_PROBABILITY = 1e-14
_MOST_NUMBERS = 2**26


class Axis(NamedTuple):
    """One input, with the values that it can take."""

    field: str
    """Of a `Draw`."""
    place: int
    values: Floats
    probabilities: Floats
    per_unit: Floats | None = None
    """For a choice, whose values are MW from their mean: what one MW adds to the weights of its options."""

    @property
    def mean(self) -> float:
        return float(self.probabilities @ self.values)


def discrete_axes(model: Scenarios) -> Iterator[Axis]:
    """Yield the choices and the counts that can take more than one value."""
    probabilities = np.asarray(model.inputs.choice_probabilities)
    options_mw = np.zeros(probabilities.shape)
    of_loads = np.asarray(model.loads.deviations)
    options_mw[: len(of_loads), : of_loads.shape[1]] = of_loads
    options_mw[np.asarray(model.failures.derated_choice)] = model.failures.derated_loss_mw
    for place, (p, values) in enumerate(zip(probabilities, options_mw, strict=True)):
        if np.ptp(values[p > 0]) > 0:
            values = values - p @ values
            yield Axis("choice", place, values[p > 0], p[p > 0], p * values / (p @ values**2))
    groups = zip(np.asarray(model.inputs.group_sizes), np.asarray(model.inputs.failure_rates), strict=True)
    for place, (size, rate) in enumerate(groups):
        counts = np.arange(size + 1)
        p = special.binom(size, counts) * rate**counts * (1 - rate) ** (size - counts)
        if (possible := p > _LEAST_PROBABILITY).sum() > 1:
            yield Axis("count", place, counts[possible], p[possible] / p[possible].sum())


def mean_draw(model: Scenarios) -> Draw:
    inputs = model.inputs
    count = inputs.group_sizes * inputs.failure_rates
    return jax.tree.map(np.asarray, Draw(jnp.zeros(inputs.n_normal), inputs.choice_probabilities, count))


class Moves(NamedTuple):
    """Draws that each differ from `base` along one axis. The first is `base` itself."""

    base: Draw
    mean_choice: Floats
    axes: Sequence[Axis]
    axis: Ints
    value: Floats

    @classmethod
    def of(cls, model: Scenarios, base: Draw, axes: Sequence[Axis], values: Sequence[Floats]) -> "Moves":
        axis = np.repeat(np.arange(-1, len(axes)), [1, *map(len, values)])
        mean_choice = np.asarray(model.inputs.choice_probabilities)
        return cls(base, mean_choice, axes, axis, np.concatenate([[0.0], *values]))

    def draws(self, moves: Ints) -> Draw:
        draws = copies(self.base, len(moves))
        for row in np.flatnonzero(self.axis[moves] >= 0):
            axis, entry = self.axes[self.axis[moves[row]]], self.value[moves[row]]
            if axis.per_unit is not None:
                entry = self.mean_choice[axis.place] + entry * axis.per_unit
            getattr(draws, axis.field)[row, axis.place] = entry
        return draws

    def by_axis(self, results: np.ndarray) -> list[np.ndarray]:
        """Split one result for each move by its axis, without the base's."""
        return np.split(results, np.searchsorted(self.axis, np.arange(len(self.axes))))[1:]


def check_size(source: str, solves: int, columns: int) -> None:
    if solves * columns > _MOST_NUMBERS:
        raise InputError(
            source,
            f"method.name: a quick method would hold {solves:,} solutions of {columns:,} outputs at once; "
            "list fewer under [[output]], or use monte-carlo, which needs constant memory",
        )
