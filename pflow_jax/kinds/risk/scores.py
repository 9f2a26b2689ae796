"""A study's events as the estimators see them: one score for each element and side of each limit."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pflow_jax.errors import gather
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.sampling import BLOCK_SIZE
from pflow_jax.execution.blocks import block_size_for
from pflow_jax.kinds.risk.set_points import Moves, moved
from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.quantities import MonitoredQuantity
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import GROUP_SIZES

SIGNS = {"above": 1.0, "below": -1.0}

# A value this near its limit, relatively, is at it: a voltage held at 1.05 is not above 1.05.
_ROUNDING = 1e-10
# Up to here, differences through the compiled power flow take less time than compiling its gradient.
_MOST_DIFFERENCED_NORMALS = 128
# A study can stop only between blocks, and an optimisation or a PV curve takes a hundred solves.
_SLOW_BLOCK_SIZE = 256
_ROUGH_KINDS = ("hour", "wind", "solar")


class Watched(NamedTuple):
    """An event, or an inverse question, whose limit is then 0."""

    name: str
    measure: MonitoredQuantity
    limits: dict[str, float]
    """By side: "above", "below" or both."""


class LimitScores(eqx.Module):
    """How far a draw is beyond each limit, in that quantity's unit; NaN if it has no solution."""

    model: Scenarios
    limits: Float[Array, " side"]
    moves: Moves
    sides: tuple[tuple[MonitoredQuantity, float], ...] = eqx.field(static=True)
    guided: bool = eqx.field(static=True)
    """Whether to end with minus the lowest voltage, which rises toward a collapse."""

    def __call__(self, draw: Draw) -> Array:
        outcome = moved(self.model, self.moves).solve(draw)
        scores = [
            jnp.where(
                outcome.solved | (not measure.needs_solution),
                sign * (measure(outcome) - limit) - _ROUNDING * jnp.maximum(jnp.abs(limit), 1),
                jnp.nan,
            )
            for (measure, sign), limit in zip(self.sides, self.limits, strict=True)
        ]
        if self.guided:
            lowest_pu = jnp.where(outcome.solution.energized, outcome.solution.vm_pu, 2).min(keepdims=True)
            scores.append(jnp.where(outcome.solved, -lowest_pu, jnp.nan))
        return jnp.concatenate(scores)


class Parameters(NamedTuple):
    """What sensitivities and designs differentiate by. They take the same set, so as to compile once."""

    load_mean: Any
    load_std_pct: Any
    vm_move_pu: Any
    p_move_mw: Any
    limits: Any


def parameters_of(score: LimitScores) -> tuple[Array, ...]:
    """Return the arrays of `Parameters`."""
    loads = score.model.loads
    return loads.mean, loads.std_pct, score.moves.gen_vm_pu, score.moves.gen_p_mw, score.limits


def watched_of(study: Study) -> list[Watched]:
    """Return the study's events, and then its inverse questions."""
    spec = study.spec
    asked = [
        (
            f"event[{n}]",
            event,
            {side: getattr(event, side) for side in SIGNS if getattr(event, side) is not None},
        )
        for n, event in enumerate(spec.event, 1)
    ]
    asked += [(f"limit[{n}]", limit, {limit.side: 0.0}) for n, limit in enumerate(spec.limit, 1)]
    measures = gather(
        *(functools.partial(MonitoredQuantity.of, study, entry, key) for key, entry, _ in asked)
    )
    return [
        Watched(entry.name or measure.default_name, measure, limits)
        for (_, entry, limits), measure in zip(asked, measures, strict=True)
    ]


def events_of(
    study: Study, model: Scenarios | None = None, watched: Sequence[Watched] | None = None
) -> Events:
    """Return a risk study's events. Another `model` or other limits of the same shape share their code."""
    model = Scenarios.of(study) if model is None else model
    watched = watched_of(study) if watched is None else watched
    operation, method = study.spec.operation, study.spec.method
    score = LimitScores(
        model,
        jnp.array([limit for entry in watched for limit in entry.limits.values()], float),
        Moves(*jnp.zeros((2, model.grid.n_bus))),
        tuple((entry.measure, SIGNS[side]) for entry in watched for side in entry.limits),
        guided=operation.unsolved == "event" and operation.network == "ac",
    )
    sizes = [len(entry.measure.labels) * len(entry.limits) for entry in watched]
    grid, inputs = model.grid, model.inputs
    numbers = 24 * (grid.n_bus + grid.n_branch) + 4 * (
        sum(sizes) + inputs.n_normal + np.size(inputs.choice_probabilities)
    )
    slow = operation.curtailment == "penalty" or any(
        entry.measure.quantity == "loading_margin" for entry in watched
    )
    preferred = _SLOW_BLOCK_SIZE if slow else BLOCK_SIZE
    many_normals = inputs.n_normal > _MOST_DIFFERENCED_NORMALS
    return Events.of(
        score,
        inputs,
        sizes=sizes,
        guides=int(score.guided),
        unsolved=operation.unsolved,
        block_size=max(block_size_for(8 * numbers, preferred), GROUP_SIZES[method.sampling]),
        autodiff=many_normals if method.gradients == "auto" else method.gradients == "autodiff",
        rough=[number for number, label in enumerate(model.labels.normal) if label.kind in _ROUGH_KINDS],
    )
