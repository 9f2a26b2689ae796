"""A first look at every limit: at the centre, with each discrete input changed alone, and with noise."""

from typing import NamedTuple

import numpy as np

from pflow_jax.arrays import copies
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.uncertainty.components import MixtureComponents
from pflow_jax.uncertainty.inputs import Draw

_NOISY_DRAWS = 128
_WIDE = 3.0  # shows what only bends upward far from the centre, as a flow that must first reverse
_MOST_CHANGES = 4096
_MOST_SCORES = 2e7


class Changes(NamedTuple):
    """Discrete states that differ from the centre in one input. The first is the centre itself."""

    row: np.ndarray
    """The input that changes, counting the choices first and then the groups, or −1."""
    value: np.ndarray
    log_odds: np.ndarray
    """The state's log probability less the centre's."""

    def draws(self, centre: Draw, index: np.ndarray) -> Draw:
        draws, row, value = copies(centre, len(index)), self.row[index], self.value[index]
        n_choice = len(centre.choice)
        chosen, counted = np.flatnonzero((row >= 0) & (row < n_choice)), np.flatnonzero(row >= n_choice)
        draws.choice[chosen, row[chosen]] = 0
        draws.choice[chosen, row[chosen], value[chosen]] = 1
        draws.count[counted, row[counted] - n_choice] = value[counted]
        return draws


class Survey(NamedTuple):
    centre: Draw
    changes: Changes
    scores: np.ndarray
    """`[change, limit]`, with the normals at 0."""
    spread: np.ndarray
    """Each limit's standard deviation from the normals alone."""
    wide: np.ndarray
    """Normals far out in random directions."""
    wide_scores: np.ndarray

    def unmoved(self, spans: list[slice]) -> np.ndarray:
        """Return the limits that nothing moved, such as a held voltage, in events where others did move."""
        moved = np.maximum(_spread(self.scores), self.spread)
        for_each = np.zeros(len(moved))
        for span in spans:
            for_each[span] = moved[span].max()
        return moved < 1e-7 * for_each

    def distances(self, scores: np.ndarray, unsolved_fails: bool) -> np.ndarray:
        """Guess how far the normals must go to raise each score above 0, in standard deviations."""
        with np.errstate(divide="ignore", invalid="ignore"):
            guess = np.where(scores > 0, 0, -scores / self.spread)
        guess[np.isnan(guess)] = np.inf
        return np.where(np.isnan(scores) & unsolved_fails, 0, guess)

    @property
    def gaps(self) -> np.ndarray:
        """How far the centre is from each limit: ∞ if it is beyond it, or unsolved."""
        return np.where(self.scores[0] < 0, -self.scores[0], np.inf)

    def effects(self) -> np.ndarray:
        """Return each change's effect on each limit, as a part of its gap.

        An effect beyond the gap is no better than one that closes it, and would hide the others.
        """
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((self.scores - self.scores[0]) / self.gaps).clip(-1, 1)


def take_survey(probe: Probe, nominal: MixtureComponents, rng: np.random.Generator) -> Survey:
    centre = probe.events.inputs.mode()
    most, size = min(_MOST_CHANGES, int(_MOST_SCORES / len(probe.events.columns))), probe.events.block_rows
    changes = _single_changes(centre, nominal, most)
    chunks = np.split(np.arange(len(changes.row)), range(size, len(changes.row), size))
    scores = np.concatenate([probe.scores(changes.draws(centre, chunk)) for chunk in chunks])
    if not len(centre.normal):
        return Survey(centre, changes, scores, np.zeros(scores.shape[1]), np.zeros((0, 0)), scores[:0])
    normals = rng.standard_normal((3 * _NOISY_DRAWS, len(centre.normal)))
    normals[_NOISY_DRAWS:] *= _WIDE
    noisy = probe.scores(copies(centre, len(normals))._replace(normal=normals))
    near, wide = noisy[:_NOISY_DRAWS], noisy[_NOISY_DRAWS:]
    spread = np.maximum(_spread(near), _spread(wide) / _WIDE)
    return Survey(centre, changes, scores, spread, normals[_NOISY_DRAWS:], wide)


def _spread(scores: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(scores).std(0).filled(0)


def _single_changes(centre: Draw, nominal: MixtureComponents, most: int) -> Changes:
    """List every other option of each choice, and one more failure in each group; the likeliest first."""
    choice, count = nominal.choice[0], nominal.count[0]
    row, option = np.nonzero((choice > 0) & (centre.choice == 0))
    more = centre.count.astype(int) + 1
    group = np.flatnonzero(np.pad(count, ((0, 0), (0, 1)))[np.arange(len(count)), more] > 0)
    option_odds = choice[row, option] / (choice * centre.choice).sum(1)[row]
    odds = np.r_[1.0, option_odds, count[group, more[group]] / count[group, more[group] - 1]]
    kept = np.r_[0, 1 + np.argsort(-odds[1:], kind="stable")[:most]]
    rows, values = np.r_[-1, row, len(choice) + group], np.r_[0, option, more[group]]
    return Changes(rows[kept], values[kept], np.log(odds[kept]))
