"""PSS/E's .mon files: the flows and voltages to watch."""

from pathlib import Path

import numpy as np

from pflow_jax.io.contingencies.listing import Listing
from pflow_jax.io.contingencies.statements import Statement, Statements
from pflow_jax.io.contingencies.subsystems import Subsystems, branches_of
from pflow_jax.io.errors import RecordError
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.contingencies import Interface, Monitoring


def read_monitored(listing: Listing, path: Path, subsystems: Subsystems) -> None:
    """The file takes the place of the case's limits: what it does not name is not watched."""
    statements, listing.monitoring = Statements(path), Monitoring.nothing(listing.grid)
    for statement in statements:
        with listing.reading(statement.line, file=str(path)):
            statement.take("MONITOR")
            if statement.take("VOLTAGE"):
                _watch_voltages(listing.monitoring, statement, subsystems)
            elif statement.take("INTERFACE"):
                _watch_interface(listing, statement, statements)
            else:
                watched = _branches(listing, statement, statements, subsystems)
                listing.monitoring.branches[circuits_of(listing.grid).row[watched]] = True


def _watch_voltages(watched: Monitoring, statement: Statement, subsystems: Subsystems) -> None:
    if not (kind := statement.take("RANGE LIMIT DEVIATION")):
        raise statement.unmodelled()
    buses, first = subsystems.scope(statement), statement.number()
    second = statement.number() if statement.words else np.inf
    statement.end()
    if kind == "DEVIATION":
        watched.drop_pu[buses], watched.rise_pu[buses] = abs(first), abs(second)
    elif first > second:
        raise RecordError(f"the range from {first:g} to {second:g} pu is empty")
    else:
        watched.vm_min_pu[buses], watched.vm_max_pu[buses] = first, second


def _branches(
    listing: Listing, statement: Statement, statements: Statements, within: Subsystems
) -> list[int]:
    if statement.take("ALL") and statement.take("BRANCHES LINES"):
        statement.end()
        return list(range(listing.grid.n_branch))
    if not (noun := statement.take("BRANCHES LINES TIES BRANCH LINE")):
        raise statement.unmodelled()
    if not statement.words:
        return [k for _, branches in _members(listing, statement, statements) for k in branches]
    if noun in ("BRANCH", "LINE"):
        return list(statement.circuit(listing.find)[1])
    statement.take("IN FROM")
    circuits = branches_of(listing, within.scope(statement), ties=noun == "TIES")
    statement.end()
    return [k for branches in circuits for k in branches]


def _members(listing: Listing, head: Statement, statements: Statements) -> list[tuple[int, tuple[int, ...]]]:
    """Return each circuit of a block, with the bus that is named first."""
    members = []
    head.text = head.text.partition(" ")[2] or head.text  # since its lines may start with MONITOR too
    for statement in statements.block(head):
        with listing.reading(statement.line, file=statements.source):
            if statement.take("MONITOR"):
                statement.take("BRANCH LINE")
            buses, branches = statement.circuit(listing.find)
            members.append((buses[0], branches))
    return members


def _watch_interface(listing: Listing, head: Statement, statements: Statements) -> None:
    skipped = len(listing.skipped)
    members, name = _members(listing, head, statements), head.word()
    if len(listing.skipped) > skipped or not head.take("RATING"):
        raise RecordError(f"the interface {name} is not watched, since it lacks a branch or a RATING")
    rows = {int(circuits_of(listing.grid).row[k]): bus for bus, (k, *_) in members}
    at_from = tuple(k for k, bus in rows.items() if listing.grid.branch.from_bus[k] == bus)
    at_to = tuple(k for k in rows if k not in at_from)
    listing.monitoring.interfaces.append(Interface(name, at_from, at_to, head.number()))
