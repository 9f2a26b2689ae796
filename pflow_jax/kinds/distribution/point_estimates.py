"""Hong's point estimates: a few full power flows along each of the m inputs, with the rest at their means."""

import numpy as np
from scipy import linalg, special

from pflow_jax.estimators.batches import Batched, in_blocks
from pflow_jax.kinds.distribution.axes import Axis, Moves, check_size, discrete_axes, mean_draw
from pflow_jax.kinds.distribution.cumulants import cumulants_of, gram_charlier, raw_moments, spread
from pflow_jax.kinds.distribution.marginals import Approximation
from pflow_jax.kinds.distribution.outputs import Monitor
from pflow_jax.network.tables import Floats
from pflow_jax.study.resolved import Study

# The schemes leave out the products of two inputs' squares, so their fourth moments are wrong.
_ORDER = 3


def concentrations(axis: Axis, scheme: str, inputs: int) -> tuple[Floats, np.ndarray]:
    """Return n points and weights that match an input's first 2n moments about its mean.

    The 2m scheme matches three, and its weights sum to 1/m. The others leave the rest to the mean.
    """
    std = np.sqrt(axis.probabilities @ (axis.values - axis.mean) ** 2)
    n = 4 if scheme == "4m+1" else 2
    moments = raw_moments((axis.values - axis.mean) / std, axis.probabilities, 2 * n)
    distinct, which = np.unique(axis.values, return_inverse=True)
    if scheme == "2m":
        scores = moments[2] / 2 + np.array([-1, 1]) * np.sqrt(inputs + moments[2] ** 2 / 4)
    elif (np.abs(distinct - axis.mean) > 1e-9 * std).sum() <= n:
        return distinct, np.bincount(which, axis.probabilities)
    else:
        recurrence = np.linalg.lstsq(linalg.hankel(moments[:n], moments[n - 1 : -1]), -moments[n:])[0]
        scores = np.polynomial.polynomial.polyroots([*recurrence, 1]).real
    weights = np.linalg.lstsq(scores ** np.arange(1, n + 1)[:, None], moments[:n])[0]
    return axis.mean + std * scores, weights


def estimate_at_points(study: Study, monitor: Monitor) -> Approximation:
    model, scheme, columns = monitor.model, study.spec.method.scheme, len(monitor.limits.above)
    nodes, density = special.roots_hermitenorm(7)  # has a normal's first 13 moments
    axes = [Axis("normal", place, nodes, density / density.sum()) for place in range(model.inputs.n_normal)]
    axes += discrete_axes(model)
    rules = [concentrations(axis, scheme, len(axes)) for axis in axes]
    moves = Moves.of(model, mean_draw(model), axes, [points for points, _ in rules])
    rows = len(moves.axis)
    check_size(study.source, rows, columns)

    solve, size = Batched(monitor), monitor.block_size
    found = in_blocks(lambda own, wanted: solve(moves.draws(np.asarray(own)), wanted), np.arange(rows), size)
    if unsolved := rows - int(found.solved.sum()):
        cause = f"{unsolved} of the {rows} power flows of the {scheme} scheme have no solution"
        warning = f"{cause}, and it needs them all; use convolution or monte-carlo."
        return Approximation.failed(columns, rows, warning)
    weights = np.concatenate([[0.0], *(weights for _, weights in rules)])
    cumulants = cumulants_of(raw_moments(found.values - found.values[0], weights, _ORDER))
    cumulants[0] += found.values[0]
    std = spread(cumulants[1], monitor.limits.resolution)
    curves, warnings = gram_charlier(cumulants, std)
    if negative := int(np.isnan(std).sum()):
        cause = f"The {scheme} scheme gives {negative} of the outputs a negative variance"
        warnings += (f"{cause}, so no spread.",)
    return Approximation(cumulants[0], std, curves, 0.0, rows, warnings)
