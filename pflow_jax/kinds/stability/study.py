"""Runs a stability study, and words what it found for each bus, area and outage."""

import dataclasses
import math
from typing import Any

import numpy as np

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.indices import Ratio
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.cut_sets import contingencies_of
from pflow_jax.kinds.estimation import bounds, coverage_warnings
from pflow_jax.kinds.exports import Exporter
from pflow_jax.kinds.stability.curves import assess_base, pv_curves
from pflow_jax.kinds.stability.problem import STATES, States, pose
from pflow_jax.kinds.stability.weakest import collapse_shares
from pflow_jax.network.grid import Grid
from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.contingencies import failing_labels
from pflow_jax.scenarios.failures import number_of
from pflow_jax.study.resolved import Study

# Without limits in the study, enumeration takes the likeliest contingencies up to this count over the buses.
_USUAL_CONTINGENCIES_TIMES_BUSES = 1_000_000
_MOST_USUAL_CONTINGENCIES = 50_000


def run(study: Study, runner: Runner) -> dict[str, Any]:
    posed, method = pose(study, runner), study.spec.method
    runner.rehearse(posed.rehearse)
    size = posed.problem.events.block_rows
    system: Any = posed.problem.evaluate
    states: Any = posed.problem.outputs
    base, grid = runner.unless_stopped(lambda: assess_base(system, size), None, needed=True), posed.model.grid
    if base is not None:
        states = dataclasses.replace(states, base_margins=base.margins[0, states.buses])
    posed = posed._replace(problem=dataclasses.replace(posed.problem, outputs=states))
    most = min(_USUAL_CONTINGENCIES_TIMES_BUSES // grid.n_bus, _MOST_USUAL_CONTINGENCIES)
    found = posed.enumerate(runner, most=most) if method.enumerates else posed.estimate(runner)

    indices, outages = found.part(), _outages(found, posed.model)
    exporter = "instability", Exporter(system.model, grid, size, "the voltage is unstable")
    (causes,), spent = contingencies_of(found, posed, runner, [exporter])
    unknown = [Estimate(math.nan, math.nan)] * grid.n_bus, 0
    weakest, more = runner.unless_stopped(lambda: collapse_shares(found, posed.key), unknown, needed=True)
    result: dict[str, Any] = posed.record(found) | {
        "evaluations": found.evaluations + spent + more,
        "indices": {name: indices[name] for name in ("instability", "healthy", *STATES)},
        "expected_shed_mw": indices["shed_mw"],
        "cut_off": {"probability": indices["cut_off"], "expected_mw": indices["cut_off_mw"]},
        "unsolved": indices["unsolved"],
        **_margins(found, states, grid),
        **causes,
        "outages": outages,
        "base_loading_margin": math.nan if base is None else float(base.loading_margin[0]),
        "pv_curves": runner.unless_stopped(lambda: pv_curves(system, size, outages), list[Any]()),
    }
    for bus, row in zip(result["buses"], states.buses, strict=True):
        bus["collapse_share"] = weakest[row]
    warnings = [*posed.warnings, *found.warnings()]
    if found.covered is None:
        result["unexamined"] = found.unexamined()
        trace = found.trace.reshape(-1, 3).T.tolist()
        result["convergence"] = dict(zip(("samples", "instability", "stderr"), trace, strict=True))
    else:
        result["bounds"] = {name: bounds(found, indices[name].value) for name in ("instability", *STATES)}
        lower, upper = result["bounds"]["instability"].values()
        result["bounds"]["healthy"] = {"lower": 1 - upper, "upper": 1 - lower}
        warnings += coverage_warnings(study, upper - lower, "a risk", lower, method.target_cov)
    if (unsolved := indices["unsolved"].value) > 0:
        warnings.append(
            f"In states with a probability of {unsolved:.3g} in all, continuation could not confirm that "
            "there is no solution, or restoration found none within the limits. They count as unstable, "
            "and those that were not restored as collapse."
        )
    if base is not None and base.unsolved[0]:
        warnings.append("The base case has no solution, so there are no base margins or influence indices.")
    return result | {"warnings": warnings}


def _margins(found: Estimates, states: States, grid: Grid) -> dict[str, Any]:
    """An area has the mean of its buses. The errors are those of its buses' margins taken together."""
    base, in_area = states.base_margins, states.in_area
    means, errors = Ratio().estimate(found.detail(found.details[0]))
    mean, (error, own_error, share_error) = means[: len(base)], np.split(errors, np.cumsum(in_area.shape))
    scale = 100 / np.where(base != 0, base, np.nan)
    by_bus = np.array([base, mean, scale * mean - 100])
    counted = np.isfinite(by_bus) @ in_area
    by_area = np.nan_to_num(by_bus) @ in_area / np.where(counted > 0, counted, np.nan)

    def entry(number: int, row: np.ndarray) -> dict[str, Any]:
        base, mean, pct, error, pct_error = row.tolist()
        margins = {"base_margin": base, "expected_margin": Estimate(mean, error)}
        return {"id": int(number), **margins, "influence_pct": Estimate(pct, pct_error)}

    buses = grid.bus_ids[states.buses], np.column_stack([*by_bus, error, abs(scale) * error])
    areas = np.unique(grid.bus.area[states.buses]), np.column_stack([*by_area, own_error, 100 * share_error])
    return {"buses": list(map(entry, *buses)), "areas": list(map(entry, *areas))}


def _outages(found: Estimates, model: Scenarios) -> list[dict[str, Any]]:
    """List what is out in any unstable state, by the share of the risk that would go if it never failed.

    That is 1 - P(unstable | in service) / P(unstable), which follows from its share of the unstable states.
    """
    inputs, derated = model.inputs, np.asarray(model.failures.derated_choice)
    shares, errors = np.array(Ratio(is_share=True).estimate(found.detail(found.details[1])))[:, 0]
    if found.space is not None:  # it fails the first of identical units, but any is as likely to be out
        first = found.space.first_identical
        shares[: len(first)] = np.bincount(first, shares[: len(first)])[first] / np.bincount(first)[first]
    whole = (1 - np.asarray(inputs.failure_rates)) ** np.asarray(inputs.group_sizes)
    whole = np.append(whole, np.asarray(inputs.choice_probabilities)[derated, :1])
    rows = zip(failing_labels(model), whole.tolist(), shares.tolist(), errors.tolist(), strict=True)
    outages = [
        {
            "kind": label.kind,
            "number": number_of(model.grid, label),
            "name": label.name,
            "out_probability": 1 - works,
            "share": Estimate(share, error),
            "contribution": Estimate(1 - (1 - share) / works, error / works),
        }
        for label, works, share, error in rows
        if share > 0 and works > 0
    ]
    # Less two errors, so that the noise of common outages does not push the real causes down the list.
    return sorted(outages, key=lambda outage: np.nan_to_num(outage["contribution"]) @ [-1, 2])
