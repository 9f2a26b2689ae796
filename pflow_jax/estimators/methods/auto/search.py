"""Examines strata, order by order, until what is left out cannot matter or can be sampled."""

import math
from typing import Any

import numpy as np

from pflow_jax.arrays import concatenate, take
from pflow_jax.estimators.methods.auto.linearising import Modes, follow_up
from pflow_jax.estimators.methods.auto.pool import thinned
from pflow_jax.estimators.methods.auto.screening import Screen, Suspects
from pflow_jax.estimators.methods.auto.strata import MOST_ORDER, Strata

NEGLIGIBLE = 1e-4
"""A failure mode with less than this part of its event is not followed up."""
SAMPLES_PER_RATIO = 4500
"""Samples that bound a stratum to 1% of an event, for each time that it is likelier than the event."""

_LEFT_OUT = 1e-3  # of an event: strata that total less are not listed
_PART_PER_ORDER = 0.4  # of the budget
_CHEAP = 4096  # evaluations
_BEAM = 4096  # strata
_LEAST_POINTS, _POINTS_WITH_TILTS = 32, 512
_TILTS_PER_SET = 24
_OVERLAP = 4
_LEAST_INFLUENCE = 0.002


class Search:
    """Collects failure modes, and the probability that it has found of each event.

    The guides, and having no solution, count as one more event. It is part of the others if that `fails`.
    """

    def __init__(self, screen: Screen, ceiling: np.ndarray, rng: np.random.Generator) -> None:
        self.screen, self.probe, self.discrete, self.rng = screen, screen.probe, screen.discrete, rng
        self.budget, self._spent = float(self.probe.structure.budget), self.probe.evaluations
        self._ceiling, self.fails = ceiling, self.probe.events.unsolved == "event"
        self.found, self.left = np.zeros((2, len(self.probe.spans)))
        """`left` is a guess at what the suspects that were not followed up would add."""
        self.modes: list[Modes] = []
        self._listed = np.zeros(0, np.uint64)
        self._promise = [np.zeros(len(condition.probability)) for condition in screen.conditions]
        if self.probe.structure.hours:
            self._promise[0][np.array(self.probe.structure.outlying_hours, int)] = 1

    @property
    def totals(self) -> np.ndarray:
        own = np.minimum(self.found[:-1] + self.fails * self.found[-1], self._ceiling).clip(max=1)
        return np.r_[own, own.min() if self.fails else max(self.found[-1], _LEFT_OUT * own.min())]

    @property
    def least(self) -> float:
        """The probability of the rarest event."""
        return max(float(self.totals[:-1].min()), float(self.probe.structure.floor), 1e-300)

    @property
    def negligible(self) -> np.ndarray:
        """For each limit. The expected excess comes from the states with a solution, however few they are."""
        totals = self.totals
        totals[:-1] = np.clip(self.found[:-1], _LEFT_OUT * totals[:-1], totals[:-1])
        return np.maximum(NEGLIGIBLE * totals.clip(min=self.probe.structure.floor), 1e-45)[self.probe.owner]

    @property
    def spare(self) -> float:
        return self.budget + self._spent - self.probe.evaluations

    def strata(self, changes: np.ndarray) -> Strata:
        return self.discrete.strata(changes, len(self.screen.conditions))

    def unlisted(self, sets: np.ndarray) -> np.ndarray:
        return self.discrete.possible(sets[~np.isin(self.screen.hashed(sets), self._listed)])

    def probes_for(self, strata: float, most: int = 4) -> int:
        most = max(most, 16 * self.screen.is_flat, 4 + min(len(self.probe.structure.outlying_hours), 28))
        return int(np.clip(self.budget / 8 / max(strata, 1), 4, most)) * self.screen.is_random

    def list_by_order(self, changes: np.ndarray, most_order: int = MOST_ORDER) -> int:
        """Examine the sets of these changes. Return the highest order at which all were."""
        at_least = self.discrete.at_least(np.unique(self.discrete.variable[changes]))
        sets, effect, complete = np.zeros((1, 0), int), np.ones(1), 0
        singles, influence = changes, np.ones(len(changes))
        self.examine(self.strata(sets), 0)
        for order in range(1, min(most_order, len(changes)) + 1):
            count, before = math.comb(len(changes), order), self.found.copy()
            probes = self.probes_for(count, 32 if order == 1 else 4)
            cost, sampling = count * (1 + probes), SAMPLES_PER_RATIO * at_least[order] / self.least
            if at_least[order] < _LEFT_OUT * self.least:
                break
            affordable = cost <= min(max(3 * sampling, _CHEAP), _PART_PER_ORDER * self.budget)
            if order == 1 or (affordable and complete == order - 1):
                sets, complete = self.discrete.combinations(changes, order), order
            elif sampling > _CHEAP and self.spare > 0:
                # Join the sets that took most of a margin with the changes that did.
                priority = self.strata(sets).probability * (effect + _LEAST_INFLUENCE)
                most = int(min(_BEAM, self.budget / 5 / (1 + probes), sampling / 4) / (order - complete) ** 2)
                sets = self.discrete.likeliest_unions(sets, priority, singles, influence, most)
            else:
                break
            if not len(sets):
                break
            effect = self.examine(self.strata(sets), probes)
            self._listed = np.r_[self._listed, self.screen.hashed(sets)]
            if order == 1:
                singles, influence = sets[:, 0], self.strata(sets).probability * (effect + _LEAST_INFLUENCE)
            if complete < order and np.all(
                self.found - before <= _LEFT_OUT * self.totals.clip(min=self.probe.structure.floor)
            ):
                break
        return complete

    def examine(self, strata: Strata, probes: int) -> np.ndarray:
        """Screen the strata and follow up the suspects. Return the part of a margin that each takes."""
        suspects, effect = self.screen(strata, probes, self.negligible)
        (open_conditions,) = np.nonzero(strata.points[0] < 0)
        for condition in np.flatnonzero(strata.points[0] >= 0):
            hope = strata.probability[suspects.stratum] * suspects.hope
            promise = np.sqrt(hope / hope.max(initial=1e-300))
            np.maximum.at(self._promise[condition], strata.points[suspects.stratum, condition], promise)

        if len(self.screen.conditions) and not len(open_conditions) and self.screen.varied.any():
            # A tilt costs a solve for each unit, and the units blur the differences between conditions.
            suspects = take(suspects, self._is_worth(strata, suspects))
            worth = strata.probability[suspects.stratum] * np.sqrt(suspects.hope * suspects.chance)
            most = _TILTS_PER_SET * len(np.unique(strata.changes[suspects.stratum], axis=0)) ** 0.5
            rows, factor = self._sampled(worth / self.negligible[suspects.limit], int(most) + _TILTS_PER_SET)
            strata, suspects = take(strata, suspects.stratum[rows]), take(suspects, rows)
            strata = strata._replace(probability=strata.probability * factor)
            suspects = suspects._replace(stratum=np.arange(len(rows)))

        size = 1 if len(open_conditions) else 64
        while len(suspects.limit):
            probability, negligible = strata.probability[suspects.stratum], self.negligible[suspects.limit]
            order = np.argsort(
                -probability * np.sqrt(suspects.hope * suspects.chance) / negligible, kind="stable"
            )
            suspects = take(suspects, order[self._is_worth(strata, suspects)[order]])
            now = np.arange(len(suspects.limit)) < size * (self.spare > -self.budget / 2 or not self.modes)
            if len(open_conditions):
                now = np.isin(suspects.stratum, suspects.stratum[now])
            else:
                now |= suspects.score > 0  # these cost nothing
            if not now.any():
                break
            self._follow_up(strata, take(suspects, now), open_conditions)
            suspects, size = take(suspects, ~now), min(4 * size, 16 if len(open_conditions) else 1024)
        guess = strata.probability[suspects.stratum] * suspects.chance
        self.left += np.bincount(self.probe.owner[suspects.limit], guess, len(self.left))
        return effect

    def _is_worth(self, strata: Strata, suspects: Suspects) -> np.ndarray:
        return strata.probability[suspects.stratum] * suspects.hope > self.negligible[suspects.limit]

    def _sampled(self, size: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `most` rows, the large ones for sure, and how many each stands for."""
        rows, gain = thinned(np.log(size.clip(min=1e-200)), min(most, len(size)), self.rng.random(len(size)))
        return rows, np.exp(gain)

    def _follow_up(self, strata: Strata, suspects: Suspects, open_conditions: np.ndarray) -> None:
        if len(open_conditions):
            least = np.full(strata.size, np.inf)
            np.minimum.at(least, suspects.stratum, self.negligible[suspects.limit])
            rows = np.unique(suspects.stratum)
            parts = [
                self._split(take(strata, [row]), open_conditions[0], least[row], len(rows)) for row in rows
            ]
            self.examine(concatenate(parts), 3)
            return
        modes = follow_up(self.screen, strata, suspects, self.negligible)
        # The modes of one stratum overlap. They hold no more than all of it, or a few times the likeliest.
        owner, chance = self.probe.owner[modes.limit], modes.tilts.chance
        keys = np.column_stack([modes.strata.changes, modes.strata.points, owner])
        group, likeliest = np.unique(keys, axis=0, return_inverse=True)[1], np.zeros(len(chance))
        np.maximum.at(likeliest, group, chance)
        total, most = np.bincount(group, chance)[group], np.minimum(_OVERLAP * likeliest[group], 1)
        chance = chance * np.minimum(most / total.clip(min=1e-300), 1)
        self.modes.append(modes := modes._replace(tilts=modes.tilts._replace(chance=chance)))
        self.found += np.bincount(owner, modes.probability, len(self.found))

    def _split(self, stratum: Strata, number: int, negligible: float, strata: int) -> Any:
        """Fix a condition at each of its points, or at a priority sample of them where that must do."""
        chance = self.screen.conditions[number].probability
        affordable = max(self.spare, 0) / 4 / max(4, 2 * strata) if self.modes else np.inf
        size = int(max(min(stratum.probability[0] / negligible / 10, affordable, len(chance)), _LEAST_POINTS))
        size = min(size, _POINTS_WITH_TILTS) if self.modes and self.screen.varied.any() else size
        rows, factor = self._sampled(self._promise[number] + 0.02 * (chance / chance.max()) ** 0.25, size)
        parts = take(stratum, np.zeros(len(rows), int))
        parts.points[:, number] = rows
        return parts._replace(probability=parts.probability * chance[rows] * factor)
