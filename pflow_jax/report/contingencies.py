"""How the outages behind a risk are shown, by every kind that has them."""

from collections.abc import Mapping
from typing import Any

from pflow_jax.report.answers import shares
from pflow_jax.report.content import Bars, Chart, Document, Table, leading_first

_SHOWN = 5
_BARS = 12


def contingency_tables(owners: Mapping[str, Document], of: str) -> list[Table]:
    """`owners` has what holds `contingencies`: events by their names, or the one result under ""."""
    files = [
        [*[name] * bool(name), row["contingency"], row["file"]]
        for name, owner in owners.items()
        for row in owner.get("scenarios", ())
    ]
    cases = Table(
        "scenarios",
        "Failing states, as MATPOWER cases",
        [*["Event"] * any(owners), "Contingency", "File"],
        files,
    )
    owners = {name: owner for name, owner in owners.items() if _has_outages(owner)}
    groups: list[Any] = [
        [[*[name] * bool(name), row["name"], row["share"]] for row in owner["contingencies"]]
        for name, owner in owners.items()
    ]
    rows, shown = leading_first(groups, [_SHOWN] * len(groups))
    columns = [*["Event"] * any(owners), "Contingency", f"Share of {of}"]
    note = "A failure counts toward the outages that it needs. Those seen too seldom to measure are left out."
    table = Table("contingencies", "Which outages make up the risk", columns, rows, [note], shown)
    return [own for own in (table, cases) if own.rows]


def leading_outages(owner: Document, most: int = 3) -> str:
    if not _has_outages(owner):
        return ""
    leading = shares(rows := owner["contingencies"], "with", most=most)
    is_spread = sum(row["share"].value for row in rows[:most]) < 0.5
    return leading + "; most is spread over other combinations" * bool(leading and is_spread)


def contingency_charts(owner: Document, title: str, of: str) -> list[Chart]:
    rows = owner["contingencies"][:_BARS] if _has_outages(owner) else []
    labels, values = [row["name"] for row in rows], [row["share"] for row in rows]
    return [Bars(title, f"Share of {of}", labels, values)] * (len(rows) > 1)


def _has_outages(owner: Document) -> bool:
    return any(
        row.get(key)
        for row in owner.get("contingencies", ())
        for key in ("branches", "units", "compensators", "common_mode")
    )
