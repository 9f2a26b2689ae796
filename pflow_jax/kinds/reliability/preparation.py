"""Checks that a study has what composite reliability needs, and strips it to what matters."""

import dataclasses

import numpy as np

from pflow_jax.network.equipment import Outages, UnitTable
from pflow_jax.network.grid import Grid, branch_label
from pflow_jax.scenarios.contingencies import identical_units
from pflow_jax.scenarios.generation import host_units
from pflow_jax.study.resolved import Study

_WITHOUT_EFFECT = {"ac": (), "dc": ("compensators",), "none": ("branches", "compensators")}


def prepared(study: Study, keep_rows: bool = False) -> tuple[Study, list[str]]:
    """Return the study to assess, and what the user should know about it.

    Off the AC model, a station's identical units become one row, unless `keep_rows`: only how many of them
    are out matters, so there are far fewer states to enumerate and rates to adapt.
    """
    network, outages, warnings = study.spec.operation.network, study.outages, _check_branches(study)
    for part in _WITHOUT_EFFECT[network]:
        if len(getattr(outages, part)):
            warnings.append(f'With network = "{network}", the outages of {part} have no effect.')
            outages = dataclasses.replace(outages, **{part: getattr(Outages(), part)})
    if network == "none" and any(entry.branches for entry in outages.together):
        warnings.append('With network = "none", common-mode outages take out their generators alone.')
    names_generators = any(entry.generators or entry.buses for entry in (*outages.together, *study.listed))
    names_generators |= bool(len(study.unlisted_static))  # a bus's units would stand for those there too
    if network != "ac" and outages.units is not None and not names_generators:
        outages = dataclasses.replace(outages, units=outages.units.replace(gen=-1))
        outages = outages if keep_rows else _with_identical_units_merged(outages, study.grid)
    study = dataclasses.replace(study, outages=outages)
    return study, warnings + ([] if network == "none" else _unlimited_warnings(study))


def merged_rows(study: Study, assessed: Study) -> np.ndarray | None:
    """Return, for each of the study's rows of units, its row in what `prepared` gave. None if they match."""
    if (units := study.outages.units) is None or len(units) == len(assessed.outages.units or ()):
        return None
    first = identical_units(dataclasses.replace(study.outages, units=units.replace(gen=-1)), study.grid)
    return np.unique(first, return_inverse=True)[1]


def _check_branches(study: Study) -> list[str]:
    """Raise if the network model cannot work with them, or else return any warnings."""
    network, grid = study.spec.operation.network, study.grid
    if network == "dc" and (lacking := np.flatnonzero(grid.branch.on & (grid.branch.x_pu == 0))).size:
        cause = "has no reactance, which the DC model needs; give it a small one"
        raise study.place("case").error(*(f"{branch_label(grid, int(k))} {cause}" for k in lacking))
    if network == "none" or (grid.branch.rating_mva > 0).any():
        return []
    unrated = f"{grid.name} has no branch ratings"
    supply = "give them in the case file (RATE_A in MATPOWER's format)"
    if network == "ac":
        return [f"{unrated}, so only voltages and reactive power limit the network; {supply}."]
    remedy = f'{supply}, or set operation.network = "none" to assess the generation alone'
    raise study.error("case", f"{unrated}, so no flow could be too high; {remedy}")


def _unlimited_warnings(study: Study) -> list[str]:
    hosting = host_units(study)
    buses = np.unique(hosting.grid.gen.bus[hosting.unlimited & hosting.grid.gen.on])
    effect = "so generation is never short; list units there to limit it"
    return [f"The generator at bus {bus} has no limit, {effect}." for bus in buses]


def _with_identical_units_merged(outages: Outages, grid: Grid) -> Outages:
    units, first = outages.units, identical_units(outages, grid)
    assert units is not None
    kept = np.unique(first)
    merged = UnitTable.of(**{name: column[kept] for name, column in units.columns().items()})
    merged = merged.replace(count=np.bincount(first, units.count)[kept])
    derated = tuple(dataclasses.replace(u, row=int(np.searchsorted(kept, u.row))) for u in outages.derated)
    return dataclasses.replace(outages, units=merged, derated=derated)
