"""MATPOWER's change tables: label, probability, table, row, column, kind of change and value."""

import math
from pathlib import Path

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.contingencies.listing import Entry, Listing
from pflow_jax.io.errors import RecordError
from pflow_jax.io.matlab.evaluator import Evaluator
from pflow_jax.io.matlab.indices import INDEX_FUNCTIONS
from pflow_jax.io.matlab.parser import parse
from pflow_jax.io.text import read_text
from pflow_jax.network.tables import BusType

_NAMED = {name: number for columns in INDEX_FUNCTIONS.values() for name, number in columns.items()}
_STATUS = {
    (_NAMED["CT_TBRCH"], _NAMED["BR_STATUS"]): "branch",
    (_NAMED["CT_TGEN"], _NAMED["GEN_STATUS"]): "gen",
}
_BUS_TYPE = _NAMED["CT_TBUS"], _NAMED["BUS_TYPE"]
_COLUMNS = 7


def read_contab(listing: Listing, path: Path) -> None:
    text = read_text(path)
    script, evaluator = parse(text, listing.source), Evaluator(listing.source, len(text))
    evaluator.apply(script.statements)
    name = script.outputs[0] if script.outputs else "contab" if "contab" in evaluator.variables else "chgtab"
    table = evaluator.variables.get(name)
    if not isinstance(table, np.ndarray) or table.dtype.kind != "f" or table.shape[1:] != (_COLUMNS,):
        raise InputError(listing.source, f"{name} is not a change table: a matrix of {_COLUMNS} columns")
    lines, entries = evaluator.row_lines.get((name,), []), dict[float, Entry]()
    for number, (label, probability, *change) in enumerate(table.tolist()):
        line = lines[number] if number < len(lines) else 0
        if label not in entries:
            entries[label] = listing.begin(f"contingency {label:.15g}", line)
        with listing.reading(line, entry := entries[label], place="" if line else f"row {number + 1}"):
            if not 0 <= probability <= 1:
                raise RecordError(f"{probability:g} is no probability")
            # As in MATPOWER, a label has the probability of its first row.
            entry.failure = entry.failure or ((probability, math.nan, math.nan) if probability else None)
            _apply(listing, entry, *change)


def _apply(
    listing: Listing, entry: Entry, table: float, row: float, column: float, kind: float, value: float
) -> None:
    if (table, column) in _STATUS and value == 0 and kind in (_NAMED["CT_REP"], _NAMED["CT_REL"]):
        name = _STATUS[table, column]  # type: ignore[index]
        (entry.generators if name == "gen" else entry.branches).update(listing.find.row(row, name))
    elif (table, column, kind, value) == (*_BUS_TYPE, _NAMED["CT_REP"], BusType.ISOLATED):
        if row not in range(1, listing.grid.n_bus + 1):
            raise RecordError(f"there is no row {row:g} in the bus table of {listing.grid.name}")
        listing.disconnect(entry, int(listing.grid.bus_ids[int(row) - 1]))
    else:
        raise RecordError(
            f"this change of column {column:g} in table {table:g} is not modelled, only a status of 0 or an "
            "isolated bus"
        )
