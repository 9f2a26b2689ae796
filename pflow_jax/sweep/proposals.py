"""Chooses the proposals of a sweep's points.

Two mixtures that were fitted apart turn the same random numbers into unrelated samples. So a line of points
is adapted at its two ends, and all of them get one mixture of both fits. Where a trial shows that this
wastes more samples than another fit would cost, the line is cut in two at a new fit.
"""

import functools
from collections.abc import Sequence

import numpy as np

from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.methods.auto.method import Auto
from pflow_jax.estimators.methods.auto.mixture import leading
from pflow_jax.estimators.paired import Joint
from pflow_jax.estimators.sampling import Source
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.execution.blocks import cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.estimation import Posed, stream
from pflow_jax.uncertainty.proposal import Proposal

_TRIAL_SAMPLES = 1024
_TRIAL_POINTS = 3
_TRIAL_STREAM = 2**31, 1
# Waste is judged at this precision whatever the study asks, so that a tighter target resumes a checkpoint.
_USUAL_COV = 0.01
# A cut saves about half of the waste, and an evaluation in a fit takes as long as several in a batch.
_WASTE_PER_FIT = 8
# Each point's own nominal distribution joins the mixture, which bounds its likelihood ratios.
_DEFENSIVE = 0.03


class Planner:
    def __init__(self, points: Sequence[Posed], runner: Runner) -> None:
        self.points, self.runner, self.evaluations = points, runner, 0
        self._nominal = [point.problem.events.nominal for point in points]
        self._fits: dict[int, Plan] = {}
        self._own_need = functools.cache(lambda point: self._need({point: self._fit(point)})[0][0])

    def plans(self, lines: list[list[int]]) -> list[Plan]:
        chosen, is_auto = dict[int, Plan](), isinstance(self.points[0].method, Auto)
        for line in lines:
            alike = len({tuple(x.shape for x in self._nominal[point].nominal) for point in line}) == 1
            chosen |= (self._along if alike and is_auto else self._apart)(line)
        return [chosen[point] for point in range(len(self.points))]

    def _fit(self, point: int) -> Plan:
        """A method that adapts to each event apart gets their even mixture."""
        if point not in self._fits:
            first, *others = plans = self.points[point].adapt(self.runner)
            self._fits[point] = first._replace(
                nearest=np.concatenate([plan.nearest for plan in plans]),
                evaluations=sum(int(plan.evaluations) for plan in plans),
                proposal=Proposal.mix([(1, plan.proposal) for plan in plans]) if others else first.proposal,
            )
            self.evaluations += self._fits[point].evaluations
        return self._fits[point]

    def _apart(self, line: list[int]) -> dict[int, Plan]:
        return {point: self._fit(point) for point in line}

    def _along(self, line: list[int]) -> dict[int, Plan]:
        if len(line) == 1:
            return self._apart(line)
        first, last = self._fit(line[0]), self._fit(line[-1])
        both = Proposal.mix([(1, first.proposal), (1, last.proposal)])
        # With the nominal component the mixture has a multiple of a fit's length, so little compiles anew.
        slots = max(first.proposal.components.size, last.proposal.components.size)
        size = slots * (1 + np.count_nonzero(both.components.weight) // slots) - 1
        both = Proposal(both.nominal, leading(both.components, size, both.nominal))
        # What a mixture tried between two fits does not show is out of reach.
        between = first._replace(nearest=np.full(len(first.nearest), -np.inf))
        mixed = {k: Proposal.mix([(_DEFENSIVE, self._nominal[k]), (1 - _DEFENSIVE, both)]) for k in line}
        audits = [plan.audit for plan in (first, last)]
        coverage = (1 - _DEFENSIVE) / 2 * min(audit.coverage for audit in audits)
        worse = max(audits, key=lambda audit: audit.unlisted)._replace(
            screened=np.minimum(*(x.screened for x in audits))
        )
        own = {k: self._fits.get(k, between._replace(audit=worse, variance=0.0)) for k in line}
        shared = {
            k: x._replace(proposal=mixed[k], audit=x.audit._replace(coverage=coverage))
            for k, x in own.items()
        }
        cost = _WASTE_PER_FIT * (first.evaluations + last.evaluations) / 2
        if self.runner.stopped or self._waste(line, shared) <= cost:
            return shared
        if len(line) == 2:
            return self._apart(line)
        middle = len(line) // 2
        return self._along(line[middle:]) | self._along(line[: middle + 1])

    def _waste(self, line: list[int], shared: dict[int, Plan]) -> float:
        """Return how many more evaluations the line needs with the shared mixture than with its own fits."""
        own = np.array([self._own_need(point) for point in (line[0], line[-1])])
        seen = np.isfinite(own)
        # An event seen at one end alone has a border between them, past which it must not be sought for ever.
        if (seen[0] != seen[1]).any():
            return np.inf
        tried = np.linspace(0, len(line) - 1, _TRIAL_POINTS).astype(int)
        need, streams = self._need({line[k]: shared[line[k]] for k in tried})
        need, own = (x[:, seen[0]].max(axis=1, initial=0) for x in (need, own))
        return need.max() - own.max() if streams == 1 else len(line) * (need.mean() - own.mean())

    def _need(self, chosen: dict[int, Plan]) -> tuple[np.ndarray, int]:
        """Return the samples that a trial suggests, `[point, target]`, and how many solves a draw takes."""
        problems, proposals = [self.points[k].problem for k in chosen], [x.proposal for x in chosen.values()]
        task, key = Joint.of(problems, proposals, "random"), stream(self.points[0].study, *_TRIAL_STREAM)
        params = [Source.of(key, proposal) for proposal in proposals], np.ones(len(chosen), bool)
        columns = [problems[0].outputs.names.index(index.output) for index in problems[0].targets]

        def trial() -> np.ndarray:
            blocks = self.runner.map(task, params, cut_into_blocks(0, _TRIAL_SAMPLES, task.size))
            sums = functools.reduce(WeightedSums.merge, blocks)
            own = (task.own(sums, k) for k in range(len(chosen)))
            return np.array([x.effective_samples[:, columns].ravel() for x in own])

        untried = np.zeros((len(chosen), task.parts * len(columns)))
        effective = self.runner.adapted("trial", params, trial, untried)
        self.evaluations += _TRIAL_SAMPLES * len(set(task.stream))
        with np.errstate(divide="ignore"):
            return (_TRIAL_SAMPLES / effective - 1) / _USUAL_COV**2, len(set(task.stream))
