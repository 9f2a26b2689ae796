"""Means, spreads and histograms, as a problem for the estimators. Each column is a part."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.estimators.batches import Batched
from pflow_jax.estimators.events import Score
from pflow_jax.estimators.indices import Index, Probability, Ratio, Std
from pflow_jax.estimators.methods.monte_carlo import MonteCarlo
from pflow_jax.estimators.problem import Outputs, Problem
from pflow_jax.estimators.sampling import Source
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.distribution.histogram import Histogram, Scale
from pflow_jax.kinds.distribution.outputs import Column, Monitor, Reading, base_warnings, build_monitor
from pflow_jax.kinds.estimation import Posed, is_slow, limit_state, stream
from pflow_jax.scenarios import Scenarios
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_PILOT_SAMPLES = 256
_MOST_QUICK_COLUMNS = 32
# Among all of a grid's voltages and flows, a few move only in rare outages, and would hold up the rest.
_SHARE_OF_UNLISTED_SPREADS = 0.9
_NOMINAL_WEIGHT = 0.5  # a method aims at the limits, but most of a distribution is within them


class Moments(Outputs):
    """Moments are about the scale's centre, which keeps the digits of a small spread."""

    scale: Scale
    unsolved_is_beyond: bool = eqx.field(static=True)

    names: ClassVar = "solved", "gap", "square", "beyond"

    def __call__(self, reading: Reading) -> dict[str, Array]:
        solved, gap = reading.solved[:, None], self.scale.gaps(reading)
        beyond = jnp.where(solved, reading.beyond, self.unsolved_is_beyond)
        return {"solved": solved, "gap": gap, "square": gap**2, "beyond": beyond}

    def details(self, draws: Draw, reading: Reading, weights: Weights) -> tuple[Histogram, WeightedSums]:
        """Also count the unsolved: 1 less the solved would carry all the noise of the weights."""
        return Histogram.of(reading, weights.ratio, self.scale), weights.sums(~reading.solved[:, None])

    def empty_details(self) -> tuple[Histogram, WeightedSums]:
        return Histogram.empty(len(self.scale.centre)), WeightedSums.empty(1)

    def migrated(self, leaves: list[np.ndarray], samples: int, group: int) -> list[np.ndarray]:
        """They were the counts, and the sums of the gaps' first four powers."""
        _, solved, powers, beyond, *histogram = leaves
        first, second, third, fourth = powers * (powers[1] > solved * self.scale.resolution**2)
        count, zero = solved + 0 * first, 0 * first
        broken = beyond + (samples - solved) * self.unsolved_is_beyond
        products = [[count, first, second, beyond], [first, second, third, zero]]
        products += [[second, third, fourth, zero], [beyond, zero, zero, broken]]
        totals = np.stack([count, first, second, broken], axis=1)
        sums = WeightedSums.of_moments(np.float64(samples), 1, totals, np.transpose(products))
        left = np.array([samples - solved], float)
        unsolved = WeightedSums.of_moments(np.float64(samples), 1, left, left[None])._replace(hits=left)
        return [*sums._replace(hits=np.where([1, 0, 0, 1], totals, sums.hits)), *histogram, *unsolved]


class _Excess(Score):
    """The limit state: how far each column that has limits is beyond them."""

    monitor: Monitor
    limited: np.ndarray

    def __call__(self, draw: Draw, where: Any = True) -> Array:
        (values, _, solved), limits = self.monitor(draw, where), self.monitor.limits
        excess = jnp.maximum(values - limits.above, limits.below - values) - limits.resolution
        return jnp.where(solved, excess[self.limited].clip(min=-1e30), jnp.nan)


def pose(study: Study, runner: Runner) -> Posed | None:
    """A sweep pairs no quantiles, so it runs a study that asks for its own point by point."""
    if study.spec.has_own_quantiles:
        return None
    model = Scenarios.of(study)
    return posed_on(study, model, *build_monitor(study, model), runner)


def posed_on(
    study: Study, model: Scenarios, monitor: Monitor, columns: list[Column], runner: Runner
) -> Posed:
    spec, limits, key = study.spec, monitor.limits, stream(study)
    limited = np.flatnonzero(np.isfinite(limits.above) | np.isfinite(limits.below))
    score, policy = _Excess(monitor, limited if len(limited) else np.zeros(1, int)), spec.operation.unsolved
    slow = is_slow(study, [*monitor.outputs, *monitor.events]) or len(columns) > _MOST_QUICK_COLUMNS
    settings: Any = {"sizes": [len(score.limited)], "unsolved": policy, "slow": slow}
    events = limit_state(study, model, score, min(monitor.block_size, 2048 if slow else 1024), **settings)
    evaluate = Batched(monitor)

    def fit_scale() -> Scale:
        """The main stage takes these samples again, so they count once."""
        draws = Source.of(key, events.nominal).draw(0, events.block_rows)[0]
        pilot = evaluate(draws, np.arange(events.block_rows) < _PILOT_SAMPLES)
        return jax.device_get(Scale.of(pilot, limits.resolution, _PILOT_SAMPLES))

    unfitted = Scale(0 * limits.resolution, 1 + limits.resolution, limits.resolution)
    scale = runner.adapted("scale", monitor, fit_scale, unfitted, needed=True)
    # A column that never moved may yet do so by a state that no sample had. A reference's angle cannot.
    may_jump = model.inputs.has_discrete or spec.solver.q_limits or bool(spec.solver.controls)
    may_jump |= spec.operation.curtailment != "none"
    references = study.grid.bus_ids[study.grid.slack_buses]
    is_fixed = np.array([column.quantity == "va_deg" and column.bus in references for column in columns])
    resolution = np.where(is_fixed, 0, np.nan if may_jump else limits.resolution)
    counted: Any = {"counted": slice(len(columns) - len(spec.event)), "target": "a spread"}
    counted["coverage"] = 1 if spec.output else _SHARE_OF_UNLISTED_SPREADS
    beyond = Ratio("beyond", "solved", is_share=True) if policy == "discard" else Probability("beyond")
    indices: dict[str, Index] = {
        "mean": Ratio("gap", "solved", offset=scale.centre, resolution=resolution),
        "std": Std("gap", "solved", square="square", resolution=resolution, **counted),
        "probability": beyond,
        "unsolved": Probability("solved", scale=-1, offset=1),
    }
    names = {
        f"{column.name}: {name}": (name, k)
        for k, column in enumerate(columns)
        for name in ("mean", "std", "probability")[: 2 + (k in limited)]
    }
    outputs, names["unsolved"] = Moments(scale, policy == "event"), ("unsolved", 0)
    problem = Problem(events, evaluate, outputs, indices, len(columns), _NOMINAL_WEIGHT, names)
    about_base = functools.partial(base_warnings, monitor, columns, events.block_rows)
    return Posed(study, model, problem, key, model.warnings, MonteCarlo(), about_base)
