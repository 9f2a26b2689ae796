"""Replace the Python objects among a study's keys with names, so that the keys stay valid JSON."""

import dataclasses
import functools
import hashlib
import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from pflow_jax import cases
from pflow_jax.errors import InputError
from pflow_jax.io.sheets.frames import is_pandas, read_frame
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked, stored_values, with_base
from pflow_jax.network.validation import find_warnings, validate
from pflow_jax.powerflow.controls.checks import with_only
from pflow_jax.study.elements import Place
from pflow_jax.study.fields import is_stand_in

_TABLE_KEY = re.compile(
    r"outages\.(units|branches|compensators|common_mode)|method\.states|demand\.profile|"
    r"(series|maintenance)\[\d+\]\.table|\w+\[\d+\]\.correlation"
)
_QUANTITY_KEY = re.compile(r"(event|output|limit)\[\d+\]\.quantity")


class Given(NamedTuple):
    """An object that a stand-in name stands for."""

    content: Any
    sha256: str | None = None
    built_in: str = ""
    """For a built-in grid at another operating point: its name."""


def with_stand_ins(keys: Mapping[str, Any], source: str) -> tuple[dict[str, Any], dict[str, Given]]:
    """Return the keys with names such as `<DataFrame demand.profile>`, and the objects by those names."""
    objects: dict[str, Given] = {}

    def named(description: str, given: Given) -> str:
        names = itertools.chain([f"<{description}>"], (f"<{description} {n}>" for n in itertools.count(2)))
        name = next(name for name in names if name not in objects)
        objects[name] = given
        return name

    def replaced(value: Any, key: str) -> Any:
        if is_stand_in(value) and (
            key == "case" or _TABLE_KEY.fullmatch(key) or _QUANTITY_KEY.fullmatch(key)
        ):
            raise Place(source, key).error(f"{value} stands for an object given in Python; pass that again")
        if key == "case" and not isinstance(value, str):
            case = given_case(value, Place(source, key))
            is_built_in = case.built_in and case.content == cases.built_in_grid(case.built_in)
            return case.built_in if is_built_in else named(f"Grid {case.content.name}", case)
        if is_pandas(value, "DataFrame") and _TABLE_KEY.fullmatch(key):
            frame = read_frame(value, f"<DataFrame {key}>")
            digest = hashlib.sha256(repr(frame.page.rows).encode()).hexdigest()
            return named(f"DataFrame {key}", Given(frame, digest))
        if callable(value) and _QUANTITY_KEY.fullmatch(key):
            # The wrapper is hashable, and new for each load: JAX would otherwise reuse code that it
            # compiled before the values that the function closes over were changed.
            return named(f"function {_name_of(value)}", Given(functools.partial(value)))
        if isinstance(value, dict):
            return {part: replaced(item, f"{key}.{part}".lstrip(".")) for part, item in value.items()}
        if isinstance(value, list):
            return [replaced(item, f"{key}[{number}]") for number, item in enumerate(value, 1)]
        return value

    return replaced(dict(keys), ""), objects


def _name_of(function: Any) -> str:
    function = function.func if isinstance(function, functools.partial) else function
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def given_case(case: Any, place: Place) -> Given:
    grid, point = case if isinstance(case, list) and len(case) == 2 else (case, None)
    if not isinstance(grid, Grid) or not isinstance(point, OperatingPoint | None):
        wanted = "a built-in name, a path, or from load_case a Grid or the pair (grid, point)"
        raise place.error(f"expected {wanted}, not {type(case).__name__}")
    built_in = grid.name if grid.name in cases.NAMES and grid == cases.built_in_grid(grid.name) else ""
    try:
        validate(grid)
        if point is not None and (on := checked(grid, point).control_on) is not None:
            grid = with_only(grid, itertools.compress(grid.controls, on.tolist()))
            point = point.replace(control_on=None)
        if point is not None and not _is_stored(grid, point):
            validate(grid := with_base(grid, point))
            grid = dataclasses.replace(
                grid, warnings=tuple(dict.fromkeys((*grid.warnings, *find_warnings(grid))))
            )
    except InputError as error:
        raise place.error(*error.errors) from None
    return Given(grid, grid.identity.hex(), built_in)


def _is_stored(grid: Grid, point: OperatingPoint) -> bool:
    if point.branch_share is not None:
        return False
    return jax.tree.all(jax.tree.map(np.array_equal, checked(grid, point), stored_values(grid)))
