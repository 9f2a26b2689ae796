"""Finds the outages that a failure needs."""

from collections.abc import Callable
from typing import Any

import numpy as np


def repaired(
    fails: Callable[[np.ndarray, np.ndarray], Any], out: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Try each outage, by its column's `order`, and leave it repaired where `fails(rows, out)` still holds.

    One may be needed only to offset another, so those that were kept before a repair get a second try.
    """
    out, untried = out[:, order], out[:, order] > 0
    again, is_first_pass = np.zeros_like(untried), np.ones(len(out), bool)
    while len(rows := np.flatnonzero(untried.any(1))):
        column, trial = untried[rows].argmax(1), out[rows]
        trial[np.arange(len(rows)), column] -= 1
        still = fails(rows, trial[:, np.argsort(order)])
        out[rows[still]] = trial[still]
        untried[rows, column] = still & (out[rows, column] > 0)
        again[rows[still]] |= np.arange(len(order)) < column[still, None]
        turn = is_first_pass & ~untried.any(1)
        untried[turn], is_first_pass[turn] = (again & (out > 0))[turn], False
    return out[:, np.argsort(order)]
