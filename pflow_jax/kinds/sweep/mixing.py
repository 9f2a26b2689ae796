"""Chooses the proposals of a sweep's points.

Two mixtures that were fitted apart turn the same random numbers into unrelated samples. So a line of points
is adapted at its two ends, and all of them get one mixture of both fits. Where a trial shows that this
wastes more samples than another fit would cost, the line is cut in two at a new fit.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.sampling import Source
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.execution.blocks import cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.plan import Plan
from pflow_jax.kinds.sweep.joint import Joint, Plans
from pflow_jax.network.tables import Floats
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.proposal import Proposal
from pflow_jax.uncertainty.tilts import join

Chosen = dict[int, list[Proposal]]
"""By point: the proposal of each of its parts."""

_TRIAL_SAMPLES = 1024
_TRIAL_POINTS = 3
# Waste is judged at this precision whatever the study asks, so that a tighter target resumes a checkpoint.
_USUAL_COV = 0.01
# A cut saves about half of the waste, and an evaluation in a fit takes as long as several in a batch.
_WASTE_PER_FIT = 8
# Each point's own true distribution joins the mixture, which bounds its weights.
_TRUE_SHARE = 0.03
_STREAMS = 2**31  # folded into the seed's key, well clear of the streams that the kinds adapt with


class Planner(abc.ABC):
    """A kind says how to adapt at one point, and how to sample one from given proposals."""

    def __init__(self, studies: Sequence[Study], runner: Runner) -> None:
        self.studies, self.runner, self.evaluations = studies, runner, 0
        key = jax.random.fold_in(jax.random.key(studies[0].spec.seed), _STREAMS)
        self.adapting, self._trying, self._drawing = jax.random.split(key, 3)
        self._fit = functools.cache(self._counted_fit)
        self._own_need = functools.cache(lambda point: self._need({point: self._fit(point)[0]})[0])

    @abc.abstractmethod
    def adapt(self, point: int) -> tuple[list[Proposal], int]:
        """Return a proposal for each part, and the evaluations that they took. `auto` has one for all."""

    @abc.abstractmethod
    def truth(self, point: int) -> Proposal: ...

    @abc.abstractmethod
    def plans_at(self, point: int, sources: list[Source]) -> list[Plan]: ...

    def plan(self, lines: list[list[int]]) -> Plans:
        chosen: Chosen = {}
        for line in lines:
            chosen |= self._along(line) if self._may_share(line) else self._apart(line)
        return self._plans(dict(sorted(chosen.items())), self._drawing)

    def _counted_fit(self, point: int) -> tuple[list[Proposal], int]:
        proposals, evaluations = self.adapt(point)
        self.evaluations += evaluations
        return proposals, evaluations

    def _may_share(self, line: list[int]) -> bool:
        shapes = {tuple(x.shape for x in self.truth(point).truth) for point in line}
        return self.studies[0].spec.method.name == "auto" and len(shapes) == 1

    def _apart(self, line: list[int]) -> Chosen:
        return {point: self._fit(point)[0] for point in line}

    def _along(self, line: list[int]) -> Chosen:
        if len(line) == 1:
            return self._apart(line)
        (first, cost), (last, other_cost) = self._fit(line[0]), self._fit(line[-1])
        both = _halves(first[0], last[0])
        shared = {
            point: [Proposal.mix([(_TRUE_SHARE, self.truth(point)), (1 - _TRUE_SHARE, both)])] * len(first)
            for point in line
        }
        if self.runner.stopped or self._waste(line, shared) <= _WASTE_PER_FIT * (cost + other_cost) / 2:
            return shared
        if len(line) == 2:
            return self._apart(line)
        middle = len(line) // 2
        return self._along(line[middle:]) | self._along(line[: middle + 1])

    def _plans(self, chosen: Chosen, key: PRNGKeyArray) -> Plans:
        sources: list[Source] = []

        def source_of(proposal: Proposal) -> Source:
            known = next((source for source in sources if same(source.proposal, proposal)), None)
            if known is None:
                sources.append(Source.of(key, proposal))
            return known or sources[-1]

        return [self.plans_at(point, list(map(source_of, proposals))) for point, proposals in chosen.items()]

    def _waste(self, line: list[int], shared: Chosen) -> float:
        """Return how many more evaluations the line needs with the shared mixture than with its own fits."""
        own = np.array([self._own_need(point) for point in (line[0], line[-1])])
        seen = np.isfinite(own)
        # An event seen at one end alone has a border between them, past which it must not be sought for ever.
        if (seen[0] != seen[1]).any():
            return np.inf
        tried = np.linspace(0, len(line) - 1, _TRIAL_POINTS).astype(int)
        need = self._need({line[k]: shared[line[k]] for k in tried})
        need, own = (x[:, seen[0]].max(axis=1, initial=0) for x in (need, own))
        streams = len({id(parts[0].sampler) for parts in self._plans(shared, self._trying)})
        return need.max() - own.max() if streams == 1 else streams * (need.mean() - own.mean())

    def _need(self, chosen: Chosen) -> Floats:
        """Return the samples that a trial suggests, `[point, target]`: infinite for one not seen."""
        plans = self._plans(chosen, self._trying)
        task, phase = Joint.of(plans)
        blocks = self.runner.map(task, phase, cut_into_blocks(0, _TRIAL_SAMPLES, task.block_size))
        sums = functools.reduce(WeightedSums.merge, blocks)
        self.evaluations += _TRIAL_SAMPLES * len(task.samplers)

        def need(point: int, part: int, output: int) -> float:
            effective = task.own(sums, point, part).diagnostics(output).effective_samples
            return (_TRIAL_SAMPLES / effective - 1) / _USUAL_COV**2 if effective else np.inf

        targets = [(part, k) for part, plan in enumerate(plans[0]) for k in plan.targets.values()]
        return np.array([[need(point, *target) for target in targets] for point in range(len(plans))])


class KindPlanner(Planner):
    """For a kind with a `plan(study, runner)`. Planning for plain sampling gives a point without adapting."""

    def __init__(
        self, studies: Sequence[Study], runner: Runner, plan_of: Callable[[Study, Runner], Any]
    ) -> None:
        super().__init__(studies, runner)
        self._plan_of = plan_of
        self._plain: list[Plan] = [plan_of(_sampling_plainly(study), runner) for study in studies]

    def adapt(self, point: int) -> tuple[list[Proposal], int]:
        plan = self._plan_of(self.studies[point], self.runner)
        return [plan.source.proposal], plan.evaluations

    def truth(self, point: int) -> Proposal:
        return self._plain[point].source.proposal

    def plans_at(self, point: int, sources: list[Source]) -> list[Plan]:
        return [self._plain[point]._replace(source=sources[0])]


def same(left: Any, right: Any) -> bool:
    return left is right or bool(eqx.tree_equal(left, right))


def _sampling_plainly(study: Study) -> Study:
    method = study.spec.method.model_copy(update={"name": "monte-carlo"})
    return dataclasses.replace(study, spec=study.spec.model_copy(update={"method": method}))


def _halves(first: Proposal, last: Proposal) -> Proposal:
    """Mix two fits. With one more component it has a multiple of a fit's length, so little compiles anew."""
    both = Proposal.mix([(1, first), (1, last)])
    used, slots = np.flatnonzero(both.tilts.share), first.tilts.size
    padding = both.tilts.rows(np.zeros(slots * (1 + len(used) // slots) - 1 - len(used), int))
    return Proposal(both.truth, join([both.tilts.rows(used), padding.scaled(0)]))
