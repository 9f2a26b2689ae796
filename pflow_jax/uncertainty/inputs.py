"""Independent random inputs in a standard form. A model turns them into loads and outages."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from pflow_jax.arrays import array_module, is_traced
from pflow_jax.errors import InputError


class Draw(NamedTuple):
    """One sample. Every field is a float, so that a score can be differentiated with respect to all of it."""

    normal: Float[Any, " normal"]
    """The standard normals."""
    choice: Float[Any, "choice option"]
    """One row per discrete input, with a 1 at the option taken."""
    count: Float[Any, " binomial"]
    """How many of each group's items have failed."""


class Inputs(eqx.Module):
    """Standard normals, discrete choices, and groups of identical items that fail independently."""

    n_normal: int = eqx.field(static=True)
    """The number of standard normals."""
    choice_probabilities: Float[Array, "choice option"]
    """One row for each discrete input, with its options' probabilities, padded with zeros."""
    group_sizes: Float[Array, " binomial"]
    """The number of items in each group."""
    failure_rates: Float[Array, " binomial"]
    """For each group, the probability that one item has failed."""
    largest_group: int = eqx.field(static=True, init=False)

    def __post_init__(self) -> None:
        self.largest_group = int(np.asarray(self.group_sizes).max(initial=0))

    @property
    def width(self) -> int:
        """How many numbers a draw holds."""
        return self.n_normal + np.size(self.choice_probabilities) + np.size(self.group_sizes)

    @property
    def has_discrete(self) -> bool:
        """Whether a choice or a count can take more than one value."""
        rates, sizes = np.asarray(self.failure_rates), np.asarray(self.group_sizes)
        options = (np.asarray(self.choice_probabilities) > 0).sum(-1)
        return bool(np.any(rates * (1 - rates) * sizes) or np.any(options > 1))

    @property
    def is_random(self) -> bool:
        return self.n_normal > 0 or self.has_discrete

    def mode(self) -> Draw:
        """Return the likeliest draw."""
        choices, sizes = np.asarray(self.choice_probabilities, float), np.asarray(self.group_sizes, float)
        taken = np.zeros_like(choices)
        if choices.size:
            taken[np.arange(len(choices)), choices.argmax(1)] = 1
        count = np.minimum(np.floor((sizes + 1) * np.asarray(self.failure_rates)), sizes)
        return Draw(np.zeros(self.n_normal), taken, count)

    @classmethod
    def of(
        cls,
        normals: int = 0,
        *,
        choices: Sequence[Sequence[float]] = (),
        failure_rates: ArrayLike | Sequence[float] = (),
        group_sizes: ArrayLike | Sequence[int] = 1,
    ) -> Self:
        """Describe the inputs. `choices` has each discrete input's probabilities, one for each option.

        Each of `failure_rates` makes a group, which has one item unless `group_sizes` gives it more.
        """
        table: Any = np.zeros((len(choices), max(map(len, choices), default=1)))
        for row, options in zip(table, choices, strict=True):
            row[: len(options)] = options
        rates: Any = array_module(failure_rates).array(failure_rates, float).ravel()
        sizes: Any = np.array(group_sizes, float).ravel()
        checks = {
            "normals cannot be negative": normals >= 0,
            "each choice needs probabilities that sum to 1": np.all(table >= 0)
            and np.allclose(table.sum(1), 1),
            "failure_rates must lie from 0 to 1": is_traced(rates) or np.all((rates >= 0) & (rates <= 1)),
            "group_sizes must be whole numbers from 1": np.all((sizes >= 1) & (sizes == sizes.round())),
            "group_sizes must be one number, or one for each rate": len(sizes) in (1, len(rates)),
        }
        if errors := [error for error, holds in checks.items() if not holds]:
            raise InputError("inputs", errors)
        return cls(normals, table / table.sum(1, keepdims=True), sizes * np.ones(len(rates)), rates)
