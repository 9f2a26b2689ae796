"""One solved power flow, under the file's own numbers and names."""

from typing import Any

import jax
import numpy as np

from pflow_jax.compiling.programs import compiled_quickly
from pflow_jax.network.point import stored_values
from pflow_jax.powerflow.controls.checks import locked_warnings, warnings_under
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.solution import Solution
from pflow_jax.report.content import Document, Table

FORMAT = 1

_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
_SHOWN = ("vm_pu", "va_deg", "gen_p_mw", "gen_q_mvar", "gen_at_q_limit", "loss_mw", "lost_load_mw", *_FLOWS)
_SETTINGS = ("branch_tap", "branch_shift_deg", "shunt_b_mvar", "control_locked")
_MOST_TERMINAL_ROWS = 300
_CUT = "DC line {} is set to {:g} MW but carries {:g}: an end is dead, or the sending island has no more."


@compiled_quickly
def _shown(solution: Solution) -> dict[str, Any]:
    return {name: getattr(solution, name) for name in (*_SHOWN, *_SETTINGS, "dcline_p_mw")}


def describe(solution: Solution) -> dict[str, Any]:
    """Return what `solve --json` prints. Without convergence the values are NaN, not the last iterate."""
    solver = solution.solver if isinstance(solution.solver, Newton) else Newton()
    grid, status = solution.grid, Status(int(solution.status))
    values = jax.device_get(_shown(solution))
    locked = locked_warnings(grid, values["control_locked"])
    short = np.flatnonzero(values["dcline_p_mw"] != grid.dcline.p_mw * stored_values(grid).dcline_on)
    cut = [_CUT.format(k + 1, grid.dcline.p_mw[k], values["dcline_p_mw"][k]) for k in short]
    if status != Status.CONVERGED:
        values = {name: np.full(x.shape, np.nan) for name, x in values.items()}
    buses = _records(
        id=grid.bus_ids, name=grid.bus.name, **{x: values[x] for x in ("vm_pu", "va_deg", "shunt_b_mvar")}
    )
    return {
        "format": FORMAT,
        "case": grid.name,
        "converged": status == Status.CONVERGED,
        "status": status.name.lower(),
        "message": status.message,
        "mismatch_pu": float(solution.mismatch_pu),
        "loss_mw": float(values["loss_mw"]),
        "lost_load_mw": float(values["lost_load_mw"]),
        "buses": [bus for bus, internal in zip(buses, grid.bus.internal, strict=True) if not internal],
        "generators": _records(
            bus=grid.gen.bus,
            name=grid.gen.name,
            p_mw=values["gen_p_mw"],
            q_mvar=values["gen_q_mvar"],
            at_q_limit=values["gen_at_q_limit"],
        ),
        "branches": _records(
            from_bus=grid.branch.from_bus,
            to_bus=grid.branch.to_bus,
            **{name: values[name] for name in _FLOWS},
            tap=values["branch_tap"],
            shift_deg=values["branch_shift_deg"],
        ),
        "warnings": [*cut, *warnings_under(grid, solver), *locked],
    }


def tables(document: Document) -> list[Table]:
    case, mismatch = document["case"], f"the largest mismatch is {document['mismatch_pu']:.1e} pu"
    if not document["converged"]:
        return [
            Table(
                "buses",
                f"{case}: the power flow did not converge",
                (),
                (),
                [f"{document['message']}; {mismatch}."],
            )
        ]
    named = any(bus["name"] for bus in document["buses"])
    rows = [
        [bus["id"], *[bus["name"]] * named, round(bus["vm_pu"], 5), round(bus["va_deg"], 3)]
        for bus in document["buses"]
    ]
    lowest = min((bus for bus in document["buses"] if bus["vm_pu"] > 0), key=lambda bus: bus["vm_pu"])
    notes = [
        f"\nConverged: {mismatch}.",
        f"Losses are {document['loss_mw']:.6g} MW.",
        f"The lowest voltage is {lowest['vm_pu']:.4f} pu, at bus {lowest['id']}.",
    ]
    if limited := sorted({gen["bus"] for gen in document["generators"] if gen["at_q_limit"]}):
        notes.append(f"Buses at a reactive limit: {', '.join(map(str, limited))}.")
    if document["lost_load_mw"]:
        notes.append(f"{document['lost_load_mw']:.6g} MW of load is cut off from all generation.")
    columns = ["Bus", *["Name"] * named, "Voltage, pu", "Angle, °"]
    return [Table("buses", f"Power flow of {case}", columns, rows, notes, _MOST_TERMINAL_ROWS)]


def _records(**columns: Any) -> list[dict[str, Any]]:
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(x.tolist() for x in columns.values()), strict=True)
    ]
