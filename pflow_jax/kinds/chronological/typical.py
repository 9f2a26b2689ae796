"""One shortfall to show: that of median energy, with the rows around it."""

from typing import Any

import jax
import numpy as np

from pflow_jax.arrays import take
from pflow_jax.compiling.programs import compiled_quickly
from pflow_jax.execution.blocks import cut_into_blocks
from pflow_jax.execution.cancellation import check_cancelled
from pflow_jax.kinds.chronological.problem import Posed
from pflow_jax.kinds.chronological.sampler import OUTPUTS, Draws, Sampler
from pflow_jax.kinds.chronological.simulation import trace

_HOURS_BEFORE, _HOURS_AFTER = 18, 12


def typical_shortfall(posed: Posed, samples: int) -> dict[str, Any] | None:
    """Take the first block that has a failure, and simulate one of its samples again."""
    sampler = posed.sampler
    for block in cut_into_blocks(0, samples, sampler.block_rows):
        check_cancelled()
        draws, wanted = (
            sampler.sample(posed.key, sampler.block_rows, block.start)[0],
            np.arange(sampler.block_rows) < block.size,
        )
        found = jax.device_get(sampler(draws, wanted))
        mwh = found.outputs[:, OUTPUTS.index("mwh")] / found.weight * wanted
        if mwh.any():
            return _shown(posed, take(jax.device_get(draws), [_median(mwh, found.weight * (mwh > 0))]))
    return None


def _median(values: np.ndarray, weights: np.ndarray) -> int:
    order = np.argsort(values, kind="stable")
    return int(order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)])


@compiled_quickly
def _replayed(sampler: Sampler, draws: Draws) -> Any:
    histories, first = sampler.whole_histories(draws)
    found = trace(sampler.model, histories._replace(counted=histories.counted | True))
    return jax.tree.map(lambda x: x[..., 0, 0], found), histories.counted[:, 0], first[0]


def _shown(posed: Posed, draws: Draws) -> dict[str, Any]:
    (short_mw, shed_mw, charge), counted, first = jax.device_get(_replayed(posed.sampler, draws))
    system, place = posed.simulation.system, np.arange(len(shed_mw))
    step_h, n_rows = system.timing.step_h, len(system.load_mw)
    is_real = (first + place >= 0) & (first + place < n_rows)
    failed = (shed_mw > 0) & is_real
    event = np.cumsum(failed & ~np.append(False, failed[:-1])) * failed
    is_counted = np.bincount(event, counted & failed) > 0
    rows = np.flatnonzero(event == _median(np.bincount(event, shed_mw * failed), 1.0 * is_counted))
    hours = (place - rows[0]) * step_h
    shown = is_real & (hours >= -_HOURS_BEFORE) & (place <= rows[-1] + _HOURS_AFTER / step_h)
    times = system.timing.local_times
    return {
        "row": int(first + rows[0] + 1),
        "time": None if times is None else str(times[first + rows[0]].astype("M8[m]")),
        "hours": hours[shown].tolist(),
        "short_mw": short_mw[shown].tolist(),
        "shed_mw": shed_mw[shown].tolist(),
        "stores": [
            {"name": store.name, "charge_mwh": (step_h * charge[shown, k]).clip(min=0).tolist()}
            for k, store in enumerate(system.stores)
        ],
    }
