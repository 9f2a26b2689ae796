"""Exact answers for small systems, by carrying the probability of every state through the hours."""

import collections
import functools
import itertools

import numpy as np
from scipy import linalg, optimize

INDICES = "lole_h", "eens_mwh", "lolf_per_yr", "durations.4", "lole_d"


def two_states(mw, mttf_h, mttr_h):
    return [mw, 0], [[0, 1 / mttf_h], [1 / mttr_h, 0]]


def exact(components, hours, hour, first_charge=0.0, step_h=1.0):
    """`hour(t, capacities, charge)` gives the shed and the next charge. Components are (states, rates)."""
    generators = [np.array(rates) - np.diag(np.sum(rates, 1)) for _, rates in components]
    step = functools.reduce(np.kron, [linalg.expm(q * step_h) for q in generators])
    steady = abs(linalg.null_space(step.T - np.eye(len(step)), 1e-10)[:, 0])
    states = list(itertools.product(*(mw for mw, _ in components)))
    now, found = {(first_charge, 0, False): steady / steady.sum()}, dict.fromkeys(INDICES, 0.0)
    for t in range(hours):
        after, outcome = collections.defaultdict(lambda: [0.0] * len(step)), functools.cache(hour)
        for (charge, run, failed_today), probabilities in now.items():
            today = failed_today and t * step_h % 24 > 0
            for k, probability in enumerate(probabilities.tolist()):
                shed, left = map(float, outcome(t, states[k], charge))
                failed = shed > 1e-6
                longer = min(run + step_h, 5) * failed
                if failed:
                    found["lole_h"] += probability * step_h
                    found["eens_mwh"] += probability * shed * step_h
                    found["lolf_per_yr"] += probability * (longer == step_h)
                    found["durations.4"] += probability * (longer == 4)
                    found["lole_d"] += probability * (not today)
                after[round(left, 9), longer, today or failed][k] += probability
        now = {state: probabilities @ step for state, probabilities in after.items()}
    return found


def histories(components, hours, n, rng):
    """Each component's MW in each hour of `n` histories that start in the steady state."""
    for mw, rates in components:
        step = linalg.expm(np.array(rates) - np.diag(np.sum(rates, 1)))
        states = [rng.choice(len(mw), n, p=np.linalg.matrix_power(step, 10_000)[0])]
        for _ in range(hours - 1):
            states.append((rng.random((n, 1)) > step.cumsum(1)[states[-1], :-1]).sum(1))
        yield np.array(mw, np.int16)[np.array(states)]


def one_store(margin_mw, charge, power_mw, size_mwh, efficiency=1.0, step_h=1.0):
    if margin_mw < 0:
        given = min(-margin_mw, power_mw, charge / step_h)
        return -margin_mw - given, charge - given * step_h
    return 0.0, min(charge + efficiency * min(margin_mw, power_mw) * step_h, size_mwh)


def least_shed(margins_mw, ties_mw):
    """A linear programme in the flows and the areas' sheds."""
    n, links = len(margins_mw), list(ties_mw)
    exports = np.array([[(a == source) - (a == to) for source, to in links] for a in range(n)])
    bounds = [(0, ties_mw[link]) for link in links] + [(0, None)] * n
    cost = np.r_[np.zeros(len(links)), np.ones(n)]
    return optimize.linprog(cost, np.hstack([exports, -np.eye(n)]), margins_mw, bounds=bounds).fun


def named(result, key):
    section, _, name = key.rpartition(".")
    return result[section or "indices"][name]


def assert_agrees(result, expected, most_cov=0.03):
    """`expected` has values, or values with their errors."""
    for key, reference in expected.items():
        (value, stderr), (right, its_stderr) = named(result, key), np.append(reference, 0)[:2]
        assert abs(value - right) < 4 * np.hypot(stderr, its_stderr), key
        assert stderr < most_cov * right, key
