"""Events whose probabilities are known exactly."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import stats

from pflow_jax.estimators.events import Events
from pflow_jax.uncertainty.inputs import Inputs


class Problem(NamedTuple):
    events: Events
    probability: float


class Linear(eqx.Module):
    """One limit per row: slopes · normals + effects · counts − limit."""

    slopes: np.ndarray
    effects: np.ndarray
    limits: np.ndarray

    def __call__(self, draw):
        return self.slopes @ draw.normal + self.effects @ draw.count - self.limits


class Highest(eqx.Module):
    """Hides the separate limits of a score from the estimator."""

    score: Linear

    def __call__(self, draw):
        return self.score(draw).max()


def inputs_of(normals=0, sizes=1, rates=(), choices=()):
    return Inputs.of(normals, choices=choices, failure_rates=rates, group_sizes=sizes)


def orthonormal(rows, normals):
    return np.linalg.qr(np.random.default_rng(0).standard_normal((normals, rows)))[0].T


def half_spaces(distances, normals, hidden=False, **options):
    """A union of independent half-spaces, whose scores have very different units."""
    distances = np.array(distances, float)
    units = np.ones(len(distances)) if hidden else 10.0 ** (np.arange(len(distances)) % 4 - 2)
    score = Linear(
        units[:, None] * orthonormal(len(distances), normals), np.zeros((len(units), 0)), units * distances
    )
    events = Events.of(Highest(score) if hidden else score, inputs_of(normals), **options)
    return Problem(events, -np.expm1(stats.norm.logcdf(distances).sum()))


def two_tails(upper=4.0, lower=4.2, normals=20):
    slope = orthonormal(1, normals)
    score = Linear(np.vstack([slope, -slope]), np.zeros((2, 0)), np.array([upper, lower]))
    return Problem(Events.of(Highest(score), inputs_of(normals)), stats.norm.sf([upper, lower]).sum())


def lost_capacity(sizes, rates, capacities):
    """The probability of each whole number of MW lost, by convolution."""
    lost = np.ones(1)
    for size, rate, capacity in zip(sizes, rates, capacities, strict=True):
        own = np.zeros(size * capacity + 1)
        own[::capacity] = stats.binom.pmf(np.arange(size + 1), size, rate)
        lost = np.convolve(lost, own)
    return lost


def failing_units(units=40, limit=600.5, load_std=0.0, normals=0):
    """The capacity lost, plus a normal load if it has a spread, is beyond a reserve."""
    rng = np.random.default_rng(1)
    sizes, rates = rng.integers(1, 3, units), rng.uniform(0.01, 0.06, units)
    capacities = rng.choice([12, 20, 50, 76, 100, 155], units)
    slopes = load_std * orthonormal(1, normals) if normals else np.zeros((1, 0))
    score = Linear(slopes, capacities[None].astype(float), np.array([limit]))
    lost = lost_capacity(sizes, rates, capacities)
    gap = limit - np.arange(len(lost))
    beyond = stats.norm.sf(gap / load_std) if normals else gap < 0
    return Problem(Events.of(score, inputs_of(normals, sizes, rates)), lost @ beyond)


class Paraboloid(eqx.Module):
    distance: float
    curvature: float

    def __call__(self, draw):
        return draw.normal[0] + self.curvature * jnp.sum(draw.normal[1:] ** 2) / 2 - self.distance


def paraboloid(distance, curvature, normals):
    squares = np.linspace(0, 40 * normals + 400, 200_001)[1:]
    beyond = stats.chi2.pdf(squares, normals - 1) * stats.norm.sf(distance - curvature * squares / 2)
    events = Events.of(Paraboloid(distance, curvature), inputs_of(normals))
    return Problem(events, np.trapezoid(beyond, squares))


class CutSets(eqx.Module):
    """1 if every member of some set has failed, otherwise −1: the score gives no hint of being near."""

    members: np.ndarray

    def __call__(self, draw):
        return jnp.where((self.members @ (1 - draw.count) == 0).any(), 1.0, -1.0)


def cut_sets(orders, branches):
    """Disjoint sets of rare outages, of these orders."""
    rates = np.random.default_rng(3).uniform(5e-4, 2e-3, branches)
    members = (
        np.arange(len(orders))[:, None]
        == np.r_[np.arange(len(orders)).repeat(orders), [-1] * branches][:branches]
    )
    each = np.prod(np.where(members, rates, 1), axis=1)
    events = Events.of(CutSets(members.astype(float)), inputs_of(0, np.ones(branches), rates))
    return Problem(events, -np.expm1(np.log1p(-each).sum()))


class Stepped(eqx.Module):
    """The first normal picks a whole number, so the score has no gradient in what matters most."""

    def __call__(self, draw):
        return 2 * jnp.round(draw.normal[0]).clip(-3, 3) + draw.normal[1] - 9


def stepped(normals=200):
    steps = np.arange(-3, 4)
    each = np.diff(stats.norm.cdf(np.r_[-np.inf, steps[1:] - 0.5, np.inf]))
    return Problem(Events.of(Stepped(), inputs_of(normals), rough=[0]), each @ stats.norm.sf(9 - 2 * steps))


def single_outages(branches=150, critical=12):
    """Each of some rare outages brings its own limit within reach of the normals."""
    rates = np.geomspace(1e-5, 1e-3, branches)[np.random.default_rng(2).permutation(branches)]
    after = np.linspace(0.5, 2.5, critical)
    score = Linear(
        orthonormal(critical, 30), np.eye(critical, branches) * (7 - after)[:, None], np.full(critical, 7.0)
    )
    each = rates[:critical] * stats.norm.sf(after) + (1 - rates[:critical]) * stats.norm.sf(7)
    return Problem(
        Events.of(score, inputs_of(30, np.ones(branches), rates)), -np.expm1(np.log1p(-each).sum())
    )


def agrees(estimate, exact, within):
    """Whether an estimate is right to four standard errors, and its relative error is at most `within`."""
    return abs(estimate.value - exact) <= 4 * estimate.stderr and estimate.stderr <= within * abs(exact)


EXACT = {
    "a linear limit in 1,000 dimensions": lambda: half_spaces([4.75], 1000),
    "two opposite tails": two_tails,
    "a union of half-spaces": lambda: half_spaces(np.linspace(5, 5.4, 8), 20, hidden=True),
    "a sum of Bernoulli units": lambda: failing_units(20, 500.5),
}
"""The problems on which the coverage of intervals is judged."""
