"""The peer of `start_up`: P(voltage at bus 53 < 0.936) on case118, by NumPy's cross-entropy on lightsim2grid.

It imports nothing of ours but the peers' wrapper, and no JAX.
"""

import json
import os

import lightsim2grid.lightsim2grid_cpp as lightsim
import numpy as np

from benchmarks.peers import Lightsim

BUS, LIMIT_PU, STD, TARGET_COV = 53, 0.936, 0.1, 0.01
ROUND_SAMPLES, ELITE_FRACTION = 8000, 0.1

peer, rng = Lightsim("case118", len(os.sched_getaffinity(0))), np.random.default_rng(0)
p_mw, q_mvar = np.array([(load.target_p_mw, load.target_q_mvar) for load in peer.model.get_loads()]).T
sweep = peer.modes(lightsim.InjectionSweepCPP)["NRSing_KLU Chord"]


def sampled(shift):
    """Return normals about the shift, their likelihood ratios, and how far the voltage is below its limit."""
    normal = shift + rng.standard_normal((ROUND_SAMPLES, len(shift)))
    sweep.modify_load_p(p_mw * (1 + STD * normal))
    sweep.modify_load_q(q_mvar * (1 + STD * normal))
    return normal, np.exp(shift @ shift / 2 - normal @ shift), LIMIT_PU - abs(peer.run(sweep)[:, BUS - 1])


shift, level, flows = np.zeros(len(p_mw)), -np.inf, 0
while level < 0:
    normal, weight, score = sampled(shift)
    level, flows = min(np.quantile(score, 1 - ELITE_FRACTION), 0), flows + ROUND_SAMPLES
    shift = np.average(normal[score >= level], 0, weight[score >= level])

terms = np.zeros(0)
while not terms.any() or terms.std() / np.sqrt(len(terms)) > TARGET_COV * terms.mean():
    _, weight, score = sampled(shift)
    terms = np.append(terms, weight * (score > 0))
stderr = terms.std() / np.sqrt(len(terms))
print(json.dumps({"value": terms.mean(), "stderr": stderr, "evaluations": flows + len(terms)}))
