"""PSS/E's .con files: named blocks of actions, and rules such as every single branch of a subsystem."""

import itertools
import math
from pathlib import Path

from pflow_jax.io.contingencies.listing import Entry, Listing, single_branches, single_generators
from pflow_jax.io.contingencies.statements import Statement, Statements
from pflow_jax.io.contingencies.subsystems import Subsystems, branches_of
from pflow_jax.io.errors import RecordError
from pflow_jax.network.contingencies import ListedContingency

_MOST_OF_A_RULE = 1_000_000


def read_con(listing: Listing, path: Path, subsystems: Subsystems) -> None:
    statements, rules, skipped = Statements(path), [], set[int]()
    for statement in statements:
        with listing.reading(statement.line):
            if statement.take("CONTINGENCY"):
                _read_block(listing, statement, statements)
            elif statement.take("SKIP"):
                for member in statements.block(statement):
                    with listing.reading(member.line):
                        skipped.update(member.circuit(listing.find)[1])
            elif order := statement.take("SINGLE DOUBLE"):
                rules.append((statement, 1 + (order == "DOUBLE")))
            elif not statement.take("BUSNUMBERS BUSNAMES"):
                _refuse_dispatch(statement, statements)
                raise statement.unmodelled()
    for statement, size in rules:
        with listing.reading(statement.line):
            singles = [x for x in _selected(listing, statement, subsystems) if skipped.isdisjoint(x.branches)]
            if not 0 < (count := math.comb(len(singles), size)) <= _MOST_OF_A_RULE:
                raise RecordError(f"the rule gives {count:,} contingencies, not 1 to {_MOST_OF_A_RULE:,}")
            listing.add(map(_joined, itertools.combinations(singles, size)), statement.line)


def _read_block(listing: Listing, head: Statement, statements: Statements) -> None:
    entry = listing.begin(" ".join(head.words).strip() or f"line {head.line}", head.line)
    for action in statements.block(head):
        with listing.reading(action.line, entry):
            _refuse_dispatch(action, statements)
            _apply(listing, action, entry)


def _refuse_dispatch(statement: Statement, statements: Statements) -> None:
    """Pass over its block, whose END would otherwise close the contingency."""
    words = statement.text.upper().split()
    if words[-1:] == ["DISPATCH"] or words[:2] == ["DEFAULT", "DISPATCH"]:
        list(statements.block(statement))
        raise RecordError("DISPATCH is not modelled: the slack balances")


def _apply(listing: Listing, action: Statement, entry: Entry) -> None:
    find = listing.find
    if not action.take("OPEN TRIP DISCONNECT REMOVE"):
        raise action.unmodelled()
    if action.take("BRANCH LINE"):
        entry.branches.update(action.circuit(find)[1])
    elif action.take("THREEWINDING"):  # only the winding at the first bus
        entry.branches.add(action.circuit(find)[1][0])
    elif action.take("UNIT MACHINE"):
        identifier = action.word()
        action.take("FROM AT")
        entry.generators.add(find.machine(action.bus(find), identifier))
    elif action.take("BUS"):
        listing.disconnect(entry, action.bus(find))
    else:
        raise action.unmodelled()
    action.end()


def _selected(listing: Listing, rule: Statement, subsystems: Subsystems) -> list[ListedContingency]:
    if not (noun := rule.take("BRANCH LINE TIE UNIT MACHINE")) or not rule.take("IN FROM"):
        raise rule.unmodelled()
    grid, buses = listing.grid, subsystems.scope(rule)
    rule.end()
    if noun in ("UNIT", "MACHINE"):
        return [x for x in single_generators(grid) if buses[grid.gen_bus[x.generators[0]]]]
    wanted = set(branches_of(listing, buses, noun == "TIE"))
    return [x for x in single_branches(grid) if x.branches in wanted]


def _joined(parts: tuple[ListedContingency, ...]) -> ListedContingency:
    branches, generators = sum((x.branches for x in parts), ()), sum((x.generators for x in parts), ())
    return ListedContingency(" + ".join(x.name for x in parts), branches, generators)
