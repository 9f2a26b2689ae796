"""Runs a risk study: its events, and then whatever else it asks about them."""

import math
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.inverse import Limit, find_limit
from pflow_jax.estimators.sensitivity import find_sensitivities
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.risk.design import bounds_of, design_findings
from pflow_jax.kinds.risk.drivers import drivers_of
from pflow_jax.kinds.risk.findings import diagnostics_of, event_findings, warnings_of
from pflow_jax.kinds.risk.scores import SIGNS, Watched, events_of, parameters_of, watched_of
from pflow_jax.kinds.risk.sensitivities import rankings, sensitivity_rows
from pflow_jax.kinds.risk.set_points import set_points_of
from pflow_jax.kinds.risk.stages import Sampled, estimate, evaluations_of, method_of, target_of
from pflow_jax.scenarios import Scenarios
from pflow_jax.study.resolved import Study

_UNSOLVED_SPOILS = 0.02  # of an event's probability


def run(study: Study, runner: Runner) -> dict[str, Any]:
    spec, asked = study.spec, _Questions(study, runner)
    for_events, for_slopes, for_limits, for_design = jax.random.split(jax.random.key(spec.seed), 4)
    findings: dict[str, Any] = {"events": asked.events(for_events) if spec.event else []}
    if spec.sensitivities:
        for number, event in enumerate(findings["events"]):
            event |= asked.sensitivities(number, jax.random.fold_in(for_slopes, number))
    if spec.limit:
        findings["limits"] = [
            asked.limit(n, jax.random.fold_in(for_limits, n)) for n in range(len(spec.limit))
        ]
    if spec.design:
        findings["design"] = asked.design(for_design)
    return {
        "evaluations": asked.evaluations,
        "reached_target": asked.reached,
        **findings,
        "warnings": asked.warnings,
    }


class _Questions:
    """Answers a study's questions on one compiled model, and keeps the count and the warnings."""

    def __init__(self, study: Study, runner: Runner) -> None:
        self.study, self.spec, self.runner = study, study.spec, runner
        self.watched, self.model = watched_of(study), Scenarios.of(study)
        self.set_points = set_points_of(self.model, ac=self.spec.operation.network == "ac")
        if self.spec.design:
            bounds_of(study, self.set_points)  # refuses a bad control before the work, not after it
        self.scored = events_of(study, self.model, self.watched)
        self.names = [entry.name for entry in self.watched[: len(self.spec.event)]]
        self.sampled: list[Sampled] = []
        self.evaluations, self.reached, self.warnings = 0, True, list(self.model.warnings)

    def events(self, key: PRNGKeyArray) -> list[dict[str, Any]]:
        events = self.scored.only(*range(len(self.names)))
        self.sampled = estimate(events, self.spec.method, self.names, key, self.runner)
        self._count(evaluations_of(self.sampled), all(event.risk.reached_target for event in self.sampled))
        self._warn_of(self.sampled)
        return [
            event_findings(entry, self.model, event)
            for entry, event in zip(self.watched, self.sampled, strict=False)
        ]

    def sensitivities(self, number: int, key: PRNGKeyArray) -> dict[str, Any]:
        watched, (risk, plan, run, place) = self.watched[number], self.sampled[number]
        if not risk.diagnostics.hits or risk.samples < 2:
            self.warnings.append(
                f'"{watched.name}" has no sensitivities: it was not seen, or nothing is random.'
            )
            return {"sensitivities": [], "rankings": []}
        found = find_sensitivities(
            self.scored.only(number),
            parameters_of,
            plan.proposal,
            risk,
            key=key,
            samples=self.spec.sensitivities.samples,
            runner=self.runner,
        )
        self._count(found.evaluations, found.complete)
        if risk.unsolved.value > _UNSOLVED_SPOILS * risk.probability.value:
            self.warnings.append(
                f'The sensitivities of "{watched.name}" to loads and set points leave out that those also '
                "move the edge of the samples with no solution."
            )
        first_limit = sum(len(entry.limits) for entry in self.watched[:number])
        rows = sensitivity_rows(found, watched, first_limit, self.model, self.set_points)
        return {
            "evaluations": risk.evaluations + found.evaluations,
            "sensitivities": rows,
            "rankings": rankings(rows, drivers_of(self.model, run.sums.inputs[place])),
        }

    def limit(self, number: int, key: PRNGKeyArray) -> dict[str, Any]:
        asked, settings, place = self.spec.limit[number], self.spec.method, len(self.names) + number
        watched = self.watched[place]
        found = find_limit(
            self.scored.only(place),
            asked.probability,
            key=key,
            method=method_of(settings),
            target=target_of(settings),
            runner=self.runner,
        )
        self._count(found.evaluations, found.reached_target)
        self.warnings += filter(
            None, [found.diagnostics.warning(f'"{watched.name}"'), _why_none(watched, found)]
        )
        level = found.level.value if math.isfinite(found.level.value) else math.nan
        return {
            "name": watched.name,
            "quantity": asked.quantity,
            "unit": watched.measure.unit,
            "side": asked.side,
            "asked": asked.probability,
            "limit": found.level._replace(value=SIGNS[asked.side] * level),
            "probability": found.probability,
            "unsolved": found.unsolved,
            "diagnostics": diagnostics_of(found.diagnostics),
            "evaluations": found.evaluations,
            "reached_target": found.reached_target,
        }

    def design(self, key: PRNGKeyArray) -> dict[str, Any]:
        events, before = (
            self.scored.only(*range(len(self.names))),
            list(zip(self.names, self.sampled, strict=True)),
        )
        findings, after = design_findings(self.study, events, self.set_points, before, key, self.runner)
        self._count(findings["evaluations"], findings["reached_target"])
        self._warn_of(after, " after the design")
        return findings

    def _count(self, evaluations: int, reached: bool) -> None:
        self.evaluations += evaluations
        self.reached &= reached

    def _warn_of(self, sampled: list[Sampled], when: str = "") -> None:
        for name, event in zip(self.names, sampled, strict=True):
            self.warnings += warnings_of(f'"{name}"{when}', event, self.spec.operation.unsolved)


def _why_none(watched: Watched, found: Limit) -> str | None:
    if found.level.value == math.inf:
        return (
            f'No limit on "{watched.name}" is that safe: samples with no power flow solution count as beyond '
            f"it, and they alone have a probability of {found.unsolved.value:.2g}."
        )
    if math.isnan(found.level.value):
        return f'No limit was found for "{watched.name}": too few samples came near that probability.'
    return None
