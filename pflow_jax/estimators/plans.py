"""Each method's adaptation, brought to one form: which proposal serves which events."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.errors import InputError
from pflow_jax.estimators.auto.causes import Causes, find_causes
from pflow_jax.estimators.auto.method import Auto
from pflow_jax.estimators.auto.probe import Probe
from pflow_jax.estimators.cross_entropy import CrossEntropy
from pflow_jax.estimators.events import Events, is_random
from pflow_jax.estimators.sampling import Sampler, host_generator
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.proposal import Proposal
from pflow_jax.uncertainty.tilts import Tilts, join, tilts_of

_MOST_CONTROLS = 8
_CONTROL_SHARPNESS = 0.995


@dataclasses.dataclass(frozen=True)
class MonteCarlo:
    """Plain sampling from the true inputs."""


Method = Auto | CrossEntropy | MonteCarlo | Proposal


class Plan(NamedTuple):
    """How to sample some of the events. The samples serve all of them."""

    numbers: tuple[int, ...]
    """Which of the events."""
    proposal: Proposal
    controls: Tilts
    nearest: tuple[float | None, ...]
    """For an event that adaptation could not reach: the highest score that it did reach."""
    evaluations: int = 0

    def of(self, events: Events) -> Events:
        return events.only(*self.numbers)


def make_plans(
    events: Events, method: Method, *, key: PRNGKeyArray, runner: Runner, control_variates: bool = False
) -> list[Plan]:
    """Adapt. Cross-entropy makes a plan for each event, and the other methods one for all."""
    if not isinstance(method, Method):
        raise InputError(
            "method", f"expected Auto(), CrossEntropy(), MonteCarlo() or a Proposal, not {method!r}"
        )
    if not isinstance(method, Auto | CrossEntropy):
        return _plans(events, method, key, runner, control_variates)
    arrays = runner.adapted(
        type(method).__name__,
        (events, jax.random.key_data(key)),
        lambda: _packed(_plans(events, method, key, runner, control_variates)),
    )
    return _unpacked(arrays, tilts_of(events.inputs))


def _packed(plans: list[Plan]) -> list[np.ndarray]:
    return [
        np.asarray(field)
        for plan in plans
        for field in (
            plan.numbers,
            np.array(plan.nearest, float),
            plan.evaluations,
            *plan.proposal.tilts,
            *plan.controls,
        )
    ]


def _unpacked(arrays: list[np.ndarray], truth: Tilts) -> list[Plan]:
    plans, fields = [], iter(arrays)
    for numbers in fields:
        nearest = tuple(None if math.isnan(score) else score for score in next(fields).tolist())
        evaluations = int(next(fields))
        tilts, controls = (Tilts(*itertools.islice(fields, len(truth))) for _ in range(2))
        plans.append(Plan(tuple(numbers.tolist()), Proposal(truth, tilts), controls, nearest, evaluations))
    return plans


def _plans(
    events: Events, method: Method, key: PRNGKeyArray, runner: Runner, control_variates: bool
) -> list[Plan]:
    n, truth = len(events.sizes), Proposal.of(events.inputs)
    plain = Plan(tuple(range(n)), truth, truth.tilts.rows(slice(0)), (None,) * n)
    if not is_random(events.inputs) or runner.stopped:
        return [plain]
    causes = None
    if isinstance(method, Auto):
        state = method.adapt(events, key=key, runner=runner)
        nearest = tuple(
            None if ladder.highest > 0 or not state.finished else ladder.highest for ladder in state.ladders
        )
        plans = [plain._replace(proposal=state.proposal, nearest=nearest, evaluations=state.evaluations)]
        causes = state.causes
    elif isinstance(method, CrossEntropy):
        plans = [
            _tilted(plain, events, event, method, jax.random.fold_in(key, event), runner)
            for event in range(n)
        ]
    else:
        plans = [plain._replace(proposal=method) if isinstance(method, Proposal) else plain]
    return [_with_controls(plan, events, causes, key) for plan in plans] if control_variates else plans


class _HighestScore(eqx.Module):
    events: Events

    def __call__(self, draws: Draw) -> np.ndarray:
        return self.events.worst(self.events(draws)).score[:, 0]


def _tilted(
    plain: Plan, events: Events, event: int, method: CrossEntropy, key: PRNGKeyArray, runner: Runner
) -> Plan:
    sampler = Sampler(_HighestScore(events.only(event)), events.block_size)
    tilt = method.adapt(sampler, events.inputs, key=key, runner=runner)
    plan = plain._replace(numbers=(event,), nearest=(None,), evaluations=tilt.evaluations)
    if tilt.reached:
        return plan._replace(proposal=tilt.proposal)
    return plan._replace(nearest=(max(tilt.levels),)) if method.finished(tilt) else plan


def _with_controls(plan: Plan, events: Events, causes: Causes | None, key: PRNGKeyArray) -> Plan:
    """Make a control variate of the model linearised at each design point: its half-space, softened."""
    probe = Probe(plan.of(events))
    if causes is None:
        causes = find_causes(probe, host_generator(key))
    distance = np.linalg.norm(causes.tilts.shift, axis=1)
    half_spaces = causes.tilts._replace(
        edge_share=(distance > 0).astype(float),
        sharpness=np.full(len(distance), _CONTROL_SHARPNESS),
        depth=_CONTROL_SHARPNESS * distance,
    )
    controls = []
    for event in range(len(plan.numbers)):
        own = np.flatnonzero((causes.event == event) & causes.is_design_point)[:_MOST_CONTROLS]
        # The truth fills the places left. Its ratio is 1, so that control is the weight itself.
        controls += [
            half_spaces.rows(own),
            tilts_of(events.inputs).rows(np.zeros(_MOST_CONTROLS - len(own), int)),
        ]
    return plan._replace(controls=join(controls), evaluations=plan.evaluations + probe.evaluations)
