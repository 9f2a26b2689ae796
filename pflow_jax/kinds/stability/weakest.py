"""Where the grid gives way: each bus's share of the instability."""

import math
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import concatenate, take
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.estimators.cut_sets import first_samples, shares_by
from pflow_jax.estimators.estimate import Estimates

_HITS_TIMES_BUSES = 100_000  # on a large grid, a nose takes seconds to find


def collapse_shares(found: Estimates, key: PRNGKeyArray) -> tuple[list[Estimate], int]:
    """Assess the first unstable samples again. Return the share of every bus, and the evaluations spent."""
    system: Any = found.problem.evaluate
    n_bus, samples, spent, hits = system.model.grid.n_bus, 0, 0, [(np.zeros(0, int), np.zeros(0))]
    for draws, weight in first_samples(found, key) if found.statistics.sums.hits[0, 0] else ():
        samples, spent = samples + len(weight), spent + int(np.count_nonzero(weight))
        if weight.any():
            state = in_blocks(system.assess, take(draws, weight > 0), found.problem.events.block_rows)
            # A state with no known nose counts for no bus.
            bus = np.where(state.weakest < 0, n_bus, state.weakest)
            hits.append(take((bus, weight[weight > 0]), state.unsolved | state.marginal))
        if found.space is None and sum(len(bus) for bus, _ in hits) * n_bus >= _HITS_TIMES_BUSES:
            break
    bus, weight = concatenate(hits)
    if not len(bus):
        return [Estimate(math.nan, math.nan)] * n_bus, spent
    return shares_by(found, 0, bus, weight, samples, n_bus), spent
