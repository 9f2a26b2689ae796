"""What a kind of study computes. It says nothing of how that is sampled."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.estimators.events import Events
from pflow_jax.estimators.indices import Index, Statistics
from pflow_jax.estimators.structure import Audit
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.uncertainty.inputs import Draw

REMEMBERED_SAMPLES = 32_768


class Sums(NamedTuple):
    """What a block is reduced to. Merge them with `merge_trees`."""

    outputs: WeightedSums
    """`[part, output]`."""
    details: Any
    safe: Any
    """For each of the first samples: 1 if it is known to be in no event, so that repairs can skip it."""


class Outputs(eqx.Module):
    """Turns a block's values into outputs, inside `jit`. Keep it small: it is passed at every block."""

    names: eqx.AbstractClassVar[tuple[str, ...]]
    remembered: ClassVar[int] = 0
    """The length of `Sums.safe`. The first output is the event."""
    controls: ClassVar[int] = 0
    """So many control variates, with expectations of 1, follow the named outputs in `stacked`."""

    def __call__(self, values: Any) -> Mapping[str, Array]:
        """Return each named output as `[sample]` or `[sample, part]`."""
        raise NotImplementedError

    def details(self, draws: Draw, values: Any, weights: Weights) -> Any:
        """Return further sums, such as those of each bus, or histograms."""
        return ()

    def empty_details(self) -> Any:
        return ()

    def migrated(self, leaves: list[np.ndarray], samples: int, group: int) -> list[np.ndarray]:
        """Return the leaves of `Sums`, from those that checkpoint formats 1 and 2 kept."""
        return leaves

    def safe(self, values: Any, weights: Weights) -> Array:
        if not self.remembered or weights.group > 1:  # samples in groups are not drawn again
            return jnp.zeros(self.remembered, np.uint8)
        row, event = jnp.arange(self.remembered) - weights.start, self(values)[self.names[0]]
        return ((row >= 0) & (row < weights.samples) & ~event.reshape(len(event), -1).any(1)[row]).astype(
            np.uint8
        )

    def stacked(self, values: Any) -> Array:
        """Return `[sample, part, output]`."""
        found = self(values)
        columns = [found[name].reshape(len(found[name]), -1).astype(float) for name in self.names]
        return jnp.moveaxis(jnp.stack(jnp.broadcast_arrays(*columns)), 0, -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Indices on the outputs of a model."""

    events: Events
    """The limit-state function that a method aims at. It also has the inputs and the size of a block."""
    evaluate: Callable[[Draw, Any], Any]
    """`evaluate(draws, wanted)` gives a block's values on the device. It must pickle, and may call HiGHS."""
    outputs: Outputs
    indices: Mapping[str, Index]
    parts: int = 1
    """The outputs and indices come in parts, such as one for each event."""
    nominal_weight: float = 0.0
    """The least that an adapted proposal leaves to the nominal distribution, for common states' indices."""
    names: Mapping[str, tuple[str, int]] | None = None
    """The index and the part of each estimate that a sweep follows. By default, every index."""
    happens: Callable[[Draw, Any], Any] | None = None
    """As `evaluate`, a quicker way than the limit state to tell if each part's event happens."""
    unseen_samples: int = 16_384
    """An event that no method could reach is given up after so many samples."""

    def happening(self, draws: Draw, wanted: Any) -> Any:
        """Return `[sample, part]`."""
        if self.happens is not None:
            return self.happens(draws, wanted)
        return (
            self.events.worst(self.events.scores(np.asarray(self.events.evaluate(draws, wanted)))).score > 0
        )

    def by_part(self, by_event: Any) -> np.ndarray:
        """The parts are the events, or else they all belong to the first."""
        values = np.ravel(by_event)
        return values if len(values) == self.parts else values[:1].repeat(self.parts)

    def empty(self, controls: int = 0) -> Sums:
        width = len(self.outputs.names) + self.outputs.controls + controls
        safe = np.zeros(self.outputs.remembered, np.uint8)
        return Sums(WeightedSums.empty(self.parts, width), self.outputs.empty_details(), safe)

    def statistics(self, sums: WeightedSums, nominal_weight: float, audit: Audit) -> Statistics:
        found = Statistics(sums, self.outputs.names, nominal_weight, not self.events.inputs.is_random)
        found = found._replace(unexamined=self.by_part(audit.bound(sums.groups)))
        return found.with_controls() if sums.mean.shape[-1] > len(found.names) else found

    @property
    def targets(self) -> list[Index]:
        return [index for index in self.indices.values() if index.target is not None]
