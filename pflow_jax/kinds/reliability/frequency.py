"""A state's net rate, from which LOLF follows without chronology. `scenarios.chronology` explains it."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from pflow_jax.network.equipment import UnitTable
from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.chronology import HourlyLoad, derated_rates, two_state_rates
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.transforms import Rows


class NetRates(eqx.Module):
    """Per hour. A forecast error stays as it is over the period, and so has no rate."""

    working: Float[Array, " group"]
    failed: Float[Array, " group"]
    options: Float[Array, "choice option"]
    hours: Rows | None
    hour_normal: int = eqx.field(static=True)

    def __call__(self, draw: Draw, group_sizes: Array) -> Array:
        rate = (group_sizes - draw.count) @ self.working + draw.count @ self.failed
        rate += (draw.choice * self.options).sum()
        return rate if self.hours is None else rate + self.hours(draw.normal[self.hour_normal])[0]

    def extremes(self, group_sizes: np.ndarray) -> tuple[float, float]:
        """Return the least and the greatest net rate of any state."""
        hours = np.zeros(1) if self.hours is None else np.asarray(self.hours.values)
        working, failed, options = map(np.asarray, (self.working, self.failed, self.options))
        least = group_sizes @ working + options.min(axis=1, initial=0).sum() + hours.min()
        return least, group_sizes @ failed + options.max(axis=1, initial=0).sum() + hours.max()


def net_rates(study: Study, model: Scenarios) -> NetRates | None:
    """Return None unless everything that varies has rates, and one load level says how hard an hour is."""
    normals, outages = [label.kind for label in model.labels.normal], study.outages
    others = [label for label in model.labels.choice if label.kind != "unit"]
    if study.measured or others or set(normals) - {"hour", "forecast"}:
        return None
    derated = {unit.row: derated_rates(unit) for unit in outages.derated}
    two_state = np.delete(two_state_rates(outages.units or UnitTable.empty()), list(derated), axis=0)
    tables = outages.branches, outages.compensators, outages.common_mode
    groups = np.concatenate([two_state, *map(two_state_rates, tables)])
    options = np.zeros(model.inputs.choice_probabilities.shape)
    for row, label in zip(options, model.labels.choice, strict=True):
        row[: len(derated[label.element])] = derated[label.element]
    if not (np.isfinite(groups).all() and np.isfinite(options).all()):
        return None
    if "hour" not in normals:
        return NetRates(*groups.T, options, None, 0)  # type: ignore[call-arg, arg-type]
    by_rank = HourlyLoad.of(study).net_rates_by_rank()
    hours = Rows.of(by_rank[:, None], np.arange(len(by_rank), dtype=float))
    return NetRates(*groups.T, options, hours, normals.index("hour"))  # type: ignore[call-arg, arg-type]
