"""Runs a method's rounds, and keeps what they chose in the checkpoint."""

import dataclasses
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import concatenate
from pflow_jax.errors import InputError
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.methods.auto.causes import find_causes
from pflow_jax.estimators.methods.auto.method import AutoState
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.methods.monte_carlo import MonteCarlo, MonteCarloState
from pflow_jax.estimators.sampling import host_generator, subkey
from pflow_jax.estimators.structure import Audit
from pflow_jax.execution.cancellation import check_cancelled
from pflow_jax.execution.runner import Runner
from pflow_jax.uncertainty.components import MixtureComponents, components_of, stressed_components
from pflow_jax.uncertainty.proposal import Proposal

CONTROLS = 8  # control variates for each event
_CONTROL_SHARPNESS = 0.995
_STRESSED_WEIGHT = 0.2


@runtime_checkable
class Method(Protocol):
    """Chooses what to sample from. Its state has a `proposal`, and says when it is `finished`.

    The state may also count its `evaluations`, and give the `nearest` score of each event that it could not
    reach. A method with `each_event = True` is run for one event at a time.
    """

    def init(self, problem: Events, /, *, key: PRNGKeyArray) -> Any: ...

    def step(self, state: Any, problem: Events, /, *, key: PRNGKeyArray) -> Any: ...


class Plan(NamedTuple):
    """How to sample some of the events. The samples serve all of them."""

    numbers: Any
    """Which of the events."""
    nearest: Any
    """For an event that adaptation could not reach, the highest score that it did reach; otherwise NaN."""
    evaluations: Any
    proposal: Any
    controls: MixtureComponents
    """As many for each event, one event after another. A density over the nominal one has a mean of 1."""
    audit: Audit = Audit()
    variance: Any = 0.0
    """Each event's relative variance, as adaptation saw it. It sets a least number of samples."""

    @property
    def is_released(self) -> bool:
        """Whether it is from a checkpoint of format 2."""
        return bool(self.audit.order < 0)

    @classmethod
    def of(cls, events: Events, proposal: Any = None) -> "Plan":
        numbers, none = np.arange(len(events.sizes)), events.nominal.components.rows(slice(0))
        return cls(numbers, np.nan * numbers, 0, proposal or events.nominal, none)


def adapt(
    events: Events,
    method: Method | Proposal,
    *,
    key: PRNGKeyArray,
    runner: Runner,
    control_variates: bool = False,
    nominal_weight: float = 0.0,
    as_released: bool = False,
) -> list[Plan]:
    """Return one plan for all the events, or one for each. A run that must stop gets plain sampling.

    The plans in a checkpoint of format 2 are made anew, unless later stages need them `as_released`.
    """
    if not isinstance(method, Method | Proposal):
        expected = "Auto(), CrossEntropy(), MonteCarlo(), a Proposal, or an object with init and step"
        raise InputError("method", f"expected {expected}, not {method!r}")
    numbers, nominal = np.arange(len(events.sizes)), events.nominal.nominal
    if not events.inputs.is_random:
        return [Plan.of(events)]
    groups = np.split(numbers, len(numbers) if getattr(method, "each_event", False) else 1)

    def plan(group: np.ndarray) -> Plan:
        own, given = events.only(*group), isinstance(method, Proposal)
        state = MonteCarloState(method) if given else _last_state(method, own, subkey(key, group[0]))  # type: ignore[arg-type]
        found = Plan.of(own, _defended(jax.device_get(state.proposal), own, nominal_weight))
        nearest, spent = getattr(state, "nearest", found.nearest), getattr(state, "evaluations", 0)
        found = found._replace(numbers=group, nearest=np.asarray(nearest, float), evaluations=int(spent))
        if isinstance(state, AutoState):
            audit, least = state.causes.audit, found.proposal.nominal_weight
            audit = audit._replace(coverage=max(audit.coverage * (1 - nominal_weight), least))
            found = found._replace(audit=audit, variance=state.variance)
        return _with_controls(found, own, getattr(state, "causes", None), key) if control_variates else found

    if isinstance(method, MonteCarlo | Proposal) and not control_variates:
        return [plan(numbers)]

    def stored(plans: Any) -> list[Plan]:
        return [
            x._replace(proposal=x.proposal.components) if type(x.proposal) is Proposal else x for x in plans
        ]

    def whole(proposal: Any) -> Any:
        return Proposal(nominal, proposal) if isinstance(proposal, MixtureComponents) else proposal

    plain = stored(Plan.of(events.only(*group))._replace(numbers=group) for group in groups)
    problem = dataclasses.replace(events, given_structure=None), jax.random.key_data(key), method
    migrate = _from_format_2 if as_released else list
    plans = runner.adapted(
        type(method).__name__, problem, lambda: stored(map(plan, groups)), plain, False, migrate
    )
    return [found._replace(proposal=whole(found.proposal)) for found in plans]


def _from_format_2(arrays: list[Any]) -> list[Any]:
    """Its components had no spreads, and its one plan no audit."""
    if len(arrays) != 17:
        return arrays
    proposal, controls = ([*own, np.ones(own[1].shape)] for own in (arrays[3:10], arrays[10:]))
    return [*arrays[:3], *proposal, *controls, *Audit(order=-1), 0.0]


def _last_state(method: Method, events: Events, key: PRNGKeyArray) -> Any:
    state, rounds = method.init(events, key=subkey(key, 2**31)), 0
    if missing := [name for name in ("proposal", "finished") if not hasattr(state, name)]:
        raise InputError("method", f"the state of {type(method).__name__} needs `{missing[0]}`")
    while not state.finished:
        check_cancelled()
        state, rounds = method.step(state, events, key=subkey(key, rounds)), rounds + 1
    return state


def _defended(proposal: Any, events: Events, nominal_weight: float) -> Any:
    """Make a defensive mixture. One tilt alone follows the likeliest cause, and would starve the others."""
    if not isinstance(proposal, Proposal):
        return proposal
    if (proposal := proposal.weighted_to(events.inputs)).nominal_weight >= 0.99 * nominal_weight:
        return proposal
    parts = [(nominal_weight, events.nominal), (1 - nominal_weight, proposal)]
    if not proposal.nominal_weight and events.inputs.has_discrete:
        shift = proposal.components.weight @ proposal.components.shift * np.array([[1], [0.5], [0]])
        stressed = stressed_components(events.inputs)
        stressed = stressed._replace(shift=stressed.shift + shift)
        parts.append((_STRESSED_WEIGHT, Proposal(proposal.nominal, stressed)))
    return Proposal.mix(parts)


def _with_controls(plan: Plan, events: Events, causes: Any, key: PRNGKeyArray) -> Plan:
    """Make a control variate of the model linearised at each design point: its half-space, softened."""
    probe = Probe(events)
    if causes is None or not causes.components.size:
        causes = find_causes(probe, host_generator(key))
    distance = np.linalg.norm(causes.components.shift, axis=1)
    sharpness, nominal = np.full(len(distance), _CONTROL_SHARPNESS), components_of(events.inputs)
    edges = {"edge_share": 1.0 * (distance > 0), "sharpness": sharpness, "depth": sharpness * distance}
    half_spaces, controls = causes.components._replace(**edges), []
    for event in range(len(plan.numbers)):
        own = np.flatnonzero((causes.event == event) & causes.is_design_point)[:CONTROLS]
        # The nominal distribution fills the places left: that control is the likelihood ratio itself.
        controls += [half_spaces.rows(own), nominal.rows([0] * (CONTROLS - len(own)))]
    return plan._replace(controls=concatenate(controls), evaluations=plan.evaluations + probe.evaluations)
