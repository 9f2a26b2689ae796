"""Fits components to an event's elite by weighted expectation-maximisation (EM), with shrinkage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from pflow_jax.arrays import concatenate
from pflow_jax.uncertainty.components import MixtureComponents, unit
from pflow_jax.uncertainty.inputs import Draw

_CLOSE_COMPONENTS = 12
_MOST_GROUPS = 16
_EM_STEPS = 10
_SAMPLES_PER_COMPONENT = 25
_LEAST_EFFECTIVE_SAMPLES = 20
_OUTSTANDING = 4.5  # standard errors
_EDGE_SHARE = 0.85
_MOST_SHARPNESS = 0.9995
_LONGEST_SHIFT = 25.0
_WIDER = 2.0  # times the nominal variance
_TINY = 1e-300

# An edge of depth c puts its hidden normal at the mean λ(c), with the variance 1 − λ (λ − c).
_DEPTHS = np.linspace(-3, 30, 661)
_MEANS = np.sqrt(2 / np.pi) / special.erfcx(_DEPTHS / np.sqrt(2))


class Gradients(NamedTuple):
    """The directions in which scores rose, and an orthonormal basis of their span. Zeros pad both."""

    directions: Any
    basis: Any

    @classmethod
    def of(cls, vectors: np.ndarray, size: int) -> "Gradients":
        directions, basis = np.zeros((2, size, vectors.shape[1]))
        if len(found := unit(vectors[vectors.any(1)][:size])):
            _, strengths, spanning = np.linalg.svd(found, full_matrices=False)
            directions[: len(found)], basis[: len(spanning)] = found, spanning * (strengths > 0.05)[:, None]
        return cls(directions, basis)

    def denoised(self, means: Array, effective: Array) -> Array:
        """Keep a mean's part along the nearest gradient. Shrink its parts in and outside their span."""
        nearest = self.directions[(means @ self.directions.T).argmax(1)]
        along = (means * nearest).sum(1, keepdims=True) * nearest
        spanned = (means - along) @ self.basis.T @ self.basis
        rest, rank = means - along - spanned, (self.basis**2).sum()
        # One input that stands out must not be shrunk with a thousand that do not.
        outstanding = jnp.where(effective[:, None] * rest**2 > _OUTSTANDING**2, rest, 0)
        along, rest = along + outstanding, rest - outstanding
        for part, size in ((spanned, rank), (rest, (means.shape[1] - rank).clip(min=0))):
            along += part * _shrinkage(effective * (part**2).sum(1), size)[:, None]
        return along


def effective_samples(weights: Array) -> Array:
    """Return (Σw)² / Σw² along the first axis."""
    return weights.sum(0) ** 2 / jnp.maximum((weights**2).sum(0), _TINY)


def fit_sizes(limits: int) -> tuple[int, int]:
    """Return how many broad and close components an event of so many limits may have."""
    groups = min(limits + 1, _MOST_GROUPS)
    return groups, _CLOSE_COMPONENTS + groups - 1


class Fitter(NamedTuple):
    draws: Draw
    features: Array
    """Each draw's normals and `indicators`: the sufficient statistics."""
    nominal: MixtureComponents
    group_sizes: Array
    gradients: Gradients

    def fit(self, log_weight: Array, limit: Array, limits: int, uniform: Array) -> tuple[Any, Any]:
        """Return broad and close components for one event's elite. Each weight is its part of the event.

        Samples are grouped by their worst `limit`, from 0 to `limits`, so that even a minor cause is fitted.
        A group gets one broad component, a widened one, and close ones in proportion to its part.
        """
        (groups, slots), weight = fit_sizes(limits), _normalised(log_weight)
        rank = jnp.argsort(jnp.argsort(-jnp.bincount(limit, weight, length=limits + 1)))
        inside = (rank[limit].clip(max=groups - 1)[:, None] == jnp.arange(groups)) & (weight > 0)[:, None]
        part, weights = weight @ inside, _tempered(jnp.where(inside, log_weight[:, None], -jnp.inf))
        affordable = effective_samples(weights) // _SAMPLES_PER_COMPONENT
        sizes = jnp.minimum(jnp.ceil(_CLOSE_COMPONENTS * part - 1e-6), affordable).clip(min=1) * inside.any(0)
        group = (jnp.arange(slots)[:, None] >= jnp.cumsum(sizes)).sum(1).clip(max=groups - 1)
        own, size = weights[:, group] * (jnp.arange(slots) < sizes.sum()), sizes[group].clip(min=1)
        broad = self._maximised(weights, self.nominal)
        prior = broad.rows(group)

        def em_step(_: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
            close = state[0]
            slopes = jnp.hstack([close.shift, close.discrete_log_ratios(self.nominal)])
            logits = self.features @ slopes.T + jnp.log(close.weight) - (close.shift**2).sum(1) / 2
            members = own * _normalised(jnp.where(own > 0, logits, -jnp.inf), axis=1)
            members *= members.sum(0) > 0.02 / size
            return self._maximised(members, prior), members

        # Each starts between the broad one and a sample, drawn by its weight.
        seeds = jax.tree.map(lambda x: x[(jnp.cumsum(own, 0) < uniform).sum(0)], self.draws)
        seeded = prior._replace(
            weight=1 / size,
            shift=(prior.shift + self.gradients.denoised(seeds.normal, jnp.ones(slots))) / 2,
            choice=(prior.choice + seeds.choice) / 2,
            count=(prior.count + prior.one_hot_counts(seeds)) / 2,
        )
        close, members = jax.lax.fori_loop(0, _EM_STEPS, em_step, (seeded, own))
        alone = jax.tree.map(lambda a, b: jnp.where(size == 1, a.T, b.T).T, prior, close)
        close = _with_edges(alone._replace(weight=close.weight), self.draws, members)
        return concatenate([broad, _widened(broad, self.draws, weights)]).scaled(
            jnp.tile(part, 2)
        ), close.scaled(part[group])

    def _maximised(self, members: Array, prior: MixtureComponents) -> MixtureComponents:
        """Fit a component to each column of weights. Where its samples say little, it follows `prior`."""
        mass, effective, sizes = members.sum(0), effective_samples(members), self.group_sizes
        ends = np.cumsum([prior.shift.shape[1], self.nominal.choice.size])
        means = jnp.split(members.T @ self.features / mass.clip(min=_TINY)[:, None], ends, axis=1)
        shapes = (x.shape[1:] for x in (prior.shift, prior.choice, prior.count))
        normal, choice, count = (x.reshape(len(mass), *shape) for x, shape in zip(means, shapes, strict=True))
        shift = self.gradients.denoised(normal, effective)
        shift *= _LONGEST_SHIFT / jnp.linalg.norm(shift, axis=1, keepdims=True).clip(min=_LONGEST_SHIFT)
        failed = np.arange(count.shape[-1])
        rates = ((table @ failed / sizes.clip(min=1)).clip(0, 1) for table in (count, prior.count))
        seen, usual = (jnp.stack([1 - x, x], -1) for x in rates)
        both = _shrunk(seen, usual, effective[:, None] * sizes, 0.98)
        rate, working = both[..., 1:], sizes[:, None] - failed
        ways = jnp.cumprod(jnp.where(failed > 0, (working + 1).clip(min=0) / failed.clip(min=1), 1), -1)
        # The binomial keeps a part, so that numbers of failures that no sample showed are still drawn.
        count = _shrunk(count, ways * rate**failed * (1 - rate) ** working.clip(0), effective[:, None], 0.85)
        choice = _shrunk(choice, prior.choice, effective[:, None], 0.95)
        return MixtureComponents(mass, shift, choice, count, 0 * mass, 0 * mass, 0 * mass, 0 * shift + 1)


def _normalised(log_weight: Array, axis: int = 0) -> Array:
    """Return weights that sum to 1, or are all 0."""
    weights = jnp.exp(log_weight - log_weight.max(axis, keepdims=True).clip(min=-1e300))
    return weights / weights.sum(axis, keepdims=True).clip(min=_TINY)


def _tempered(log_weight: Array) -> Array:
    """Normalise each column, raised to a power under 1 if need be, so that no lone sample makes the fit."""
    needed = jnp.minimum(_LEAST_EFFECTIVE_SAMPLES, (log_weight > -jnp.inf).sum(0) / 3)

    def lowered(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights = _normalised(state[0] * log_weight)
        uneven = (effective_samples(weights) < needed) & (state[0] > 1e-3)
        return state[0] * jnp.where(uneven, 0.7, 1), weights, uneven.any()

    start = jnp.ones(len(needed)), jnp.zeros_like(log_weight), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], lowered, start)[1]


def _shrinkage(chi_square: Array, freedom: Any) -> Array:
    """The positive-part James-Stein factor, with the noise taken one standard deviation above its mean."""
    return jnp.maximum(1 - (freedom + jnp.sqrt(2 * freedom)) / jnp.maximum(chi_square, _TINY), 0)


def _shrunk(seen: Array, prior: Array, effective: Array, most: float) -> Array:
    """Move rows of probabilities from the prior toward the frequencies seen, by a G-test's statistic."""
    divergence = (seen * jnp.log(seen.clip(min=_TINY) / prior.clip(min=_TINY))).sum(-1)
    freedom = jnp.maximum((seen > 0).sum(-1) - 1.0, 1)
    kept = jnp.minimum(_shrinkage(2 * effective * divergence, freedom) * effective / (effective + 1), most)
    return prior + kept[..., None] * (seen - prior)


def _widened(components: MixtureComponents, draws: Draw, weights: Array) -> MixtureComponents:
    """Give each normal its samples' variance. A component that is not clearly wider gets no weight."""
    effective, normals = effective_samples(weights)[:, None], max(draws.normal.shape[1], 1)
    mean, square = (weights.T @ draws.normal**power for power in (1, 2))
    logs = jnp.log((square - 2 * mean * components.shift + components.shift**2).clip(min=1))
    # A log variance has the variance 2 / n. Those that stand out stay, and the rest shrink to their mean.
    usual = logs.sum(1, keepdims=True) / normals
    outstanding = effective * (logs - usual) ** 2 / 2 > _OUTSTANDING**2
    chi_square = (effective * (logs - usual) ** 2 / 2).sum(1, keepdims=True)
    logs = jnp.where(outstanding, logs, usual + (logs - usual) * _shrinkage(chi_square, normals))
    is_wider = (logs - 1 / jnp.sqrt(effective.clip(min=1))).max(1, initial=0) > np.log(_WIDER)
    spread = jnp.where(is_wider[:, None], jnp.exp(logs / 2), 1)
    return components._replace(spread=spread).scaled(is_wider)


def _with_edges(components: MixtureComponents, draws: Draw, members: Array) -> MixtureComponents:
    """Give each component the soft edge that has its samples' mean and, generously, their variance."""
    weights, along = members / members.sum(0).clip(min=_TINY), draws.normal @ unit(components.shift).T
    effective, mean = effective_samples(members).clip(min=1), jnp.linalg.norm(components.shift, axis=1)
    variance = (weights * (along - mean) ** 2).sum(0) * (1.15 + 2 / jnp.sqrt(effective)) + 1 / effective**2
    narrow = (variance < 0.95) & (mean > 0.2)
    depth = jnp.interp(-(1 - variance) / jnp.maximum(mean, 0.2) ** 2, _DEPTHS / _MEANS - 1, _DEPTHS)
    # No edge is narrower than a half-space. For one that would be, keep the mean and soften it.
    depth = jnp.maximum(depth, jnp.interp(mean / _MOST_SHARPNESS, _MEANS, _DEPTHS))
    sharpness = jnp.minimum(mean / jnp.interp(depth, _DEPTHS, _MEANS), _MOST_SHARPNESS)
    return components._replace(edge_share=_EDGE_SHARE * narrow, sharpness=sharpness, depth=depth)
