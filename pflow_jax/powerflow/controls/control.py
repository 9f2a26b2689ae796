"""What a kind of device must say about itself."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint
from pflow_jax.network.validation import SET_POINT_RANGE_PU
from pflow_jax.powerflow.controls.devices import Wiring
from pflow_jax.powerflow.equations import Equations
from pflow_jax.powerflow.layout import Layout

_ROUNDING = 1e-12
# Each step costs a factorisation.
MOST_POSITIONS = 500

Band = float | tuple[float, float]
"""A target, or the lowest and the highest value that need no action."""


class Actuators(NamedTuple):
    """The devices of one kind in a tile of scenarios. Arrays are `[device, scenario]`, in per unit."""

    room: tuple[Any, Any]
    """How far the setting may rise and fall from that of the point."""
    power: Callable[..., tuple[Array, ...]]
    """From a change of the setting and the voltage at each end, the further power drawn at each end."""
    flow: Callable[..., Array] | None = None
    """From the same, what the device holds, unless that is a bus's voltage."""
    target: Any = None
    """Added to the band."""


@dataclasses.dataclass(frozen=True)
class Control(abc.ABC):
    """One device's data, in the user's units and numbers. Class methods take all the devices of a kind."""

    kind: ClassVar[str]
    """The entry of `Newton.controls` that turns it on."""
    rank: ClassVar[int]
    """Of the devices that hold one bus, only those of the lowest rank act."""
    frozen: ClassVar[str]
    """What happens while it is off, with `{}` for the buses."""

    line: int = dataclasses.field(default=0, kw_only=True, repr=False, compare=False)
    """Where it stands in its file, for messages."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            value = value.tolist() if hasattr(value, "tolist") else value
            object.__setattr__(self, name, tuple(value) if isinstance(value, list) else value)

    @abc.abstractmethod
    def name(self, grid: Grid) -> str: ...

    @abc.abstractmethod
    def errors(self, grid: Grid) -> Iterator[str]: ...

    @abc.abstractmethod
    def wiring(self, grid: Grid) -> Wiring: ...

    def completed(self, grid: Grid) -> Self:
        """Return a valid control with the defaults that depend on the grid filled in."""
        return self

    def companion(self, grid: Grid) -> "Control | None":
        """Return a device that acts with this one, unless its equipment has a control of its own."""
        return None

    @classmethod
    @abc.abstractmethod
    def actuators(
        cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint, equations: Equations
    ) -> Actuators: ...

    @classmethod
    def in_service(cls, layout: Layout, controls: Sequence[Any], point: OperatingPoint) -> Any:
        return np.ones((len(controls), 1), bool)

    @classmethod
    def applied(cls, grid: Grid, controls: Sequence[Any], point: OperatingPoint, change: Array) -> Any:
        """Return one scenario's point with the settings changed."""
        return point


def column(controls: Sequence[Control], name: str) -> np.ndarray:
    return np.array([getattr(control, name) for control in controls])[:, None]


def edges(band: Band) -> tuple[float, float]:
    return band if isinstance(band, tuple) else (band, band)


def step_between(least: float, most: float, positions: int | None) -> float:
    return 0.0 if positions is None else (most - least) / (positions - 1)


def room_from(setting: Any, least: Any, most: Any) -> tuple[Array, Array]:
    """Return how far a setting may rise and fall. One that starts beyond its range goes no further."""
    up, down = (jnp.where(room > -_ROUNDING, room, 0) for room in (most - setting, setting - least))
    return up, down


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def bus_errors(grid: Grid, **buses: Any) -> Iterator[str]:
    for name, bus in buses.items():
        if not (isinstance(bus, numbers.Integral) and grid.has_bus(int(bus))):
            yield f"{name} is {bus!r}, which is not in the bus table"


def band_errors(name: str, band: Any) -> Iterator[str]:
    both = edges(band)
    if len(both) != 2 or not all(map(is_number, both)) or both[0] > both[1]:
        yield f"{name} is {band!r}; it must be a number, or the lower and the upper edge of a band"
    elif name == "vm_pu" and (both[1] < SET_POINT_RANGE_PU[0] or both[0] > SET_POINT_RANGE_PU[1]):
        yield f"vm_pu is {band!r}; it must be in per unit, near 1"


def range_errors(positions: Any, **ends: Any) -> Iterator[str]:
    (low_name, low), (high_name, high) = ends.items()
    if not (is_number(low) and is_number(high) and low < high):
        yield f"{low_name} is {low!r} and {high_name} is {high!r}; they must be numbers, the first the lower"
    if positions is not None and not (
        isinstance(positions, numbers.Integral) and 2 <= int(positions) <= MOST_POSITIONS
    ):
        yield f"positions is {positions!r}; it must be None, or a whole number from 2 to {MOST_POSITIONS}"
