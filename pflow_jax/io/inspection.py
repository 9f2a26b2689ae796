"""Read a file of unknown kind, for `pflow-jax check`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pflow_jax import cases
from pflow_jax.errors import InputError
from pflow_jax.io import equipment
from pflow_jax.io.case import read_grid
from pflow_jax.io.correlation import holds_correlations, read_labelled_correlation
from pflow_jax.io.failure_data import read_failure
from pflow_jax.io.formats import case_format, refuse_other_format
from pflow_jax.io.pras import read_pras
from pflow_jax.io.series import read_profile, read_series
from pflow_jax.io.sheets.cells import read_pages
from pflow_jax.io.sheets.records import Schema, find_header, read_records

Inspection = dict[str, Any]
"""`source`, `kind` and `warnings`, with what a file of that kind holds."""

_EQUIPMENT = {
    "units": equipment.UNITS,
    "branch outages": equipment.BRANCHES,
    "compensators": equipment.COMPENSATORS,
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")


def inspect_file(source: str, case: str | None = None) -> Inspection:
    """Read a built-in case, a case file or a table, and raise an `InputError` that lists what is wrong.

    A table of equipment is checked against `case` too, if one is given.
    """
    path = Path(source)
    if source in cases.NAMES or not path.exists():
        return _case(source, "built in")
    if path.suffix.lower() == ".pras":
        return {"source": source, "kind": "PRAS system", "system": read_pras(path)[1], "warnings": []}
    if path.suffix.lower() not in _TABLE_SUFFIXES and (name := case_format(path)):
        return _case(source, name)
    refuse_other_format(path)
    pages = read_pages(path)
    for kind, schema in _EQUIPMENT.items():
        if any(find_header(page, schema) is not None for page in pages):
            return _equipment(path, kind, schema, case)
    if any(map(holds_correlations, pages)):
        buses, matrix = read_labelled_correlation(path)
        return {"source": source, "kind": "correlation", "buses": buses, "matrix": matrix, "warnings": []}
    # A table that only lacks a column is still meant as equipment, and is best told so.
    for kind, schema in _EQUIPMENT.items():
        if any(find_header(page, schema._replace(needs=schema.needs[:1])) is not None for page in pages):
            return _equipment(path, kind, schema, case)
    return _series(path)


def _case(source: str, format_name: str) -> Inspection:
    grid = read_grid(source)
    return {
        "source": source,
        "kind": "case",
        "format": format_name,
        "grid": grid,
        "warnings": list(grid.warnings),
    }


def _equipment(path: Path, kind: str, schema: Schema, case: str | None) -> Inspection:
    grid, records = read_grid(case) if case else None, read_records(path, schema)
    warnings: list[str] = []
    found: Inspection = {"rows": len(records.rows), "columns": records.columns, "unused": records.unused}
    if kind == "units":
        found["units"], found["derated"] = equipment.read_units(path, grid, warnings)
        rates = found["units"].forced_outage_rate.tolist()
    elif grid is not None:
        read = equipment.read_compensators if kind == "compensators" else equipment.read_branch_outages
        rates = read(path, grid, warnings).forced_outage_rate.tolist()
    else:
        rates, warnings = [], list(records.warnings)
        for record in records.rows:
            with records.errors.gathering():
                rates.append(read_failure(record).forced_outage_rate)
        records.errors.check()
    if grid is None:
        warnings.append("The buses and branches are not checked, since no case is given.")
    return found | {"source": str(path), "kind": kind, "outage_rates": np.array(rates), "warnings": warnings}


def _series(path: Path) -> Inspection:
    """Read the table as a series and as a load profile. If only one reading fails, that is a warning."""
    found: Inspection = {"source": str(path), "kind": "series", "warnings": []}
    refusals = {}
    readers: dict[str, Callable[..., object]] = {"series": read_series, "profile": read_profile}
    for name, read in readers.items():
        try:
            found[name] = read(path, warnings=found["warnings"])
        except InputError as error:
            refusals[name] = error
    if len(refusals) == 2:
        raise refusals["series"]
    uses = {"series": "a measured series", "profile": "a load profile"}
    found["warnings"] = list(dict.fromkeys(found["warnings"])) + [
        f"It cannot serve as {uses[name]}: {error.errors[0]}." for name, error in refusals.items()
    ]
    return found
