"""A tilt of every input within its family, held on the host as the mean draw that it gives."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pflow_jax.estimators.cross_entropy import floored
from pflow_jax.network.tables import Flags, Floats
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.proposal import Proposal

_MOST_FAILURE_RATE = 0.9
_LEAST_SHARE_OF_TRUTH = 0.25
_TINY = 1e-300


def true_mean(inputs: Inputs) -> Draw:
    failures = inputs.group_sizes * inputs.failure_rates
    return Draw._make([np.zeros(inputs.n_normal), inputs.choice_probabilities, failures])


def with_counts(mean: Draw, groups: Flags, counts: ArrayLike) -> Draw:
    """Return `mean` with these groups' counts replaced."""
    return Draw._make([mean.normal, mean.choice, np.where(groups, counts, mean.count)])


def _parameters(inputs: Inputs, mean: Draw) -> tuple[Floats, Floats, Floats]:
    """Return the shifts, the options' probabilities and the failure rates, none of which falls."""
    options = floored(
        np.asarray(mean.choice), _LEAST_SHARE_OF_TRUTH * np.asarray(inputs.choice_probabilities)
    )
    rates = np.minimum(mean.count / inputs.group_sizes, _MOST_FAILURE_RATE)
    return np.asarray(mean.normal), options, np.maximum(rates, inputs.failure_rates)


def mixture(inputs: Inputs, means: Sequence[Draw], shares: Floats) -> Proposal:
    names = ("shift", "choice_probabilities", "failure_rates")
    parts = [
        Proposal.of(inputs, **dict(zip(names, _parameters(inputs, mean), strict=True))) for mean in means
    ]
    return Proposal.mix(list(zip(shares, parts, strict=True)))


def log_ratios(inputs: Inputs, means: Sequence[Draw], draws: Draw) -> Floats:
    """Return `[draw, tilt]`: the logarithm of each tilt's density over the true one."""

    def log_density(mean: Draw) -> Any:
        shift, options, rates = _parameters(inputs, mean)
        failed, working, option = (np.log(np.maximum(p, _TINY)) for p in (rates, 1 - rates, options))
        groups = draws.count @ (failed - working) + inputs.group_sizes @ working
        return draws.normal @ shift - shift @ shift / 2 + np.tensordot(draws.choice, option, 2) + groups

    return np.column_stack([log_density(mean) for mean in means]) - log_density(true_mean(inputs))[:, None]


def effective_number(weight: Floats) -> float:
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


def fitted(prior: Draw, draws: Draw, weight: Floats) -> Draw:
    """Return the weighted mean draw, shrunk to the `prior` wherever it differs by no more than its noise.

    Among thousands of inputs, the noise of a plain fit would multiply into weights of any size.
    """
    weight, doubt = weight / weight.sum(), 1 / effective_number(weight) ** 2
    threshold = max(math.log(max(sum(np.size(field) for field in prior), 1)), 1)

    def fit(usual: Floats, values: Floats) -> Floats:
        mean = np.tensordot(weight, values, 1)
        signal = np.maximum((mean - usual) ** 2, _TINY)
        # A few samples that agree show no spread, but that proves little.
        noise = np.tensordot(weight**2, (values - mean) ** 2, 1) + doubt * signal
        return usual + np.clip(signal - threshold * noise, 0, None) / signal * (mean - usual)

    normal, choice, count = map(fit, prior, draws)  # type: ignore[arg-type]
    return Draw._make([normal, choice / choice.sum(axis=1, keepdims=True), count])


def best_shares(ratios: Floats, weight: Floats, least: Floats) -> Floats:
    """Return the shares, each at least its `least`, that minimise Σ weight / mixture ratio: the variance."""
    shares = np.full(len(least), 1 / len(least))
    for _ in range(30):
        mixed = special.logsumexp(ratios, axis=1, b=shares, keepdims=True)
        gain = np.sqrt(weight @ np.exp(ratios - 2 * mixed))
        shares = floored(shares * gain / (shares @ gain), least)
    return shares
