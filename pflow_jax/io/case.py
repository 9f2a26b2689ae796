"""Load a case."""

from typing import Any

from pflow_jax import cases
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, stored_point


def load_case(source: Any) -> tuple[Grid, OperatingPoint]:
    grid = read_grid(source)
    return grid, stored_point(grid)


def read_grid(source: Any) -> Grid:
    return cases.built_in_grid(source)
