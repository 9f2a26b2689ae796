"""When the rows of a profile or of a series are."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pflow_jax.network.tables import Ints

HOUR = np.timedelta64(3600, "s")
_UNDATED_START = np.datetime64("2001-01-01", "s")


class Timing(NamedTuple):
    """By default the rows are hours with no dates."""

    step_h: float = 1.0
    local_times: NDArray[np.datetime64] | None = None
    """When each row begins, by the table's own clock, if it has dates."""
    breaks: tuple[tuple[int, str], ...] = ()
    """The rows that do not come one step after the row before, each with a message that names its place."""

    def times(self, rows: int) -> NDArray[np.datetime64]:
        """Rows with no dates start on 1 January at midnight, and every year of them has 365 days."""
        if self.local_times is not None:
            return self.local_times
        seconds = np.rint(3600 * self.step_h * np.arange(rows)).astype(np.int64)
        return _UNDATED_START + (seconds % (365 * 86_400)).astype("m8[s]")

    def day_starts(self, rows: int) -> Ints:
        """Return the first row of each calendar day."""
        days = self.times(rows).astype("M8[D]")
        return np.flatnonzero(np.append(True, days[1:] != days[:-1]))

    def has_whole_days(self, rows: int) -> bool:
        """Whether every day has rows of its own and, with no dates to show it, the last is complete."""
        days = rows * self.step_h / 24
        return self.step_h <= 24 and (self.local_times is not None or math.isclose(days, round(days)))
