"""Each output as a sum of independent effects, about one operating point or several.

Normal loads and impedances act through their derivatives, and add up to one normal. Outages, discrete
loads, wind, sun and the hour are far from small, so each is solved at its values with the rest held still.
What is lost is the curvature in the loads, and how the inputs act together.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.kinds.distribution.axes import Axis, Moves, check_size, discrete_axes
from pflow_jax.kinds.distribution.outputs import Monitor
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.scenarios import Scenarios
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_LINEAR_KINDS = ("load_p", "load_q", "forecast", "impedance")
_SCORES = np.linspace(-5, 5, 201)
_BLOCK_SIZE = 128


class Effect(NamedTuple):
    """What one input adds to every column, at each of its values."""

    changes: Floats
    """`[value, column]`."""
    probabilities: Floats


class Expansion(NamedTuple):
    """About one point, a column is `centre`, plus a normal of this `variance`, plus every effect."""

    weight: float
    centre: Floats
    variance: Floats
    effects: list[Effect]


class Linearised(NamedTuple):
    """A mixture of expansions. It is empty if none of the points has a solution."""

    expansions: list[Expansion]
    unsolved: float
    evaluations: int


class _Probe(NamedTuple):
    values: Any
    slopes: Any
    solved: Any


def _probed(monitor: Monitor, moves: Moves, along: Ints) -> _Probe:
    """Solve the moves, each with its derivative `along` one normal."""

    def solved(rows: Any, _: Any) -> _Probe:
        draws = moves.draws(rows := np.asarray(rows))
        return _probe(monitor, draws, 1.0 * (along[rows, None] == np.arange(draws.normal.shape[1])))

    return in_blocks(solved, np.arange(len(along)), min(_BLOCK_SIZE, monitor.block_size))


@compiled
def _probe(monitor: Monitor, draws: Draw, directions: Any) -> _Probe:
    def one(draw: Draw, direction: Array) -> _Probe:
        def read(normal: Array) -> tuple[Array, Array]:
            reading = monitor(draw._replace(normal=normal))
            return reading.values, reading.solved

        return _Probe(*jax.jvp(read, (draw.normal,), (direction,), has_aux=True))

    return jax.vmap(one)(draws, directions)


def linearise(study: Study, monitor: Monitor) -> Linearised:
    """Expand about `method.points` levels of the total load.

    The total's normal is split into a Gauss-Hermite rule over the points, and a narrower normal about each.
    """
    model, points = monitor.model, study.spec.method.points
    linear = np.flatnonzero([label.kind in _LINEAR_KINDS for label in model.labels.normal])
    axes = [*_curved_axes(study, model), *discrete_axes(model)]
    nominal = jax.device_get(model.nominal_draw())
    moves = Moves.of(model, nominal, axes, [axis.values for axis in axes])
    # After the moves, the base comes once more for each linear normal, to give its derivative.
    along = np.concatenate([np.full(len(moves.axis), -1), linear])
    padded = moves._replace(axis=np.pad(moves.axis, (0, len(linear)), constant_values=-1))
    check_size(study.source, points * len(along), len(monitor.limits.above))

    direction = _load_direction(study, model, linear) if points > 1 else np.zeros(model.inputs.n_normal)
    nodes, weights = special.roots_hermitenorm(points)
    between = 1 - 3 / (points + 2)  # the points' share of the variance: more would leave gaps between them
    expansions = []
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        base = nominal._replace(normal=np.sqrt(between) * node * direction)
        found = _probed(monitor, padded._replace(base=base), along)
        if found.solved[0]:
            slopes = found.slopes[len(moves.axis) :]
            variance = (slopes**2).sum(axis=0) - between * (direction[linear] @ slopes) ** 2
            effects, share = _effects(moves, found)
            expansions += [Expansion(weight * share, found.values[0], variance, effects)] if share else []
    solved = sum(expansion.weight for expansion in expansions)
    expansions = [expansion._replace(weight=expansion.weight / solved) for expansion in expansions]
    return Linearised(expansions, max(round(1 - solved, 14), 0.0), points * len(along))


def _effects(moves: Moves, found: _Probe) -> tuple[list[Effect], float]:
    """Return each input's effect over its solved values, and the probability that all are solved."""
    changes = moves.by_axis(found.values[: len(moves.axis)] - found.values[0])
    solved = moves.by_axis(found.solved[: len(moves.axis)])
    effects, share = [], 1.0
    for axis, change, kept in zip(moves.axes, changes, solved, strict=True):
        share *= (total := axis.probabilities[kept].sum())
        effects.append(Effect(change[kept], axis.probabilities[kept] / total))
    return effects, share


def _curved_axes(study: Study, model: Scenarios) -> Iterator[Axis]:
    density = np.exp(-(_SCORES**2) / 2)
    for place, label in enumerate(model.labels.normal):
        if label.kind == "hour":
            hours = len(study.measured[0].values_mw if study.profile is None else study.profile)
            scores = special.ndtri((np.arange(hours) + 0.5) / hours)
            yield Axis("normal", place, scores, np.ones(hours) / hours)
        elif label.kind not in _LINEAR_KINDS:
            yield Axis("normal", place, _SCORES, density / density.sum())


def _load_direction(study: Study, model: Scenarios, linear: Ints) -> Floats:
    """Return the unit vector, among the linear normals, along which the total load grows fastest."""
    direction = np.zeros(model.inputs.n_normal)
    direction[linear] = np.asarray(_load_gradient(model))[linear]
    if not direction.any():
        cause = "the points are levels of the normal loads, and this study has none"
        raise study.error("method.points", cause)
    return direction / np.linalg.norm(direction)


@compiled
def _load_gradient(model: Scenarios) -> Array:
    draw = model.nominal_draw()
    return jax.grad(lambda normal: model.state(draw._replace(normal=normal)).demand_mw.sum())(draw.normal)
