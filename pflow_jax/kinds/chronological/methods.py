"""Sets up `monte-carlo` or `short-days` for a study."""

import dataclasses
from typing import Any

import numpy as np

from pflow_jax.execution.blocks import block_size_for
from pflow_jax.kinds.chronological.bound import OutageTable
from pflow_jax.kinds.chronological.model import Model, model_of, with_stores_first
from pflow_jax.kinds.chronological.periods import Periods
from pflow_jax.kinds.chronological.sampler import Sampler
from pflow_jax.kinds.chronological.short_days import ShortDays
from pflow_jax.kinds.chronological.system import period_starts, system_of
from pflow_jax.network.hourly import HourlySystem
from pflow_jax.network.tables import Ints
from pflow_jax.network.timing import HOUR
from pflow_jax.study.resolved import Study

_PERIOD_LANES, _CACHED_BYTES = (32, 128), 2**24
_DAY_LANES, _DAYS_IN_A_BLOCK = 256, 4096
_WORK_IN_A_BLOCK = 2**23  # rows × sets of areas × samples


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """A study's system, ready to be sampled."""

    study: Study
    system: HourlySystem
    starts: Ints
    """The first row of each period."""
    model: Model
    table: OutageTable

    @classmethod
    def of(cls, study: Study) -> "Simulation":
        if study.custom_inputs:
            raise study.error(study.custom_inputs[0].name, "a chronological study cannot use it")
        system = with_stores_first(system_of(study))
        starts = period_starts(study, system)
        found = cls(study, system, starts, *model_of(system, starts, study.spec.demand.forecast_std_pct))
        if study.spec.method.name == "short-days" and not found.has_bound:
            cause = 'short-days needs one node and no forecast error; use "monte-carlo"'
            raise study.error("method.name", cause)
        return found

    @property
    def period_h(self) -> float:
        return self.model.n_rows * self.system.timing.step_h / len(self.starts)

    @property
    def has_bound(self) -> bool:
        """Whether every failure is also one of the bounding system."""
        return len(self.system.areas) == 1 and self.model.rows.std_mw is None

    def is_random(self, sampler: Sampler) -> bool:
        can_fail = self.model.chains.steady[:, 1:].any() or self.model.rows.std_mw is not None
        return bool(can_fail and (sampler.expected[0] > 0 or not self.has_bound))

    def sampler(self, model: Model | None = None) -> Sampler:
        """Return the study's method for its model, or for one that is `varied`."""
        model, timing = model or self.model, self.system.timing
        times, rows = timing.times(model.n_rows), model.rows
        month, hour = times.astype("M8[M]").astype(int) % 12, (times - times.astype("M8[D]")) // HOUR
        std_mw = np.zeros(1) if rows.std_mw is None else rows.std_mw.sum(1)
        expected = self.table.expected(model.reserve_mw, std_mw, rows.restarts, model.stores_mw)
        shared: Any = {"model": model, "month": month.astype(np.int32), "hour": hour.astype(np.int32)}
        shared |= {"step_h": np.float64(timing.step_h), "expected": expected, "periods": len(self.starts)}
        if self.study.spec.method.name == "monte-carlo" or not (
            self.has_bound and len(self.table.steps) and expected[0] > 0
        ):
            history_bytes = 8 * model.n_rows * len(model.totals)
            cached = 2 ** int(np.log2(np.clip(_CACHED_BYTES / history_bytes, *_PERIOD_LANES)))
            lanes = block_size_for(history_bytes, cached)
            work = lanes * model.n_rows * 2 ** len(self.system.areas)
            batches = 2 ** int(np.log2(_WORK_IN_A_BLOCK / work).clip(0, 3))
            return Periods(**shared, lanes=lanes, block_rows=batches * lanes)
        cumulative = self.table.shortfall(model.reserve_mw).cumsum(1)
        return ShortDays(
            **shared,
            lanes=_DAY_LANES,
            block_rows=_DAYS_IN_A_BLOCK,
            table=self.table,
            first_short=self.table.first_short(model.reserve_mw),
            cumulative=cumulative / cumulative[:, -1:],
            day_start=np.searchsorted(rows.day, rows.day).astype(np.int32),
            day_rows=int(np.bincount(rows.day).max()),
            period_rows=int(np.bincount(rows.period).max()),
            look_back=int(model.durations[-1]),
        )
