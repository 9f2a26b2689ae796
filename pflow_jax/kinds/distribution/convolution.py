"""The distribution of a sum of independent effects, by the fast Fourier transform."""

import numpy as np
from scipy import fft, special

from pflow_jax.kinds.distribution.linear import Expansion
from pflow_jax.kinds.distribution.marginals import Curves
from pflow_jax.network.tables import Floats

_CELLS = 2048
_NORMAL_REACH = 8.0
# An effect this rare does not widen the range, which would coarsen every cell.
_NEGLIGIBLE = 1e-10
# Rounding in the transform leaves about this much in every cell.
_NOISE = 1e-15


def convolve(expansions: list[Expansion], std: Floats) -> Curves:
    lows, highs = zip(*(_range(expansion, std) for expansion in expansions), strict=True)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    # Sharing values between cells blurs them, and the transform is circular: leave room at both ends.
    step = np.maximum(high - low, 1e-12 * (1 + np.abs(low))) / (0.9 * _CELLS)
    first = low - 0.05 * _CELLS * step
    masses = sum(expansion.weight * _masses(expansion, first, step) for expansion in expansions)
    total = np.cumsum(np.pad(np.where(masses > _NOISE, masses, 0), ((0, 0), (1, 0))), axis=1)
    edges = first[:, None] + step[:, None] * (np.arange(_CELLS + 1) - 0.5)
    return Curves(edges.clip(low[:, None], high[:, None]), total / total[:, -1:])


def _range(expansion: Expansion, std: Floats) -> tuple[Floats, Floats]:
    """Bound each column: by all effects at their worst, or else by the worst three and a normal tail."""
    likely = [effect.changes[effect.probabilities > _NEGLIGIBLE] for effect in expansion.effects]
    drift = sum((effect.probabilities @ effect.changes for effect in expansion.effects), np.zeros(len(std)))

    def reach(side: int) -> Floats:
        worst = np.sort([np.zeros(len(std)), *((side * x).max(axis=0).clip(min=0) for x in likely)], axis=0)
        everything = worst.sum(axis=0) + _NORMAL_REACH * np.sqrt(expansion.variance)
        return np.minimum(everything, side * drift + worst[-3:].sum(axis=0) + _NORMAL_REACH * std)

    return expansion.centre - reach(-1), expansion.centre + reach(1)


def _masses(expansion: Expansion, first: Floats, step: Floats) -> Floats:
    """Return the probability of each cell, `[column, cell]`."""
    centre, width = ((expansion.centre - first) / step)[:, None], np.sqrt(expansion.variance) / step
    below = special.ndtr((np.arange(_CELLS + 1) - 0.5 - centre) / width.clip(min=1e-9)[:, None])
    spectrum = fft.rfft(np.diff(below))
    for effect in expansion.effects:
        spectrum *= fft.rfft(_on_cells(effect.changes / step, effect.probabilities))
    return fft.irfft(spectrum, _CELLS)


def _on_cells(positions: Floats, probabilities: Floats) -> np.ndarray:
    """Share each value between its two nearest cells, which keeps the mean. `positions[value, column]`."""
    left, columns = np.floor(positions), positions.shape[1]
    cells = np.stack([left, left + 1]).astype(int) % _CELLS + _CELLS * np.arange(columns)
    shares = np.stack([left + 1 - positions, positions - left]) * probabilities[:, None]
    return np.bincount(cells.ravel(), shares.ravel(), columns * _CELLS).reshape(columns, _CELLS)
