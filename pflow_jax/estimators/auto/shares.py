"""Shares a mixture out among its components, so that the least precise event is as precise as it can be."""

import numpy as np

_STEPS = 40
_EMPHASIS = 3  # the objective is the sum of this power, plus one, of the events' relative second moments


def best_shares(log_ratios: np.ndarray, log_weight: np.ndarray, inside: np.ndarray, most: int) -> np.ndarray:
    """Return shares, of which at most `most` are not 0.

    `log_ratios[sample, component]` are densities over the true one, `log_weight` makes the samples
    stand for the true distribution, and `inside[sample, event]` says which events each is in. An event's
    second moment, Σ weight / (ratios · shares), is convex in the shares.
    """
    peak = log_ratios.max(1)
    ratios = np.exp(np.maximum(log_ratios - peak[:, None], -60))
    weights = np.where(inside, np.exp(log_weight)[:, None], 0)
    probability = weights.sum(0)
    terms = (weights / probability * (np.exp(-peak)[:, None] / probability)).T
    shares = _descended(np.full(ratios.shape[1], 1 / ratios.shape[1]), ratios, terms)
    if len(shares) > most:
        shares[np.argsort(-shares, kind="stable")[most:]] = 0
        shares = _descended(shares / shares.sum(), ratios, terms)
    return shares


def _descended(shares: np.ndarray, ratios: np.ndarray, terms: np.ndarray) -> np.ndarray:
    for _ in range(_STEPS):
        density = ratios @ shares
        moments = terms @ (1 / density)
        pull = ((moments / moments.max()) ** _EMPHASIS @ terms / moments.max() / density**2) @ ratios
        shares = shares * (pull / (pull @ shares)).clip(1e-3, 1e3) ** (
            1 / (1 + _EMPHASIS * (len(terms) > 1) / 2)
        )
        shares /= shares.sum()
    return shares
