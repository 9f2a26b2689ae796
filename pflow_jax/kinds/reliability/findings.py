"""From sums of terms to the result's indices."""

import math
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.stopping import bound_on_part, upper_bound
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.kinds.adequacy.indices import Indices, loss_of_load_indices, times
from pflow_jax.kinds.reliability.sampling import Sampled, SumTerms
from pflow_jax.kinds.reliability.terms import Scoring, Term
from pflow_jax.network.tables import Floats
from pflow_jax.operation.dc.exact import SettledBy
from pflow_jax.study.elements import own_buses

_UNSOLVED_RULES = {"event": "count as failures", "safe": "count as successes", "discard": "are left out"}


class Means(NamedTuple):
    """The expectations of the terms."""

    system: list[Estimate]
    duration_h: Estimate | None
    place_means: Floats
    place_stderrs: Floats


def system_indices(
    system: list[Estimate], duration_h: Estimate | None, period_h: float, has_rates: bool
) -> Indices:
    frequency, duration_h = (system[Term.FREQUENCY], duration_h) if has_rates else (None, None)
    return loss_of_load_indices(system[Term.FAILED], system[Term.SHED], frequency, duration_h, period_h)


def indices_of(means: Means, scoring: Scoring, period_h: float, has_rates: bool) -> dict[str, Any]:
    """Return the indices of the system, of each cause, and of each bus and area."""
    system, grid = means.system, scoring.grid

    def loss(lolp: Estimate, epns_mw: Estimate) -> dict[str, Estimate]:
        return {"lolp": lolp, "epns_mw": epns_mw, "eens_mwh": times(epns_mw, period_h)}

    def place(number: int, row: int) -> dict[str, Any]:
        pairs = zip(means.place_means[row].tolist(), means.place_stderrs[row].tolist(), strict=True)
        return {"id": int(number), **loss(*(Estimate(*pair) for pair in pairs))}

    shown = own_buses(grid) | (means.place_means[: grid.n_bus, 1] > 0)
    return {
        "period_h": period_h,
        "indices": system_indices(system, means.duration_h, period_h, has_rates),
        "causes": {
            "generation": loss(system[Term.GENERATION_FAILED], system[Term.GENERATION_SHED]),
            "network": loss(system[Term.NETWORK_FAILED], system[Term.NETWORK_SHED]),
        },
        "buses": [place(grid.bus_ids[row], int(row)) for row in np.flatnonzero(shown)],
        "areas": [place(area, grid.n_bus + row) for row, area in enumerate(scoring.areas)],
        "unsolved": system[Term.UNSOLVED],
    }


def unsolved_warnings(probability: Estimate, rule: str) -> list[str]:
    if not probability.value > 0:
        return []
    return [
        f"States with a probability of {probability.value:.3g} in all were not brought within their limits "
        f"by any shedding found. They {_UNSOLVED_RULES[rule]}; operation.unsolved changes that."
    ]


def sampled_findings(sampled: Sampled, task: SumTerms, period_h: float, has_rates: bool) -> dict[str, Any]:
    tally, trace, scoring = sampled.done.sums, sampled.done.trace.reshape(-1, 5), task.scoring
    means = _means(sampled, task)
    if (bound := _unseen_bound(sampled)) is not None:  # an error of 0 would claim to be exact
        means.system[Term.FAILED], means.system[Term.SHED] = Estimate(0.0, bound / 2), Estimate(0.0, math.nan)
    return {
        "method": sampled.method,
        "samples": sampled.done.samples,
        "evaluations": int(sampled.adapted.evaluations + tally.settled.sum() + tally.probed),
        "reached_target": sampled.reached_target,
        **indices_of(means, scoring, period_h, has_rates),
        "settled_by": {way.name.lower(): int(tally.settled[way]) for way in SettledBy},
        "convergence": dict(
            zip(
                ("samples", "lolp", "lolp_stderr", "epns_mw", "epns_stderr_mw"), trace.T.tolist(), strict=True
            )
        ),
        "warnings": _sampling_warnings(sampled)
        + unsolved_warnings(means.system[Term.UNSOLVED], scoring.unsolved),
    }


def _means(sampled: Sampled, task: SumTerms) -> Means:
    """A place that no sample cut is not safe for sure: two errors reach the bound, with all its load shed."""
    (system, places, *_), rule = sampled.done.sums, task.scoring.unsolved
    load_mw = task.scoring.by_place(np.asarray(task.system.model.loads.mean)[:1].clip(min=0))[0]
    bound = bound_on_part(system, Term.FAILED, sampled.adapted.true_share)
    unseen_stderr = bound / 2 * np.column_stack([load_mw > 0, load_mw])
    stderr = np.where(places.hits[..., 0] > 0, places.stderr[..., 0], unseen_stderr)
    scale = _inflation(system, rule)
    return Means(*system_means(system, rule), scale * places.mean[..., 0], scale * stderr)


def system_means(sums: WeightedSums, rule: str) -> tuple[list[Estimate], Estimate | None]:
    """Return each term's expectation, over the solved states if the others are discarded, and LOLD."""
    scale = _inflation(sums, rule)

    def estimate(term: Term) -> Estimate:
        if rule != "discard" or term == Term.UNSOLVED:
            return sums.estimate(term)
        value = sums.mean[term] * scale
        return sums.combined(value, {term: scale, Term.UNSOLVED: value * scale})

    duration_h = sums.ratio(Term.FAILED, Term.FREQUENCY) if sums.mean[Term.FREQUENCY] > 0 else None
    return [estimate(term) for term in Term], duration_h


def _inflation(sums: WeightedSums, rule: str) -> float:
    kept = 1 - sums.mean[Term.UNSOLVED] if rule == "discard" else 1.0
    return 1 / kept if kept > 0 and sums.samples else math.nan


def _unseen_bound(sampled: Sampled) -> float | None:
    """Bound LOLP at 95% confidence, if no sample failed."""
    samples, failures = sampled.done.samples, sampled.done.sums.system.hits[Term.FAILED]
    return upper_bound(samples, sampled.adapted.true_share) if samples and not failures else None


def _sampling_warnings(sampled: Sampled) -> list[str]:
    system, samples = sampled.done.sums.system, sampled.done.samples
    if (bound := _unseen_bound(sampled)) is not None:
        return [f"None of {samples:,} samples shed any load: LOLP is below {bound:.2g} at 95% confidence."]
    found = [system.diagnostics(Term.FAILED).warning("LOLP"), system.diagnostics(Term.SHED).warning("EPNS")]
    return [warning for warning in found if warning]
