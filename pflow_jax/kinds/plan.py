"""What a kind of study hands to a sweep, so that the sweep can pair its points sample by sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.sums import WeightedSums


class Plan(NamedTuple):
    """A study's sampling, adapted and ready to start."""

    sampler: Sampler
    """Its function gives the outputs `[sample, k]`."""
    source: Source
    indices: Callable[[WeightedSums], dict[str, Estimate]]
    """Names the estimates that the sums of those outputs give. Their values depend on the means alone."""
    targets: dict[str, int]
    """The indices that must reach `target_cov`, each with the output whose hits it rests on."""
    evaluations: int = 0
    """Those spent on adapting."""
    warnings: tuple[str, ...] = ()
    outputs: Callable[[Any], Any] | None = None
    """Makes the outputs of the sampler's values, if those are something else. It must pickle.

    Plans with the very same sampler and source, such as those of several limits, share their solves.
    """
    progress: Callable[[WeightedSums], float] | None = None
    """How much of the needed samples the sums hold, if the targets' errors alone do not say."""
