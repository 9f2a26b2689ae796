"""Runs a stability study, by sampling or by enumeration."""

import dataclasses
from typing import Any

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.enumeration import enumerate_states
from pflow_jax.estimators.sampling import Sampler, Source, draw_block
from pflow_jax.estimators.stopping import Target, upper_bound
from pflow_jax.estimators.sums import WeightedSums, merge_trees, weighted_sums
from pflow_jax.execution.blocks import Block, Stop
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.plan import Plan
from pflow_jax.kinds.stability.adaptation import adapt
from pflow_jax.kinds.stability.curves import judge_base, pv_curves
from pflow_jax.kinds.stability.findings import (
    STATES,
    Means,
    findings_of,
    indices_of,
    system_means,
    unsolved_warnings,
)
from pflow_jax.kinds.stability.system import System
from pflow_jax.kinds.stability.terms import Scoring, Term, Terms, system_terms
from pflow_jax.network.tables import Flags, Floats, Ints
from pflow_jax.scenarios.contingencies import select
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

# Without limits in the study, enumeration takes the likeliest contingencies up to this count over the buses.
_USUAL_CONTINGENCIES_TIMES_BUSES = 1_000_000
_MOST_USUAL_CONTINGENCIES = 50_000


def run(study: Study, runner: Runner) -> dict[str, Any]:
    system = System.of(study)
    base = judge_base(system)
    scoring = Scoring(system, base.margins[0])
    method = _enumerated if study.spec.method.name == "enumeration" else _sampled
    found = method(study, scoring, runner)
    warnings = [*system.model.warnings, *found["warnings"], *unsolved_warnings(found["unsolved"])]
    if base.unsolved[0]:
        warnings.append("The base case has no solution, so there are no base margins or influence indices.")
    return found | {
        "base_loading_margin": float(base.loading_margin[0]),
        "pv_curves": [] if runner.stopped else pv_curves(system, found["outages"]),
        "warnings": warnings,
    }


def plan(study: Study, runner: Runner) -> Plan:
    """Return the sampling of the system-wide indices, adapted and ready for a sweep."""
    system = System.of(study)
    adapted = adapt(study, system, runner)
    return Plan(
        sampler=Sampler(_SystemTerms(system), system.block_size),
        source=adapted.source,
        indices=_swept_indices,
        targets={"instability": Term.INSTABILITY},
        evaluations=adapted.evaluations,
        warnings=system.model.warnings,
    )


def _swept_indices(sums: WeightedSums) -> dict[str, Estimate]:
    means = system_means(sums)
    return indices_of(means) | {"unsolved": means[Term.UNSOLVED]}


@dataclasses.dataclass(frozen=True)
class _SystemTerms:
    system: System

    def __call__(self, draws: Draw) -> Floats:
        return system_terms(self.system, draws, self.system.judge(draws))


@dataclasses.dataclass(frozen=True)
class _SumTerms:
    scoring: Scoring

    def __call__(self, source: Source, block: Block) -> Terms:
        draws, log_weight = draw_block(source, block, self.scoring.system.block_size)
        return Terms(*(weighted_sums(part, log_weight) for part in self.scoring(draws, log_weight > -np.inf)))


def _sampled(study: Study, scoring: Scoring, runner: Runner) -> dict[str, Any]:
    method, adapted = study.spec.method, adapt(study, scoring.system, runner)
    target = Target(method.target_cov, method.max_samples, method.samples)
    done = runner.accumulate(
        "sampling",
        _SumTerms(scoring),
        adapted.source,
        empty=Terms(*(WeightedSums.empty(*part.shape) for part in scoring.zeros())),
        block_size=scoring.system.block_size,
        max_samples=target.most_samples,
        progress=lambda sums, _: target.progress(sums.system, Term.INSTABILITY),
        merge=merge_trees,
        trace=lambda sums: sums.system.estimate(Term.INSTABILITY),
    )
    warning = done.sums.system.diagnostics(Term.INSTABILITY).warning("the instability risk")
    if done.samples and not done.sums.system.hits[Term.INSTABILITY]:
        bound = upper_bound(done.samples, adapted.source.proposal.true_share)
        warning = (
            f"None of {done.samples:,} samples was unstable: the risk is below {bound:.2g} at 95% confidence."
        )
    trace = done.trace.reshape(-1, 3).T.tolist()
    return {
        "method": "cross-entropy" if method.name == "auto" else method.name,
        "samples": done.samples,
        "evaluations": adapted.evaluations + done.samples,
        "reached_target": target.reached(done.stop),
        **findings_of(Means.sampled(done.sums, adapted.source.proposal.true_share), scoring),
        "convergence": dict(zip(("samples", "instability", "stderr"), trace, strict=True)),
        "warnings": [warning] if warning else [],
    }


@dataclasses.dataclass(frozen=True)
class _Evaluate:
    scoring: Scoring

    def __call__(self, params: None, draws: Draw, wanted: Flags) -> Terms:
        return self.scoring(draws, wanted)


def _shared_among_twins(outages: Floats, first_twin: Ints) -> Floats:
    """Enumeration fails the first twins of a run, but any of them is as likely to be out."""
    shared, twins = np.array(outages), np.bincount(first_twin)[first_twin]
    shared[: len(first_twin), 0] = np.bincount(first_twin, outages[: len(first_twin), 0])[first_twin] / twins
    return shared


def _enumerated(study: Study, scoring: Scoring, runner: Runner) -> dict[str, Any]:
    system, method = scoring.system, study.spec.method
    most = min(_USUAL_CONTINGENCIES_TIMES_BUSES // system.model.grid.n_bus, _MOST_USUAL_CONTINGENCIES)
    space = select(study, system.model, most=most)
    found = enumerate_states(
        runner,
        "enumeration",
        _Evaluate(scoring),
        space,
        like=scoring.zeros(),
        block_size=system.block_size,
        max_states=method.max_samples,
    )
    outages = _shared_among_twins(found.sums.outages, space.first_twin)
    bounds = {name: found.bounds(found.sums.system[term]) for name, term in STATES.items()}
    lower, upper = bounds["instability"]
    bounds["healthy"] = 1 - upper, 1 - lower
    warning = (
        f"The states left out have a probability of {upper - lower:.3g}, against a risk of {lower:.3g} in "
        "those enumerated. Set method.max_order or method.min_probability to take more contingencies."
    )
    return {
        "method": "enumeration",
        "evaluations": found.states,
        "reached_target": found.stop == Stop.ENOUGH,
        **findings_of(Means.exact(found.sums._replace(outages=outages)), scoring),
        "enumeration": {
            "contingencies": space.n_contingencies,
            "states": found.states,
            "covered": found.covered,
        },
        "bounds": {name: {"lower": pair[0], "upper": pair[1]} for name, pair in bounds.items()},
        "warnings": [warning] if upper - lower > max(method.target_cov * lower, 1e-9) else [],
    }
