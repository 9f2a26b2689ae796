"""Scores and gradients at chosen draws, with a count of what they cost."""

from typing import Any

import jax
import numpy as np
from jax import Array

from pflow_jax.arrays import take
from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.estimators.events import Events, limit_score
from pflow_jax.uncertainty.inputs import Draw

_GRADIENT_BATCH = 32
_STEP = 0.05  # in standard deviations: far above a solver's tolerance, far below the model's curvature


class Probe:
    """Evaluates any number of draws, in batches of the shapes that are compiled already.

    The guides are the limits of one more event, which a draw with no solution is in. There is at least one.
    """

    def __init__(self, events: Events) -> None:
        self.events, self.evaluations = events, 0
        self.structure, guides = events.structure, events.guides
        self.spans = [*events.spans, slice(guides.start, max(guides.stop, guides.start + 1))]
        self.owner = np.arange(len(self.spans)).repeat([span.stop - span.start for span in self.spans])
        self.least_rows = 4 * events.block_rows
        """Fewer would leave a core idle."""
        self._rough = self.structure.basis().T

    def smooth(self, normal: np.ndarray) -> np.ndarray:
        """Take out the part along the rough inputs."""
        return normal - normal @ self._rough @ self._rough.T

    def scores(self, draws: Draw) -> np.ndarray:
        """Return `[draw, limit]`."""
        self.evaluations += len(draws.normal)
        scores = np.full((len(draws.normal), len(self.owner)), -1.0)
        if len(scores):
            scores[:, : len(self.events.columns)] = self.events(draws)
        scores[np.isnan(scores).any(1), self.spans[-1]] = np.inf
        return scores

    def scores_of(self, draws: Draw, limits: np.ndarray) -> np.ndarray:
        """Return the score of one limit at each draw, without holding those of all the others."""
        parts = np.split(np.arange(len(limits)), range(self.least_rows, len(limits), self.least_rows))
        return np.concatenate([self.scores(take(draws, x))[np.arange(len(x)), limits[x]] for x in parts])

    def slopes(self, draws: Draw, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score of one limit at each draw, and its gradient by the smooth normals, or else 0."""
        if not len(limits) or draws.normal.shape[1] == self._rough.shape[1]:
            return self.scores_of(draws, limits), np.zeros(draws.normal.shape)
        values, gradients = (self._derived if self.events.autodiff else self._differenced)(draws, limits)
        known = np.isfinite(gradients) & np.isfinite(values)[:, None]
        return values, self.smooth(np.where(known, gradients, 0))

    def _derived(self, draws: Draw, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        events = self.events
        self.evaluations += 2 * len(limits)
        is_output, size = limits < len(events.columns), min(_GRADIENT_BATCH, events.block_size)
        rows = draws, events.columns[limits * is_output]
        values, gradients = in_blocks(lambda own, _: _values_and_gradients(events.score, *own), rows, size)
        unsolved = np.isnan(values) & (limits >= events.guides.start)
        values = np.where(is_output, values - events.offsets[limits * is_output], -1)
        return np.where(unsolved, np.inf, values), gradients * is_output[:, None]

    def _differenced(self, draws: Draw, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step each normal in turn. One set of steps serves every limit at the same draw."""
        axes = self.smooth(np.eye(n := draws.normal.shape[1]))
        flat = np.hstack([field.reshape(len(limits), -1) for field in draws])
        _, first, point = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        steps = np.where(draws.normal[first] > 0, -_STEP, _STEP)  # inward, where a solution is likelier
        scores, at_once = np.zeros((len(limits), n + 1)), max(self.least_rows // (n + 1), 1)
        for start in range(0, len(first), at_once):
            stepped = take(draws, first[start : start + at_once].repeat(n + 1))
            stepped.normal.reshape(-1, n + 1, n)[:, 1:] += steps[start:][:at_once, :, None] * axes
            found = self.scores(stepped).reshape(-1, n + 1, len(self.owner))
            rows = np.flatnonzero((point >= start) & (point < start + at_once))
            scores[rows] = found[point[rows] - start, :, limits[rows]]
        with np.errstate(invalid="ignore"):
            return scores[:, 0], (scores[:, 1:] - scores[:, :1]) / steps[point]


@compiled
def _values_and_gradients(score: Any, draws: Draw, columns: Array) -> tuple[Array, Array]:
    def one(draw: Draw, column: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda z: limit_score(score, draw._replace(normal=z), column))(draw.normal)

    return jax.vmap(one)(draws, columns)
