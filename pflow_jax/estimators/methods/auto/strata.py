"""The discrete states that the search conditions on. Their probabilities are known exactly.

A stratum fixes a few discrete inputs and leaves the others to chance. It may also fix *conditions*: the hour
of a series, and a point in the space of the rough inputs, such as the speeds at the wind farms.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pflow_jax.arrays import take
from pflow_jax.estimators.structure import MOST_LISTED_FAILURES, Structure
from pflow_jax.uncertainty.components import MixtureComponents, components_of
from pflow_jax.uncertainty.inputs import Draw, Inputs

MOST_ORDER = 5

_MOST_PAIRED = 2048
_POINTS_OF_ONE_INPUT = 96
_MOST_POINTS = 3072
_TEMPERING = np.array([1, 0.5, 0.25, 0.1])
_GRID = np.arange(-8, 8.1, 0.8)
_HOUR_WIDTH = 0.4  # a normal with this part of an interval's width has 79% of its draws inside


class Strata(NamedTuple):
    changes: np.ndarray
    """`[stratum, place]`: rows of `Discrete`'s changes, in falling order, and then −1."""
    points: np.ndarray
    """`[stratum, condition]`: the point taken, or −1 where the condition is left to chance."""
    probability: np.ndarray
    """Also that of the strata which it stands for, if it was sampled."""

    @property
    def size(self) -> int:
        return len(self.probability)


class Discrete(NamedTuple):
    """The choices and then the groups, as variables with whole values, and their changes from the mode."""

    nominal: MixtureComponents
    table: np.ndarray
    """`[variable, value]`: the probabilities."""
    mode: np.ndarray
    variable: np.ndarray
    """Per change, as are the rest. The last, −1, changes nothing."""
    value: np.ndarray
    probability: np.ndarray

    @classmethod
    def of(cls, inputs: Inputs) -> "Discrete":
        nominal = components_of(inputs)
        parts = nominal.choice[0], nominal.count[0]
        width = max(part.shape[1] for part in parts)
        table = np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts])
        mode = table.argmax(1)
        further, is_choice = np.arange(width) - mode[:, None], np.arange(len(table))[:, None] < len(parts[0])
        listed = np.where(is_choice, further != 0, (further > 0) & (further <= MOST_LISTED_FAILURES))
        variable, value = np.nonzero(listed & (table > 0))
        changes = np.r_[variable, len(table)], np.r_[value, 0], np.r_[table[variable, value], 1]
        return cls(nominal, table, mode, *changes)

    @property
    def n_choice(self) -> int:
        return self.nominal.choice.shape[1]

    def strata(self, changes: np.ndarray, conditions: int) -> Strata:
        changes = np.pad(changes, ((0, 0), (0, max(MOST_ORDER - changes.shape[1], 0))), constant_values=-1)
        return Strata(changes, np.full((len(changes), conditions), -1), self.probability[changes].prod(1))

    def values(self, changes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return `[stratum, variable]`: the changes, and otherwise the `others`."""
        values = np.zeros((len(changes), len(self.table) + 1), np.int32)
        values[:, :-1] = others
        np.put_along_axis(values, self.variable[changes], self.value[changes], axis=1)
        return values[:, :-1]

    def draws(self, normal: np.ndarray, values: np.ndarray) -> Draw:
        choice = values[:, : self.n_choice, None] == np.arange(self.nominal.choice.shape[2])
        return Draw(normal, choice.astype(float), values[:, self.n_choice :].astype(float))

    def tables(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Split `[component, variable, value]` into the fields of components."""
        choice, count = np.split(table, [self.n_choice], axis=1)
        options, failures = self.nominal.choice.shape[2], self.nominal.count.shape[2]
        return {"choice": choice[..., :options], "count": count[..., :failures]}

    def at_least(self, variables: np.ndarray) -> np.ndarray:
        """Return the probability that 0, 1, ... or more of these variables have changed."""
        tail = np.r_[1.0, np.zeros(MOST_ORDER + 2)]
        changed = np.bincount(self.variable, self.probability, len(self.table) + 1)[:-1]
        for chance in changed[variables]:
            tail[1:] += chance * (tail[:-1] - tail[1:])
        return tail

    def combinations(self, changes: np.ndarray, order: int) -> np.ndarray:
        rows = itertools.chain.from_iterable(itertools.combinations(np.sort(changes)[::-1].tolist(), order))
        return self.possible(np.fromiter(rows, int).reshape(-1, order))

    def likeliest_unions(
        self, sets: np.ndarray, priority: Any, changes: np.ndarray, own: Any, most: int
    ) -> Any:
        """Add a change to a set, for the `most` pairs of them with the highest product of priorities."""
        rows, columns = (np.argsort(-x, kind="stable")[: 2 * _MOST_PAIRED] for x in (priority, own))
        product = np.outer(priority[rows[:_MOST_PAIRED]], own[columns]).ravel()
        best = np.argpartition(-product, min(2 * most, len(product)) - 1)[: 2 * most]
        best = best[np.argsort(-product[best], kind="stable")]
        row, column = np.divmod(best, len(columns))
        unions = -np.sort(-np.column_stack([sets[rows[row]], changes[columns[column]]]), axis=1)
        return self.possible(unions[np.sort(np.unique(unions, axis=0, return_index=True)[1])])[:most]

    def possible(self, sets: np.ndarray) -> np.ndarray:
        """A variable takes one value at a time."""
        return sets[np.diff(self.variable[sets], axis=1).all(1)]


class Condition(NamedTuple):
    """Weighted points that stand for the distribution of a subspace of the normals."""

    basis: np.ndarray
    """`[dimension, normal]`, orthonormal."""
    points: np.ndarray
    probability: np.ndarray
    spread: np.ndarray
    """That of a component about each point."""

    def moved(self, normal: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Move the rows of normals to their points. One whose point is −1 stays."""
        return normal + ((self.points[points] - normal @ self.basis.T) * (points >= 0)[:, None]) @ self.basis


def conditions_of(structure: Structure, normals: int, rng: np.random.Generator) -> list[Condition]:
    conditions = (
        [_hours(int(structure.hours), int(structure.hour_normal), normals)] if structure.hours else []
    )
    return conditions + ([_regimes(structure, rng)] if len(structure.rough) else [])


def _hours(hours: int, normal: int, normals: int) -> Condition:
    edges = special.ndtri(np.arange(hours + 1) / hours)
    mean = -np.diff(np.exp(-(edges**2) / 2)) * hours / np.sqrt(2 * np.pi)
    spread = np.minimum(_HOUR_WIDTH * np.diff(edges), 0.6)
    return Condition(np.eye(1, normals, normal), mean[:, None], np.full(hours, 1 / hours), spread)


def _regimes(structure: Structure, rng: np.random.Generator) -> Condition:
    """Draw each input in turn, given the earlier ones (Geweke, Hajivassiliou and Keane).

    Its range is cut into bins, at the edges of its regimes too. The bins' probabilities are tempered, so that
    unlikely combinations are drawn as well, and each point is weighted back by the balance heuristic.
    """
    along = structure.rough[structure.independent()]
    (basis, factor), inputs = np.linalg.qr(along.T), len(along)
    size = min(_POINTS_OF_ONE_INPUT * inputs**3, _MOST_POINTS)
    power, points = np.resize(np.arange(len(_TEMPERING)), size), np.zeros((size, inputs))
    log_ratios = np.zeros((len(_TEMPERING), size))
    for k in range(inputs):
        cosine = structure.rough @ along[k]
        edges = (np.where(cosine < 0, -1, 1)[:, None] * structure.edges)[abs(cosine) > 1 - 1e-6]
        cuts = np.unique(np.r_[-np.inf, _GRID, edges.ravel(), np.inf])
        cuts = np.sort((cuts - (points @ factor[:, k])[:, None]) / factor[k, k], axis=1)
        # Each bin is measured in its own tail, which keeps the digits of the far ones.
        sign = np.where(cuts[:, :-1] > 0, -1, 1)
        ends = special.ndtr(sign * cuts[:, :-1]), special.ndtr(sign * cuts[:, 1:])
        chance = np.abs(ends[1] - ends[0]).clip(min=1e-300)
        tempered = chance ** _TEMPERING[:, None, None]
        tempered /= tempered.sum(2, keepdims=True)
        rows = np.arange(size)
        at = rows, (tempered[power, rows].cumsum(1)[:, :-1] < rng.random((size, 1))).sum(1)
        low, high = take(ends, at)
        points[:, k] = sign[at] * special.ndtri(
            (low + rng.random(size) * (high - low)).clip(1e-300, 1 - 1e-16)
        )
        log_ratios += np.log(tempered[:, *at] / chance[at])
    probability = np.exp(-special.logsumexp(log_ratios, axis=0)) * len(_TEMPERING) / size
    return Condition(basis.T, points, probability, np.ones(size))
