"""Non-sequential sampling: the task that sums a block's terms, and the stage that runs it to its target."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.sampling import Source, draw_block
from pflow_jax.estimators.stopping import Target
from pflow_jax.estimators.sums import WeightedSums, host_sums, merge_trees
from pflow_jax.execution.blocks import Accumulated, Block, Progress
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.reliability.adaptation import Adapted, adapt
from pflow_jax.kinds.reliability.system import System
from pflow_jax.kinds.reliability.terms import Scoring, Term
from pflow_jax.network.tables import Flags, Floats
from pflow_jax.operation.dc.exact import SettledBy
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.proposal import Proposal

Gate = Callable[[Draw, Block], Floats]
"""Picks the states to evaluate: a factor on each one's weight, which is 0 for one that is skipped."""

Probe = Callable[[Draw], tuple[Floats, int]]
"""Looks into failed states: `[state, score]`, and the evaluations that it took."""


class Tally(NamedTuple):
    system: WeightedSums
    places: WeightedSums
    """`[place, 2, 1]`."""
    scores: WeightedSums
    """`[score, 2]`: the probe's, each beside the failure itself."""
    settled: Any
    """How many states each means settled."""
    probed: Any


class Stream(enum.IntEnum):
    """A study's independent streams of random numbers."""

    SAMPLES = 0
    ADAPTATION = 1
    PILOT = 2
    AUDIT = 3


def stream_key(study: Study, stream: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(study.spec.seed), int(stream))


@dataclasses.dataclass(frozen=True)
class SumTerms:
    """The task. Its `params` are a `Source`."""

    system: System
    scoring: Scoring
    gate: Gate | None = None
    probe: Probe | None = None
    n_scores: int = 0

    def empty(self) -> Tally:
        shapes = (len(Term),), (self.scoring.n_places, 2, 1), (self.n_scores, 2)
        system, places, scores = (WeightedSums.empty(*shape) for shape in shapes)
        return Tally(system, places, scores, np.zeros(len(SettledBy)), np.zeros(()))

    def system_terms(self, draws: Draw) -> Floats:
        """Return every state's terms, `[state, term]`."""
        terms = self.scoring.terms(self.system.assess(draws, np.ones(len(draws.count), bool)))
        dense = np.zeros((len(draws.count), len(Term)))
        dense[terms.rows] = terms.system
        return dense

    def __call__(self, source: Source, block: Block) -> Tally:
        draws, log_weight = draw_block(source, block, self.system.block_size)
        weight = np.exp(log_weight) * (1 if self.gate is None else self.gate(draws, block))
        wanted: Flags = weight > 0
        found = self.system.assess(draws, wanted)
        rows, system, places = self.scoring.terms(found)
        scores, probed = np.zeros((len(rows), self.n_scores, 2)), 0
        if self.probe is not None:
            failed = system[:, Term.FAILED] > 0
            scores[failed, :, 1] = 1
            scores[failed, :, 0], probed = self.probe(Draw._make(np.asarray(x)[rows[failed]] for x in draws))
        return Tally(
            host_sums(system, weight[rows], block.size),
            host_sums(places[..., None], weight[rows], block.size),
            host_sums(scores, weight[rows], block.size),
            np.bincount(found.settled_by[wanted], minlength=len(SettledBy)).astype(float),
            np.asarray(probed, float),
        )


class Sampled(NamedTuple):
    method: str
    done: Accumulated[Tally]
    adapted: Adapted
    reached_target: bool


def proposal_for(study: Study, task: SumTerms, runner: Runner) -> Adapted:
    if study.spec.method.name in ("auto", "cross-entropy"):
        return adapt(task.system, task.scoring, stream_key(study, Stream.ADAPTATION), runner)
    sure_share = 1.0 if task.gate is None else study.spec.method.audit_fraction
    return Adapted(Proposal.of(task.system.model.inputs), sure_share, evaluations=0)


def sample(study: Study, task: SumTerms, runner: Runner) -> Sampled:
    """Sample until both LOLP and EPNS are as precise as the study asks."""
    method = study.spec.method
    target, adapted = (
        Target(method.target_cov, method.max_samples, method.samples),
        proposal_for(study, task, runner),
    )

    def progress(tally: Tally, samples: int) -> Progress:
        lolp, epns = (target.progress(tally.system, term) for term in (Term.FAILED, Term.SHED))
        # Unsolved states can be failures that shed nothing, and an EPNS of 0 would never be precise.
        only_unsolved = lolp.fraction > 0 and not tally.system.mean[Term.SHED]
        return Progress(
            lolp.fraction if only_unsolved else min(lolp.fraction, epns.fraction), f"LOLP {lolp.text}"
        )

    done = runner.accumulate(
        "sampling",
        task,
        Source.of(stream_key(study, Stream.SAMPLES), adapted.proposal),
        empty=task.empty(),
        block_size=task.system.block_size,
        max_samples=target.most_samples,
        progress=progress,
        merge=merge_trees,
        trace=lambda tally: [*tally.system.estimate(Term.FAILED), *tally.system.estimate(Term.SHED)],
    )
    return Sampled(
        "cross-entropy" if method.name == "auto" else method.name, done, adapted, target.reached(done.stop)
    )
