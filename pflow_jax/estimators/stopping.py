"""When sampling has done enough, and what to say about an event that it never saw."""

import dataclasses
import math
from typing import Any

import numpy as np

from pflow_jax.arrays import array_module
from pflow_jax.errors import InputError

_MOST_SAMPLES = 2**53  # they are counted in floats


@dataclasses.dataclass(frozen=True)
class Target:
    """Sample until the coefficient of variation is `cov`, or take a fixed number of `samples`."""

    cov: float = 0.01
    """The standard error to reach, as a share of the value."""
    max_samples: int = 100_000_000
    """Stop here, even if short of that."""
    samples: int | None = None
    """A fixed count, in place of a target."""

    def __post_init__(self) -> None:
        if not 0 < self.cov < math.inf:
            raise InputError("target", f"the coefficient of variation must be above 0, not {self.cov!r}")
        if not 1 <= self.most_samples <= _MOST_SAMPLES:
            raise InputError("target", f"the samples must number 1 to {_MOST_SAMPLES:,}")

    @property
    def most_samples(self) -> int:
        """The count at which sampling stops: `samples` if it is given, and otherwise `max_samples`."""
        return self.max_samples if self.samples is None else self.samples


def upper_bound(samples: Any, nominal_weight: Any = 1.0) -> Any:
    """Bound, at 95% confidence, the probability of what none of these independent samples showed.

    `nominal_weight` is that of the nominal distribution in the proposal. With none, there is no bound.
    """
    xp = array_module(samples, nominal_weight)
    seen = -xp.expm1(np.log(0.05) / xp.maximum(samples, 1e-300))
    return xp.minimum(seen / xp.maximum(nominal_weight, 1e-300), 1.0)
