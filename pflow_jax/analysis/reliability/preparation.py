"""Checks that a study has what composite reliability needs, and strips it to what matters."""

import dataclasses

import numpy as np

from pflow_jax.analysis.scenarios.generation import host_units
from pflow_jax.network.equipment import Outages, UnitTable
from pflow_jax.study.resolved import Study

_SAME_UNIT = ("station", "bus", "capacity_mw", "forced_outage_rate", "mttf_h", "mttr_h")


def prepared(study: Study, keep_rows: bool = False) -> tuple[Study, list[str]]:
    """Return the study to assess, and what the user should know about it.

    Off the AC model, a station's identical units become one row, unless `keep_rows`: only how many of them
    are out matters, so there are far fewer states to enumerate and rates to adapt.
    """
    network, outages, warnings = study.spec.operation.network, study.outages, []
    if network != "none" and not (study.grid.branch.rating_mva > 0).any():
        lacking = f"{study.grid.name} has no branch ratings"
        supply = "give them in the case file (RATE_A in MATPOWER's format)"
        if network == "dc":
            remedy = f'{supply}, or set operation.network = "none" to assess the generation alone'
            raise study.fault("case", f"{lacking}, so no flow could be too high; {remedy}")
        warnings.append(f"{lacking}, so only voltages and reactive power limit the network; {supply}.")
    for part in {"ac": (), "dc": ("compensators",), "none": ("branches", "compensators")}[network]:
        if len(getattr(outages, part)):
            warnings.append(f'With network = "{network}", the outages of {part} have no effect.')
            outages = dataclasses.replace(outages, **{part: getattr(Outages(), part)})
    if network != "ac" and outages.units is not None:
        outages = dataclasses.replace(outages, units=outages.units.replace(gen=-1))
        outages = outages if keep_rows else _with_like_units_merged(outages)
    study = dataclasses.replace(study, outages=outages)
    hosting = host_units(study)
    if (
        network != "none"
        and (unlimited := hosting.grid.gen.bus[hosting.unlimited & hosting.grid.gen.on]).size
    ):
        warnings.append(
            f"The generator at bus {unlimited[0]} has no limit, so generation is never short; "
            "list units at that bus to limit it."
        )
    return study, warnings


def _with_like_units_merged(outages: Outages) -> Outages:
    units, derated = outages.units, {unit.row for unit in outages.derated}
    assert units is not None
    own_row = [row if row in derated else -1 for row in range(len(units))]
    keys = np.nan_to_num(np.column_stack([own_row, *(getattr(units, name) for name in _SAME_UNIT)]), nan=-1)
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first)
    merged = UnitTable.of(**{name: column[kept] for name, column in units.columns().items()})
    return dataclasses.replace(
        outages,
        units=merged.replace(count=np.bincount(kind, units.count)[kind[kept]]),
        derated=tuple(dataclasses.replace(u, row=int(np.searchsorted(kept, u.row))) for u in outages.derated),
    )
