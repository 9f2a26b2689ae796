"""Find the branches that the rows of an outage table name."""

import collections
import contextlib
import re

from pflow_jax.io.errors import RecordError, quoted
from pflow_jax.io.sheets.records import Record
from pflow_jax.network.grid import Grid

_PAIR = re.compile(r"([0-9]{1,15}) ?[-–] ?([0-9]{1,15})")
Pair = tuple[int, int]


class BranchFinder:
    """Ask it about each of `records` once, in order: rows that name one pair take its circuits in turn."""

    def __init__(self, grid: Grid, records: list[Record]) -> None:
        self._grid = grid
        self._circuits: dict[Pair, list[int]] = collections.defaultdict(list)
        for branch, ends in enumerate(
            zip(grid.branch.from_bus.tolist(), grid.branch.to_bus.tolist(), strict=True)
        ):
            self._circuits[min(ends), max(ends)].append(branch)
        self._named: collections.Counter[Pair | None] = collections.Counter()
        self._taken: collections.Counter[Pair] = collections.Counter()
        for record in records:
            with contextlib.suppress(RecordError):  # `find` reports it
                self._named[_pair(record)] += 1

    def find(self, record: Record) -> list[int]:
        pair, label = _pair(record), record.text("branch")
        if pair is None:
            return list(range(self._grid.n_branch)) if label.lower() == "all" else [self._numbered(record)]
        between = f"between buses {pair[0]} and {pair[1]}"
        if not (circuits := self._circuits.get(pair)):
            raise record.error("", f"{self._grid.name} has no branch {between}")
        if label.isdecimal():
            if (branch := self._numbered(record)) not in circuits:
                raise record.error("branch", f"branch {label} of {self._grid.name} is not {between}")
            return [branch]
        if "circuit" in record:
            return [self._circuit(record, circuits)]
        if self._named[pair] == 1:
            return circuits
        if self._named[pair] != len(circuits):
            cause = f"{self._named[pair]} rows name the {len(circuits)} circuits {between}"
            raise record.error("", f"{cause}; give each its `circuit`")
        self._taken[pair] += 1
        return [circuits[self._taken[pair] - 1]]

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
        names = [str(self._grid.branch.name[branch]).partition(" circuit ")[2].lower() for branch in circuits]
        names = names if all(names) else [str(number + 1) for number in range(len(circuits))]
        if (wanted := record.text("circuit").lower()) not in names:
            raise record.error("circuit", f"there is no circuit {quoted(wanted)}, only {', '.join(names)}")
        return circuits[names.index(wanted)]


def _pair(record: Record) -> Pair | None:
    if "from_bus" in record or "to_bus" in record:
        ends = record.whole("from_bus"), record.whole("to_bus")
    elif match := _PAIR.fullmatch(record.text("branch")):
        ends = int(match[1]), int(match[2])
    else:
        return None
    return min(ends), max(ends)
