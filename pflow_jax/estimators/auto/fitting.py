"""Fits components to weighted samples of an event, and believes only what stands out from the noise."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pflow_jax.estimators.batches import take
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.tilts import Tilts, count_probabilities, tilts_of, unit

_EM_STEPS = 10
_SAMPLES_PER_COMPONENT = 25
_LEAST_EFFECTIVE_SAMPLES = 20
_OUTSTANDING = 4.5  # standard errors
_EDGE_SHARE = 0.85
_MOST_SHARPNESS = 0.9995
_LONGEST_SHIFT = 25.0

# An edge of depth c puts its hidden normal at the mean λ(c), with the variance 1 − λ (λ − c).
_DEPTHS = np.linspace(-3, 30, 661)
_MEANS = np.sqrt(2 / np.pi) / special.erfcx(_DEPTHS / np.sqrt(2))


class Gradients(NamedTuple):
    """The directions in which scores were seen to rise, and an orthonormal basis of their span."""

    directions: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, vectors: np.ndarray) -> "Gradients":
        directions = unit(vectors[vectors.any(1)])
        if not directions.size:
            return cls(directions, directions)
        _, strengths, basis = np.linalg.svd(directions, full_matrices=False)
        return cls(directions, basis[strengths > 0.05])

    def denoised(self, means: np.ndarray, effective: np.ndarray) -> np.ndarray:
        """Keep a mean's part along the nearest gradient. Shrink its parts in and outside their span."""
        along = np.zeros_like(means)
        if self.directions.size:
            nearest = self.directions[(means @ self.directions.T).argmax(1)]
            along = (means * nearest).sum(1, keepdims=True) * nearest
        spanned = (means - along) @ self.basis.T @ self.basis
        rest = means - along - spanned
        # One input that stands out must not be shrunk with a thousand that do not.
        outstanding = np.where(effective[:, None] * rest**2 > _OUTSTANDING**2, rest, 0)
        along, rest = along + outstanding, rest - outstanding
        for part, size in ((spanned, len(self.basis)), (rest, means.shape[1] - len(self.basis))):
            along = along + part * _belief(effective * (part**2).sum(1), size)[:, None]
        return along


def effective_samples(weights: np.ndarray) -> np.ndarray:
    """Return (Σw)² / Σw² along the first axis."""
    return weights.sum(0) ** 2 / np.maximum((weights**2).sum(0), 1e-300)


def tempered(log_weight: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, flattened if need be so that no lone sample makes the fit."""
    for power in 0.7 ** np.arange(20):
        weights = special.softmax(power * log_weight)
        if effective_samples(weights) >= min(_LEAST_EFFECTIVE_SAMPLES, len(weights) / 3):
            break
    return weights


class Fitter:
    """Fits mixtures by weighted expectation-maximisation."""

    def __init__(self, inputs: Inputs, gradients: Gradients, rng: np.random.Generator) -> None:
        self.inputs, self.truth, self.gradients, self.rng = inputs, tilts_of(inputs), gradients, rng
        self.sizes = np.asarray(inputs.group_sizes, float)

    def fit(self, draws: Draw, weights: np.ndarray, most: int) -> tuple[Tilts, Tilts]:
        """Return one broad component for all the samples, and a mixture of up to `most` close ones."""
        features = np.hstack([draws.normal, self.truth.indicators(draws)])
        broad = self._maximised(features, weights[:, None], self.truth)
        size = int(np.clip(effective_samples(weights) // _SAMPLES_PER_COMPONENT, 1, most))
        if size == 1:
            return broad, _with_edges(broad, draws, weights[:, None])
        close = self._seeded(draws, weights, broad, size)
        for _ in range(_EM_STEPS):
            members = weights[:, None] * self._responsibilities(features, close)
            members = members[:, members.sum(0) > 0.02 / size]
            close = self._maximised(features, members, broad)
        return broad, _with_edges(close, draws, members)

    def _seeded(self, draws: Draw, weights: np.ndarray, broad: Tilts, size: int) -> Tilts:
        """Start each component between the broad one and a sample."""
        seeds = take(draws, self.rng.choice(len(weights), size, replace=False, p=weights))
        return broad.rows(np.zeros(size, int))._replace(
            share=np.full(size, 1 / size),
            shift=(broad.shift + self.gradients.denoised(seeds.normal, np.ones(size))) / 2,
            choice=(broad.choice + seeds.choice) / 2,
            count=(broad.count + broad.one_hot_counts(seeds)) / 2,
        )

    def _responsibilities(self, features: np.ndarray, tilts: Tilts) -> np.ndarray:
        slopes = np.hstack([tilts.shift, tilts.discrete_log_ratios(self.truth)])
        constants = np.log(tilts.share) - (tilts.shift**2).sum(1) / 2
        return special.softmax(slopes @ features.T + constants[:, None], axis=0).T

    def _maximised(self, features: np.ndarray, members: np.ndarray, prior: Tilts) -> Tilts:
        """Fit a component to each column of weights. Where its samples say little, it follows `prior`."""
        mass, effective = members.sum(0), effective_samples(members)
        ends = np.cumsum([self.inputs.n_normal, self.truth.choice.size])
        normal, choice, count = np.split(members.T @ features / mass[:, None], ends, axis=1)
        choice, count = (
            choice.reshape(len(mass), *prior.choice.shape[1:]),
            count.reshape(len(mass), *prior.count.shape[1:]),
        )
        shift = self.gradients.denoised(normal, effective)
        shift *= _LONGEST_SHIFT / np.maximum(np.linalg.norm(shift, axis=1, keepdims=True), _LONGEST_SHIFT)
        rate, prior_rate = (self._as_rates(table) for table in (count, prior.count))
        rate = _shrunk(rate, prior_rate, effective[:, None] * self.sizes, most=0.98)[..., 1]
        # The binomial keeps a share, so that numbers of failures that no sample showed are still drawn.
        count = _shrunk(count, count_probabilities(self.sizes, rate), effective[:, None], most=0.85)
        choice = _shrunk(choice, prior.choice, effective[:, None], most=0.95)
        return Tilts(mass, shift, choice, count, *np.zeros((3, len(mass))))

    def _as_rates(self, count: np.ndarray) -> np.ndarray:
        rate = (count @ np.arange(count.shape[-1]) / np.maximum(self.sizes, 1)).clip(0, 1)
        return np.stack([1 - rate, rate], axis=-1)


def _belief(chi_square: np.ndarray, freedom: np.ndarray | int) -> np.ndarray:
    """James and Stein's factor, made wary: how much of a deviation with this statistic to keep."""
    noise = freedom + np.sqrt(2 * freedom)
    return np.maximum(1 - noise / np.maximum(chi_square, 1e-300), 0)


def _shrunk(seen: np.ndarray, prior: np.ndarray, effective: np.ndarray, most: float) -> np.ndarray:
    """Move rows of probabilities from the prior toward the frequencies seen."""
    statistic = 2 * effective * special.rel_entr(seen, np.maximum(prior, 1e-300)).sum(-1)
    freedom = np.maximum((seen > 0).sum(-1) - 1, 1)
    belief = np.minimum(_belief(statistic, freedom) * effective / (effective + 1), most)
    return prior + belief[..., None] * (seen - prior)


def _with_edges(tilts: Tilts, draws: Draw, members: np.ndarray) -> Tilts:
    """Give each component the soft edge that has its samples' mean and, generously, their variance."""
    weights, along = members / members.sum(0), draws.normal @ tilts.directions().T
    effective = effective_samples(members)
    mean = np.linalg.norm(tilts.shift, axis=1)
    variance = (weights * (along - mean) ** 2).sum(0) * (1.15 + 2 / np.sqrt(effective)) + 1 / effective**2
    narrow = (variance < 0.95) & (mean > 0.2)
    depth = np.interp(-(1 - variance) / np.maximum(mean, 0.2) ** 2, _DEPTHS / _MEANS - 1, _DEPTHS)
    # No edge is narrower than a half-space. For one that would be, keep the mean and soften it.
    depth = np.maximum(depth, np.interp(mean / _MOST_SHARPNESS, _MEANS, _DEPTHS))
    sharpness = np.minimum(mean / np.interp(depth, _DEPTHS, _MEANS), _MOST_SHARPNESS)
    return tilts._replace(edge_share=_EDGE_SHARE * narrow, sharpness=sharpness, depth=depth)
