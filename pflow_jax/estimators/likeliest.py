"""Finds the likeliest failing state that has just the outages of a cut set."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import concatenate, copies, take
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.estimators.cut_sets import first_samples, outages_of, with_outages
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.uncertainty.inputs import Draw

_AT_ONCE, _ENOUGH = 128, 64  # samples that are tried, and that must fail
_SCALES = np.linspace(0, 2, 9)
_FINER = np.arange(-8, 2) / 8 * _SCALES[1]
_CLEAR = 3  # standard errors


class FailureSearch(NamedTuple):
    """An `out` is as in a `CutSet`."""

    found: Estimates
    key: PRNGKeyArray
    """That of the samples."""
    part: int
    failing_choices: np.ndarray

    def any_outages(self) -> np.ndarray | None:
        """Return the `out` of a failing sample with few outages, for an event that has no common cut set."""
        for draws, _ in self._failing(None):
            return min(outages_of(draws, self.failing_choices), key=sum)
        return None

    def likeliest(self, out: np.ndarray) -> Draw | None:
        """Search along rays from the mean: through the likeliest failing sample, and the mean of them all.

        The state lies a step inside the event, so that another program's power flow finds it there too.
        """
        at_mean = self._at_mean(out)
        if not out[len(at_mean.count) :].any() and self._fails(copies(at_mean, 1))[0]:
            return at_mean
        failing = []
        for own in self._failing(out):
            failing.append(own)
            if sum(len(weight) for _, weight in failing) >= _ENOUGH:
                break
        if not failing:
            return None
        draws, weight = concatenate(failing)
        best, weight = take(draws, self._log_density(draws).argmax()), weight / weight.sum()
        centre = weight @ draws.normal
        rays = np.stack([best.normal, centre, centre * (centre**2 > _CLEAR**2 * weight @ weight)])
        at_mean.choice[self.failing_choices] = best.choice[self.failing_choices]
        choices = np.repeat([best.choice, at_mean.choice], len(rays), axis=0)
        ends = copies(best, len(choices))._replace(normal=np.tile(rays, (2, 1)), choice=choices)

        along, failed = self._along(ends, _SCALES)
        ray, step = divmod(int(np.where(failed, self._log_density(along), -np.inf).argmax()), len(_SCALES))
        along, failed = self._along(take(ends, [ray]), (_SCALES[step] + _FINER).clip(min=0))
        inside = np.flatnonzero(failed[:-1] & failed[1:])
        return take(along, inside[0] + 1) if len(inside) else best

    def _at_mean(self, out: np.ndarray) -> Draw:
        """Derated units are whole, and other choices have their likeliest options."""
        inputs = self.found.problem.events.inputs
        options = np.array(inputs.choice_probabilities)
        options[self.failing_choices, 0] = np.inf
        choice = 1.0 * (np.arange(options.shape[1]) == options.argmax(1)[:, None])
        return Draw(np.zeros(inputs.n_normal), choice, out[: len(inputs.group_sizes)])

    def _failing(self, out: np.ndarray | None) -> Iterator[tuple[Draw, np.ndarray]]:
        """Yield the samples that have these outages and fail without their others, with their weights."""
        for draws, weight in first_samples(self.found, self.key):
            has_them = out is None or (outages_of(draws, self.failing_choices) >= out).all(1)
            rows = np.flatnonzero(has_them & (weight > 0))
            for start in range(0, len(rows), _AT_ONCE):
                trials, own = take((draws, weight), rows[start : start + _AT_ONCE])
                trials = trials if out is None else with_outages(trials, out, self.failing_choices)
                if (failed := self._fails(trials)).any():
                    yield take((trials, own), failed)

    def _along(self, ends: Draw, scales: np.ndarray) -> tuple[Draw, np.ndarray]:
        along = take(ends, np.arange(len(ends.count)).repeat(len(scales)))
        along = along._replace(normal=along.normal * np.resize(scales, len(along.count))[:, None])
        return along, self._fails(along)

    def _fails(self, draws: Draw) -> np.ndarray:
        problem = self.found.problem
        return in_blocks(problem.happening, draws, problem.events.block_rows)[:, self.part]

    def _log_density(self, draws: Draw) -> np.ndarray:
        options = np.asarray(self.found.problem.events.inputs.choice_probabilities).clip(min=1e-300)
        return (draws.choice * np.log(options)).sum((1, 2)) - (draws.normal**2).sum(1) / 2
