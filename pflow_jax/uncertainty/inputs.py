"""Independent random inputs in a standard form. A model turns them into loads and outages."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float


class Draw(NamedTuple):
    """One sample. Every field is a float, so that a score can be differentiated with respect to all of it."""

    normal: Float[Array, " normal"]
    choice: Float[Array, "choice option"]
    """One row per discrete input, with a 1 at the option taken."""
    count: Float[Array, " binomial"]
    """How many of each group's items have failed."""


class Inputs(eqx.Module):
    """Standard normals, discrete choices, and groups of identical items that fail independently."""

    n_normal: int = eqx.field(static=True)
    choice_probabilities: Float[Array, "choice option"]
    """Rows sum to 1, and are padded with zeros."""
    group_sizes: Float[Array, " binomial"]
    failure_rates: Float[Array, " binomial"]
