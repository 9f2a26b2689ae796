"""Where samples come from."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import Sampling, folded_in, key_of
from pflow_jax.uncertainty.proposal import Weighted


class Distribution(Protocol):
    """What a method samples from, such as a `Proposal`."""

    @property
    def nominal_weight(self) -> float:
        """Its density is at least this times the nominal one, which bounds what no sample showed."""

    def sample(self, key: PRNGKeyArray, size: int, start: int = 0) -> Weighted:
        """Draw i depends on the key and on i alone. It may also take a `sampling`."""


class Source(NamedTuple):
    """An endless sequence of samples. It holds plain arrays, so it can be a task's `params`."""

    key_data: Any
    proposal: Any

    @classmethod
    def of(cls, key: PRNGKeyArray, proposal: Distribution) -> "Source":
        return cls(key_data_of(key), proposal)

    def draw(self, start: int, size: int, sampling: Sampling = "random") -> Weighted:
        return self.proposal.sample(key_of(self.key_data), size, start, *[sampling] * (sampling != "random"))


class Scored(NamedTuple):
    """Samples, along the first axis of every array."""

    draws: Draw
    log_weight: Any
    values: Any


def key_data_of(key: PRNGKeyArray) -> np.ndarray:
    return np.asarray(jax.random.key_data(key))[:2]


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """Return NumPy's generator for a key, for the choices that the search for causes makes on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def subkey(key: PRNGKeyArray, *path: Any) -> PRNGKeyArray:
    """Return one of a key's independent streams."""
    return functools.reduce(folded_in, path, key)
