"""Judges each stratum by its own margins and spreads: one solve at the mean, and a few at common draws."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from pflow_jax.arrays import concatenate, take
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.methods.auto.strata import MOST_ORDER, Condition, Discrete, Strata
from pflow_jax.estimators.structure import Structure
from pflow_jax.uncertainty.inputs import Draw

MOST_PROBES = 256

_WIDE = 3.0  # shows what only bends upward far from the mean, as a flow that must first reverse
_ALL_TOGETHER = {1: 5.5, 4: -5.5, 6: 9.0, 9: 3.0}
"""By probe: how far all the normals move together, which is the likeliest way to a high total load."""
_COMPARED = 17  # the probes by which a stratum is compared with its subsets
_UNCHANGED = 0.1  # standard deviations
_MORE_EXCESS = 3.0
_MINOR = 0.15  # of a margin
_NUMBERS_AT_ONCE = 4e6


class Suspects(NamedTuple):
    """Pairs of a stratum and a limit that it may break."""

    stratum: np.ndarray
    limit: np.ndarray
    score: np.ndarray
    """At the mean."""
    chance: np.ndarray
    """A guess at the probability of that, given the stratum."""
    hope: np.ndarray
    """The same, if the spread is several times what the probes showed."""
    probes: np.ndarray
    """`[suspect, place]`: those at which it came nearest to the event, or 0."""


class Screen:
    """The probes are draws of the normals and of the `varied` variables. The first is the mean."""

    def __init__(
        self,
        probe: Probe,
        discrete: Discrete,
        conditions: list[Condition],
        varied: Any,
        rng: np.random.Generator,
    ) -> None:
        self.probe, self.discrete, self.conditions, self.varied = probe, discrete, conditions, varied
        self.is_flat, normals = bool(probe.structure.is_flat), probe.events.inputs.n_normal
        self.is_random = bool(normals or varied.any())
        number = np.arange(MOST_PROBES + 1)
        self.scale = np.where((number > 16) & (number % 2 == 1), 2 * _WIDE, _WIDE)
        self.normal = (
            self.scale[:, None] * rng.standard_normal((len(number), normals)) * (number > 0)[:, None]
        )
        self.values = np.where(
            varied & (number > 1)[:, None], _stressed(discrete, varied, rng), discrete.mode
        )
        for place, distance in _ALL_TOGETHER.items():
            self.normal[place], self.scale[place] = distance / max(normals, 1) ** 0.5, abs(distance)
        self.normal[1:] = _at_corners(self.normal[1:], probe.structure, rng)
        if len(hours := np.array(probe.structure.outlying_hours, int)):
            places = np.setdiff1d(number[1:], list(_ALL_TOGETHER))[: len(hours)]
            self.normal[places] = conditions[0].moved(self.normal[places], hours)

        self._hashes = rng.integers(2**63, size=len(discrete.variable), dtype=np.uint64)
        self._hashes[-1] = 0
        self._keys, self._seen = np.zeros(1, np.uint64), np.full((1, _COMPARED), np.nan)
        self._intact = discrete.strata(np.zeros((1, 0), int), len(conditions))
        scores = self._scores(self._intact, MOST_PROBES)[0]
        self.at_mean, self._usual = scores[0], scores
        self.spread = self._smooth_spread = self._spread(scores[None])[0]
        if conditions:
            typical = np.array([[np.abs(x.points).sum(1).argmin() for x in conditions]])
            self._smooth_spread = self._spread(self._scores(self._intact._replace(points=typical), 32))[0]
        self._minor = sparse.csr_array((len(discrete.variable), len(self.at_mean)))
        """Each change's effect on each limit, unless it takes a good part of the margin."""
        self.moved = self.spread.copy()
        """How far anything has moved each limit."""

    def draws(self, strata: Strata, probes: Any) -> Draw:
        normal = self.normal[probes]
        for condition, points in zip(self.conditions, strata.points.T, strict=True):
            normal = condition.moved(normal, points)
        return self.discrete.draws(normal, self.discrete.values(strata.changes, self.values[probes]))

    def hashed(self, changes: np.ndarray) -> np.ndarray:
        return self._hashes[changes].sum(1, dtype=np.uint64)

    def __call__(self, strata: Strata, probes: int, negligible: np.ndarray) -> tuple[Suspects, np.ndarray]:
        """Return the suspects that no subset accounts for, and the part of a margin that each stratum takes.

        `negligible` has a probability for each limit.
        """
        width = self.probe.events.inputs.width + len(self.at_mean)
        rows = self.probe.least_rows * max(int(_NUMBERS_AT_ONCE / width / self.probe.least_rows), 1)
        size = max(rows // (1 + probes), 1)
        found = []
        for start in range(0, strata.size, size):
            own = take(strata, slice(start, start + size))
            suspects, *rest = self._judged(own, probes, negligible)
            found.append((suspects._replace(stratum=suspects.stratum + start), *rest))
        suspects, effect, keys, seen = concatenate(found)
        keys, first = np.unique(np.r_[self._keys, keys], return_index=True)
        self._keys, self._seen = keys, np.vstack([self._seen, seen])[first]
        return suspects, effect

    def _judged(self, strata: Strata, probes: int, negligible: np.ndarray) -> tuple[Any, ...]:
        is_intact, fixed = (
            (strata.changes < 0).all() and (strata.points < 0).all(),
            (strata.points >= 0).all(),
        )
        scores = self._usual[None] if is_intact else self._scores(strata, probes)
        if strata.changes.shape[1] > MOST_ORDER:  # the slight effects of so many add up, and would hide a few
            test, place = np.nonzero(strata.changes >= 0)
            holds = sparse.csr_array(
                (np.ones(len(test)), (test, strata.changes[test, place])), (strata.size, self._minor.shape[0])
            )
            scores = scores - (holds @ self._minor).toarray()[:, None]
        probes, at_mean, owner = scores.shape[1] - 1, scores[:, 0], self.probe.owner
        spread = np.fmax(
            self._spread(scores), (self._smooth_spread if fixed else self.spread) * (not self.is_flat)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.where(at_mean > 0, -np.inf, np.nan_to_num(-at_mean / spread, nan=np.inf))
            change = np.nan_to_num(at_mean - self.at_mean, posinf=0)
            effect = np.nan_to_num(change / -self.at_mean).clip(0, 1).max(1)
        self.moved = np.maximum(self.moved, abs(change).max(0))
        if (
            (strata.changes[:, 1:] < 0).all()
            and (strata.points < 0).all()
            and not (is_intact or self.is_flat)
        ):
            single, limit = at = np.nonzero(
                (change < -_MINOR * self.at_mean) & (abs(change) > -1e-3 * self.at_mean)
            )
            self._minor += sparse.csr_array(
                (change[at], (strata.changes[single, 0], limit)), self._minor.shape
            )

        # A score that is flat or that jumps has no spread to speak of: count the probes that fail instead.
        failures = (scores[:, 1:] > 0).sum(1)
        counted = (
            -_WIDE * special.ndtri(np.minimum((np.arange(probes + 1) + 0.5) / (probes + 2), 0.5))[failures]
        )
        is_flat = self.is_flat | (owner == owner[-1])
        pessimism = 2 if self.conditions and fixed else 1 + 4 / np.sqrt(max(probes, 1))
        pessimism *= (
            1 if fixed else _WIDE
        )  # an hour or a farm does no more in a wide draw than in a usual one
        hopeful = np.minimum(distance / pessimism, np.where(failures > 0, 1, np.inf))
        least = -special.ndtri(np.minimum(negligible / strata.probability[:, None], 1))
        stratum, limit = at = np.nonzero(hopeful < least)
        guess = np.where(is_flat[limit] & (failures[at] > 0) & (at_mean[at] <= 0), counted[at], distance[at])

        # An event that happens at the mean has one cause: its worst limit.
        worst = np.stack(
            [x.start + np.nan_to_num(scores[..., x], nan=-np.inf).argmax(2) for x in self.probe.spans], 2
        )
        worst = worst[stratum, :, owner[limit]]
        outright = at_mean[stratum, worst[:, 0]] > 0
        own = scores[stratum, :, limit]
        seen = np.pad(
            own[:, :_COMPARED], ((0, 0), (0, max(_COMPARED - 1 - probes, 0))), constant_values=np.nan
        )
        # The outright failures of an event are compared whatever their limits.
        subject = np.where(outright, len(owner) + owner[limit], limit)
        inherited, keys = self._inherited(take(strata, stratum), subject, seen, spread[at], outright)
        kept = (~outright | (worst[:, 0] == limit)) & ~inherited

        nearest = np.where((worst == limit[:, None]) | (own > 0), np.nan_to_num(own, nan=-np.inf), -np.inf)[
            kept
        ]
        order = np.argsort(-nearest, axis=1, kind="stable")[:, : max(probes // 4, 1)]
        nearer = np.take_along_axis(nearest, order, 1) > (own[kept, :1] if is_intact else 0)
        fields = stratum, limit, at_mean[at], special.ndtr(-guess), special.ndtr(-hopeful[at])
        suspects = Suspects._make([*take(fields, kept), order * nearer])
        effect = np.maximum(effect, np.bincount(suspects.stratum, suspects.chance > 1e-3, strata.size) > 0)
        return suspects, effect, keys[kept], seen[kept]

    def _inherited(
        self, strata: Strata, subject: Any, seen: Any, spread: Any, outright: Any
    ) -> tuple[Any, Any]:
        """Return whether a subset of the changes gave the same scores, and the keys to remember these by."""
        others = np.column_stack([subject, strata.points + 1]).astype(np.uint64)
        base = (others * np.uint64(2**20) ** np.arange(others.shape[1], dtype=np.uint64)).sum(1)
        order = (strata.changes >= 0).sum(1).max(initial=0)
        # Given the conditions, the spread that is left is far smaller.
        open_conditions = (strata.points < 0).any()
        tolerance = _UNCHANGED * _WIDE * spread / (1 + 4 * open_conditions) * (not self.is_flat) + 1e-9
        usual = self._usual[:_COMPARED, subject.clip(max=len(self.at_mean) - 1)].T
        usual = np.pad(usual, ((0, 0), (0, _COMPARED - usual.shape[1])), constant_values=np.nan)

        def accounts(theirs: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                apart = abs(seen - theirs) > tolerance[:, None] + 1e-3 * abs(seen.clip(-1e9, 1e9))
            return np.where(outright, seen[:, 0] <= _MORE_EXCESS * theirs[:, 0], ~apart.any(1))

        inherited = accounts(usual) & ~outright & (strata.points < 0).all(1) & (order > 0)
        for size in range(order if order <= MOST_ORDER else 0):
            for places in itertools.combinations(range(order), size):
                keys = base + self.hashed(strata.changes[:, list(places)])
                row = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
                inherited |= (self._keys[row] == keys) & (row > 0) & accounts(self._seen[row])
        return inherited, base + self.hashed(strata.changes)

    def _scores(self, strata: Strata, probes: int) -> np.ndarray:
        """Return `[stratum, probe, limit]`."""
        stratum, probe = np.divmod(np.arange(strata.size * (n := 1 + probes * self.is_random)), n)
        return self.probe.scores(self.draws(take(strata, stratum), probe)).reshape(strata.size, n, -1)

    def _spread(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            moves = (scores[:, 1:] - scores[:, :1]) / self.scale[1 : scores.shape[1], None]
        known = np.isfinite(moves)
        return np.sqrt((np.where(known, moves, 0) ** 2).sum(1) / known.sum(1).clip(min=1))


def _at_corners(normal: np.ndarray, structure: Structure, rng: np.random.Generator) -> np.ndarray:
    """Put each rough input at one of its extremes. The first four rows have all corners of neighbours."""
    inputs = np.arange(len(structure.rough))
    corner = rng.integers(2, size=(len(normal), len(inputs)))
    corner[:4] = [0 * inputs, inputs % 2, 1 - inputs % 2, 0 * inputs + 1]
    corner[5] = corner[8] = 0
    move = structure.extremes[inputs, corner] - normal @ structure.rough.T
    return normal + move @ np.linalg.pinv(structure.rough.T, rcond=0.05)


def _stressed(discrete: Discrete, varied: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw values whose total number of changes is one to four standard deviations too high."""
    table, mode = discrete.table[varied], discrete.mode[varied]
    changed = 1 - table[np.arange(len(table)), mode]
    factor = 1 + np.resize([3, 1, 2, 4], MOST_PROBES + 1) / max(changed.sum(), 1e-2) ** 0.5
    is_group = np.flatnonzero(varied) >= discrete.n_choice
    steps = np.arange(table.shape[1]) - mode[:, None]
    weights = table * factor[:, None, None] ** np.where(is_group[:, None], steps, steps != 0).clip(-50, 50)
    values = np.zeros((len(factor), len(varied)), int)
    drawn = rng.random((*weights.shape[:2], 1)) * weights.sum(2, keepdims=True)
    values[:, varied] = (weights.cumsum(2) < drawn).sum(2)
    return values
