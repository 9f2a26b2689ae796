"""The chronological indices, as a problem for the estimators."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from pflow_jax.errors import first_few
from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.estimate import Estimates, estimate
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.indices import Index, Mean, Probability, Ratio
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.base_case import shortage_warnings
from pflow_jax.kinds.chronological import tail
from pflow_jax.kinds.chronological.bound import CONTROLS
from pflow_jax.kinds.chronological.methods import Simulation
from pflow_jax.kinds.chronological.model import DURATIONS_H
from pflow_jax.kinds.chronological.periods import Periods
from pflow_jax.kinds.chronological.sampler import OUTPUTS, Sampler, Simulated
from pflow_jax.kinds.chronological.system import demand_mwh
from pflow_jax.kinds.estimation import stream, target_of
from pflow_jax.scenarios.chronology import period_warnings
from pflow_jax.study.resolved import Study

_UNSEEN_DAYS = 2**20


class Shortfalls(Outputs):
    names: ClassVar = *OUTPUTS, "failed_periods"
    controls: ClassVar = CONTROLS

    def stacked(self, found: Simulated) -> Array:
        failed = (found.period_mwh > 0).sum(1, keepdims=True) / max(found.period_mwh.shape[1], 1)
        return jnp.hstack([found.outputs, failed, found.controls])[:, None]

    def details(self, draws: Any, found: Simulated, weights: Weights) -> Any:
        """The shares of the energy by month and by hour, its sum by both, and the periods' histogram."""
        hourly, in_month = found.hourly_mwh, 1.0 * (found.month[..., None] == np.arange(12))
        by_time = jnp.hstack([(hourly.sum(2)[..., None] * in_month).sum(1), hourly.sum(1)])
        mwh = by_time[:, :12].sum(1, keepdims=True)
        cells = weights.terms(in_month).reshape(-1, 12).T @ hourly.reshape(-1, 24)
        by_time /= jnp.where(mwh > 0, mwh, 1)
        return weights.given(by_time, mwh), cells, tail.histogram(found.period_mwh, weights.ratio)

    def empty_details(self) -> Any:
        return WeightedSums.empty(1, 12 + 24, 2), np.zeros((12, 24)), tail.empty()


class Posed(NamedTuple):
    """As the other kinds' `Posed`, for a method that has nothing to adapt."""

    simulation: Simulation
    sampler: Sampler
    problem: Problem
    warnings: tuple[str, ...] = ()
    method: Any = None
    limit_names: tuple[()] = ()

    @classmethod
    def of(
        cls,
        simulation: Simulation,
        sampler: Sampler,
        evaluate: Any,
        outputs: Outputs,
        indices: Mapping[str, Index],
    ) -> "Posed":
        events = Events.without_score(sampler.block_rows, simulation.is_random(sampler))
        problem = Problem(events, evaluate, outputs, indices)
        if not isinstance(sampler, Periods):  # days cost little
            problem = dataclasses.replace(problem, unseen_samples=_UNSEEN_DAYS)
        return cls(simulation, sampler, problem)

    @property
    def study(self) -> Study:
        return self.simulation.study

    @property
    def key(self) -> PRNGKeyArray:
        return stream(self.study, 0)

    def adapt(self, runner: Runner) -> list[Plan]:
        """Nothing says how near a failure is, so sampling gives up if it sees none."""
        return [Plan.of(self.problem.events, self.sampler)._replace(nearest=np.zeros(1))]

    def estimate(self, runner: Runner, **settings: Any) -> Estimates:
        usual: Any = {"target": target_of(self.study), "key": self.key, "runner": runner}
        return estimate(self.problem, self.adapt(runner)[0], **usual | settings)

    def base_warnings(self) -> list[str]:
        """There is no power flow to check."""
        return []

    def count_locked(self, runner: Runner, proposal: Any) -> None:
        """There are no controls to lock."""


def posed(simulation: Simulation) -> Posed:
    sampler, system, period_h = simulation.sampler(), simulation.system, simulation.period_h
    is_plain, periods = isinstance(sampler, Periods), sampler.periods
    sample_h, peak_mw = period_h if is_plain else 24, max(float(system.load_mw.sum(1).max()), 0)
    lole = Mean("hours", largest=sample_h, target="LOLE", least_groups=sampler.least_samples)
    eens = Mean("mwh", largest=peak_mw, within="hours", target="EENS")
    demand = demand_mwh(simulation.study, system) / periods

    def scaled(index: Mean, scale: float) -> Mean:
        return dataclasses.replace(index, scale=scale, target=None)

    indices: dict[str, Index] = {
        "lole_h": lole,
        "eens_mwh": eens,
        "lolp": scaled(lole, 1 / period_h),
        "epns_mw": scaled(eens, 1 / period_h),
        "lolf_per_yr": Mean("events", largest=1 / system.timing.step_h, within="hours"),
        "lold_h": Ratio("hours", "events"),
        "lole_d": Mean("days", largest=1 / system.timing.step_h, within="hours"),
        "neue_ppm": scaled(eens, 1e6 / demand if demand > 0 else np.nan),
    }
    indices |= {f"durations.{h}": Mean(f"events_{h}h", largest=1.0, within="events") for h in DURATIONS_H}
    if is_plain:
        indices["periods.loss_probability"] = (Probability if periods == 1 else Mean)(
            "failed_periods", largest=1.0
        )
    found = Posed.of(simulation, sampler, sampler, Shortfalls(), indices)
    tied = {area for tie in system.ties for area in tie.areas}
    alone = [name for area, name in enumerate(system.areas) if area not in tied and len(system.areas) > 1]
    isolated = (
        f"No tie reaches area {first_few(alone)}, which must serve its own load; branches are not ties."
    )
    base = shortage_warnings(-(simulation.model.reserve_mw + simulation.model.stores_mw).min())
    return found._replace(warnings=(*base, *period_warnings(period_h), *[isolated] * bool(alone)))
