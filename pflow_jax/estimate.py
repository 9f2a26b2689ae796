"""A number that never travels without its error."""

import math
from typing import NamedTuple


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 for an exact value."""

    value: float
    """The estimate."""
    stderr: float = 0.0
    """One standard error. It is NaN, or null in JSON, where the error is unknown."""

    @property
    def cov(self) -> float:
        """The coefficient of variation: the standard error over the value."""
        return self.stderr / abs(self.value) if self.value else math.inf

    def to_dict(self) -> dict[str, float | None]:
        """Return both numbers for JSON, which has no NaN or infinity: those become None."""
        return {name: float(x) if math.isfinite(x) else None for name, x in self._asdict().items()}
