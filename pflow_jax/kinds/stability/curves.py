"""The base case's margins, and PV curves for it and for the outages that matter most."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pflow_jax.arrays import copies
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.execution.cancellation import in_threads
from pflow_jax.kinds.stability.system import Assessment, System

_OUTAGES_SHOWN = 3
_POINTS = 24
# Near the nose the voltages go with the root of the loading that is left.
_SHARES_OF_NOSE = 1 - 0.5 * np.linspace(1, 0.01, _POINTS) ** 2
_LARGE_BUSES = 1000  # there a point far from the base case, or at the very nose, takes seconds


def assess_base(system: System, size: int, out: int | None = None, loadings: Any = None) -> Assessment:
    """Assess the nominal state, less one of the group `out`: at each loading, or else with its margin."""
    grown = np.zeros(1) if loadings is None else loadings
    rows = copies(jax.device_get(system.model.nominal_draw()), len(grown)), grown
    if out is not None:
        rows[0].count[:, out] = 1
    return in_blocks(lambda own, wanted: system.assess(own[0], wanted, loadings is None, own[1]), rows, size)


def pv_curves(system: System, size: int, outages: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return, for each curve, the voltage of the bus that is lowest at its nose."""
    groups = {(label.kind, label.element + 1): k for k, label in enumerate(system.model.labels.count)}
    listed = [(outage["name"], groups.get((outage["kind"], outage["number"]))) for outage in outages]
    shares = _SHARES_OF_NOSE if system.model.grid.n_bus < _LARGE_BUSES else _SHARES_OF_NOSE[11:-1:2]

    def curve(name: str | None, out: int | None) -> dict[str, Any] | None:
        margin = float(assess_base(system, size, out).loading_margin[0])
        if not margin > -1:
            return None
        loadings = (1 + margin) * shares - 1
        along = assess_base(system, size, out, loadings)
        if not len(vm_pu := along.vm_pu[~along.unsolved]):
            return None
        bus = np.where(vm_pu[-1] > 0, vm_pu[-1], np.inf).argmin()
        nose = {"outage": name, "loading_margin": margin, "bus": int(system.model.grid.bus_ids[bus])}
        return nose | {"loading": loadings[~along.unsolved].tolist(), "vm_pu": vm_pu[:, bus].tolist()}

    shown = [(None, None), *[pair for pair in listed if pair[1] is not None][:_OUTAGES_SHOWN]]
    return list(filter(None, in_threads(lambda pair: curve(*pair), shown)))
