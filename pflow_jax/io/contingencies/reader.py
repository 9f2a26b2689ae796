"""Reads a contingency list of any format."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from pflow_jax.errors import InputError
from pflow_jax.io.contingencies.contab import read_contab
from pflow_jax.io.contingencies.listing import Listing, Skipped, single_branches, single_generators
from pflow_jax.io.contingencies.monitored import read_monitored
from pflow_jax.io.contingencies.powsybl import read_powsybl
from pflow_jax.io.contingencies.psse import read_con
from pflow_jax.io.contingencies.subsystems import Subsystems
from pflow_jax.io.contingencies.table import read_table
from pflow_jax.io.limits import MAX_ERRORS
from pflow_jax.network.contingencies import ListedContingency, Monitoring
from pflow_jax.network.grid import Grid


class ContingencyList(NamedTuple):
    entries: list[ListedContingency]
    monitoring: Monitoring
    skipped: list[Skipped]
    warnings: list[str]
    files: list[Path]
    """The .sub and .mon files that were read."""

    def refuse_skipped(self) -> None:
        if self.skipped:
            file = self.skipped[0].file
            raise InputError(file, [x.reason for x in self.skipped[:MAX_ERRORS] if x.file == file])


def read_list(
    source: Any, grid: Grid, subsystems: Path | None = None, monitored: Path | None = None, watch: bool = True
) -> ContingencyList:
    """Read a path, a data frame's page or inline rows. Without any, list every single outage.

    A .con file's subsystems and, if wanted, what to `watch` are by default in the files of its name.
    """
    path = source if isinstance(source, Path) else None
    suffix = path.suffix.lower() if path else ""
    listing = Listing(getattr(source, "source", None) or str(source or grid.name), grid)
    if path and suffix == ".con":
        subsystems = subsystems or _beside(path, ".sub")
        monitored = monitored or (_beside(path, ".mon") if watch else None)
    sets = Subsystems(listing, subsystems)
    if source is None:
        listing.add([*single_branches(grid), *single_generators(grid)])
    elif path and suffix == ".con":
        read_con(listing, path, sets)
    elif path and suffix in (".m", ".json"):
        (read_contab if suffix == ".m" else read_powsybl)(listing, path)
    elif suffix in (".sub", ".mon"):
        raise InputError(str(path), "this is not a list of contingencies; give the .con file")
    else:
        read_table(listing, source)
    if monitored is not None:
        read_monitored(listing, monitored, sets)
    entries, files = listing.finished(), [file for file in (subsystems, monitored) if file]
    found = ContingencyList(entries, listing.monitoring, listing.skipped, listing.warnings, files)
    if not entries:
        found.refuse_skipped()
        raise InputError(listing.source, "it lists no contingency")
    return found


def _beside(path: Path, suffix: str) -> Path | None:
    others = (path.with_suffix(x) for x in (suffix, suffix.upper(), suffix.title()))
    return next(filter(os.path.isfile, others), None)
