"""Finds the likeliest failing state that has just the outages of a cut set."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import concatenate, copies, take
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.estimators.cut_sets import first_samples
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.uncertainty.inputs import Draw

_AT_ONCE, _ENOUGH = 128, 64  # samples that are tried, and that must fail
_SCALES = np.linspace(0, 2, 9)
_FINER = 8
_CLEAR = 3  # standard errors


def likeliest_failure(
    found: Estimates, key: PRNGKeyArray, part: int, out: np.ndarray, failing_choices: np.ndarray
) -> Draw | None:
    """Search along rays from the mean: through the likeliest failing sample, and the mean of them all.

    The state lies a step inside the event, so that another program's power flow finds it there too.
    """
    problem, inputs = found.problem, jax.device_get(found.problem.events.inputs)
    (count, derated), options = np.split(out, [len(inputs.group_sizes)]), inputs.choice_probabilities
    usual = 1.0 * (np.arange(options.shape[1]) == options.argmax(1)[:, None])
    usual[failing_choices] = np.arange(options.shape[1]) == 0

    def fails(draws: Draw) -> np.ndarray:
        return in_blocks(problem.happening, draws, problem.events.block_rows)[:, part]

    def log_density(draws: Draw) -> np.ndarray:
        return (draws.choice * np.log(options.clip(min=1e-300))).sum((1, 2)) - (draws.normal**2).sum(1) / 2

    at_mean = copies(Draw(np.zeros(inputs.n_normal), usual, count), 1)
    if not derated.any() and fails(at_mean)[0]:
        return take(at_mean, 0)
    failing, whole = [], failing_choices[derated == 0]
    for draws, weight in first_samples(found, key):
        has_them = (draws.count >= count).all(1) & (draws.choice[:, failing_choices, 0] <= 1 - derated).all(1)
        rows = np.flatnonzero(has_them & (weight > 0))
        for start in range(0, len(rows), _AT_ONCE):
            trials, own = take((draws, weight), rows[start : start + _AT_ONCE])
            trials.count[:], trials.choice[:, whole] = count, usual[whole]
            failing.append(take((trials, own), fails(trials)))
            if sum(len(own) for _, own in failing) >= _ENOUGH:
                break
        else:
            continue
        break
    if not sum(len(own) for _, own in failing):
        return None
    draws, weight = concatenate(failing)
    best, weight = take(draws, log_density(draws).argmax()), weight / weight.sum()
    centre = weight @ draws.normal
    rays = np.stack([best.normal, centre, centre * (centre**2 > _CLEAR**2 * weight @ weight)])
    usual[failing_choices] = best.choice[failing_choices]
    ends = copies(best, 6)._replace(
        normal=np.tile(rays, (2, 1)), choice=np.repeat([best.choice, usual], 3, 0)
    )

    def inside(ends: Draw, scales: np.ndarray) -> tuple[Draw, np.ndarray]:
        """Return the draws along each ray, and which of them fail."""
        along = take(ends, np.arange(len(ends.count)).repeat(len(scales)))
        along = along._replace(normal=along.normal * np.resize(scales, len(along.count))[:, None])
        return along, fails(along)

    along, failed = inside(ends, _SCALES)
    ray, step = divmod(int(np.where(failed, log_density(along), -np.inf).argmax()), len(_SCALES))
    along, failed = inside(
        take(ends, [ray]), _SCALES[step] + _SCALES[1] * np.arange(-_FINER, 2).clip(-_FINER * step) / _FINER
    )
    return (
        take(along, (failed[:-1] & failed[1:]).argmax() + bool(step))
        if (failed[:-1] & failed[1:]).any()
        else best
    )
