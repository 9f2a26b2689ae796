"""The tables and charts of a contingency analysis."""

from typing import Any

from pflow_jax.errors import first_few
from pflow_jax.kinds.contingency.analysis import excess
from pflow_jax.report.answers import labelled
from pflow_jax.report.content import Bars, Cell, Chart, Document, GridMap, Summary, Table

_SHOWN = 20
_SHOWN_OF_OTHERS = 10
_DIGITS = {"%": 1, "MW": 1, "pu": 4}
_WORSE = 1e-4  # as `excess` measures it

State = dict[str, Any]


def summary(document: Document) -> Summary:
    base, states = document["base"], document["contingencies"]
    counts = {
        "break{} a limit that the base case keeps": sum(
            any(x["new"] for x in y["violations"]) for y in states
        ),
        "split{0} the grid or cut{0} off load": len(_split(base, states).rows),
        "fail{} to converge": sum(not state["converged"] for state in states),
    }
    counted = [f"{number:,} {text.format('s' * (number == 1))}" for text, number in counts.items()]
    answers = ["Of {:,} contingencies, {}, {}, and {}.".format(len(states), *counted)]
    if base["converged"]:
        loading = (
            f"the highest loading is {base['worst_loading_pct']:.1f}% and " if base["worst_branch"] else ""
        )
        answers.append(f"In the base case {loading}the lowest voltage is {base['lowest_vm_pu']:.4f} pu.")
    new = [(x, state) for state in states for x in state["violations"] if x["new"]]
    worst = {x["kind"]: (x, state) for x, state in sorted(new, key=lambda pair: excess(pair[0]))}
    parts = {
        f"Worst {kind}": f"{_worded(x)}, after losing {state['name']}" for kind, (x, state) in worst.items()
    }
    if split := _split(base, states).rows:
        parts["Most load cut off"] = f"{split[0][2]:g} MW, after losing {split[0][0]}" * bool(split[0][2])
    parts["No solution after losing"] = first_few(state["name"] for state in states if not state["converged"])
    return Summary(answers, labelled(parts))


def tables(document: Document) -> list[Table]:
    base, states = document["base"], document["contingencies"]
    found = [
        _ranking(base, states),
        _split(base, states),
        _unsolved(states),
        _violations("base_violations", "Violations in the base case", [base], _SHOWN_OF_OTHERS),
        _violations("violations", "Violations that are new or worse", states, 0),
        Table(
            "skipped",
            "Left out of the lists",
            ["File", "Contingency", "Reason"],
            [[row["file"], row["name"], row["reason"]] for row in document["skipped"]],
            terminal_rows=0,
        ),
    ]
    return [table for table in found if table.rows]


def charts(document: Document) -> list[Chart]:
    states, found = document["contingencies"], list[Chart]()
    if rated := sorted((x for x in states if x["worst_branch"]), key=lambda x: -x["worst_loading_pct"])[
        :_SHOWN
    ]:
        values = [state["worst_loading_pct"] for state in rated]
        found.append(Bars("The highest loadings", "% of the rating", [x["name"] for x in rated], values))
    violations = sorted((x for state in states for x in state["violations"]), key=lambda x: x["value"])
    if overloads := {x["branch"]: x["value"] for x in violations if x["kind"] == "overload"}:
        found.append(GridMap("Overloads", "Highest loading, %", branches=overloads))
    if low := {x["bus"]: x["value"] for x in reversed(violations) if x["kind"] == "low voltage"}:
        found.append(GridMap("Low voltages", "Lowest voltage, pu", low, low_is_bad=True))
    return found


def _ranking(base: State, states: list[State]) -> Table:
    def row(state: State) -> list[Cell]:
        new = [violation for violation in state["violations"] if violation["new"]]
        worst = _worded(max(new, key=excess)) if new else "" if state["converged"] else "no solution"
        numbers = _rounded(state, worst_loading_pct=1, lowest_vm_pu=4, lost_load_mw=2)
        return [state["name"], *numbers, len(new) if state["converged"] else None, worst]

    columns = ["Contingency", "Loading, %", "Lowest, pu", "Lost, MW", "New", "Worst new violation"]
    return Table("contingencies", "Contingencies, worst first", columns, list(map(row, states)), (), _SHOWN)


def _split(base: State, states: list[State]) -> Table:
    def is_split(state: State) -> bool:
        lost_mw = (state["lost_load_mw"] or 0) - (base["lost_load_mw"] or 0)
        return lost_mw > 0 or (state["islands"] or 0) > (base["islands"] or 1)

    rows = [
        [state["name"], state["islands"], *_rounded(state, lost_load_mw=2, reference_excess_mw=2)]
        for state in sorted(filter(is_split, states), key=lambda state: -state["lost_load_mw"])
    ]
    columns = ["Contingency", "Live islands", "Lost load, MW", "Slacks over capacity, MW"]
    note = "An island with a generator gets a slack of its own, which serves its load whatever its capacity."
    return Table("islands", "Islands and lost load", columns, rows, [note], _SHOWN_OF_OTHERS)


def _unsolved(states: list[State]) -> Table:
    rows = [[state["name"], state["status"].replace("_", " ")] for state in states if not state["converged"]]
    note = "A power flow that fails may be a voltage collapse, but does not prove one."
    return Table("unsolved", "Not converged", ["Contingency", "Status"], rows, [note], _SHOWN_OF_OTHERS)


def _violations(name: str, title: str, states: list[State], shown: int) -> Table:
    rows = [
        [state["name"], x["kind"], x["name"], *_rounded(x, value=4, limit=4, base=4), x["unit"], x["new"]]
        for state in states
        for x in sorted(state["violations"], key=excess, reverse=True)
        if shown or x["new"] or excess(x) > _WORSE
    ]
    columns = ["Contingency", "Violation", "Element", "Value", "Limit", "In the base case", "Unit", "New"]
    kept = [1, 2, 3, 4, 6] if shown else range(len(columns))
    return Table(name, title, [columns[k] for k in kept], [[row[k] for k in kept] for row in rows], (), shown)


def _worded(violation: dict[str, Any]) -> str:
    unit = violation["unit"]
    return f"{violation['name']} at {violation['value']:.{_DIGITS[unit]}f}{' ' * (unit != '%')}{unit}"


def _rounded(entry: dict[str, Any], **digits: int) -> list[Cell]:
    return [None if entry[key] is None else round(entry[key], places) for key, places in digits.items()]
