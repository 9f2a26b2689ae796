"""The plans of a distribution study's points: one for each output."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.stopping import upper_bound
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.distribution.outputs import Reading, build_meter
from pflow_jax.kinds.distribution.sampling import start_sampling
from pflow_jax.kinds.plan import Plan
from pflow_jax.kinds.sweep.joint import Plans
from pflow_jax.network.tables import Floats
from pflow_jax.study.resolved import Study

SOLVED, GAP, SQUARE, BEYOND = range(4)

_MOST_COVARIANCES = 2**23


def asks_for_quantiles(study: Study) -> bool:
    return study.spec.quantiles != type(study.spec).model_fields["quantiles"].default


def can_pair(study: Study) -> bool:
    return not study.spec.method.is_quick and not asks_for_quantiles(study)


def distribution_plans(studies: Sequence[Study], runner: Runner) -> Plans:
    return [_plans(study, len(studies), runner) for study in studies]


@dataclasses.dataclass(frozen=True)
class _Moments:
    column: int
    centre: float
    unsolved_is_beyond: bool

    def __call__(self, readings: Reading) -> Floats:
        values, beyond, solved = map(np.asarray, readings)
        gap = np.where(solved, values[:, self.column] - self.centre, 0)
        return np.column_stack(
            [solved, gap, gap**2, np.where(solved, beyond[:, self.column], self.unsolved_is_beyond)]
        )


def _plans(study: Study, points: int, runner: Runner) -> list[Plan]:
    spec, (meter, columns) = study.spec, build_meter(study)
    if len(columns) * (4 * points) ** 2 > _MOST_COVARIANCES:
        cause = (
            f"{len(columns):,} outputs at {points} points are too many to pair; list fewer under [[output]]"
        )
        raise study.error("sweep", cause)
    sampler, source, scale = start_sampling(study, meter, runner)
    limited = np.isfinite(meter.limits.above) | np.isfinite(meter.limits.below)
    n_listed = len(columns) - len(spec.event) if spec.output else 0

    def plan(column: int) -> Plan:
        name, centre = columns[column].name, float(scale.centre[column])

        def indices(sums: WeightedSums) -> dict[str, Estimate]:
            gap = sums.ratio(GAP, SOLVED)
            found = {
                "mean": gap._replace(value=centre + gap.value),
                "std": _std(sums, scale.resolution[column]),
            }
            found |= {"probability": _beyond(sums, spec.operation.unsolved)} if limited[column] else {}
            unsolved = {"unsolved": sums.combined(1 - sums.mean[SOLVED], {SOLVED: -1})} if column == 0 else {}
            return {f"{name}: {key}": estimate for key, estimate in found.items()} | unsolved

        def progress(sums: WeightedSums) -> float:
            std = _std(sums, scale.resolution[column])
            listed_cov = std.cov if column < n_listed and std.value else 0
            counted = sums.hits[SOLVED] or sums.samples  # where nothing is solved, it must still end
            return spec.method.target_cov**2 / max(1 / max(counted, 1), listed_cov**2)

        outputs = _Moments(column, centre, spec.operation.unsolved == "event")
        targets = {f"{name}: mean": SOLVED} if column == 0 else {}
        return Plan(sampler, source, indices, targets, 0, meter.model.warnings, outputs, progress)

    return [plan(column) for column in range(len(columns))]


def _std(sums: WeightedSums, resolution: float) -> Estimate:
    solved = sums.mean[SOLVED] or math.nan
    gap, square = sums.mean[GAP] / solved, sums.mean[SQUARE] / solved
    if (variance := square - gap**2) <= resolution**2:
        return Estimate(0.0)
    slopes = {SOLVED: 2 * gap**2 - square, GAP: -2 * gap, SQUARE: 1.0}
    std = math.sqrt(variance)
    return sums.combined(std, {output: slope / (2 * std * solved) for output, slope in slopes.items()})


def _beyond(sums: WeightedSums, policy: str) -> Estimate:
    found = sums.ratio(BEYOND, SOLVED) if policy == "discard" else sums.estimate(BEYOND)
    return found if found.stderr else found._replace(stderr=upper_bound(sums.hits[SOLVED]) / 2)
