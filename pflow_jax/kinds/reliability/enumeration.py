"""Indices by state enumeration, with bounds on what the states left out could add."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.enumeration import Enumerated, StateSpace, enumerate_states
from pflow_jax.execution.blocks import Stop, cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.reliability.findings import Means, indices_of, unsolved_warnings
from pflow_jax.kinds.reliability.system import System
from pflow_jax.kinds.reliability.terms import Scoring, Term
from pflow_jax.network.tables import Flags, Floats
from pflow_jax.scenarios.chronology import period_hours
from pflow_jax.scenarios.contingencies import select
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

# The user is warned when the states left out could add more than this share to LOLP.
_TOLERATED_SHARE = 0.05


class _Values(NamedTuple):
    system: Floats
    places: Floats


@dataclasses.dataclass(frozen=True)
class _Evaluate:
    system: System
    scoring: Scoring

    def zeros(self, *states: int) -> _Values:
        return _Values(np.zeros((*states, len(Term))), np.zeros((*states, self.scoring.n_places, 2)))

    def __call__(self, params: None, draws: Draw, wanted: Flags) -> _Values:
        terms, values = self.scoring.terms(self.system.assess(draws, wanted)), self.zeros(len(wanted))
        values.system[terms.rows], values.places[terms.rows] = terms.system, terms.places
        return values


def enumerated_findings(
    study: Study, system: System, scoring: Scoring, runner: Runner, may_fail: Flags | None = None
) -> dict[str, Any]:
    """Return the indices over the selected states.

    With `may_fail`, they are those of the system in which nothing else fails. The bounds are always on
    those of the whole system.
    """
    space, evaluate = select(study, system.model, may_fail), _Evaluate(system, scoring)
    found = enumerate_states(
        runner,
        "enumeration",
        evaluate,
        space,
        like=evaluate.zeros(),
        block_size=system.block_size,
        max_states=study.spec.method.max_samples,
    )
    sums, period_h = found.sums, period_hours(study)
    if scoring.unsolved == "discard":
        found = found._replace(covered=found.covered - float(sums.system[Term.UNSOLVED]))
    rest_works, rest_rate = (1.0, 0.0) if may_fail is None else _rest_in_service(system, space, ~may_fail)
    totals = sums.system / rest_works
    totals[Term.FREQUENCY] -= rest_rate * totals[Term.FAILED]
    duration_h = (
        Estimate(float(totals[Term.FAILED] / totals[Term.FREQUENCY])) if totals[Term.FREQUENCY] > 0 else None
    )
    means = Means(list(map(Estimate, totals.tolist())), duration_h, sums.places / rest_works, 0 * sums.places)
    left_out = 1 - found.covered / rest_works
    return {
        "method": "enumeration",
        "evaluations": found.states,
        "reached_target": found.stop == Stop.ENOUGH,
        **indices_of(means, scoring, period_h, system.rates is not None),
        "enumeration": {
            "contingencies": space.n_contingencies,
            "states": found.states,
            "covered": found.covered,
        },
        "bounds": _bounds(found, system, space, period_h),
        "warnings": _coverage_warnings(study, left_out, totals[Term.FAILED])
        + unsolved_warnings(means.system[Term.UNSOLVED], scoring.unsolved),
    }


def _coverage_warnings(study: Study, left_out: float, lolp: float) -> list[str]:
    if left_out <= max(_TOLERATED_SHARE * lolp, 1e-9):
        return []
    every_hour = (study.profile is not None or study.measured) and study.spec.method.load_levels is None
    remedy = "Set method.max_order or method.min_probability to take more contingencies"
    return [
        f"The states left out have a probability of {left_out:.3g}, against a LOLP of {lolp:.3g} in those "
        f"enumerated, so the indices may be far too low. {remedy}"
        + (", and method.load_levels to spend fewer states on each." if every_hour else ".")
    ]


def _rest_in_service(system: System, space: StateSpace, rest: Flags) -> tuple[float, float]:
    """Return the probability that all of the `rest` works, and what it then adds to a state's net rate."""
    inputs, rates = system.model.inputs, system.rates
    sizes = np.asarray(inputs.group_sizes) * rest[: len(inputs.group_sizes)]
    choices = space.failing_choices[rest[len(sizes) :]]
    working = np.prod((1 - np.asarray(inputs.failure_rates)) ** sizes)
    probability = float(working * np.asarray(inputs.choice_probabilities)[choices, 0].prod())
    if rates is None:
        return probability, 0.0
    return probability, float(sizes @ np.asarray(rates.working) + np.asarray(rates.options)[choices, 0].sum())


def _bounds(found: Enumerated[_Values], system: System, space: StateSpace, period_h: float) -> dict[str, Any]:
    """A state that was left out may or may not fail, and sheds at most the whole load."""
    sums = found.sums.system
    lolp, epns = (
        found.bounds(sums[Term.FAILED]),
        found.bounds(sums[Term.SHED], _largest_demand_mw(system, space)),
    )
    bounds = {
        "lolp": lolp,
        "epns_mw": epns,
        "lole_h": np.multiply(lolp, period_h),
        "eens_mwh": np.multiply(epns, period_h),
    }
    if system.rates is not None:
        least, most = (found.bounds(sums[Term.FREQUENCY], rate)[1] for rate in _net_rate_range(system))
        bounds["lolf_per_yr"] = max(least, 0) * period_h, most * period_h
        bounds["lold_h"] = lolp[0] / most if most > 0 else 0.0, lolp[1] / least if least > 0 else math.inf
    pairs = {key: {"lower": float(lower), "upper": float(upper)} for key, (lower, upper) in bounds.items()}
    return {"lolf_per_yr": None, "lold_h": None} | pairs


def _largest_demand_mw(system: System, space: StateSpace) -> float:
    """Outages do not change the demand, so one contingency's conditions show it all."""
    size, largest_mw = system.block_size, 0.0
    for block in cut_into_blocks(0, len(space.condition_probability), size):
        largest_mw = max(largest_mw, system.balances(space.conditions(block, size)).demand_mw.max())
    return float(largest_mw)


def _net_rate_range(system: System) -> tuple[float, float]:
    rates, sizes = system.rates, np.asarray(system.model.inputs.group_sizes)
    assert rates is not None
    options, hours = (
        np.asarray(rates.options),
        np.zeros(1) if rates.hours is None else np.asarray(rates.hours.values),
    )
    least = sizes @ np.asarray(rates.working) + options.min(axis=1, initial=0).sum() + hours.min()
    most = sizes @ np.asarray(rates.failed) + options.max(axis=1, initial=0).sum() + hours.max()
    return float(least), float(most)
