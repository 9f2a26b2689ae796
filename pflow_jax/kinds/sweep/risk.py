"""The plans of a risk study's points: one for each event."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators import plans as adapted
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.risk import Judge
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.estimators.tally import HIT, outputs_of
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.plan import Plan
from pflow_jax.kinds.risk.scores import events_of, watched_of
from pflow_jax.kinds.risk.stages import method_of, target_of
from pflow_jax.kinds.sweep.mixing import Planner, same
from pflow_jax.network.tables import Floats
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.proposal import Proposal


def can_pair(study: Study) -> bool:
    return not (study.spec.limit or study.spec.method.control_variates)


@dataclasses.dataclass(frozen=True)
class _EventOutputs:
    """One event's outputs, from the scores of all events against another point's limits."""

    event: Events
    span: slice
    shift: Floats

    def __call__(self, scores: Floats) -> Any:
        return outputs_of(self.event.worst(scores[:, self.span] + self.shift), self.event.unsolved)[:, 0]


class RiskPlanner(Planner):
    def __init__(self, studies: Sequence[Study], runner: Runner) -> None:
        super().__init__(studies, runner)
        self._settings = settings = studies[0].spec.method
        self._names = [watched.name for watched in watched_of(studies[0])]
        self._events: list[Any] = [events_of(study) for study in studies]
        self._samplers = [Sampler(events, events.block_size, settings.sampling) for events in self._events]
        self._truths = [Proposal.of(events.inputs) for events in self._events]
        models = [jax.device_get(events.score.model) for events in self._events]
        # The first point with the same model: its solves serve the points that differ in their limits alone.
        self._twin = [next(j for j in range(k + 1) if same(models[j], x)) for k, x in enumerate(models)]
        self._nearest: dict[int, list[float | None]] = {}

    def adapt(self, point: int) -> tuple[list[Proposal], int]:
        method = method_of(self._settings)
        fits = adapted.make_plans(self._events[point], method, key=self.adapting, runner=self.runner)
        self._nearest[point] = [nearest for fit in fits for nearest in fit.nearest]
        return [fit.proposal for fit in fits for _ in fit.numbers], sum(fit.evaluations for fit in fits)

    def truth(self, point: int) -> Proposal:
        return self._truths[point]

    def plans_at(self, point: int, sources: list[Source]) -> list[Plan]:
        return [self._plan(point, number, source) for number, source in enumerate(sources)]

    def _plan(self, point: int, number: int, source: Source) -> Plan:
        events, twin, target = self._events[point], self._twin[point], target_of(self._settings)
        name, span, event = self._names[number], events.spans[number], events.only(number)
        # A point between two fits has a mixture tried there: what that does not show is out of reach.
        nearest = self._nearest[point][number] if point in self._nearest else -np.inf
        no_controls = source.proposal.tilts.rows(slice(0))
        judge = Judge(event, adapted.Plan((number,), source.proposal, no_controls, (nearest,)))

        def indices(sums: WeightedSums) -> dict[str, Estimate]:
            risk = judge.risk(sums, False)
            return {
                f"{name}: {key}": getattr(risk, key) for key in ("probability", "expected_excess", "unsolved")
            }

        return Plan(
            self._samplers[twin],
            source,
            indices,
            targets={f"{name}: probability": HIT},
            warnings=events.score.model.warnings,
            outputs=_EventOutputs(event, span, _shift(self._events[twin].score, events.score)[span]),
            progress=lambda sums: judge.progress(sums.part(None), 0, target).fraction,
        )


def _shift(solved: Any, wanted: Any) -> Floats:
    """Return what to add to one point's scores to have those against another's limits."""
    signs, sizes = zip(*((sign, len(measure.labels)) for measure, sign in solved.sides), strict=True)
    return np.repeat(np.multiply(signs, np.subtract(solved.limits, wanted.limits)), sizes)
