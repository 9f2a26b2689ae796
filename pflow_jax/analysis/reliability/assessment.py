"""Runs a reliability study by the method that it names."""

import dataclasses
from typing import Any

from pflow_jax.analysis.adequacy.chronology import HourlyLoad
from pflow_jax.analysis.reliability import clustering
from pflow_jax.analysis.reliability.enumeration import enumerated_findings
from pflow_jax.analysis.reliability.findings import sampled_findings
from pflow_jax.analysis.reliability.preparation import prepared
from pflow_jax.analysis.reliability.sampling import SumTerms, sample
from pflow_jax.analysis.reliability.system import System
from pflow_jax.analysis.reliability.terms import Scoring
from pflow_jax.execution.runner import Runner
from pflow_jax.study.resolved import Study

_NO_AUDIT = (
    "Without the audit, failures in the classes taken as safe are missed: the indices can only be too low, "
    "and their errors do not show by how much. Set method.audit_fraction above 0."
)


def run(study: Study, runner: Runner) -> dict[str, Any]:
    method = study.spec.method
    study, warnings = prepared(study, keep_rows=method.states is not None)
    system = System.of(study)
    task = SumTerms(system, Scoring(system.model.grid, study.spec.operation.unsolved))
    if method.name == "enumeration":
        found = enumerated_findings(study, system, task.scoring, runner)
    elif method.name == "clustering":
        found = _screened(study, task, runner)
    else:
        found = _sampled(study, task, runner)
    return found | {"warnings": [*warnings, *system.model.warnings, *found["warnings"]]}


def _sampled(study: Study, task: SumTerms, runner: Runner) -> dict[str, Any]:
    period_h, has_rates = HourlyLoad.of(study).period_h, task.system.rates is not None
    return sampled_findings(sample(study, task, runner), task.scoring, period_h, has_rates)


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
