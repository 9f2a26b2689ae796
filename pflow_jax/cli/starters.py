"""`pflow-jax new`: a commented study that runs as it is, fitted to the user's case."""

import json
import os
from typing import Any

import numpy as np

from pflow_jax import cases
from pflow_jax.cli.console import set_up_jax
from pflow_jax.errors import InputError
from pflow_jax.io.case import read_grid
from pflow_jax.kinds import KINDS
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_point, stored_values
from pflow_jax.powerflow.batch import solve_batch
from pflow_jax.powerflow.options import Newton
from pflow_jax.study.spec import FORMAT
from pflow_jax.study.validation import nearest

_TRIAL_SCENARIOS = 480
_SPREADS_TO_THE_LIMIT = 3.5
_PLACEHOLDER_OUTAGE_RATE = 0.05
# Case files write "no limit" as a huge number.
_UNLIMITED_MW = 9000

_HEAD = """\
# Run this with: pflow-jax run FILE. Change a key for one run with, for example, --set seed=7.
format = {format}
kind = "{kind}"
title = {title}
case = {case}  # a built-in name, or a path from this file's folder
seed = 0

[scale]
load = 1.0  # multiplies every load
generation = 1.0  # multiplies every output and capacity
"""

_CONTROLS = """
[solver]
controls = true  # or some of ["remote", "taps", "shunts", "phase"]; false freezes them as stored
"""
_Q_LIMITS = "q_limits = true  # without them, a plant could hold a remote bus with any Mvar\n"

_LOADS = """
[[load]]
buses = "all"  # or a list of bus numbers
distribution = "normal"  # or "discrete", with values and probabilities
std_pct = {std_pct}
# correlation = 0.5  # between every pair of these loads
"""

_RISK = """
# To let equipment fail too:
# [outages]
# branches = [{{ branch = "all", forced_outage_rate = 0.001 }}]  # or the path of a table

[operation]
dispatch = "case"  # the case's outputs stay, and the slack balances
unsolved = "event"  # a sample with no power flow counts as the event

[[event]]
name = "overload of {ends}"
quantity = "flow_mva"  # or vm_pu, loading_pct, slack_p_mw, ...
branches = [{row}]  # row numbers from 1, "from-to" strings, or "all"
above = {limit_mva}  # an example: the flow has a mean of {mean:.4g} MVA and a spread of {spread:.2g}

# [[event]]
# name = "low voltage anywhere"
# quantity = "vm_pu"
# buses = "all"
# below = 0.95

[method]
name = "auto"  # or "monte-carlo", "cross-entropy"
target_cov = 0.01  # stop when the standard error is 1% of the probability
"""

_DISTRIBUTION = """
# Without an [[output]], every voltage and flow is described.
# [[output]]
# quantity = "loss_mw"

[method]
name = "auto"  # sampling; quicker and rougher: "convolution", "cumulants", "point-estimate"
"""

_DEMAND = """
[demand]
profile = "{profile}"  # "peak" for a constant load, or the path of an hourly table
forecast_std_pct = {forecast_std_pct}  # one normal error on all loads
"""


def starter(case: str, kind: str) -> str:
    if kind not in KINDS:
        raise InputError("--kind", f"there is no kind {kind!r}; {nearest(kind, KINDS)}")
    grid = read_grid(case)
    located = case if case in cases.NAMES else os.path.abspath(case)
    head = _HEAD.format(
        format=FORMAT, kind=kind, title=_quoted(f"{grid.name}: {kind}"), case=_quoted(located)
    )
    if grid.controls and kind in ("risk", "distribution", "stability"):
        head += _CONTROLS + _Q_LIMITS * (kind != "stability")  # which has them on
    if kind not in ("risk", "distribution"):
        return head + _about_outages(case, grid, kind)
    std_pct = 5 if grid.n_bus < 200 else 1  # the slack alone balances a large grid's loads
    rest = _RISK.format(**_rare_event(grid, std_pct)) if kind == "risk" else _DISTRIBUTION
    return head + _LOADS.format(std_pct=std_pct) + rest


def _rare_event(grid: Grid, std_pct: float) -> dict[str, Any]:
    """Put a limit a few standard deviations above the largest flow that the loads move."""
    set_up_jax()
    factors = 1 + std_pct / 100 * np.random.default_rng(0).standard_normal((_TRIAL_SCENARIOS, grid.n_bus))
    loads = {"load_p_mw": factors * grid.bus.load_p_mw, "load_q_mvar": factors * grid.bus.load_q_mvar}
    acts = bool(grid.controls)
    trials = solve_batch(grid, stored_point(grid).replace(**loads), Newton(q_limits=acts, controls=acts))
    flows_mva = np.asarray(trials.flow_mva)[np.asarray(trials.converged)]
    if len(flows_mva) < _TRIAL_SCENARIOS / 2:
        command = "pflow-jax solve" + " --q-limits --controls" * acts
        raise InputError(grid.name, f"its power flow does not converge; `{command}` says how it fails")
    mean, spread = flows_mva.mean(axis=0), flows_mva.std(axis=0)
    if not (moving := spread > 1e-3 * mean + 1e-9).any():
        raise InputError(grid.name, "no flow changes with its loads, so there is no overload to study")
    k = int(np.where(moving, mean, 0).argmax())
    limit_mva = float(f"{mean[k] + _SPREADS_TO_THE_LIMIT * spread[k]:.4g}")
    ends = f"{grid.branch.from_bus[k]}-{grid.branch.to_bus[k]}"
    return {"ends": ends, "row": k + 1, "limit_mva": limit_mva, "mean": mean[k], "spread": spread[k]}


def _about_outages(case: str, grid: Grid, kind: str) -> str:
    has_data = cases.built_in_outages(case) is not None
    on_network = kind == "stability" or (kind != "adequacy" and grid.branch.rating_mva.any())
    text = "\n[outages]\n" + (
        'units = "case"  # or the path of a table, or rows\n' if has_data else _unit_rows(grid)
    )
    if on_network:
        text += 'branches = "case"\n' if has_data else '# branches = "branches.csv"\n'
    hourly = kind in ("adequacy", "reliability") and cases.built_in_profile(case) is not None
    text += _DEMAND.format(
        profile="case" if hourly else "peak", forecast_std_pct=5 if kind == "stability" else 0
    )
    if kind == "stability":
        text += '\n[operation]\ndispatch = "proportional"  # all units run at one share of their capacity\n'
    elif kind != "adequacy":
        reason = (
            'or "ac", or "none" for generation alone'
            if on_network
            else 'the case has no ratings, which "dc" needs'
        )
        if grid.controls:
            text += '\n# With network = "ac", let the case\'s controls act:\n# [solver]\n# controls = true\n'
        text += f'\n[operation]\nnetwork = "{"dc" if on_network else "none"}"  # {reason}\n'
    if kind != "adequacy":
        fixed = "samples = 20_000  # with real data, set target_cov = 0.05 in place of this"
        text += (
            f"\n[method]\n{'target_cov = 0.05  # stop at a standard error of 5%' if has_data else fixed}\n"
        )
    return text


def _unit_rows(grid: Grid) -> str:
    gen, load_mw = grid.gen, grid.bus.load_p_mw.sum()
    guessed_mw = np.where(np.isin(grid.gen_bus, grid.slack_buses), load_mw, 1.2 * gen.p_mw)
    capacity_mw = np.where(gen.p_max_mw < max(_UNLIMITED_MW, load_mw), gen.p_max_mw, guessed_mw)
    rows = [
        f"  {{ gen = {k + 1}, bus = {gen.bus[k]}, capacity_mw = {capacity_mw[k]:.6g}, "
        f"forced_outage_rate = {_PLACEHOLDER_OUTAGE_RATE} }},\n"
        for k in np.flatnonzero(np.asarray(stored_values(grid).gen_on) & (capacity_mw > 0))
    ]
    advice = "# The case has no outage data. These rates are PLACEHOLDERS: put in yours, or name a table.\n"
    return f"{advice}units = [\n{''.join(rows)}]\n"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
