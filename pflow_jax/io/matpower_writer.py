"""Write a case, solved or not, as a MATPOWER .m file."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pflow_jax.atomic import write_text
from pflow_jax.errors import InputError
from pflow_jax.io.matpower import COLUMNS, TEXTS
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked, stored_values, with_base
from pflow_jax.network.tables import BranchTable, BusType, Floats, Table
from pflow_jax.powerflow.dclines import with_dclines_carried

if TYPE_CHECKING:
    from pflow_jax.powerflow.solution import Solution

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
    "ramp_agc ramp_10 ramp_30 ramp_q apf",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax Pf Qf Pt Qt",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
    "gencost": "model startup shutdown n parameters",
}
_BUS_NUMBERS = ("id", "bus", "from_bus", "to_bus")
_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
_TIE_X_PU = 1e-6

Columns = dict[str, Any]


def write_matpower(
    path: str | os.PathLike[str], grid: Grid, point: OperatingPoint, solution: "Solution | None" = None
) -> list[str]:
    """Write `grid` at `point`, with the voltages, outputs and flows of `solution` if there is one.

    What MATPOWER's power flow does not model is folded into loads and shunts, so that it finds the same
    solution. The sentences returned, which the file's heading repeats, say what was folded.
    """
    text, notes = matpower_text(Path(path).stem, grid, point, solution)
    write_text(Path(path), text)
    return notes


def matpower_text(
    stem: str,
    grid: Grid,
    point: OperatingPoint,
    solution: "Solution | None",
    heading: Sequence[str] = (),
    start_only: bool = False,
) -> tuple[str, list[str]]:
    """With `start_only`, the solution is of another point. It gives the voltages, settings and bus types."""
    if solution is not None:
        point = _with_settings(grid, point, solution)
    grid = _at_point(grid, with_dclines_carried(grid, checked(grid, point)))
    bus, gen, branch, dcline = (
        dict(table.columns()) for table in (grid.bus, grid.gen, grid.branch, grid.dcline)
    )
    bus = {name: values.copy() for name, values in bus.items()}
    if solution is not None:
        _enter_solution(grid, solution, bus, gen, branch)
    if start_only:
        gen["p_mw"], branch = grid.gen.p_mw, dict(grid.branch.columns())
    branch["tap"] = np.where(branch["is_transformer"] | (branch["tap"] != 1), branch["tap"], 0.0)
    notes = [
        *["Controls are not kept: taps, shunts and set points are fixed as written."] * bool(grid.controls),
        *_fold_dependent_loads(bus),
        *_fold_branch_shunts(grid, bus),
        *_fold_dclines(grid, bus, dcline),
        *_add_ties(grid, branch),
        *_number_from_one([bus, gen, branch, dcline]),
    ]
    matrices = {"bus": _matrix("bus", bus), "gen": _matrix("gen", gen), "branch": _branch_matrix(branch)}
    matrices["gen"][:, _HEADINGS["gen"].split().index("mBase")] = grid.base_mva
    matrices |= {"dcline": _dcline_matrix(dcline)} if len(grid.dcline) else {}
    matrices |= {"gencost": np.array(grid.gencost)} if grid.gencost else {}
    tables = {"bus": bus, "gen": gen, "branch": branch}
    names = {field: tables[table][column] for field, (table, column) in TEXTS.items()}
    solved = solution is not None and not start_only
    return _script(stem, grid, matrices, names, [*heading, *notes], solved), notes


def _at_point(grid: Grid, point: OperatingPoint) -> Grid:
    """Participation by capacity is our default for a file that has no factors, so it is not written."""
    moved = with_base(grid, point)
    if np.array_equal(moved.gen.participation, stored_values(grid).gen_participation):
        return dataclasses.replace(moved, gen=moved.gen.replace(participation=grid.gen.participation))
    return moved


def _with_settings(grid: Grid, point: OperatingPoint, solution: "Solution") -> OperatingPoint:
    """Return the point that has the same solution with no control acting."""
    if np.shape(solution.converged) or not solution.converged:
        raise InputError("solution", "only one scenario's converged solution can be written")
    if solution._layout.devices is None:
        return point
    vm_pu = np.asarray(solution.vm_pu)[grid.gen_bus]
    holds = (vm_pu > 0) & (np.asarray(solution.gen_at_q_limit) == 0) & solution._layout.gen_regulates
    settings = {name: getattr(solution, name) for name in ("branch_tap", "branch_shift_deg", "shunt_b_mvar")}
    return point.replace(gen_vm_pu=np.where(holds, vm_pu, point.gen_vm_pu), **settings)


def _enter_solution(grid: Grid, solution: "Solution", bus: Columns, gen: Columns, branch: Columns) -> None:
    alive, on = np.asarray(solution.energized), np.asarray(stored_values(grid).gen_on)
    for columns, solved, names in ((bus, alive, ("vm_pu", "va_deg")), (gen, on, ("gen_p_mw", "gen_q_mvar"))):
        for name in names:
            column = name.removeprefix("gen_")
            columns[column] = np.where(solved, getattr(solution, name), columns[column])
    # As MATPOWER does with its own results, a bus that is at a reactive limit becomes PQ.
    limited = np.isin(bus["id"], gen["bus"][np.asarray(solution.gen_at_q_limit) != 0]) & (
        bus["type"] == BusType.PV
    )
    # Each island needs a slack, and one that has lost its generators is none.
    leads = np.isin(grid.bus_node, grid.gen_node[np.asarray(solution.gen_at_reference)])
    has_slack = np.isin(grid.bus_node, grid.bus_node[grid.slack_buses])
    is_new = leads & ~has_slack & np.isin(bus["id"], gen["bus"][on])
    bus["vm_pu"] = np.where(alive | (bus["type"] == BusType.ISOLATED), bus["vm_pu"], 0)
    types = [BusType.ISOLATED, BusType.SLACK, BusType.PQ, BusType.PV]
    changed = [~alive, is_new, limited, (bus["type"] == BusType.SLACK) & ~leads]
    bus["type"] = np.select(changed, types, bus["type"])
    branch |= {name: np.asarray(getattr(solution, name)) for name in _FLOWS}


def _fold_dependent_loads(bus: Columns) -> list[str]:
    dependent, vm_pu = False, bus["vm_pu"]
    for quantity, column in (("p", "load_p_mw"), ("q", "load_q_mvar")):
        current, impedance = (bus[f"load_{quantity}_{part}_share"] for part in ("current", "impedance"))
        bus[column] = bus[column] * (1 + current * (vm_pu - 1) + impedance * (vm_pu**2 - 1))
        dependent |= current.any() or impedance.any()
    return ["Loads that depend on the voltage are fixed at their present power."] if dependent else []


def _fold_branch_shunts(grid: Grid, bus: Columns) -> list[str]:
    branch, shunt = grid.branch, np.zeros(grid.n_bus, complex)
    to_mva = np.asarray(stored_values(grid).branch_on) * grid.base_mva
    at_from = branch.g_from_pu + 1j * branch.b_from_pu + branch.g_pu / 2 / branch.tap**2
    np.add.at(shunt, grid.branch_from, at_from * to_mva)
    np.add.at(shunt, grid.branch_to, (branch.g_to_pu + 1j * branch.b_to_pu + branch.g_pu / 2) * to_mva)
    bus["shunt_g_mw"] += shunt.real
    bus["shunt_b_mvar"] += shunt.imag
    return ["Line-end shunts and iron losses are part of their buses' shunts."] if shunt.any() else []


def _fold_dclines(grid: Grid, bus: Columns, dcline: Columns) -> list[str]:
    """MATPOWER ignores DC lines unless it is told otherwise, and then makes their buses hold a voltage."""
    link, on = grid.dcline, np.asarray(stored_values(grid).dcline_on)
    dcline["arriving_mw"] = link.p_mw * (1 - link.loss_share) - link.loss_mw
    for ends, p_mw, q_mvar in (
        (link.from_bus, -link.p_mw, link.q_from_mvar),
        (link.to_bus, dcline["arriving_mw"], link.q_to_mvar),
    ):
        np.subtract.at(bus["load_p_mw"], grid.bus_index(ends), on * p_mw)
        np.subtract.at(bus["load_q_mvar"], grid.bus_index(ends), on * q_mvar)
    folded = on & np.any([link.p_mw, link.loss_mw, link.q_from_mvar, link.q_to_mvar], axis=0)
    dcline["on"] = link.on & ~folded
    return ["DC lines are switched off, and their injections are part of the loads."] if folded.any() else []


def _add_ties(grid: Grid, branch: Columns) -> list[str]:
    tied = grid.bus.merged_into >= 0
    ties: Table = BranchTable.of(
        from_bus=grid.bus.id[tied], to_bus=grid.bus.merged_into[tied], x_pu=_TIE_X_PU, tap=0
    )
    for name, values in branch.items():
        branch[name] = np.concatenate([values, getattr(ties, name, np.zeros(len(ties)))])
    return [f"Closed switches are the last {len(ties)} branches, of {_TIE_X_PU:g} pu."] if len(ties) else []


def _number_from_one(tables: list[Columns]) -> list[str]:
    if tables[0]["id"].min() > 0:
        return []
    for columns in tables:
        columns |= {name: columns[name] + 1 for name in _BUS_NUMBERS if name in columns}
    return ["Every bus number is raised by 1, since MATPOWER has no bus 0."]


def _matrix(table: str, columns: Columns) -> Floats:
    unused = np.zeros(len(columns["line"]))
    return np.column_stack([columns.get(name, unused) for name in COLUMNS[table].split()]).astype(float)


def _branch_matrix(branch: Columns) -> Floats:
    angle_limits = np.tile([-360.0, 360.0], (len(branch["line"]), 1))
    flows = [branch[name] for name in _FLOWS if name in branch]
    return np.column_stack([_matrix("branch", branch), angle_limits, *flows])


def _dcline_matrix(dcline: Columns) -> Floats:
    matrix, at = _matrix("dcline", dcline), _HEADINGS["dcline"].split().index
    matrix[:, at("Pt")], matrix[:, [at("Vf"), at("Vt")]] = dcline["arriving_mw"], 1.0
    for limit, value in (("P{}", "Pf"), ("Q{}F", "Qf"), ("Q{}T", "Qt")):
        matrix[:, [at(limit.format("min")), at(limit.format("max"))]] = matrix[:, [at(value)]]
    return matrix


def _script(
    stem: str, grid: Grid, matrices: dict[str, Floats], names: Columns, notes: list[str], solved: bool
) -> str:
    function = re.sub(r"\W", "_", stem, flags=re.ASCII)
    heading = f"{'Solved power flow' if solved else 'Case'} of {grid.name}, written by pflow-jax."
    lines = [f"function mpc = {function if function[:1].isalpha() else f'case_{function}'}"]
    lines += [f"% {' '.join(sentence.split())}" for sentence in (heading, *notes)]
    lines += ["", "mpc.version = '2';", f"mpc.baseMVA = {_number(grid.base_mva)};"]
    for table, matrix in matrices.items():
        lines += ["", "%\t" + "\t".join(_HEADINGS[table].split()[: matrix.shape[1]]), f"mpc.{table} = ["]
        lines += [*("\t" + "\t".join(map(_number, row)) + ";" for row in matrix.tolist()), "];"]
    for field, texts in names.items():
        if any(texts):
            quoted = (" ".join(text.split()).replace("'", "''") for text in texts)
            lines += ["", f"mpc.{field} = {{", *(f"\t'{text}';" for text in quoted), "};"]
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(float(value) + 0.0).removesuffix(".0").replace("inf", "Inf")
