"""A plain table of contingencies, or such rows in a study. Rows with one name are out together."""

import re
from typing import Any

from pflow_jax.io.contingencies.listing import Entry, Listing
from pflow_jax.io.equipment import BRANCHES
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.failure_data import FAILURE_FIELDS, read_failure
from pflow_jax.io.sheets.records import Record, Schema, read_records
from pflow_jax.io.sheets.sheet import as_text, key_of

CONTINGENCIES = Schema(
    ("contingencies", "contingency", "common_mode"),
    {
        "name": "contingency contingencyname contingencyid label",
        "branches": "branch lines line branchrow",
        **{field: BRANCHES.fields[field] for field in ("from_bus", "to_bus", "circuit")},
        "generators": "generator gens gen genrow",
        "buses": "bus busbars busbar",
        "action": "",
        **FAILURE_FIELDS,
    },
    (("branches", "from_bus", "generators", "buses"),),
)
# Beside one of these, buses may only say where a unit, a load or one circuit is.
_QUALIFIERS = ("type", "kind", "element", "unit", "units", "machine", "id", "load", "shunt")
_PAIR = re.compile(r"\d+([-–]\d+){1,2}")


def read_table(listing: Listing, source: Any) -> None:
    records, entries = read_records(source, CONTINGENCIES), dict[str, Entry]()
    for column in (x for x in records.unused if key_of(x) in _QUALIFIERS):
        if records.columns.keys() & {"buses", "from_bus"}:
            records.errors.add(
                f"the column {quoted(column)} is not known, and without it a row would take out whole buses "
                "or every circuit; use `circuit`, or name units by their rows in `generators`"
            )
    records.errors.check()
    listing.warnings += records.warnings
    if records.unused:
        listing.warnings.append(
            f"These columns of {listing.source} are not used: {', '.join(records.unused)}."
        )
    for record in (record for record in records.rows if record.cells):
        name = record.text("name") or record.place("")
        key = name.casefold().rstrip(".")
        entry = entries[key] = entries.get(key) or listing.begin(name, record.line)
        with listing.reading(record.line, entry, place=record.place("")):
            if "name" in records.columns and "name" not in record:
                raise RecordError("it has no name; repeat the name on every row of a contingency")
            _apply(listing, entry, record)


def _apply(listing: Listing, entry: Entry, record: Record) -> None:
    find, circuit = listing.find, _whole(record.text("circuit")) or None
    if record.cells.keys() <= {"name", "circuit", "action"}:
        raise RecordError("it names no branch, generator or bus")
    if record.text("action").lower() not in ("", "open", "trip", "disconnect", "remove", "out", "outage"):
        raise RecordError(f"the action {quoted(record.text('action'))} is not modelled, only an outage")
    if "buses" in record and "generators" in record:
        raise RecordError("give a bus and a generator rows of their own, under one name")
    if "from_bus" in record or "to_bus" in record:
        ends = [find.bus(_whole(record.text(field))) for field in ("from_bus", "to_bus")]
        circuits = {k for own in find.circuits(ends, circuit) for k in own}
        named = {k for x in _items(listing, record, "branches") for k in _elements(listing, x, "branch")}
        if circuit is not None and circuits <= named:  # one of a row's parallel circuits
            named = circuits
        if not named <= circuits:
            raise RecordError(
                f"branch {record.text('branches')} is not between buses {ends[0]} and {ends[1]}"
            )
        entry.branches |= named or circuits
    else:
        for item in _items(listing, record, "branches"):
            entry.branches.update(_elements(listing, item, "branch", circuit))
    for item in _items(listing, record, "generators"):
        entry.generators.update(_elements(listing, item, "gen"))
    for item in _items(listing, record, "buses"):
        listing.disconnect(entry, find.bus(item))
    if any(field in record for field in FAILURE_FIELDS):
        failure = tuple(read_failure(record))
        if repr(entry.failure) not in ("None", repr(failure)):
            raise RecordError("an earlier row gives this contingency another rate")
        entry.failure = failure


def _items(listing: Listing, record: Record, field: str) -> list[str]:
    """A cell has one name, or several items between blanks, commas, semicolons or bars."""
    cell = record.cells.get(field, [])
    if isinstance(cell, list | tuple):
        return [_whole(as_text(item)) for item in cell]
    table = {"branches": "branch", "generators": "gen", "buses": "bus"}[field]
    if not (text := as_text(cell).strip()).isdecimal() and listing.find.named(text, table):
        return [text]
    return [_whole(item) for item in re.split(r"[\s,;|]+", re.sub(r" ([-–]) ", r"\1", text)) if item]


def _whole(text: str) -> str:
    """A column with gaps is often saved as floats, so that 7 becomes 7.0."""
    is_float = re.fullmatch(r"[0-9]{1,15}\.[0-9]*([eE]\+?[0-9]{1,2})?", text) and float(text).is_integer()
    return str(int(float(text))) if is_float else text


def _elements(listing: Listing, item: str, table: str, circuit: str | None = None) -> list[int]:
    find = listing.find
    if table == "branch" and _PAIR.fullmatch(item):
        buses = [find.bus(number) for number in re.split("[-–]", item)]
        return [k for own in find.circuits(buses, circuit) for k in own]
    if circuit is not None:
        raise RecordError("a circuit goes with two buses, not with a row or a name")
    if item.isdecimal():
        return find.row(float(item), table)
    if not (found := find.named(item, table)):
        raise RecordError(
            f"{listing.grid.name} has no {'generator' if table == 'gen' else table} {quoted(item)}"
        )
    return found
