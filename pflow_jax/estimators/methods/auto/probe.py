"""Scores and gradients at chosen draws, with a count of what they cost."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from pflow_jax.arrays import take
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.estimators.events import Events, limit_score
from pflow_jax.sparse.compiling import tuned
from pflow_jax.uncertainty.inputs import Draw

_GRADIENT_BATCH = 32
_STEP = 0.05  # in standard deviations: far above a solver's tolerance, far below the model's curvature


class Probe:
    """Evaluates any number of draws, in batches of the shapes that are compiled already."""

    def __init__(self, events: Events) -> None:
        self.events = events
        self.evaluations = 0

    @property
    def gradient_cost(self) -> int:
        """The evaluations that one gradient takes."""
        smooth = 2 if self.events.autodiff else self.events.inputs.n_normal + 1
        return smooth + 2 * len(self.events.rough)

    def scores(self, draws: Draw) -> np.ndarray:
        """Return `[draw, limit]`."""
        self.evaluations += len(draws.normal)
        return self.events(draws)

    def scores_of(self, draws: Draw, limits: np.ndarray) -> np.ndarray:
        """Return the score of one limit at each draw, without holding those of all the others."""
        events = self.events
        self.evaluations += len(limits)

        def own_limit(rows: tuple[Draw, Any], wanted: np.ndarray) -> np.ndarray:
            return np.asarray(events.evaluate(rows[0], wanted))[np.arange(len(wanted)), np.asarray(rows[1])]

        outputs = in_blocks(own_limit, (draws, events.columns[limits]), events.block_rows)
        return outputs - events.offsets[limits]

    def slopes(self, draws: Draw, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score of one limit at each draw, and its gradient by the normals: 0 where unsolved."""
        if not len(limits):
            return np.zeros(0), np.zeros(draws.normal.shape)
        values, gradients = (self._derived if self.events.autodiff else self._differenced)(draws, limits)
        if self.events.rough:
            gradients[:, self.events.rough] = self._secants(draws, limits)
        return values, np.where(np.isfinite(gradients) & np.isfinite(values)[:, None], gradients, 0)

    def _secants(self, draws: Draw, limits: np.ndarray) -> np.ndarray:
        rough = self.events.rough
        rows = np.arange(len(limits)).repeat(2 * len(rough))
        stepped, row = take(draws, rows), np.arange(len(rows))
        stepped.normal[row, np.resize(np.repeat(rough, 2), len(row))] += np.resize([0.5, -0.5], len(row))
        above, below = self.scores_of(stepped, limits[rows]).reshape(-1, 2).T
        return (above - below).reshape(len(limits), -1)

    def _derived(self, draws: Draw, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        events = self.events
        self.evaluations += 2 * len(limits)
        rows, size = (draws, events.columns[limits]), min(_GRADIENT_BATCH, events.block_size)
        values, gradients = in_blocks(lambda own, _: _values_and_gradients(events.score, *own), rows, size)
        return values - events.offsets[limits], gradients

    def _differenced(self, draws: Draw, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step each normal in turn. One set of steps serves every limit at the same draw."""
        n = draws.normal.shape[1]
        flat = np.hstack([field.reshape(len(limits), -1) for field in draws])
        _, first, point = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        steps = np.where(draws.normal[first] > 0, -_STEP, _STEP)  # inward, where a solution is likelier
        scores, at_once = np.zeros((len(limits), n + 1)), max(self.events.block_rows // (n + 1), 1)
        for start in range(0, len(first), at_once):
            stepped = take(draws, first[start : start + at_once].repeat(n + 1))
            stepped.normal.reshape(-1, n + 1, n)[:, 1 + np.arange(n), np.arange(n)] += steps[start:][:at_once]
            found = self.scores(stepped).reshape(-1, n + 1, len(self.events.columns))
            rows = np.flatnonzero((point >= start) & (point < start + at_once))
            scores[rows] = found[point[rows] - start, :, limits[rows]]
        with np.errstate(invalid="ignore"):
            return scores[:, 0], (scores[:, 1:] - scores[:, :1]) / steps[point]


@tuned(eqx.filter_jit)
def _values_and_gradients(score: Any, draws: Draw, columns: Array) -> tuple[Array, Array]:
    def one(draw: Draw, column: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda z: limit_score(score, draw._replace(normal=z), column))(draw.normal)

    return jax.vmap(one)(draws, columns)
