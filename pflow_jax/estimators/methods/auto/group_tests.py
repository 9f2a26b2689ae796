"""Tests many sets of outages at once, where they are too many to list and too likely to sample.

A state with m outages holds m (m − 1) / 2 pairs. If it is safe, so are they, unless one outage hides the harm
of others. One that is not safe is cut down to the few that matter, as in the random chemistry of Eppstein
and Hines (2012).
"""

import itertools
from typing import Any

import numpy as np

from pflow_jax.arrays import take
from pflow_jax.estimators.methods.auto.search import Search
from pflow_jax.estimators.methods.auto.strata import MOST_ORDER, Strata

_MOST_OUT = 64
_PILOT = 128
_TIMES_TESTED = 5
_WANTED_BOUND = 0.003  # of the rarest event
_PARTS = 8
_SURPRISE = 10  # times the chance of the known modes in it
_COST_OF_CUTTING = 60  # evaluations


def run_group_tests(search: Search, changes: np.ndarray, order: int) -> float:
    """Look for failing sets of this order and above. Bound the probability of those missed, at 95%."""
    chance, kept = search.discrete.probability[changes], min(max(order + 1, 4), MOST_ORDER)
    at_least = search.discrete.at_least(np.unique(search.discrete.variable[changes]))
    out, budget = min(len(changes) / 8, _MOST_OUT), max(search.spare, search.budget / 2)
    budget /= 1 if search.totals[:-1].all() else 8  # an event with no cause so far may have none
    while out > 2 * kept and _unsafe(*_tested(search, changes, out, _PILOT, order)) > _PILOT / 5:
        out /= 1.5
    factor, rates = out / chance.sum(), np.sort(_rates(chance, out))
    if factor <= 1 or order > MOST_ORDER:
        return float(at_least[order])

    def needed(order: int) -> float:
        return 3 / factor**order / (_WANTED_BOUND * search.least)

    wanted = min(needed(order), max(_TIMES_TESTED / rates[:order].prod(), needed(order + 1)))
    tests = int(np.clip(wanted, _PILOT, 0.6 * budget / (1 + _probes(search))))
    strata, rows, limits, probes, hidden = _tested(search, changes, out, tests, order)
    most, before = int(0.4 * budget / _COST_OF_CUTTING), search.found.copy()
    tests -= len(rows[most:]) + hidden
    if len(rows[:most]):
        sets = _cut_down(search, take(strata, rows[:most]), limits[:most], probes[:most], kept)
        for size in range(order, kept + 1):
            subsets = sets[:, list(itertools.combinations(range(kept), size))].reshape(-1, size)
            subsets = search.unlisted(np.unique(subsets[subsets[:, -1] >= 0], axis=0))
            if len(subsets):
                search.examine(search.strata(subsets), search.probes_for(len(subsets)))
    # What was found in this way stands for as much again, times the odds of missing a set.
    times = tests * np.cumprod(np.r_[1, rates, np.zeros(MOST_ORDER + 2)])[: MOST_ORDER + 3]
    search.left += (search.found - before) / np.expm1(np.clip(tests * rates.mean() ** order, 1e-9, 50))
    order += int(times[order] >= 3)
    return float(min(at_least[order], 3 / max(tests * factor**order, 1e-300)))


def _probes(search: Search) -> int:
    return search.screen.is_random * (3 if search.screen.is_flat else 1)


def _rates(chance: np.ndarray, out: float) -> np.ndarray:
    return np.maximum(np.minimum(chance * out / chance.sum(), 0.5), chance)


def _unsafe(_: Strata, rows: np.ndarray, *rest: Any) -> int:
    return len(rows) + rest[-1]


def _tested(search: Search, changes: np.ndarray, out: float, tests: int, order: int) -> tuple[Any, ...]:
    """Return random tests, and the row, limit and probe of each that no known mode explains, worst first.

    Lastly, count the tests in which a known mode fails so surely that it would hide another.
    """
    chance, owner, rng = search.discrete.probability[changes], search.probe.owner, search.rng
    counts = rng.binomial(tests, _rates(chance, out))
    row = np.concatenate([rng.choice(tests, count, replace=False) for count in counts])
    by_row, sizes = np.argsort(row, kind="stable"), np.bincount(row, minlength=tests)
    sets = np.full((tests, max(sizes.max(), MOST_ORDER + 1)), -1)
    sets[np.arange(sets.shape[1]) < sizes[:, None]] = changes.repeat(counts)[by_row]
    likeliest = np.sort(chance)[-order:].prod()
    strata = search.strata(sets)._replace(probability=np.full(tests, likeliest))
    suspects = search.screen(strata, _probes(search), search.negligible)[0]
    suspects = take(suspects, likeliest * suspects.chance > 10 * search.negligible[suspects.limit])

    holds = np.zeros((tests, len(search.discrete.variable)), bool)
    holds[:, -1] = holds[np.arange(tests)[:, None], sets] = True
    known = np.zeros((tests, len(search.found)))
    for modes in search.modes:
        for own, limit, chance in zip(modes.strata.changes, modes.limit, modes.tilts.chance, strict=True):
            event = known[:, owner[limit]]
            np.maximum(event, holds[:, own].all(1) * chance, out=event)
    known = known[suspects.stratum, owner[suspects.limit]]
    ranked = np.argsort(known / suspects.chance, kind="stable")
    new = take(suspects, ranked[(suspects.chance > _SURPRISE * known)[ranked]])
    new = take(new, np.sort(np.unique(new.stratum, return_index=True)[1]))
    hidden = np.setdiff1d(suspects.stratum[_SURPRISE * known > 1], new.stratum)
    return strata, new.stratum, new.limit, new.probes[:, 0] * ~(new.score > 0), len(hidden)


def _cut_down(
    search: Search, strata: Strata, limits: np.ndarray, probes: np.ndarray, kept: int
) -> np.ndarray:
    """Repair each part of a set in turn, and keep the parts whose repair lowers the score most."""
    sets, tests = strata.changes, np.arange(strata.size)
    while sets.shape[1] > kept:
        parts = min(_PARTS, sets.shape[1])
        sets = np.pad(sets, ((0, 0), (0, -sets.shape[1] % parts)), constant_values=-1)
        sets = search.rng.permuted(sets, axis=1).reshape(len(sets), parts, -1)
        trials = np.where(np.eye(parts, dtype=bool)[:, :, None], -1, sets[:, None])
        rows = tests.repeat(parts)
        draws = search.screen.draws(
            take(strata, rows)._replace(changes=trials.reshape(len(rows), -1)), probes[rows]
        )
        scores = search.probe.scores_of(draws, limits[rows]).reshape(-1, parts)
        scores = np.where((sets < 0).all(2) | np.isnan(scores), np.inf, scores)
        sets = sets[tests[:, None], np.lexsort(((sets < 0).all(2), scores))[:, :kept]].reshape(len(sets), -1)
        sets = -np.sort(-sets, axis=1)[:, : max((sets >= 0).sum(1).max(), kept)]
    return sets
