"""PSS/E's .sub files: named sets of buses."""

from pathlib import Path

import numpy as np

from pflow_jax.io.contingencies.listing import Listing
from pflow_jax.io.contingencies.statements import Statement, Statements
from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.tables import Flags

_COLUMNS = {"AREA": "area", "ZONE": "zone", "BUS": "id", "KV": "base_kv"}
_RANGES = {"AREAS": "AREA", "ZONES": "ZONE", "BUSES": "BUS", "KVRANGE": "KV"}
_SELECTORS = " ".join([*_COLUMNS, *_RANGES])
_KV_ROUNDING = 1e-3

Group = dict[str, Flags]
"""By kind of selector. Those of one kind add up. In a JOIN, a bus must meet every kind."""


class Subsystems:
    def __init__(self, listing: Listing, path: Path | None) -> None:
        self._listing, self._path = listing, path
        self._buses: dict[str, Flags | None] = {}
        """None for a subsystem that could not be read whole."""
        if path is not None:
            self._statements = Statements(path)
            for statement in self._statements:
                with listing.reading(statement.line, file=str(path)):
                    self._define(statement)

    def scope(self, statement: Statement) -> Flags:
        """Read a subsystem's name, `ALL BUSES` or one selector."""
        if statement.take("ALL"):
            statement.take("BUSES")
            return ~self._listing.grid.bus.internal
        if not statement.take("SUBSYSTEM SYSTEM"):
            return self._selected(statement)[1]
        if (name := statement.word()).upper() not in self._buses:
            where = f"in {self._path}" if self._path else "without a .sub file of the list's name beside it"
            raise RecordError(f"there is no subsystem {quoted(name)} {where}")
        if (buses := self._buses[name.upper()]) is None:
            raise RecordError(f"the subsystem {quoted(name)} could not be read")
        return buses

    def _define(self, head: Statement) -> None:
        if not head.take("SUBSYSTEM SYSTEM"):
            raise head.unmodelled()
        name, skipped = head.word().upper(), len(self._listing.skipped)
        own, *joined = self._groups(head)
        parts = [*own.values(), *(np.logical_and.reduce(list(group.values())) for group in joined if group)]
        buses = np.logical_or.reduce([np.zeros(self._listing.grid.n_bus, bool), *parts])
        if "KV" in own and len(own) > 1:
            self._listing.warnings.append(
                f"{self._path}, line {head.line}: outside a JOIN, a range of kV adds to the subsystem."
            )
        self._buses[name] = buses if len(self._listing.skipped) == skipped else None

    def _groups(self, head: Statement) -> list[Group]:
        """Return the group of a block's own selectors, and those of the JOINs in it."""
        groups: list[Group] = [{}]
        is_closed = bool(head.words) and head.words[-1].upper() == "END" and bool(head.words.pop())
        self._add(head, groups[0])
        for statement in () if is_closed else self._statements.block(head):
            if not statement.take("JOIN"):
                self._add(statement, groups[0])
                continue
            if statement.words and statement.words[0].upper() not in _SELECTORS.split():
                statement.word()
            groups += self._groups(statement)
        return groups

    def _add(self, statement: Statement, group: Group) -> None:
        with self._listing.reading(statement.line, file=str(self._path)):
            while statement.words:
                kind, buses = self._selected(statement)
                group[kind] = group.get(kind, buses) | buses

    def _selected(self, statement: Statement) -> tuple[str, Flags]:
        if not (keyword := statement.take(_SELECTORS)):
            raise statement.unmodelled()
        table, kind = self._listing.grid.bus, _RANGES.get(keyword, keyword)
        low = statement.bus(self._listing.find) if keyword == "BUS" else statement.number()
        high, values = statement.number() if keyword in _RANGES else low, getattr(table, _COLUMNS[kind])
        buses = (values >= low - _KV_ROUNDING) & (values <= high + _KV_ROUNDING) & ~table.internal
        if not buses.any():
            cause = f"{self._path or self._listing.source}, line {statement.line}: {quoted(statement.text)}"
            self._listing.warnings.append(f"{cause} selects no bus of {self._listing.grid.name}.")
        return kind, buses


def branches_of(listing: Listing, buses: Flags, ties: bool) -> list[tuple[int, ...]]:
    """Return the circuits with all their ends at these buses, or as `ties` those with only some."""
    grid, circuits = listing.grid, circuits_of(listing.grid)
    ends = np.column_stack([grid.branch_from, grid.branch_to])[circuits.row].tolist()

    def is_wanted(own: tuple[int, ...]) -> bool:
        inside = [buses[bus] for k in own for bus in ends[k] if not grid.bus.internal[bus]]
        return any(inside) and all(inside) != ties

    return list(filter(is_wanted, map(circuits.together, circuits.failing(range(len(circuits))))))
