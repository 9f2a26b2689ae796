"""Tells `auto` which of a study's inputs to condition on, and how much its search may spend."""

import numpy as np
from scipy import special

from pflow_jax.estimators.states import normal_classes
from pflow_jax.estimators.structure import Structure
from pflow_jax.scenarios.model import Scenarios
from pflow_jax.scenarios.variations import ForecastError, Hours, WindFarms
from pflow_jax.study.resolved import Study

_RARE_RATE = 0.05
_MOST_OUTLYING = 64
_ENDS = np.array([4.0, -4.0])
# The budget is a count, so that a seed gives one answer on every machine. It takes about 20 s on two cores.
_BUDGET_US = 2e7
_US_PER_BRANCH = {"none": 0.0, "dc": 0.07, "ac": 0.5}
_COSTLY = 12
_LEAST_US = 12


def structure_of(study: Study, model: Scenarios, is_flat: bool, is_costly: bool) -> Structure:
    """Units fail too often to list, so only the network's outages are rare."""
    inputs = model.inputs
    is_network = np.array([label.kind != "unit" for label in model.labels.count], bool)
    regimes: dict[int, np.ndarray] = {}
    extremes: dict[int, np.ndarray] = {}
    hour = -1, 0, np.zeros(0, int)
    for part in model.variations:
        if isinstance(part, WindFarms):
            regimes |= zip(np.asarray(part.normal).tolist(), part.regime_edges(), strict=True)
            calm_and_rated = part.regime_edges()[:, :2].clip(-6, 6) + np.array([-1e-3, 1e-3])
            extremes |= zip(np.asarray(part.normal).tolist(), calm_and_rated, strict=True)
        elif isinstance(part, ForecastError) and part.classes is not None:
            midpoints = normal_classes(part.classes)[0]
            regimes[int(part.normal)] = (midpoints[1:] + midpoints[:-1]) / 2
        elif isinstance(part, Hours):
            hours, columns = part.rows.values.shape
            if columns > 2:
                hour = int(part.normal), hours, _outlying(np.asarray(part.rows.values))
            else:  # with one series the hours are in its order, and those at its ends matter most
                top = special.ndtri(4.0 ** np.arange(np.log(hours / 4) / np.log(4)) / hours)
                regimes[int(part.normal)] = np.r_[top, -top]

    along = 1.0 * (np.array(list(regimes), int)[:, None] == np.arange(inputs.n_normal))
    if model.copula is not None:  # it is symmetric
        own, members, between = (
            np.asarray(x) for x in (model.copula.own, model.copula.members, model.copula.between)
        )
        along = own * along + along @ members.T @ between @ members
    edges = np.full((len(regimes), max(map(len, regimes.values()), default=0)), np.inf)
    for row, own in zip(edges, regimes.values(), strict=True):
        row[: len(own)] = own
    solve_us = _US_PER_BRANCH[study.spec.operation.network] * model.grid.n_branch * _COSTLY**is_costly
    budget = _BUDGET_US / (_LEAST_US + solve_us + 0.03 * inputs.width)
    is_rare = is_network & (np.asarray(inputs.failure_rates) < _RARE_RATE)
    ends = np.reshape([extremes.get(normal, _ENDS) for normal in regimes], (-1, 2))
    return Structure(is_rare, along, edges, ends, *map(np.array, (*hour, is_flat, budget)))


def _outlying(table: np.ndarray) -> np.ndarray:
    """Return the rows that hold a column's least or greatest value, by their standard scores."""
    scores = (table - table.mean(0)) / table.std(0).clip(min=1e-12)
    scores = np.hstack([scores, -scores])
    rows = scores.argmax(0)[np.argsort(-scores.max(0), kind="stable")]
    return rows[np.sort(np.unique(rows, return_index=True)[1])][:_MOST_OUTLYING]
