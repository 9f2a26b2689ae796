"""When sampling has done enough, and what to say about an event that it never saw."""

import dataclasses
import math

from pflow_jax.errors import InputError
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.sums import Index, WeightedSums
from pflow_jax.execution.blocks import Progress, Stop

# With fewer, the standard error is itself so uncertain that a lucky batch would end the run.
_LEAST_EFFECTIVE_SAMPLES = 50
_LEAST_GROUPS = 32
_MOST_SAMPLES = 2**32  # a sample's index is folded into the key as 32 bits


@dataclasses.dataclass(frozen=True)
class Target:
    """Sample until the coefficient of variation is `cov`, or take a fixed number of `samples`."""

    cov: float = 0.01
    max_samples: int = 100_000_000
    samples: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.cov < math.inf:
            raise InputError("target", f"the coefficient of variation must be above 0, not {self.cov!r}")
        if not 1 <= self.most_samples <= _MOST_SAMPLES:
            raise InputError("target", f"the samples must number 1 to {_MOST_SAMPLES:,}")

    @property
    def most_samples(self) -> int:
        return self.max_samples if self.samples is None else self.samples

    def progress(self, sums: WeightedSums, index: Index, estimate: Estimate | None = None) -> Progress:
        """Judge the output `index`, or an `estimate` that rests on it. A fraction of 1 is enough."""
        estimate = sums.estimate(index) if estimate is None else estimate
        text = f"{estimate.value:.3g} ± {estimate.cov:.1%}" if math.isfinite(estimate.cov) else "not seen yet"
        if self.samples is not None:
            return Progress(float(sums.samples) / self.samples, text)
        if math.isnan(estimate.cov):
            return Progress(0.0, text)
        fraction = min(
            (self.cov / estimate.cov) ** 2 if estimate.cov else math.inf,
            sums.diagnostics(index).effective_samples / _LEAST_EFFECTIVE_SAMPLES,
            float(sums.groups) / _LEAST_GROUPS,
        )
        return Progress(fraction, text)

    def reached(self, stop: Stop) -> bool:
        """Whether a stage that ended so has met the target."""
        return stop == Stop.ENOUGH or (stop == Stop.EXHAUSTED and self.samples is not None)


def bound_on_part(sums: WeightedSums, event: Index, true_share: float) -> float:
    """Bound, at 95% confidence, the probability of a part of an event that no sample showed."""
    if not (seen := sums.diagnostics(event)).hits:
        return upper_bound(float(sums.samples), true_share)
    return float(sums.mean[event]) * upper_bound(seen.effective_samples)


def upper_bound(samples: float, true_share: float = 1.0) -> float:
    """Bound, at 95% confidence, the probability of what none of these independent samples showed.

    `true_share` is the part of the proposal that is the true distribution. With none, there is no bound.
    """
    if samples * true_share <= 0:
        return 1.0
    return min(1.0, -math.expm1(math.log(0.05) / samples) / true_share)
