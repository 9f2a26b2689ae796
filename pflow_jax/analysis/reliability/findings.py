"""From sums of terms to the result's indices."""

import math
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.analysis.adequacy.indices import loss_of_load_indices, times
from pflow_jax.analysis.reliability.sampling import Sampled
from pflow_jax.analysis.reliability.terms import Scoring, Term
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.stopping import upper_bound
from pflow_jax.estimators.sums import WeightedSums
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


def indices_of(means: Means, scoring: Scoring, period_h: float, has_rates: bool) -> dict[str, Any]:
    """Return the indices of the system, of each cause, and of each bus and area."""
    system, grid = means.system, scoring.grid

    def loss(lolp: Estimate, epns_mw: Estimate) -> dict[str, Estimate]:
        return {"lolp": lolp, "epns_mw": epns_mw, "eens_mwh": times(epns_mw, period_h)}

    def place(number: int, row: int) -> dict[str, Any]:
        pairs = zip(means.place_means[row].tolist(), means.place_stderrs[row].tolist(), strict=True)
        return {"id": int(number), **loss(*(Estimate(*pair) for pair in pairs))}

    frequency = (system[Term.FREQUENCY], means.duration_h) if has_rates else (None, None)
    shown = own_buses(grid) | (means.place_means[: grid.n_bus, 1] > 0)
    return {
        "period_h": period_h,
        "indices": loss_of_load_indices(system[Term.FAILED], system[Term.SHED], *frequency, period_h),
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
        f"States with a probability of {probability.value:.3g} in all could not be brought within their limits "
        f"by any shedding that was found. They {_UNSOLVED_RULES[rule]}; operation.unsolved changes that."
    ]


def sampled_findings(sampled: Sampled, scoring: Scoring, period_h: float, has_rates: bool) -> dict[str, Any]:
    tally, trace = sampled.done.sums, sampled.done.trace.reshape(-1, 5)
    means = _means(tally.system, tally.places, scoring.unsolved == "discard")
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


def _means(system: WeightedSums, places: WeightedSums, discard: bool) -> Means:
    kept = 1 - system.mean[Term.UNSOLVED] if discard else 1.0
    scale = 1 / kept if kept > 0 and system.samples else math.nan

    def estimate(term: Term) -> Estimate:
        if not discard or term == Term.UNSOLVED:
            return system.estimate(term)
        value = system.mean[term] * scale
        return system.combined(value, {term: scale, Term.UNSOLVED: value * scale})

    duration_h = system.ratio(Term.FAILED, Term.FREQUENCY) if system.mean[Term.FREQUENCY] > 0 else None
    return Means(
        [estimate(term) for term in Term],
        duration_h,
        scale * places.mean[..., 0],
        scale * places.stderr[..., 0],
    )


def _sampling_warnings(sampled: Sampled) -> list[str]:
    system, samples = sampled.done.sums.system, sampled.done.samples
    if samples and not system.hits[Term.FAILED]:
        bound = upper_bound(samples, sampled.adapted.true_share)
        return [f"None of {samples:,} samples shed any load: LOLP is below {bound:.2g} at 95% confidence."]
    found = [system.diagnostics(Term.FAILED).warning("LOLP"), system.diagnostics(Term.SHED).warning("EPNS")]
    return [warning for warning in found if warning]
