"""Load a case from whatever holds it."""

import dataclasses
import difflib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pflow_jax import cases
from pflow_jax.errors import InputError
from pflow_jax.io.limits import MAX_BUSES
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, stored_point
from pflow_jax.network.validation import find_warnings, validate

CaseSource = str | os.PathLike[str] | Mapping[str, Any] | Grid


def load_case(source: CaseSource, *, snapshot: Any = None) -> tuple[Grid, OperatingPoint]:
    """Return a grid and the operating point stored with it.

    `source` is a built-in name (`ieee14`, `rts79`, `ieee118`), a PYPOWER dictionary, a network of pandapower,
    pypowsybl or PyPSA, a `Grid`, or the path of a MATPOWER, PSS/E RAW or RAWX, IEEE CDF, ANAREDE, pandapower,
    CGMES, XIIDM, UCTE-DEF or PyPSA file. `snapshot` is one of a PyPSA network's `snapshots`. `grid.warnings`
    says what was approximated. A case that cannot be used raises an `InputError` that lists its errors.
    """
    grid = read_grid(source, snapshot)
    return grid, stored_point(grid)


def read_grid(source: CaseSource, snapshot: Any = None) -> Grid:
    """Return the grid of `load_case` alone, which needs no 64-bit JAX."""
    is_built_in = isinstance(source, str) and source in cases.NAMES
    if snapshot is None and isinstance(source, Grid):
        return source
    if snapshot is None and is_built_in:
        return cases.built_in_grid(str(source))
    from pflow_jax.io import formats

    if isinstance(source, str | os.PathLike) and not is_built_in:
        _refuse_misspelt_name(path := Path(source))
        return _finished(formats.read_case_file(path, snapshot), path.name)
    if _is_network(source, "pypsa"):
        return _finished(grid := formats.read_pypsa(source, snapshot), grid.name)
    formats.refuse_snapshot(snapshot, "case")
    if _is_network(source, "pypowsybl.network"):
        return _finished(grid := formats.powsybl.read_live_network(source), grid.name)
    if not isinstance(source, Mapping):
        wanted = "a built-in name, a path, a Grid, or a case of PYPOWER, pandapower, pypowsybl or PyPSA"
        raise InputError("case", f"expected {wanted}, not {type(source).__name__}")
    from pflow_jax.io.matpower import read_struct
    from pflow_jax.io.pandapower.net import read_pandapower

    is_net = "ext_grid" in source
    grid = read_pandapower(source, "pandapower net") if is_net else read_struct(source, "PYPOWER case")
    return _finished(grid, grid.name)


def _is_network(source: object, module: str) -> bool:
    return isinstance(source, getattr(sys.modules.get(module), "Network", ()))


def _refuse_misspelt_name(path: Path) -> None:
    if path.suffix or os.path.exists(path):
        return
    nearest = difflib.get_close_matches(path.name.lower(), cases.NAMES, n=1)
    hint = f"did you mean {nearest[0]}?" if nearest else f"the built-in ones are {', '.join(cases.NAMES)}"
    raise InputError(str(path), f"there is no such file or built-in case; {hint}")


def _finished(grid: Grid, name: str) -> Grid:
    if grid.n_bus > MAX_BUSES:
        raise InputError(grid.name, f"the case has {grid.n_bus:,} buses; the limit is {MAX_BUSES:,}")
    validate(grid)
    # A stored voltage is only where the solver starts, and a case that was never solved may have none.
    bus = grid.bus.replace(vm_pu=np.where(grid.bus.vm_pu > 0, grid.bus.vm_pu, 1.0))
    return dataclasses.replace(grid, name=name, bus=bus, warnings=(*grid.warnings, *find_warnings(grid)))
