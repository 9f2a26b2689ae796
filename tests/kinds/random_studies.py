"""Seeded random studies on a seven-bus grid, with exact answers that use none of the package's code.

An answer sums over the outage states. In each, the DC flows are linear in one normal, so the event is two
tails of it. Any other inputs are summed over, or integrated by Gauss-Legendre rules.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.sparse import csgraph

ENDS = np.array(
    [[1, 2], [1, 3], [1, 4], [1, 5], [2, 3], [2, 6], [3, 4], [3, 6], [4, 5], [4, 7], [5, 7], [6, 7]]
)
REACTANCE = np.array([0.10, 0.16, 0.12, 0.20, 0.08, 0.14, 0.25, 0.18, 0.11, 0.15, 0.09, 0.30])
RATING_MW = np.array([150, 110, 140, 100, 70, 80, 50, 70, 70, 80, 80, 45.0])
LOAD_MW = np.array([0, 30, 45, 35, 25, 40, 35.0])
INCIDENCE = 1.0 * (ENDS[:, :1] == np.arange(1, 8)) - (ENDS[:, 1:] == np.arange(1, 8))
CASE = "\n".join(
    [
        "function mpc = seven\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = [",
        *(f"{k} {3 if k == 1 else 1} {mw} 0 0 0 1 1 0 138 1 1.1 0.9;" for k, mw in enumerate(LOAD_MW, 1)),
        "];\nmpc.gen = [1 210 0 99 -99 1 100 1 9000 0];\nmpc.branch = [",
        *(
            f"{a} {b} 0 {x} 0 {mw} 0 0 0 0 1;"
            for (a, b), x, mw in zip(ENDS, REACTANCE, RATING_MW, strict=True)
        ),
        "];",
    ]
)
FAMILIES = "outages", "wind", "series", "shedding"
HOURS = 400
SPEEDS_M_S = 3.0, 12.0, 25.0
NEGLIGIBLE = 1e-4


class RandomStudy(NamedTuple):
    keys: dict
    probability: float


def random_study(seed, folder):
    """Return a study with a probability from about 1e-10 to 1e-3. It writes its files to the folder."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    rates = 10 ** (rng.uniform(-4.5, -2.5) + rng.uniform(-0.5, 0.5, len(ENDS)))
    rough = 10 ** rng.uniform(-10, -3)
    (folder / "seven.m").write_text(CASE)
    branches = [{"branch": k, "forced_outage_rate": rate} for k, rate in enumerate(rates.tolist(), 1)]
    keys = {"case": str(folder / "seven.m"), "seed": seed, "outages": {"branches": branches}}
    if family == "shedding":
        own, probability = shedding(rng, rates)
        keys["outages"]["units"] = own.pop("units")
    else:
        own, *model = {"outages": two_loads, "wind": wind, "series": series}[family](rng, folder)
        limit_pct, probability = overload(rates, rough, *model)
        event = {"quantity": "loading_pct", "branches": "all", "above": limit_pct}
        own |= {"kind": "risk", "operation": {"network": "dc"}, "event": [event]}
    return RandomStudy(keys | own, probability)


def states(rates, least):
    """Return the outage states whose probabilities are above `least`, and those."""
    out = np.array(list(itertools.product([False, True], repeat=len(rates))))
    probability = np.where(out, rates, 1 - rates).prod(1)
    return map(tuple, out[probability > least]), probability[probability > least]


@functools.cache
def loading_per_mw(out):
    """Return `[branch, bus]`, in percent. Buses that are cut off from bus 1 draw nothing."""
    susceptance = ~np.array(out) / REACTANCE
    laplacian = INCIDENCE.T * susceptance @ INCIDENCE
    island = csgraph.connected_components(laplacian != 0)[1]
    live, factors = np.flatnonzero(island == island[0])[1:], np.zeros(INCIDENCE.shape)
    factors[:, live] = (
        susceptance[:, None] * INCIDENCE[:, live] @ np.linalg.inv(laplacian[np.ix_(live, live)])
    )
    return 100 * factors / RATING_MW[:, None]


def overload(rates, rough, weight, mean_mw, slope_mw):
    """Return a limit near the `rough` probability, and its exact one. The net loads are mean + slope × z."""

    def probability(limit_pct, least, step=1):
        total = 0.0
        for out, chance in zip(*states(rates, least), strict=True):
            mean, slope = (x[::step] @ loading_per_mw(out).T for x in (mean_mw, slope_mw))
            mean, slope = np.where(slope < 0, -mean, mean), abs(slope) + 1e-12
            high, low = ((limit_pct - mean) / slope).min(1), ((-limit_pct - mean) / slope).max(1)
            total += step * chance * weight[::step] @ np.minimum(special.ndtr(-high) + special.ndtr(low), 1)
        return total

    step = 1 + 6 * (len(weight) > 1000)
    limit_pct = optimize.bisect(lambda x: probability(x, rough / 10, step) - rough, 5, 3000, rtol=3e-3)
    return limit_pct, probability(limit_pct, NEGLIGIBLE * min(rough, probability(limit_pct, rough / 100)))


def normal_rule(cuts=(), width=0.8):
    """Return nodes and weights for a standard normal, in pieces that end at the `cuts`."""
    ends = np.unique(np.r_[np.arange(-8, 8.01, width), np.clip(cuts, -8, 8)])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    z = (ends[1:] + ends[:-1])[:, None] / 2 + np.diff(ends)[:, None] / 2 * nodes
    return z.ravel(), (np.diff(ends)[:, None] / 2 * weights * np.exp(-(z**2) / 2)).ravel() / np.sqrt(
        2 * np.pi
    )


def two_loads(rng, _):
    """Three normal loads would need a finer rule than a test can afford."""
    mean_mw, std_pct, correlation = rng.uniform(20, 70, 2), rng.uniform(5, 40, 2), rng.uniform(-0.5, 0.8)
    load = {"buses": [3, 7], "distribution": "normal", "mean": mean_mw.tolist(), "std_pct": std_pct.tolist()}
    # Turned so that both loads move with the normal that is integrated in closed form.
    factor = np.sqrt([1 + correlation, 1 - correlation]) / np.sqrt(2) * np.array([[1, 1], [1, -1]])
    by_normal, usual = np.zeros((2, 7)), LOAD_MW.copy()
    by_normal[:, [2, 6]], usual[[2, 6]] = factor.T * mean_mw * std_pct / 100, mean_mw
    z, weight = normal_rule(width=0.08)
    keys = {"load": [load | {"correlation": correlation}]}
    return keys, weight, usual + z[:, None] * by_normal[1], np.tile(by_normal[0], (len(z), 1))


def wind(rng, _):
    capacity_mw, scale_m_s = rng.uniform(10, 120, 2), rng.uniform(6.5, 10)
    correlation, std_pct = rng.uniform(0, 0.9), rng.uniform(4, 15)
    cuts = -special.ndtri(np.exp(-((np.array(SPEEDS_M_S) / scale_m_s) ** 2)))
    z, weight = normal_rule(cuts, 0.5)
    speed = scale_m_s * np.sqrt(-special.log_ndtr(-z))
    share = np.interp(speed**3, np.array(SPEEDS_M_S[:2]) ** 3, [0, 1]) * (speed < SPEEDS_M_S[2])
    a, b = np.meshgrid(z, z, indexing="ij")
    exponent = (2 * correlation * a * b - correlation**2 * (a**2 + b**2)) / (2 - 2 * correlation**2)
    weight = np.outer(weight, weight) * np.exp(exponent) / np.sqrt(1 - correlation**2)
    # Nodes of equal output are merged.
    shares, node = np.unique(share, return_inverse=True)
    weight = np.bincount((node[:, None] * len(shares) + node).ravel(), weight.ravel())
    net_mw = np.tile(LOAD_MW, (len(weight), 1))
    net_mw[:, [5, 6]] -= np.array(list(itertools.product(shares, repeat=2))) * capacity_mw
    farms = {"buses": [6, 7], "capacity_mw": capacity_mw.tolist(), "weibull_scale_m_s": scale_m_s}
    farms |= dict(zip(("cut_in_m_s", "rated_m_s", "cut_out_m_s"), SPEEDS_M_S, strict=True))
    farms |= {"weibull_shape": 2, "curve_exponent": 3, "correlation": correlation}
    keys = {"wind": [farms], "demand": {"forecast_std_pct": std_pct}}
    return keys, weight, net_mw, np.tile(LOAD_MW * std_pct / 100, (len(weight), 1))


def series(rng, folder):
    load_mw, std_pct = rng.lognormal(3.6, rng.uniform(0.1, 0.4), (HOURS, 2)), rng.uniform(2, 10)
    output_mw = rng.uniform(20, 150) * rng.beta(0.7, 1.5, HOURS)
    for name, header, table in (("load", "north,south", load_mw), ("sun", "plant", output_mw)):
        np.savetxt(folder / f"{name}.csv", table, "%.9f", ",", header=header, comments="")
    tables = [
        {"table": str(folder / "load.csv"), "quantity": "load", "buses": {"north": 2, "south": 7}},
        {"table": str(folder / "sun.csv"), "quantity": "generation", "buses": {"plant": 6}},
    ]
    demand_mw = np.tile(LOAD_MW, (HOURS, 1))
    demand_mw[:, [1, 6]] = load_mw
    keys = {"series": tables, "demand": {"forecast_std_pct": std_pct}}
    net_mw = demand_mw - np.outer(output_mw, np.arange(7) == 5)
    return keys, np.full(HOURS, 1 / HOURS), net_mw, demand_mw * std_pct / 100


@functools.cache
def largest_load_factor(out, units_out):
    """By a linear programme in the angles, the outputs at buses 1 and 6, and the factor."""
    flows = (~np.array(out) / REACTANCE)[:, None] * INCIDENCE
    balance = np.column_stack([INCIDENCE.T @ flows, -np.eye(7)[:, [0, 5]], LOAD_MW])
    limits = np.pad(np.vstack([flows, -flows]), ((0, 0), (0, 3))), np.tile(RATING_MW, 2)
    bounds = [(None, None)] * 7 + [(0, 100 * (4 - units_out[0])), (0, 30 * (2 - units_out[1])), (0, None)]
    return optimize.linprog(-np.eye(10)[9], *limits, balance, np.zeros(7), bounds).x[9]


def shedding(rng, rates):
    """LOLP, with units that fail too."""
    scale, std_pct, unit_rates = rng.uniform(0.35, 1), rng.uniform(4, 15), 10 ** rng.uniform(-2.7, -1.2, 2)
    rows = zip((1, 6), (4, 2), (100, 30), unit_rates.tolist(), strict=True)
    units = [
        dict(zip(("bus", "count", "capacity_mw", "forced_outage_rate"), row, strict=True)) for row in rows
    ]
    counts = np.array(list(itertools.product(range(5), range(3))))
    ways = special.comb([4, 2], counts) * unit_rates**counts * (1 - unit_rates) ** ([4, 2] - counts)

    def probability(least):
        return sum(
            chance * own * special.ndtr((1 - largest_load_factor(out, tuple(count)) / scale) * 100 / std_pct)
            for out, chance in zip(*states(rates, least), strict=True)
            for count, own in zip(counts.tolist(), ways.prod(1), strict=True)
            if chance * own > least
        )

    keys = {"kind": "reliability", "scale": {"load": scale}, "demand": {"forecast_std_pct": std_pct}}
    lolp = probability(NEGLIGIBLE / 10 * max(probability(1e-9), 1e-11))
    return keys | {"units": units}, lolp
