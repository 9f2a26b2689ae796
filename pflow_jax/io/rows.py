"""Turn the rows that a reader has gathered into a table of columns."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pflow_jax.network.tables import Ints, Table

T = TypeVar("T", bound=Table)


def circuit_count(parallel: ArrayLike) -> Ints:
    """A fraction only scales an equivalent line, which then fails as one."""
    count = np.nan_to_num(np.asarray(parallel, float)).clip(1, 2**31)
    return np.where(count % 1 == 0, count, 1).astype(np.int64)


def table_of(kind: type[T], rows: Iterable[Mapping[str, Any]]) -> T:
    """Build a table. A row that lacks a column has the column's default there."""
    if not (rows := list(rows)):
        return kind.empty()
    defaults = {field.name: field.metadata["default"] for field in dataclasses.fields(kind)}
    given = set().union(*rows)
    return kind.of(**{name: [row.get(name, defaults[name]) for row in rows] for name in given})
