"""What a model tells `auto` about its inputs, and what `auto` reports of the states that it left out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.arrays import array_module
from pflow_jax.uncertainty.inputs import Inputs

MOST_LISTED_FAILURES = 3
"""In one group."""

_RARE_RATE = 0.01
_USUAL_BUDGET = 500_000


class Structure(NamedTuple):
    """The inputs that `auto` conditions on. It tilts the others."""

    is_rare: Any
    """Per group: whether its failures are listed, as those of branches are."""
    rough: Any
    """`[input, normal]`: unit vectors along which the score has steps or flats, such as a wind speed."""
    edges: Any
    """`[input, edge]`: where along each its regime changes, padded with ∞."""
    extremes: Any
    """`[input, 2]`: where along each its effect is at either end. The first is the harder, if one is."""
    hour_normal: Any = -1
    hours: Any = 0
    """That normal picks one of so many equally likely rows of a table, in which neighbours are not alike."""
    outlying_hours: Any = ()
    """The rows with each column's least and greatest value, the furthest out first."""
    is_flat: Any = False
    """Whether the score says nothing until the event happens, as the load shed does."""
    budget: Any = _USUAL_BUDGET
    """The evaluations that the search for causes may spend."""
    floor: Any = 0.0
    """A rarer event is searched only as closely as one of this probability."""

    @classmethod
    def of(cls, inputs: Inputs, rough: Sequence[int] = ()) -> "Structure":
        along = 1.0 * (np.array(rough, int)[:, None] == np.arange(inputs.n_normal))
        is_small = np.asarray(inputs.group_sizes) <= MOST_LISTED_FAILURES
        is_rare = is_small & (np.asarray(inputs.failure_rates) < _RARE_RATE)
        return cls(is_rare, along, np.zeros((len(rough), 0)), np.tile([3.0, -3.0], (len(rough), 1)))

    def independent(self) -> np.ndarray:
        """Return the rough inputs that the earlier ones do not fix, as they do with a correlation of 1."""
        ranks = [np.linalg.matrix_rank(self.rough[: k + 1], 1e-6) for k in range(len(self.rough))]
        return np.flatnonzero(np.diff(ranks, prepend=0))

    def basis(self) -> np.ndarray:
        """Return orthonormal rows that span the hour and the rough inputs."""
        hour = np.eye(int(self.hours > 0), self.rough.shape[1], self.hour_normal)
        return np.linalg.qr(np.vstack([hour, self.rough[self.independent()]]).T)[0].T


class Audit(NamedTuple):
    """Bounds, at 95% confidence, the probability that the search for causes may have missed."""

    screened: Any = 0.0
    """Per event: that of the states which looked as if they might fail, but were not followed up."""
    unlisted: Any = 0.0
    """That of the states with more outages than were listed."""
    coverage: Any = 1.0
    """The proposal draws each of those at least so many times as often as it happens."""
    order: Any = 0
    """Every state with up to so many rare outages was listed."""

    def bound(self, samples: Any) -> Any:
        """A set of states that n independent samples did not show has a probability under 3 / n."""
        xp = array_module(samples)
        return self.screened + xp.minimum(self.unlisted, 3 / xp.maximum(samples * self.coverage, 1e-300))
