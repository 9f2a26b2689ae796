"""Turn the rows that a reader has gathered into a table of columns."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pflow_jax.network.tables import Table

T = TypeVar("T", bound=Table)


def table_of(kind: type[T], rows: Iterable[Mapping[str, Any]]) -> T:
    """Build a table. A row that lacks a column has the column's default there."""
    if not (rows := list(rows)):
        return kind.empty()
    defaults = {field.name: field.metadata["default"] for field in dataclasses.fields(kind)}
    given = set().union(*rows)
    return kind.of(**{name: [row.get(name, defaults[name]) for row in rows] for name in given})
