"""Runs a reliability study by the method that it names."""

import dataclasses
import math
from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.sampling import Sampler, Source
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.plan import Plan
from pflow_jax.kinds.reliability import clustering
from pflow_jax.kinds.reliability.enumeration import enumerated_findings
from pflow_jax.kinds.reliability.findings import sampled_findings, system_indices, system_means
from pflow_jax.kinds.reliability.preparation import prepared
from pflow_jax.kinds.reliability.sampling import Stream, SumTerms, proposal_for, sample, stream_key
from pflow_jax.kinds.reliability.system import System
from pflow_jax.kinds.reliability.terms import Scoring, Term
from pflow_jax.scenarios.chronology import period_hours
from pflow_jax.study.resolved import Study

_NO_AUDIT = (
    "Without the audit, failures in the classes taken as safe are missed: the indices can only be too low, "
    "and their errors do not show by how much. Set method.audit_fraction above 0."
)


def prepare(study: Study, keep_rows: bool = False) -> tuple[Study, SumTerms, list[str]]:
    """Return the study as it is assessed, the task that samples it, and the warnings so far."""
    study, warnings = prepared(study, keep_rows)
    system = System.of(study)
    task = SumTerms(system, Scoring(system.model.grid, study.spec.operation.unsolved))
    return study, task, [*warnings, *system.model.warnings]


def run(study: Study, runner: Runner) -> dict[str, Any]:
    method = study.spec.method
    study, task, warnings = prepare(study, keep_rows=method.states is not None)
    if method.name == "enumeration":
        found = enumerated_findings(study, task.system, task.scoring, runner)
    elif method.name == "clustering":
        found = _screened(study, task, runner)
    else:
        found = _sampled(study, task, runner)
    return found | {"warnings": warnings + found["warnings"]}


def plan(study: Study, runner: Runner) -> Plan:
    """Adapt, and return the sampling for a sweep to run."""
    study, task, warnings = prepare(study, keep_rows=True)  # every point then draws alike
    adapted, period_h = proposal_for(study, task, runner), period_hours(study)

    def indices(sums: WeightedSums) -> dict[str, Estimate]:
        means, duration_h = system_means(sums, task.scoring.unsolved)
        found = system_indices(
            means, duration_h or Estimate(math.nan, math.nan), period_h, task.system.rates is not None
        )
        return {key: x for key, x in found.items() if x is not None} | {"unsolved": means[Term.UNSOLVED]}

    return Plan(
        Sampler(task.system_terms, task.system.block_size),
        Source.of(stream_key(study, Stream.SAMPLES), adapted.proposal),
        indices,
        {"lolp": Term.FAILED.value, "epns_mw": Term.SHED.value},
        adapted.evaluations,
        tuple(warnings),
    )


def _sampled(study: Study, task: SumTerms, runner: Runner) -> dict[str, Any]:
    period_h, has_rates = period_hours(study), task.system.rates is not None
    return sampled_findings(sample(study, task, runner), task, period_h, has_rates)


def _screened(study: Study, task: SumTerms, runner: Runner) -> dict[str, Any]:
    trained = clustering.train(study, task.system, task.scoring, runner)
    found = _sampled(study, dataclasses.replace(task, gate=trained.gate), runner)
    return found | {
        "evaluations": found["evaluations"] + trained.training_states,
        "clustering": {
            "classes": len(trained.gate.safe),
            "safe_classes": int(trained.gate.safe.sum()),
            "training_states": trained.training_states,
            "critical_branches": (trained.critical_branches + 1).tolist(),
            "evaluated_share": found["evaluations"] / max(found["samples"], 1),
        },
        "warnings": found["warnings"] + ([] if trained.gate.audit_fraction else [_NO_AUDIT]),
    }
