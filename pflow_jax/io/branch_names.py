"""Find the circuits that the rows of an outage table name."""

import collections
import contextlib
import re
from collections.abc import Container

from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.sheets.records import Record
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.grid import Grid

_PAIR = re.compile(r"([0-9]{1,15}) ?[-–] ?([0-9]{1,15})(?: ?[-–] ?([0-9]{1,15}))?")
Pair = tuple[int, ...]
"""Two buses, or the three of a transformer."""


class BranchFinder:
    """Ask it about each of `records` once, in order: rows that name one pair take its circuits in turn."""

    def __init__(self, grid: Grid, records: list[Record]) -> None:
        self._grid, self._circuits = grid, circuits_of(grid)
        self._named: collections.Counter[Pair | None] = collections.Counter()
        self._taken: collections.Counter[Pair] = collections.Counter()
        for record in records:
            with contextlib.suppress(RecordError):  # `find` reports it
                self._named[_pair(record)] += 1

    def find(self, record: Record) -> list[int]:
        """Any winding of a three-winding transformer stands for the whole."""
        return self._circuits.failing(self._named_by(record))

    def passed_over(self, found: Container[int]) -> list[str]:
        """Return the three-winding transformers that stand beside a branch named by its buses."""
        beside = (own[0] for pair in self._named if pair for own in self._circuits.transformers_at(pair))
        return [self._circuits.label(k) for k in self._circuits.failing(beside) if k not in found]

    def _named_by(self, record: Record) -> list[int]:
        pair, label, of_rows = _pair(record), record.text("branch"), self._circuits.of_rows
        if pair is None:
            return of_rows(range(self._grid.n_branch) if label.lower() == "all" else [self._numbered(record)])
        between, found = f"between buses {' and '.join(map(str, pair))}", self._circuits.between(pair)
        if not (circuits := [own[0] for own in found]):
            raise record.error("", f"{self._grid.name} has no branch {between}")
        if label.isdecimal():
            branch = self._numbered(record)
            if not any(branch in own for own in found):
                raise record.error("branch", f"branch {label} of {self._grid.name} is not {between}")
            return of_rows([branch])
        if "circuit" in record:
            return [self._circuit(record, circuits)]
        if self._named[pair] == 1:
            return circuits
        rows = [k for k in circuits if k < self._grid.n_branch]
        if self._named[pair] not in (len(circuits), len(rows)):
            cause = f"{self._named[pair]} rows name the {len(circuits)} circuits {between}"
            raise record.error("", f"{cause}; give each its `circuit`")
        turn = self._taken[pair]
        self._taken[pair] += 1
        return [circuits[turn]] if self._named[pair] == len(circuits) else of_rows([rows[turn]])

    def _numbered(self, record: Record) -> int:
        if "circuit" in record or "branch" not in record:
            raise record.error("", "name the branch by its row in `branch`, or by from_bus and to_bus")
        if not 1 <= (number := record.whole("branch")) <= self._grid.n_branch:
            raise record.error(
                "branch", f"{self._grid.name} has the branches 1 to {self._grid.n_branch}, not {number}"
            )
        return number - 1

    def _circuit(self, record: Record, circuits: list[int]) -> int:
        """Go by the case's circuit names where it has them, and otherwise count from 1."""
        names = [name.lower() for name in self._circuits.identifiers(circuits)]
        names = names if all(names) else [str(number + 1) for number in range(len(circuits))]
        if (wanted := record.text("circuit").lower()) not in names:
            raise record.error("circuit", f"there is no circuit {quoted(wanted)}, only {', '.join(names)}")
        return circuits[names.index(wanted)]


def _pair(record: Record) -> Pair | None:
    if "from_bus" in record or "to_bus" in record:
        ends = [record.whole("from_bus"), record.whole("to_bus")]
    elif match := _PAIR.fullmatch(record.text("branch")):
        ends = [int(bus) for bus in match.groups() if bus]
    else:
        return None
    return tuple(sorted(ends))
