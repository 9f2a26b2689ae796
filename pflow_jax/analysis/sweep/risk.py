"""The plans of a risk study's points.

Two mixtures that were fitted apart turn the same random numbers into unrelated samples. So `auto` adapts
at the two ends of a line of points, and gives all of them one mixture of both fits. Where a trial shows
that this wastes more samples than another fit would cost, the line is cut in two at a new fit.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from pflow_jax.analysis.plan import Plan
from pflow_jax.analysis.risk.scores import events_of, watched_of
from pflow_jax.analysis.risk.stages import method_of, target_of
from pflow_jax.analysis.sweep.joint import Joint, Plans
from pflow_jax.estimate import Estimate
from pflow_jax.estimators import plans as adapted
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.risk import Judge
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.estimators.tally import FIRST_CONTROL, HIT, outputs_of
from pflow_jax.execution.blocks import cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.network.tables import Floats
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.proposal import Proposal
from pflow_jax.uncertainty.tilts import join

_TRIAL_SAMPLES = 1024
_TRIAL_POINTS = 3
# Waste is judged at this precision whatever the study asks, so that a tighter target resumes a checkpoint.
_USUAL_COV = 0.01
# A cut saves about half of the waste, and an evaluation in a fit takes as long as several in a batch.
_WASTE_PER_FIT = 8
# Each point's own true distribution joins the mixture, which bounds its weights.
_TRUE_SHARE = 0.03


def can_pair(study: Study) -> bool:
    return not (study.spec.limit or study.spec.method.control_variates)


def risk_plans(studies: Sequence[Study], lines: list[list[int]], runner: Runner) -> tuple[Plans, int]:
    """Return one plan for each point and event, and the evaluations that it took to adapt."""
    planner = _Planner(studies, runner)
    chosen: dict[int, list[adapted.Plan]] = {}
    for line in lines:
        chosen |= planner.along(line) if planner.may_share(line) else {k: planner.fit(k) for k in line}
    return planner.plans({k: chosen[k] for k in sorted(chosen)}, planner.drawing), planner.evaluations


@dataclasses.dataclass(frozen=True)
class _EventOutputs:
    """One event's outputs, from the scores of all events against another point's limits."""

    event: Events
    span: slice
    shift: Floats

    def __call__(self, scores: Floats) -> Any:
        return outputs_of(self.event.worst(scores[:, self.span] + self.shift), self.event.unsolved)[:, 0]


class _Planner:
    def __init__(self, studies: Sequence[Study], runner: Runner) -> None:
        self.settings, self.runner, self.evaluations = studies[0].spec.method, runner, 0
        self.names = [watched.name for watched in watched_of(studies[0])]
        self.events: list[Any] = [events_of(study) for study in studies]
        self.adapting, self.trying, self.drawing = jax.random.split(jax.random.key(studies[0].spec.seed), 3)
        self.fit = functools.cache(self._fit)
        self._own_need = functools.cache(lambda point: self._need({point: self.fit(point)})[0])
        models = [jax.device_get(events.score.model) for events in self.events]
        # The first point with the same model: its solves serve the points that differ in their limits alone.
        self.twin = [
            next(j for j in range(k + 1) if _same(models[j], model)) for k, model in enumerate(models)
        ]

    def may_share(self, line: list[int]) -> bool:
        """Whether the points have the same kinds of inputs, and a method whose fits can be mixed."""
        truths = [Proposal.of(self.events[point].inputs).truth for point in line]
        return self.settings.name == "auto" and len({tuple(x.shape for x in truth) for truth in truths}) == 1

    def along(self, line: list[int]) -> dict[int, list[adapted.Plan]]:
        if len(line) == 1:
            return {line[0]: self.fit(line[0])}
        shared = self._mixed(line)
        cost = _WASTE_PER_FIT * np.mean([self.fit(point)[0].evaluations for point in (line[0], line[-1])])
        if self.runner.stopped or self._waste(line, shared) <= cost:
            return shared
        if len(line) == 2:
            return {point: self.fit(point) for point in line}
        middle = len(line) // 2
        return self.along(line[middle:]) | self.along(line[: middle + 1])

    def plans(self, chosen: dict[int, list[adapted.Plan]], key: Any) -> Plans:
        samplers = functools.cache(
            lambda k: Sampler(self.events[k], self.events[k].block_size, self.settings.sampling)
        )
        sources: list[Source] = []

        def source_of(proposal: Proposal) -> Source:
            known = next((source for source in sources if _same(source.proposal, proposal)), None)
            sources.append(known or Source.of(key, proposal))
            return sources[-1]

        return [
            [
                self._plan(point, fit, place, samplers(self.twin[point]), source)
                for fit, source in ((fit, source_of(fit.proposal)) for fit in fits)
                for place in range(len(fit.numbers))
            ]
            for point, fits in chosen.items()
        ]

    def _fit(self, point: int) -> list[adapted.Plan]:
        method = method_of(self.settings)
        fits = adapted.make_plans(self.events[point], method, key=self.adapting, runner=self.runner)
        self.evaluations += sum(fit.evaluations for fit in fits)
        return fits

    def _mixed(self, line: list[int]) -> dict[int, list[adapted.Plan]]:
        (first,), (last,) = self.fit(line[0]), self.fit(line[-1])
        both = _halves(first.proposal, last.proposal)
        nearest = tuple(
            None if None in pair else pair[0] for pair in zip(first.nearest, last.nearest, strict=True)
        )

        def for_point(point: int) -> adapted.Plan:
            parts = [(_TRUE_SHARE, Proposal.of(self.events[point].inputs)), (1 - _TRUE_SHARE, both)]
            return first._replace(proposal=Proposal.mix(parts), nearest=nearest)

        return {point: [for_point(point)] for point in line}

    def _waste(self, line: list[int], shared: dict[int, list[adapted.Plan]]) -> float:
        """Return how many more evaluations the line needs with the shared mixture than with its own fits."""
        own = np.array([self._own_need(point) for point in (line[0], line[-1])])
        seen = np.isfinite(own)
        # An event seen at one end alone has a border between them, past which it must not be sought for ever.
        if (seen[0] != seen[1]).any():
            return np.inf
        tried = np.linspace(0, len(line) - 1, _TRIAL_POINTS).astype(int)
        need = self._need({line[k]: shared[line[k]] for k in tried})
        need, own = (x[:, seen[0]].max(axis=1, initial=0) for x in (need, own))
        streams = len({self.twin[point] for point in line})
        return need.max() - own.max() if streams == 1 else streams * (need.mean() - own.mean())

    def _need(self, chosen: dict[int, list[adapted.Plan]]) -> Floats:
        """Return the samples that a trial suggests, `[point, event]`: infinite for an event not seen."""
        task, phase = Joint.of(self.plans(chosen, self.trying), FIRST_CONTROL)
        blocks = self.runner.map(task, phase, cut_into_blocks(0, _TRIAL_SAMPLES, task.block_size))
        sums, hits = functools.reduce(WeightedSums.merge, blocks), np.s_[:, HIT :: task.width]
        self.evaluations += _TRIAL_SAMPLES * len(task.samplers)
        total, square = sums.absolute[hits].T, sums.square[hits].T
        share = np.divide(square, total**2, out=np.full(total.shape, np.inf), where=square > 0)
        return (_TRIAL_SAMPLES * share - 1) / _USUAL_COV**2

    def _plan(self, point: int, fit: adapted.Plan, place: int, sampler: Sampler, source: Source) -> Plan:
        events, number, target = self.events[point], fit.numbers[place], target_of(self.settings)
        name, span, event = self.names[number], events.spans[number], events.only(number)
        judge = Judge(event, fit._replace(nearest=fit.nearest[place : place + 1]))

        def indices(sums: WeightedSums) -> dict[str, Estimate]:
            risk = judge.risk(sums, False)
            return {
                f"{name}: {key}": getattr(risk, key) for key in ("probability", "expected_excess", "unsolved")
            }

        return Plan(
            sampler,
            source,
            indices,
            targets={} if judge.exact else {f"{name}: probability": HIT},
            warnings=events.score.model.warnings,
            outputs=_EventOutputs(
                event, span, _shift(self.events[self.twin[point]].score, events.score)[span]
            ),
            progress=lambda sums: 1.0 if judge.exact else judge.progress(sums.part(None), 0, target).fraction,
        )


def _halves(first: Proposal, last: Proposal) -> Proposal:
    """Mix two fits. With one more component it has a fit's length, or twice that, so little compiles anew."""
    both = Proposal.mix([(1, first), (1, last)])
    used, slots = np.flatnonzero(both.tilts.share), first.tilts.size
    padding = slots * (1 + len(used) // slots) - 1 - len(used)
    return Proposal(
        both.truth, join([both.tilts.rows(used), both.tilts.rows(np.zeros(padding, int)).scaled(0)])
    )


def _shift(solved: Any, wanted: Any) -> Floats:
    """Return what to add to one point's scores to have those against another's limits."""
    signs, sizes = zip(*((sign, len(measure.labels)) for measure, sign in solved.sides), strict=True)
    return np.repeat(np.multiply(signs, np.subtract(solved.limits, wanted.limits)), sizes)


def _same(left: Any, right: Any) -> bool:
    return left is right or bool(eqx.tree_equal(left, right))
