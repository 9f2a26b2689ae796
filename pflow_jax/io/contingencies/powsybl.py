"""PowSyBl's JSON lists: identifiers, each with its elements."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.contingencies.finder import Finder
from pflow_jax.io.contingencies.listing import Entry, Listing
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.text import read_text

_BRANCHES = "BRANCH", "LINE", "TIE_LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER"
_GENERATORS = "GENERATOR", "STATIC_VAR_COMPENSATOR", "BATTERY"
# What PowSyBl calls the elements of a RAW, CDF or MATPOWER case.
_CIRCUIT = re.compile(r"[LT]-?(\d+)-(\d+)(?:-(\d+))?-(.+)")
_MACHINE = re.compile(r"B(\d+)-G(.*)")
_NUMBERED = re.compile(r"(LINE|TWT|GEN)-(\d+)(?:-(\d+))?(?:#(\d{1,9}))?")
_BUS = re.compile(r"(?:B|BUS-)(\d+)")


def read_powsybl(listing: Listing, path: Path) -> None:
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as invalid:
        raise InputError(listing.source, f"not valid JSON: {invalid}") from None
    at, line = 0, 1

    def line_of(value: Any) -> int:
        """The parser keeps no places, so look for each value in the order of reading."""
        nonlocal at, line
        if (found := text.find(json.dumps(value, ensure_ascii=False), at)) >= 0:
            at, line = found + 1, line + text.count("\n", at, found + 1)
        return line

    for item in _contingencies(document):
        if not isinstance(item, dict) or not isinstance(item.get("elements"), list):
            kind = item.get("type") if isinstance(item, dict) else None
            with listing.reading(line_of(kind)):
                found = f"a list of type {quoted(kind)}" if kind else quoted(item)
                raise RecordError(f"{found} is not modelled, only contingencies with an id and elements")
        else:
            entry = listing.begin(str(item.get("id", "")), line_of(item.get("id")))
            for element in item["elements"]:
                keys = element if isinstance(element, dict) else {"id": element}
                with listing.reading(line_of(keys.get("id")), entry):
                    _apply(listing, entry, keys)


def _contingencies(document: Any) -> Iterator[Any]:
    waiting = [document]
    while waiting:
        item = waiting.pop()
        inner = item.get("contingencyLists", item.get("contingencies")) if isinstance(item, dict) else item
        if isinstance(inner, list):
            waiting += reversed(inner)
        else:
            yield item


def _apply(listing: Listing, entry: Entry, element: dict[str, Any]) -> None:
    find, kind, name = listing.find, element.get("type"), str(element.get("id", "")).strip()
    if element.get("voltageLevelId"):
        raise RecordError(f"opening {quoted(name)} at one end only is not modelled")
    if kind in _BRANCHES:
        entry.branches.update(find.named(name, "branch") or _by_buses(find, name, "branch"))
    elif kind in _GENERATORS:
        entry.generators.update(find.named(name, "gen") or _by_buses(find, name, "generator"))
    elif kind in ("BUS", "BUSBAR_SECTION"):
        numbered = None if find.named(name, "bus") else _BUS.fullmatch(name)
        listing.disconnect(entry, find.bus(numbered[1] if numbered else name))
    else:
        raise RecordError(f"the loss of {quoted(name)}, of type {quoted(kind)}, is not modelled")


def _by_buses(find: Finder, name: str, noun: str) -> list[int]:
    if noun == "branch" and (parts := _CIRCUIT.fullmatch(name)):
        return list(find.circuits([find.bus(x) for x in parts.groups()[:3] if x], parts[4])[0])
    if noun == "generator" and (parts := _MACHINE.fullmatch(name)):
        return [find.machine(find.bus(parts[1]), parts[2] or "1")]
    if (parts := _NUMBERED.fullmatch(name)) and (parts[1] == "GEN") == (noun == "generator") == (
        not parts[3]
    ):
        # The second with the same name ends in #0.
        bus, place, table = find.bus(parts[2]), int(parts[4] or -1) + 1, find.grid.branch
        alike = find.generators_at[bus]
        if noun == "branch":
            rows = [own[0] for own in find.circuits([bus, find.bus(parts[3])]) if len(own) == 1]
            circuits = [k for k in rows if k < len(table) and table.from_bus[k] == bus]
            alike = [k for k in circuits if table.is_transformer[k] == (parts[1] == "TWT")] or circuits
        if place < len(alike):
            return [alike[place]]
    raise RecordError(f"{find.grid.name} has no {noun} {quoted(name)}")
