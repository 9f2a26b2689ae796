"""Finds the outages that a failure needs."""

from collections.abc import Callable
from typing import Any

import numpy as np

_FEW = 6


def repaired(
    fails: Callable[[np.ndarray, np.ndarray], Any], out: np.ndarray, order: np.ndarray, most: float = np.inf
) -> np.ndarray:
    """Try each outage, by its column's `order`, and leave it repaired where `fails(rows, out)` still holds.

    Of many outages few are needed, so those are tried in runs, which are halved until one is found that is.
    One may be needed only to offset another, so those that were kept before a repair get a second try.
    A row that needs more than the `most` is left as it then stands.
    """
    out, untried = out[:, order], out[:, order] > 0
    again, is_first_pass = np.zeros_like(untried), np.ones(len(out), bool)
    suspects = np.zeros(len(out), int)  # the length of the run that is known to hold a needed outage
    while len(rows := np.flatnonzero(untried.any(1))):
        left = untried[rows].sum(1)
        length = np.where(suspects[rows], (suspects[rows] + 1) // 2, np.where(left > _FEW, left, 1))
        tried, is_single = untried[rows] & (untried[rows].cumsum(1) <= length[:, None]), length[:, None] == 1
        trial = out[rows] - tried * np.where(is_single, 1, out[rows])
        still = fails(rows, trial[:, np.argsort(order)])
        out[rows[still]] = trial[still]
        untried[rows] &= np.where(still[:, None], out[rows] > 0, ~(tried & is_single))
        suspects[rows] = np.where(still, (suspects[rows] - length).clip(min=0), length * (length > 1))
        is_given_up = ((out > 0) & ~untried).sum(1) > most
        untried[is_given_up], is_first_pass[is_given_up] = False, False
        again[rows[still]] |= np.arange(len(order)) < tried.argmax(1)[still, None]
        turn = is_first_pass & ~untried.any(1)
        untried[turn], is_first_pass[turn], suspects[turn] = (again & (out > 0))[turn], False, 0
    return out[:, np.argsort(order)]
