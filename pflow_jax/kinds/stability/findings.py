"""From the means of the terms to the result's indices, buses, areas and outages."""

import math
from typing import Any, NamedTuple

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.stopping import bound_on_part
from pflow_jax.estimators.sums import WeightedSums
from pflow_jax.kinds.stability.terms import Scoring, Term, Terms
from pflow_jax.scenarios.contingencies import failing_labels

STATES = {name: Term[name.upper()] for name in ("instability", "marginal", "emergency", "collapse")}


class Means(NamedTuple):
    """The terms' expectations, and the ratios of their pairs."""

    system: list[Estimate]
    margins: list[Estimate]
    outages: list[Estimate]

    @classmethod
    def sampled(cls, sums: Terms, true_share: float) -> "Means":
        """A state that no sample showed is not exactly 0: two of its errors reach the 95% bound."""
        system, bound = system_means(sums.system), bound_on_part(sums.system, Term.INSTABILITY, true_share)
        for term in STATES.values():
            if sums.system.samples and not sums.system.hits[term]:
                system[term] = Estimate(0.0, bound / 2)
        ratios = ([part.part(row).ratio(0, 1) for row in range(len(part.mean))] for part in sums[1:])
        return cls(system, *ratios)

    @classmethod
    def exact(cls, sums: Terms) -> "Means":
        ratios = (
            [
                Estimate(top / bottom) if bottom else Estimate(math.nan, math.nan)
                for top, bottom in part.tolist()
            ]
            for part in sums[1:]
        )
        return cls([Estimate(mean) for mean in sums.system.tolist()], *ratios)


def system_means(sums: WeightedSums) -> list[Estimate]:
    return [sums.estimate(term) for term in Term]


def indices_of(system: list[Estimate]) -> dict[str, Estimate]:
    instability, *others = ((name, system[term]) for name, term in STATES.items())
    healthy = Estimate(1 - instability[1].value, instability[1].stderr)
    return dict([instability, ("healthy", healthy), *others])


def findings_of(means: Means, scoring: Scoring) -> dict[str, Any]:
    system, buses = means.system, _buses(means, scoring)
    return {
        "indices": indices_of(system),
        "expected_shed_mw": system[Term.SHED_MW],
        "cut_off": {"probability": system[Term.CUT_OFF], "expected_mw": system[Term.CUT_OFF_MW]},
        "unsolved": system[Term.UNSOLVED],
        "buses": buses,
        "areas": _areas(means, scoring, buses),
        "outages": _outages(means, scoring),
    }


def unsolved_warnings(probability: Estimate) -> list[str]:
    if not probability.value > 0:
        return []
    return [
        f"In states with a probability of {probability.value:.3g} in all, continuation could not confirm "
        "that there is no solution, or restoration found none within the limits. They count as unstable, "
        "and those that were not restored as collapse."
    ]


def _buses(means: Means, scoring: Scoring) -> list[dict[str, Any]]:
    ids, bases = scoring.system.model.grid.bus_ids[scoring.buses], scoring.base_margins[scoring.buses]

    def influence_pct(expected: Estimate, base: float) -> Estimate:
        scale = 100 / base if base else math.nan
        return Estimate(scale * expected.value - 100, abs(scale) * expected.stderr)

    return [
        {
            "id": number,
            "base_margin": base,
            "expected_margin": mean,
            "influence_pct": influence_pct(mean, base),
        }
        for number, base, mean in zip(ids.tolist(), bases.tolist(), means.margins[: len(ids)], strict=True)
    ]


def _areas(means: Means, scoring: Scoring, buses: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """An area has the mean of its buses. The errors are those of its buses' margins taken together."""
    numbers, area = scoring.areas

    def mean(values: list[float]) -> float:
        known = [value for value in values if math.isfinite(value)]
        return sum(known) / len(known) if known else math.nan

    def entry(row: int) -> dict[str, Any]:
        members = [buses[k] for k in np.flatnonzero(area == row)]
        own, relative = means.margins[len(buses) + row :: len(numbers)]
        return {
            "id": int(numbers[row]),
            "base_margin": mean([bus["base_margin"] for bus in members]),
            "expected_margin": Estimate(mean([bus["expected_margin"].value for bus in members]), own.stderr),
            "influence_pct": Estimate(
                mean([bus["influence_pct"].value for bus in members]), 100 * relative.stderr
            ),
        }

    return [entry(row) for row in range(len(numbers))]


def _outages(means: Means, scoring: Scoring) -> list[dict[str, Any]]:
    """List what is out in any unstable state, by the share of the risk that would go if it never failed.

    That is 1 - P(unstable | in service) / P(unstable), which follows from its share of the unstable states.
    """
    model, found = scoring.system.model, []
    inputs, derated = model.inputs, np.asarray(model.failures.derated_choice)
    whole = (1 - np.asarray(inputs.failure_rates)) ** np.asarray(inputs.group_sizes)
    whole = np.append(whole, np.asarray(inputs.choice_probabilities)[derated, :1])
    for label, works, share in zip(failing_labels(model), whole.tolist(), means.outages, strict=True):
        if share.value > 0 and works > 0:
            found.append(
                {
                    "kind": label.kind,
                    "number": int(label.element) + 1,
                    "name": label.name,
                    "out_probability": 1 - works,
                    "share": share,
                    "contribution": Estimate(1 - (1 - share.value) / works, share.stderr / works),
                }
            )
    # Less two errors, so that the noise of common outages does not push the real causes down the list.
    return sorted(found, key=lambda outage: np.nan_to_num(outage["contribution"]) @ [-1, 2])
