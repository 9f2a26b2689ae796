"""Read how often one row of equipment fails: an outage rate, mean times, or derated states."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from pflow_jax.io.sheets.records import Record
from pflow_jax.network.equipment import HOURS_PER_YEAR, DeratedUnit
from pflow_jax.network.tables import Floats

FAILURE_FIELDS = {
    "forced_outage_rate": "for efor eford unavailability forcedoutageprobability outageprobability",
    "mttf_h": "mttf mttfhr mttfhrs mttfhours meantimetofailure meantimetofailureh",
    "mttr_h": "mttr mttrhr mttrhrs mttrhours meantimetorepair meantimetorepairh repairh repairtimeh "
    "repairhours repairtime durationh duration outageduration",
    "outages_per_yr": "outagesperyear failuresperyr failuresperyear permoutrate outagesyr failuresyr",
}
# An outage rate printed beside the mean times is often rounded, to as little as two decimals.
_ROUNDING = 0.005
_MOST_STATES = 100


class Failure(NamedTuple):
    forced_outage_rate: float
    mttf_h: float = math.nan
    mttr_h: float = math.nan


def read_failure(record: Record) -> Failure:
    """Return a two-state model. Any two of the outage rate and the mean times give the third."""
    rate = record.fraction("forced_outage_rate") if "forced_outage_rate" in record else None
    mttr_h = record.number("mttr_h") if "mttr_h" in record else None
    mttf_h = _time_to_failure(record)
    # Tables write zeros throughout for what never fails. Its repair time then enters no index.
    if not rate and (mttf_h == math.inf or (rate == 0 and not mttf_h) or mttf_h == mttr_h == 0):
        return Failure(0.0, math.inf, mttr_h or 1.0)
    if mttf_h and mttr_h:
        implied = mttr_h / (mttf_h + mttr_h)
        if rate is not None and abs(rate - implied) > min(_ROUNDING, implied / 4) + implied / 50:
            cause = f"{rate:g} disagrees with the mean times, which give {implied:.4g}; keep one of the two"
            raise record.error("forced_outage_rate", cause)
        return Failure(implied, mttf_h, mttr_h)
    if rate is None:
        raise record.error("", "give forced_outage_rate, or a positive mttr_h with mttf_h or outages_per_yr")
    if rate == 0 or mttf_h == math.inf:
        raise record.error("forced_outage_rate", f"{rate:g} disagrees with how often the row says it fails")
    if mttr_h and rate < 1:
        return Failure(rate, mttr_h * (1 - rate) / rate, mttr_h)
    if mttf_h and rate < 1:
        return Failure(rate, mttf_h, mttf_h * rate / (1 - rate))
    return Failure(rate)


def read_states(record: Record, row: int) -> DeratedUnit:
    """Return the states of a unit that has `states_mw`, with their probabilities or Markov rates."""
    if also := [field for field in FAILURE_FIELDS if field in record]:
        raise record.error(
            also[0], "this cannot stand beside states_mw, whose own figures say how the unit fails"
        )
    states_mw = record.numbers("states_mw")
    if not 2 <= len(states_mw) <= _MOST_STATES or (np.diff(states_mw) >= 0).any():
        raise record.error("states_mw", f"list 2 to {_MOST_STATES} capacities, from the full one down")
    if ("probabilities" in record) == ("rates_per_h" in record):
        raise record.error("states_mw", "give either probabilities or rates_per_h with it")
    if "rates_per_h" in record:
        rates = _transition_rates(record, len(states_mw))
        return DeratedUnit(row, tuple(states_mw), _stationary(rates), tuple(map(tuple, rates.tolist())))
    probabilities = record.fractions("probabilities")
    if len(probabilities) != len(states_mw):
        raise record.error("probabilities", f"there are {len(probabilities)} for {len(states_mw)} states")
    if abs((total := math.fsum(probabilities)) - 1) > 1e-6:
        raise record.error("probabilities", f"they sum to {total:.7g}, not 1")
    return DeratedUnit(row, tuple(states_mw), tuple(p / total for p in probabilities))


def _time_to_failure(record: Record) -> float | None:
    mttf_h = record.number("mttf_h") if "mttf_h" in record else None
    if "outages_per_yr" not in record:
        return mttf_h
    per_yr = record.number("outages_per_yr")
    implied = HOURS_PER_YEAR / per_yr if per_yr else math.inf
    if mttf_h and not math.isclose(mttf_h, implied, rel_tol=0.05):
        raise record.error("mttf_h", f"{mttf_h:g} disagrees with outages_per_yr, which gives {implied:.5g}")
    return mttf_h or implied


def _transition_rates(record: Record, n: int) -> Floats:
    rates = np.array(record.numbers("rates_per_h"))
    if rates.size != n * n or rates.reshape(n, n).diagonal().any():
        raise record.error(
            "rates_per_h", f"give {n} rows of {n} rates, from each state to each, with 0 to itself"
        )
    if csgraph.connected_components(rates.reshape(n, n) > 0, connection="strong")[0] > 1:
        raise record.error("rates_per_h", "some state cannot be reached from another")
    return rates.reshape(n, n)


def _stationary(rates: Floats) -> tuple[float, ...]:
    """Solve p Q = 0 by state reduction (Grassmann, Taksar and Heyman), which keeps tiny p accurate."""
    rates, n = rates / rates.max(), len(rates)
    for last in range(n - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(n)
    for state in range(1, n):
        weights[state] = weights[:state] @ rates[:state, state]
    return tuple((weights / weights.sum()).tolist())
