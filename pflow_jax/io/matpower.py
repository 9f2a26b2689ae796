"""Read MATPOWER's case struct: from a .m file, a .mat file or a PYPOWER dictionary."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_BUSES, MAX_ERRORS, MAX_ROWS
from pflow_jax.io.matlab.evaluator import Evaluator
from pflow_jax.io.matlab.parser import parse
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BranchTable, BusTable, DcLineTable, Floats, GenTable, Table

# Our column for each of MATPOWER's, in its order. A dash is one that a power flow does not use.
COLUMNS = {
    "bus": "id type load_p_mw load_q_mvar shunt_g_mw shunt_b_mvar area vm_pu va_deg base_kv zone "
    "vm_max_pu vm_min_pu",
    "gen": "bus p_mw q_mvar q_max_mvar q_min_mvar vm_pu - on p_max_mw p_min_mw - - - - - - - - - - "
    "participation",
    "branch": "from_bus to_bus r_pu x_pu b_pu rating_mva rating_long_mva rating_short_mva tap shift_deg on",
    "dcline": "from_bus to_bus on p_mw - q_from_mvar q_to_mvar - - - - - - - - loss_mw loss_share",
}
_TABLES: dict[str, type[Table]] = {
    "bus": BusTable,
    "gen": GenTable,
    "branch": BranchTable,
    "dcline": DcLineTable,
}
_FEWEST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17}
_WHOLE = ("id", "type", "area", "zone", "bus", "from_bus", "to_bus", "on")
TEXTS = {
    "bus_name": ("bus", "name"),
    "gen_name": ("gen", "name"),
    "branch_name": ("branch", "name"),
    "genfuel": ("gen", "fuel"),
    "gentype": ("gen", "unit_type"),
}
_NO_EFFECT = (
    "version baseMVA areas gencost dclinecost reserves if softlims order et success "
    "iterations "
    "f x mu var lin nle nli qdc nlc raw om cost A l u N fparm H Cw z0 zl zu internal name"
)
# Extensions of MATPOWER, MatACDC, PowerModels and pandapower that change the power flow.
_UNMODELLED = (
    "bus3p buslink line3p xfmr3p load3p gen3p shunt3p busdc convdc branchdc dcbus dcconv dcbranch "
    "storage switch load shunt bus_dc branch_dc source_dc svc tcsc ssc vsc "
    "branch_r_asym branch_x_asym branch_g_asym branch_b_asym"
)
_LARGEST_WHOLE = 2**53
_MOST_COSTS = 10_000_000
_DC_LINES = (
    "DC lines are fixed injections of PF, PF less the losses LOSS0 and LOSS1, QF and QT, and hold no "
    "voltage. MATPOWER leaves them out unless toggle_dcline is on."
)


def read_m(text: str, source: str) -> Grid:
    """Read a .m case file, of format version 1 or 2, with its arithmetic and assignments applied."""
    script, evaluator = parse(text, source), Evaluator(source, len(text))
    evaluator.apply(script.statements)
    variables = evaluator.variables
    struct = script.outputs[0] if len(script.outputs) == 1 else "mpc"
    prefix: tuple[str, ...]
    if isinstance(variables.get(struct), dict):
        case, prefix = variables[struct], (struct,)
    else:
        case, prefix = {name: variables[name] for name in ("baseMVA", *COLUMNS) if name in variables}, ()
    return read_struct(case, source, {name: evaluator.row_lines.get((*prefix, name), []) for name in COLUMNS})


def read_struct(case: Mapping[str, Any], source: str, lines: Mapping[str, list[int]] | None = None) -> Grid:
    """Read the fields of a case struct. `lines` has the line of each row of its matrices."""
    errors = [f"the case has no {name}" for name in ("baseMVA", "bus", "gen", "branch") if name not in case]
    errors += [
        f"the case has {name} data, which changes the power flow and is not modelled"
        for name in _UNMODELLED.split()
        if name in case and _holds_anything(case[name])
    ]
    if errors:
        raise InputError(source, errors)
    base_mva = _numbers(case["baseMVA"])
    if base_mva is None or base_mva.size != 1:
        errors.append("baseMVA must be one number")
    columns = {
        name: _columns(name, case.get(name, []), (lines or {}).get(name, []), errors) for name in COLUMNS
    }
    if errors or base_mva is None:
        raise InputError(source, errors)

    warnings = _add_texts(case, columns) + _add_conductance(case, columns["branch"], source)
    branch = columns["branch"]
    branch["is_transformer"] = (branch["tap"] != 0) | (branch["shift_deg"] != 0)
    branch["tap"] = np.where(branch["tap"] == 0, 1.0, branch["tap"])
    for name in ("rating_mva", "rating_long_mva", "rating_short_mva"):
        branch[name] = np.where(branch[name] == np.inf, 0.0, branch[name])
    if columns["dcline"]["on"].any():
        warnings.append(_DC_LINES)
    known = {*COLUMNS, *TEXTS, *_NO_EFFECT.split(), *_UNMODELLED.split(), "branch_g"}
    if unused := sorted(str(name) for name in case.keys() - known):
        warnings.append(f"These fields of the case are not used: {', '.join(unused)}.")
    tables: dict[str, Any] = {name: table.of(**columns[name]) for name, table in _TABLES.items()}
    costs = _numbers(case.get("gencost", []))
    if costs is not None and costs.size > _MOST_COSTS:
        raise InputError(source, f"gencost has {costs.size:,} numbers; the limit is {_MOST_COSTS:,}")
    gencost = (
        tuple(map(tuple, costs.tolist())) if costs is not None and costs.ndim == 2 and costs.size else ()
    )
    return Grid(source, base_mva.item(), **tables, warnings=tuple(warnings), gencost=gencost)


def _numbers(value: Any) -> Floats | None:
    try:
        array = np.asarray(value)
        # pandapower keeps real figures in complex arrays.
        array = array.real if array.dtype.kind == "c" and not array.imag.any() else array
        return None if array.dtype.kind in "cUS" else np.atleast_2d(array.astype(float))
    except (TypeError, ValueError, OverflowError):
        return None


def _holds_anything(value: Any) -> bool:
    numbers = _numbers(value)
    return numbers is None or bool(numbers.any())


def _columns(table: str, value: Any, lines: list[int], errors: list[str]) -> dict[str, Any]:
    """Return a matrix's columns under our names, and add to `errors` what is wrong with its form."""
    matrix, fewest = _numbers(value), _FEWEST_COLUMNS[table]
    first_line = f"line {lines[0]}: " if lines else ""
    if matrix is None or matrix.ndim != 2:
        errors.append(f"{first_line}{table} must be a matrix of numbers")
        return {}
    if len(matrix) > (most := MAX_BUSES if table == "bus" else MAX_ROWS):
        errors.append(f"{first_line}{table} has {len(matrix):,} rows; the limit is {most:,}")
        return {}
    matrix = matrix if matrix.size else np.zeros((0, fewest))
    if matrix.shape[1] < fewest:
        errors.append(f"{first_line}{table} has {matrix.shape[1]} columns; it needs at least {fewest}")
        return {}
    # Rows that later statements appended have no line of their own.
    line = np.pad(np.array(lines, np.int64), (0, len(matrix)))[: len(matrix)]
    columns: dict[str, Any] = {"line": line}
    for number, (name, values) in enumerate(zip(COLUMNS[table].split(), matrix.T, strict=False), 1):
        if name in _WHOLE:
            wrong = (values != np.round(values)) | (np.abs(values) > _LARGEST_WHOLE)
            errors += [
                f"{f'line {line[row]}: ' if line[row] else ''}{table} row {row + 1}: "
                f"column {number} ({name}) is {values[row]:g}; it must be a whole number"
                for row in np.flatnonzero(wrong)[:MAX_ERRORS]
            ]
        if name != "-":
            columns[name] = values > 0 if name == "on" else values
    return columns


def _add_texts(case: Mapping[str, Any], columns: dict[str, dict[str, Any]]) -> list[str]:
    warnings = []
    for field, (table, column) in TEXTS.items():
        if field not in case:
            continue
        names, rows = np.atleast_1d(np.array(case[field], object)), len(columns[table]["line"])
        if names.ndim > 1 and names.size:
            names = names[:, 0] if len(names) == rows else names.ravel()
        if len(names) == rows:
            columns[table][column] = [" ".join(str(name)[:100].split()) for name in names]
        else:
            warnings.append(f"{field} has {len(names)} names for {rows} rows, and is not used.")
    return warnings


def _add_conductance(case: Mapping[str, Any], branch: dict[str, Any], source: str) -> list[str]:
    """pandapower exports a transformer's iron losses in a field of their own."""
    if "branch_g" not in case:
        return []
    g_pu = _numbers(case["branch_g"])
    if g_pu is None or g_pu.size != len(branch["line"]):
        raise InputError(source, "branch_g must have one number for each branch")
    branch["g_pu"] = g_pu.ravel()
    return (
        ["The branches have the shunt conductance in branch_g, which MATPOWER ignores."] if g_pu.any() else []
    )
