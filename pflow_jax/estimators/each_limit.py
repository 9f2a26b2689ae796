"""The probability that each limit of one event is broken, down to a floor."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.adaptation import Method, adapt
from pflow_jax.estimators.estimate import Estimates, estimate
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.methods.auto.causes import find_causes
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.risk import risk_problem
from pflow_jax.estimators.sampling import host_generator, subkey
from pflow_jax.estimators.stopping import Target
from pflow_jax.execution.runner import Runner

_MARGIN = 10  # a rough probability may be so many times too low
_COARSER = 100  # the search follows up far less than its floor, and the first one need only find the limits
_LIMITS_AT_ONCE = 32  # a mixture has room for the causes of about so many


class LimitRisks(NamedTuple):
    parts: dict[int, tuple[Estimates, int]]
    """For each limit that may be above the floor: the estimates that aimed at it, and its part in them."""
    short: list[int]
    """Those of them that are neither on target nor known to be below the floor."""
    evaluations: int


def estimate_each(
    event: Events,
    seen: np.ndarray,
    floor: float,
    method: Method,
    target: Target,
    *,
    key: PRNGKeyArray,
    runner: Runner,
    stage: str,
    **sampling: Any,
) -> LimitRisks:
    """Make an event of each limit that a search finds, or that was `seen` with a probability near the floor.

    Limits of like probability share a mixture and its samples. A limit takes its estimate only from samples
    that aimed at it: others may have missed its main cause. An unsolved sample breaks no limit.
    """
    coarse = _apart(event, _COARSER * floor)

    def search() -> tuple[np.ndarray, Any]:
        probe = Probe(coarse)
        return find_causes(probe, host_generator(key)).found, probe.evaluations

    found, evaluations = runner.adapted("limits", (coarse.columns, seen * 0 + floor), search, (0 * seen, 0))
    rough, apart = np.fmax(found, seen), _apart(event, floor)
    limits = np.argsort(-rough, kind="stable")[: np.count_nonzero(rough > floor / _MARGIN)]
    groups = np.array_split(limits, math.ceil(len(limits) / _LIMITS_AT_ONCE)) if len(limits) else []
    parts, short = {}, []
    for number, group in enumerate(map(np.sort, groups)):
        events = apart.only(*group)
        for place, plan in enumerate(adapt(events, method, key=subkey(key, number, 0), runner=runner)):
            problem = risk_problem(own := events.only(*plan.numbers))
            floored = {"probability": dataclasses.replace(problem.indices["probability"], floor=floor)}
            # With a nearest score, a limit that the samples never break does not hold up the others.
            done = estimate(
                dataclasses.replace(problem, indices={**problem.indices, **floored}),
                plan._replace(nearest=np.nan_to_num(plan.nearest)),
                target,
                key=subkey(key, number, 1 + place),
                runner=runner,
                stage=f"{stage}: {len(plan.numbers)} elements",
                depends_on=np.sqrt(own.columns + 1.0),
                **sampling,
            )
            evaluations += done.evaluations
            for part, limit in enumerate(group[plan.numbers].tolist()):
                value, stderr = done.part(part)["probability"]
                highest = value + 2 * stderr if value else rough[limit]
                parts[limit] = done, part
                short += [limit] * (not done.reached[part] and not highest < floor)
    return LimitRisks(parts, short, int(evaluations))


def _apart(event: Events, floor: float) -> Events:
    limits = event.guides.start
    return dataclasses.replace(
        event,
        columns=event.columns[:limits],
        offsets=event.offsets[:limits],
        sizes=(1,) * limits,
        unsolved="discard" if event.unsolved == "discard" else "safe",
        given_structure=event.structure._replace(floor=floor),
    )
