"""The lists that a study names. Without one of its entries a risk would be too low, so none is left out."""

from collections.abc import Callable
from typing import Any

from pflow_jax.io.contingencies.reader import ContingencyList, read_list
from pflow_jax.io.failure_data import FAILURE_FIELDS, Failure, read_failure
from pflow_jax.io.rows import table_of
from pflow_jax.io.sheets.records import InlineRows, Schema, read_records
from pflow_jax.network.contingencies import ListedContingency
from pflow_jax.network.equipment import FailureTable
from pflow_jax.network.grid import Grid
from pflow_jax.study.elements import Place

_RATED_LIST = Schema((), {"list": "", **FAILURE_FIELDS}, ())


def read_whole_list(source: Any, grid: Grid) -> ContingencyList:
    listed = read_list(source, grid, watch=False)
    listed.refuse_skipped()
    return listed


def read_common_mode(
    given: str | list[dict[str, Any]],
    grid: Grid,
    place: Place,
    named: Callable[[str], list[ListedContingency]],
) -> tuple[FailureTable, tuple[ListedContingency, ...]]:
    """Read a list that has its rates, or rows. A row with a `list` gives its rate to all of that."""
    rows = [{"list": given}] if isinstance(given, str) else given
    # An empty row stands in for one of the other form, so that messages have the right numbers.
    own = [{} if "list" in row else row for row in rows]
    entries = read_whole_list(InlineRows(*place, own), grid).entries if any(own) else []
    lists = read_records(InlineRows(*place, [row if "list" in row else {} for row in rows]), _RATED_LIST)
    for record in lists.rows:
        with lists.errors.gathering():
            rate = read_failure(record) if record.cells.keys() - {"list"} else None
            listed = named(str(record.cells["list"])) if "list" in record else []
            entries += [entry._replace(failure=rate or entry.failure) for entry in listed]
    lists.errors.check()
    if unrated := [entry.name for entry in entries if entry.failure is None]:
        example = '{ list = "towers.con", outages_per_yr = 0.02, mttr_h = 20 }'
        raise place.error(f"{unrated[0]} has no rate; give one beside it, as in [{example}]")
    rates = [Failure._make(x.failure or ())._asdict() for x in entries]
    return table_of(FailureTable, rates), tuple(entries)
