"""The `[sweep]` section: which keys take which values."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from pflow_jax.errors import InputError
from pflow_jax.study.fields import Section, shortened
from pflow_jax.study.overrides import overridden
from pflow_jax.study.resolved import Study
from pflow_jax.study.validation import validated

MOST_POINTS = 200

_FIXED_KEYS = ("format", "method.max_seconds")
_FORMS = "a list of numbers, or a range such as { start = 1.0, stop = 1.2, points = 5 }"


class Range(Section):
    """Both ends are included."""

    start: float
    stop: float
    points: int | None = Field(default=None, ge=2, le=MOST_POINTS)
    step: float | None = Field(default=None, gt=0)
    log: bool = False

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if (self.points is None) == (self.step is None):
            raise ValueError("give either points or step")
        if self.start == self.stop:
            raise ValueError("start and stop must differ")
        if self.log and (self.step or min(self.start, self.stop) <= 0):
            raise ValueError("a log range needs points, and a start and a stop above 0")
        steps = abs(self.stop - self.start) / (self.step or math.inf)
        if steps >= MOST_POINTS or (self.step and not math.isclose(steps, round(steps))):
            raise ValueError(f"a whole number of steps, under {MOST_POINTS}, must lead from start to stop")
        return self

    def values(self) -> list[float]:
        points = self.points or round(abs(self.stop - self.start) / (self.step or 1)) + 1
        spaced = (np.geomspace if self.log else np.linspace)(self.start, self.stop, points)
        values = [float(f"{value:.12g}") for value in spaced]  # 1.1, not 1.1000000000000001
        return [int(value) for value in values] if all(value.is_integer() for value in values) else values


class Sweep(NamedTuple):
    """The first key changes fastest from point to point."""

    axes: dict[str, list[float]]
    together: bool
    """Whether the keys move in step, and not through every combination."""
    studies: tuple[Study, ...] = ()
    """One for each point."""

    @classmethod
    def of(cls, section: Any, source: str) -> "Sweep":
        if not isinstance(section, Mapping):
            raise InputError(source, f"sweep: expected a table of keys, not {shortened(section)}")
        if not isinstance(together := section.get("together", False), bool):
            raise InputError(source, f"sweep.together: expected true or false, not {shortened(together)}")
        axes = {
            key: _values(key, given, source)
            for key, given in swept_keys(section, source)
            if key != "together"
        }
        lengths = [len(values) for values in axes.values()]
        if not axes:
            raise InputError(source, "sweep: it names no key; write one such as scale.load = [1.0, 1.1]")
        if together and len(set(lengths)) > 1:
            raise InputError(source, f"sweep.together: the keys need as many values each, but have {lengths}")
        if (points := lengths[0] if together else math.prod(lengths)) > MOST_POINTS:
            raise InputError(source, f"sweep: it has {points:,} points, and the most is {MOST_POINTS}")
        return cls(axes, together)

    @property
    def points(self) -> list[dict[str, float]]:
        lists = list(self.axes.values())
        rows = (
            zip(*lists, strict=True) if self.together else (r[::-1] for r in itertools.product(*lists[::-1]))
        )
        return [dict(zip(self.axes, row, strict=True)) for row in rows]

    @property
    def lines(self) -> list[list[int]]:
        """The points along which the first key moves, in the order of its values."""
        order = np.argsort(next(iter(self.axes.values())), kind="stable")
        return [(start + order).tolist() for start in range(0, len(self.points), len(order))]

    @property
    def section(self) -> dict[str, Any]:
        return {**self.axes, "together": self.together}


def swept_keys(section: Mapping[str, Any], source: str) -> Iterator[tuple[str, Any]]:
    """Yield each key in one spelling, with its value, whether the file nests it or quotes it whole."""
    for key, value in section.items():
        yield from _leaves(overridden({}, {key: value}, source), "")


def _leaves(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, Mapping) or not value or value.keys() & {"start", "stop"}:
        yield key.lstrip("."), value
        return
    for part, inner in value.items():
        name = f".{part}" if re.fullmatch(r"\w+", str(part)) else f'."{part}"'
        yield from _leaves(inner, key + (f"[{part}]" if str(part).isdecimal() else name))


def _values(key: str, given: Any, source: str) -> list[float]:
    if key in _FIXED_KEYS or key.startswith("sweep"):
        raise InputError(source, f"sweep.{key}: this key belongs to the whole run, and cannot be swept")
    if isinstance(given, Mapping):
        try:
            return validated(Range, given, source).values()
        except InputError as error:
            raise InputError(source, [f"sweep.{key}: {message}" for message in error.errors]) from None
    if not isinstance(given, list) or not given or any(type(value) not in (int, float) for value in given):
        raise InputError(source, f"sweep.{key}: expected {_FORMS}, not {shortened(given)}")
    return given
