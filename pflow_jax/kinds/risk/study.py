"""Runs a risk study: its events, and then whatever else it asks about them."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from pflow_jax.errors import first_few
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.adaptation import adapt
from pflow_jax.estimators.each_limit import estimate_each
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.inverse import Limit, find_limit
from pflow_jax.estimators.risk import Risk, risk_problem
from pflow_jax.estimators.sensitivity import find_sensitivities
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.cut_sets import contingencies_of
from pflow_jax.kinds.estimation import Posed, coverage_warnings, method_of, stream, target_of
from pflow_jax.kinds.exports import LOSS_OF_LOAD, Exporter, uncurtailed
from pflow_jax.kinds.risk.design import bounds_of, designed
from pflow_jax.kinds.risk.drivers import Drivers, drivers_of, shares_of
from pflow_jax.kinds.risk.entries import event_entry, fields_of, named, warnings_of
from pflow_jax.kinds.risk.problem import (
    SIGNS,
    MonitoredEvent,
    base_warnings,
    events_of,
    monitored_events,
    parameters_of,
)
from pflow_jax.kinds.risk.problem import pose as pose
from pflow_jax.kinds.risk.readings import Readings, conditional_means, usual_means
from pflow_jax.kinds.risk.sensitivities import rankings, sensitivity_rows
from pflow_jax.kinds.risk.set_points import set_points_of
from pflow_jax.scenarios import Scenarios
from pflow_jax.study.resolved import Study

_EVENTS, _SENSITIVITIES, _LIMITS, _DESIGN, _USUAL, _ELEMENTS = range(6)  # the streams of random numbers
_FLOOR = 1e-7


def run(study: Study, runner: Runner) -> dict[str, Any]:
    spec, asked = study.spec, _Questions(study, runner)
    found: dict[str, Any] = asked.events() if spec.event else {"events": []}
    for number, event in enumerate(found["events"] if spec.sensitivities else ()):
        event |= asked.sensitivities(number)
    if spec.limit:
        found["limits"] = [asked.limit(number) for number in range(len(spec.limit))]
    if spec.design:
        found["design"] = asked.design()
    record = {"evaluations": asked.evaluations, "reached_target": asked.reached}
    about_base = functools.partial(base_warnings, asked.monitored, asked.scored, len(spec.event))
    return record | found | {"warnings": runner.unless_stopped(about_base, list[str]()) + asked.warnings}


class _Questions:
    """Answers a study's questions on one compiled model, and keeps the count and the warnings."""

    def __init__(self, study: Study, runner: Runner) -> None:
        self.study, self.spec, self.runner = study, study.spec, runner
        self.monitored, self.model = monitored_events(study), Scenarios.of(study)
        self.set_points = set_points_of(self.model, ac=self.spec.operation.network == "ac")
        if self.spec.design:
            bounds_of(study, self.set_points)  # refuses a bad control before the work, not after it
        self.readings, self.labels = Readings.of(study, self.model)
        self.names = [entry.name for entry in self.monitored[: len(self.spec.event)]]
        if self.names:
            runner.rehearse(self._rehearse)
        self.scored = events_of(study, self.model, self.monitored, self.readings)
        self.found: list[tuple[Estimates, int]] = []
        """For each event: the estimates that have it, and its part in them."""
        self.contingencies: list[dict[str, Any]] = []
        self.how: Any = {"runner": runner, "sampling": self.spec.method.sampling}
        self.evaluations, self.reached, self.warnings = 0, True, list(self.model.warnings)

    def _rehearse(self) -> None:
        """Pose the events before the base case is solved, so that its program compiles beside the others."""
        events = events_of(self.study, self.model, self.monitored, self.readings).only(
            *range(len(self.names))
        )
        self._posed(
            events.only(0) if getattr(method_of(self.study), "each_event", False) else events
        ).rehearse()

    def _posed(self, events: Events, *path: int) -> Posed:
        problem = risk_problem(events, outputs=Drivers(events.limits, self.model.copula, self.readings.sizes))
        return Posed(self.study, self.model, problem, stream(self.study, *path))

    def events(self) -> dict[str, Any]:
        self.found = self._estimated(self.scored.only(*range(len(self.names))), _EVENTS)
        key, unknown = stream(self.study, _USUAL), (np.full((2, len(self.labels)), np.nan), 0)
        usual, spent = self.runner.unless_stopped(lambda: usual_means(self.scored, key), unknown, needed=True)
        self.evaluations += spent
        entries: list[dict[str, Any]] = [
            self._entry(number) | keys | {"conditional_means": conditional_means(self.labels, usual, *own)}
            for number, (own, keys) in enumerate(zip(self.found, self.contingencies, strict=True))
        ]
        self.reached &= all(entry["reached_target"] for entry in entries)
        if (found := self.found[0][0]).covered is None:
            return {"events": entries}
        least, tolerated = min(entry["probability"].value for entry in entries), self.spec.method.target_cov
        self.warnings += coverage_warnings(self.study, 1 - found.covered, "a risk", least, tolerated)
        return {"events": entries, "enumeration": found.enumeration}

    def _entry(self, number: int) -> dict[str, Any]:
        asked, monitored, (found, part) = self.spec.event[number], self.monitored[number], self.found[number]
        if not asked.each or found.statistics.exact:
            return event_entry(monitored, self.model, found, part, {} if asked.each else None)
        seen = np.nan_to_num(shares_of(found, part)[0, 1] * found.part(part)["probability"].value)
        how = self.how | {"key": stream(self.study, _ELEMENTS, number), "stage": monitored.name}
        floor, settings = asked.floor or _FLOOR, (method_of(self.study), target_of(self.study))
        each = estimate_each(self.scored.only(number), seen, floor, *settings, **how)
        labels, self.evaluations = monitored.quantity.labels * 2, self.evaluations + each.evaluations
        for limit, (own, place) in each.parts.items():
            if own.part(place)["probability"].value > floor:
                self.warnings += filter(
                    None, [own.caveat(f'"{monitored.name}" at {labels[limit]}', "hit", place)]
                )
        if short := [labels[limit] for limit in each.short]:
            self.warnings.append(f'In "{monitored.name}", these are short of the target: {first_few(short)}.')
        apart = {limit: own.part(place)["probability"] for limit, (own, place) in each.parts.items()}
        entry = event_entry(monitored, self.model, found, part, apart)
        reached = entry["reached_target"] and not short and not self.runner.stopped
        return entry | {
            "floor": floor,
            "evaluations": entry["evaluations"] + each.evaluations,
            "reached_target": reached,
        }

    def _exporter(self, number: int) -> tuple[str, Exporter]:
        monitored, model = self.monitored[number], self.scored.score.model
        is_shed = monitored.quantity.quantity == "shed_mw"
        limits = " or ".join(f"{side} {limit:g}" for side, limit in monitored.limits.items())
        failure = LOSS_OF_LOAD if is_shed else f"{monitored.quantity.default_name} is {limits}"
        model = uncurtailed(model) if is_shed else model
        return f"event_{number + 1}", Exporter(
            model, self.model.grid, self.scored.block_rows, failure, is_shed
        )

    def _estimated(self, events: Events, *path: int, designed: bool = False) -> list[tuple[Estimates, int]]:
        """Adapt to the events, and estimate those of each plan together."""
        settings: Any = {"runner": self.runner, "control_variates": self.spec.method.control_variates}
        settings["as_released"] = designed
        plans, parts = adapt(events, method_of(self.study), key=stream(self.study, *path, 0), **settings), []
        for number, plan in enumerate(plans):
            posed = self._posed(events.only(*plan.numbers), *path, 1, number)
            names = [self.names[k] for k in plan.numbers]
            stage = "confirming " * designed + (names[0] if len(names) == 1 else f"{len(names)} events")
            moves = (plan.controls, events.score.moves) if designed else None
            found = posed.estimate(self.runner, plan, stage=stage, depends_on=moves)
            if not designed:
                sets, spent = contingencies_of(
                    found, posed, self.runner, list(map(self._exporter, plan.numbers))
                )
                self.contingencies += sets
                found = dataclasses.replace(found, evaluations=found.evaluations + spent)
            self.evaluations += found.evaluations
            for part, name in enumerate(names):
                subject = f'"{name}"' + " after the design" * designed
                self.warnings += warnings_of(subject, found, part, self.spec.operation.unsolved)
                parts.append((found, part))
        return parts

    def sensitivities(self, number: int) -> dict[str, Any]:
        monitored, own, risk = self.monitored[number], self.found[number], Risk.of(*self.found[number])
        if not risk.diagnostics.hits or risk.samples < 2:
            cause = "it was not seen, or nothing is random"
            self.warnings.append(f'"{monitored.name}" has no sensitivities: {cause}.')
            return {"sensitivities": [], "rankings": []}
        event, proposal = self.scored.only(number), own[0].plan.proposal
        key, samples = stream(self.study, _SENSITIVITIES, number), self.spec.sensitivities.samples
        found = find_sensitivities(event, parameters_of, proposal, risk, key=key, samples=samples, **self.how)
        self._count(found.evaluations, found.complete)
        if found.withheld is not None:
            self.warnings.append(
                f'The slopes of the probability of "{monitored.name}" are withheld, except those by outage '
                f"rates: {found.withheld}."
            )
        first_limit = sum(len(entry.limits) for entry in self.monitored[:number])
        rows = sensitivity_rows(found, monitored, first_limit, self.model, self.set_points)
        ranks = rankings(rows, drivers_of(self.model, *own))
        return {"evaluations": risk.evaluations + found.evaluations, "sensitivities": rows, "rankings": ranks}

    def limit(self, number: int) -> dict[str, Any]:
        asked, place, study = self.spec.limit[number], len(self.names) + number, self.study
        monitored, key = self.monitored[place], stream(study, _LIMITS, number)
        settings = self.how | {"method": method_of(study), "target": target_of(study)}
        found = find_limit(self.scored.only(place), asked.probability, key=key, **settings)
        self._count(found.evaluations, found.reached_target)
        warnings = found.caveat and found.caveat.format(f'"{monitored.name}"'), _why_none(monitored, found)
        self.warnings += filter(None, warnings)
        entry = named(monitored) | {"side": asked.side, "asked": asked.probability} | fields_of(found)
        level, stderr = entry.pop("level")
        level = SIGNS[asked.side] * level if math.isfinite(level) else math.nan
        return entry | {"limit": Estimate(level, stderr)}

    def design(self) -> dict[str, Any]:
        """Move the set points, and confirm the result on fresh samples."""
        events, spent = self.scored.only(*range(len(self.names))), self.evaluations
        key = stream(self.study, _DESIGN, 0)
        design, controls = designed(self.study, events, self.set_points, key, self.runner)
        after = [Risk.of(*own) for own in self._estimated(design.events, _DESIGN, 1, designed=True)]
        # An event that the design has put out of reach is a success, though it has only a bound.
        settled = all(risk.reached_target or risk.upper_bound is not None for risk in after)
        reached = settled and not self.runner.stopped
        self._count(design.evaluations, reached)
        keys = "probability", "expected_excess", "unsolved", "upper_bound"
        entries = [
            {"name": name, "before": Risk.of(*old).probability} | {key: getattr(new, key) for key in keys}
            for name, old, new in zip(self.names, self.found, after, strict=True)
        ]
        record = {"evaluations": self.evaluations - spent, "reached_target": reached}
        return {"controls": controls, "events": entries, "history": list(design.history), **record}

    def _count(self, evaluations: int, reached: bool) -> None:
        self.evaluations += evaluations
        self.reached &= reached


def _why_none(monitored: MonitoredEvent, found: Limit) -> str | None:
    if found.level.value == math.inf:
        return (
            f'No limit on "{monitored.name}" is that safe: samples with no power flow solution count as '
            f"beyond it, and they alone have a probability of {found.unsolved.value:.2g}."
        )
    if math.isnan(found.level.value):
        return f'No limit was found for "{monitored.name}": too few samples came near that probability.'
    return None
