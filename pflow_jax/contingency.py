"""`contingency_analysis`: from a case and a list to a result."""

import contextlib
import dataclasses
import os
import time
from pathlib import Path
from typing import Any

import jax

from pflow_jax.compiling.clock import CompileClock
from pflow_jax.driver import saved, versions
from pflow_jax.errors import InputError
from pflow_jax.io.case import read_grid
from pflow_jax.io.contingencies.listing import Skipped
from pflow_jax.io.contingencies.reader import read_list
from pflow_jax.io.result_file import FORMAT
from pflow_jax.io.sheets.frames import is_pandas, read_frame
from pflow_jax.io.sheets.records import InlineRows
from pflow_jax.io.stand_ins import given_case
from pflow_jax.io.study_file import plain, sha256_of
from pflow_jax.kinds.contingency.analysis import analysed
from pflow_jax.network.point import stored_values
from pflow_jax.powerflow.controls.checks import warnings_under
from pflow_jax.powerflow.options import Newton, Solver
from pflow_jax.report.network import names_of, network_of
from pflow_jax.result import Result, load_result
from pflow_jax.study.elements import Place

_MOST_WARNINGS = 20

File = str | os.PathLike[str] | None


def contingency_analysis(
    case: Any,
    contingencies: Any = None,
    solver: Solver | None = None,
    *,
    subsystems: File = None,
    monitored: File = None,
    out: File = None,
) -> Result:
    """Solve the base case and each contingency, and rank them by the limits that they break.

    `case` is what `load_case` takes or returns. `contingencies` is the path of a list, a pandas data frame,
    or rows such as `[{"name": "tower", "branches": [3, 4]}]`; by default, each branch and each generator in
    service is taken out alone. `subsystems` and `monitored` are PSS/E's .sub and .mon files, if they do not
    have the name of the .con file. `out` is a folder for the result, its tables and a report.
    """
    started, solver = time.monotonic(), Newton() if solver is None else solver
    earlier = [] if out is None else _earlier_tables(Path(out))
    with jax.enable_x64(True), CompileClock() as compiling:
        grid = (
            given_case(list(case), Place("case", "case")).content
            if isinstance(case, tuple)
            else read_grid(case)
        )
        source = _source(contingencies)
        sub, mon = (None if x is None else Path(x) for x in (subsystems, monitored))
        listed = read_list(source, grid, sub, mon)
        found = analysed(grid, stored_values(grid), solver, listed.entries, listed.monitoring)
    is_ac = isinstance(solver, Newton)
    about_case = warnings_under(grid, solver if isinstance(solver, Newton) else Newton(), is_ac)
    files = [Path(x) for x in (case, source, *listed.files) if isinstance(x, str | os.PathLike)]
    document: dict[str, Any] = {
        "format": FORMAT,
        "kind": "contingency",
        "title": f"Contingency analysis of {grid.name}",
        **found,
        "skipped": [skipped._asdict() for skipped in listed.skipped],
        "warnings": [*found["warnings"], *_left_out(listed.skipped), *listed.warnings, *about_case],
        "evaluations": len(listed.entries) + 1,
        "workers": 1,
        "seconds": {"total": time.monotonic() - started, "compile": compiling.seconds},
        "network": network_of(grid),
        "names": names_of(grid),
        "study": {
            "case": grid.name,
            "network": "ac" if is_ac else "dc",
            "solver": dataclasses.asdict(solver),
        },
        "hashes": {file.name: sha256_of(file) for file in files if file.is_file()},
        "versions": versions(),
    }
    if out is None:
        return Result(document)
    for path in earlier:
        if sha256_of(path) not in document["hashes"].values():
            with contextlib.suppress(OSError):  # saving fails too, and says so
                path.unlink()
    return saved(Result(document), Path(out), {})


def _source(contingencies: Any) -> Any:
    if isinstance(contingencies, str | os.PathLike):
        return Path(contingencies)
    if is_pandas(contingencies, "DataFrame"):
        return read_frame(contingencies, "<DataFrame contingencies>")
    if isinstance(contingencies, list | tuple):
        return InlineRows("the list", "contingencies", plain(contingencies))
    if contingencies is not None:
        found = type(contingencies).__name__
        raise InputError("contingencies", f"expected a path, a data frame or a list of rows, not {found}")
    return None


def _left_out(skipped: list[Skipped]) -> list[str]:
    warnings = [f"{x.file}: {x.reason}, so {x.name or 'it'} is left out." for x in skipped[:_MOST_WARNINGS]]
    rest = len(skipped) - len(warnings)
    return warnings + [f"{rest:,} more lines are left out; --json and --out list them as skipped."] * (
        rest > 0
    )


def _earlier_tables(folder: Path) -> list[Path]:
    """Return those of an earlier analysis. One that this has no rows for would stay, and mislead."""
    earlier = load_result(folder) if os.path.isfile(folder / "result.json") else None
    if (earlier and earlier.kind != "contingency") or os.path.isfile(folder / "checkpoint.json"):
        raise InputError(str(folder), "this folder holds a study's result, which would be lost; use another")
    if earlier is None:
        return []
    paths = [folder / f"{table.name}.csv" for table in earlier.tables()]
    return [path for path in paths if path.is_file() and sha256_of(path) not in earlier.hashes.values()]
