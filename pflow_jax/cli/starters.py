"""`pflow-jax new`: a commented study that runs as it is, fitted to the user's case."""

import json
import os
import textwrap
from pathlib import Path

import numpy as np

from pflow_jax import cases
from pflow_jax.cases.generic import NO_LIMIT, generic_units
from pflow_jax.cli.console import set_up_jax
from pflow_jax.errors import InputError
from pflow_jax.io.case import read_grid
from pflow_jax.io.pras import read_pras
from pflow_jax.kinds import KINDS
from pflow_jax.kinds.contingency.analysis import analysed
from pflow_jax.network.contingencies import Monitoring
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.study.elements import own_buses
from pflow_jax.study.spec import FORMAT
from pflow_jax.study.validation import nearest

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

_OUTAGES = """
[outages]  # each is "case", "generic" for typical rates, the path of a table, or rows
"""

_DEMAND = """
[demand]
profile = "{profile}"  # "peak" for a constant load, or the path of an hourly table
forecast_std_pct = {forecast_std_pct}  # one normal error on all loads
"""

_LOADS = """
[[load]]
buses = "all"  # or a list of bus numbers
distribution = "normal"  # or "discrete", with values and probabilities
std_pct = 5
correlation = 0.5  # between every pair of these loads
"""

_AC = """
[operation]
dispatch = "case"  # the case's outputs stay; or "proportional", "merit-order"

[solver]
distributed_slack = true  # all units make up for those that fail
q_limits = {q_limits}
"""

_CONTROLS = 'controls = true  # or some of ["remote", "taps", "shunts", "phase"]; false freezes them\n'

_OVERLOAD = """
[[event]]
name = "overload"
quantity = "{quantity}"  # of the case's continuous ratings
branches = "all"  # or row numbers from 1, or "from-to" strings
{excluded}above = 100
# each = true  # also the probability of each branch's overload
"""

_VOLTAGE = """
[[event]]
name = "voltage outside its limits"
buses = "all"
{excluded}{limits}
energized_only = true  # a bus that is cut off has lost its load, which kind = "reliability" measures
"""

_TARGET = """
[method]
target_cov = 0.05  # stop at a standard error of 5%
"""

_PLAIN = """
[method]
name = "monte-carlo"  # with many outages in each sample, failures are common; "auto" is for rare ones
{stop}
max_seconds = 600
"""
_ROUGH = "target_cov = 0.1  # stop at a standard error of 10%"
_FIRST_LOOK = "samples = {}  # a first look, as an unstable state is slow to confirm; or set target_cov"
_LARGE_BUSES, _LARGE_FOR_STABILITY, _SAMPLES_TIMES_BUSES = 400, 100, 2_000_000


_STORAGE = """
[[storage]]  # an example: a tenth of the load, for four hours
name = "battery"
bus = {bus}
power_mw = {power_mw:g}
energy_mwh = {energy_mwh:g}
charge_efficiency = 0.85

# [capacity_credit]  # what it is worth in firm MW
# of = ["battery"]
"""

_OF_PRAS = """
[demand]
added_mw = 0  # a flat block of load in each region
"""

_DISTRIBUTION = """
# Without an [[output]], every voltage and flow is described.
# [[output]]
# quantity = "loss_mw"

[method]
name = "auto"  # sampling; quicker and rougher: "convolution", "cumulants", "point-estimate"
"""


def starter(case: str, kind: str) -> str:
    if kind not in KINDS:
        raise InputError("--kind", f"there is no kind {kind!r}; {nearest(kind, KINDS)}")
    is_pras = kind == "chronological" and case.lower().endswith(".pras")
    grid = read_pras(Path(case))[0] if is_pras else read_grid(case)
    title = _quoted(f"{grid.name}: {kind}")
    text = _HEAD.format(format=FORMAT, kind=kind, title=title, case=_quoted(_relative(case)))
    if kind == "chronological":
        return text + (_OF_PRAS if is_pras else _hour_by_hour(case, grid))
    is_rated = bool(((grid.branch.rating_mva > 0) & (grid.branch.rating_mva < NO_LIMIT)).any())
    is_ac = kind in ("risk", "distribution", "stability")
    on_network = is_ac or (kind != "adequacy" and is_rated)
    text += _outages(case, grid, on_network)
    if kind in ("risk", "distribution"):
        text += _LOADS
    else:
        hourly = kind in ("adequacy", "reliability") and cases.built_in_profile(case) is not None
        text += _DEMAND.format(profile="case" if hourly else "peak", forecast_std_pct=3 * is_ac)
    if is_ac:
        return text + _on_ac(grid, kind, is_rated)
    if kind == "adequacy":
        return text
    reason = (
        'or "ac", or "none" for generation alone' if is_rated else 'the case has no ratings, which "dc" needs'
    )
    if grid.controls:
        text += '\n# With network = "ac", let the case\'s controls act:\n# [solver]\n# controls = true\n'
    return (
        f'{text}\n[operation]\nnetwork = "{"dc" if is_rated else "none"}"  # {reason}\n{_method(grid, kind)}'
    )


def _hour_by_hour(case: str, grid: Grid) -> str:
    profile = "peak" if cases.built_in_profile(case) is None else "case"
    load_mw = grid.bus.load_p_mw * own_buses(grid)
    power_mw = float(f"{max(load_mw.sum(), 0) / 10:.1g}")
    store = _STORAGE.format(bus=grid.bus_ids[load_mw.argmax()], power_mw=power_mw, energy_mwh=4 * power_mw)
    return _outages(case, grid, False) + _DEMAND.format(profile=profile, forecast_std_pct=0) + store


def _method(grid: Grid, kind: str) -> str:
    if kind == "stability" and grid.n_bus >= _LARGE_FOR_STABILITY:
        return _PLAIN.format(stop=_FIRST_LOOK.format(max(round(_SAMPLES_TIMES_BUSES // grid.n_bus, -2), 100)))
    return _TARGET if grid.n_bus < _LARGE_BUSES else _PLAIN.format(stop=_ROUGH)


def _relative(case: str) -> str:
    """The study is taken to be saved in the current folder."""
    try:
        path = Path(os.path.relpath(case)).as_posix()
    except ValueError:  # another drive
        return os.path.abspath(case)
    return f"./{path}" if path in cases.NAMES and case not in cases.NAMES else path


def _outages(case: str, grid: Grid, on_network: bool) -> str:
    source = "generic" if cases.built_in_outages(case) is None else "case"
    units = f'units = "{source}"\n'
    if not len(generic_units(grid)):
        if not on_network:
            raise InputError(
                grid.name, "it has neither capacities nor ratings, so there is no loss of load to study"
            )
        units = "# The case gives its generators no capacities, so none fails.\n"
    return _OUTAGES + units + f'branches = "{source}"\n' * on_network


def _on_ac(grid: Grid, kind: str, is_rated: bool) -> str:
    """Reactive limits are on, unless the case has no solution with them."""
    set_up_jax()
    watched = Monitoring.of_case(grid)._replace(by_current=bool(grid.branch.rated_by_current.any()))
    for q_limits in (True, False):
        solver = Newton(q_limits=q_limits, distributed_slack=True, controls=bool(grid.controls))
        base = analysed(grid, stored_values(grid), solver, [], watched)["base"]
        if base["converged"]:
            break
    else:
        cause = Status[base["status"].upper()].message
        raise InputError(grid.name, f"its power flow does not converge: {cause}")
    limits = "true" if q_limits else "false  # with them, the case itself has no solution"
    text = _AC.format(q_limits=limits) + _CONTROLS * bool(grid.controls)
    if kind != "risk":
        return text + (_method(grid, kind) if kind == "stability" else _DISTRIBUTION)
    broken = {key: [x[key] for x in base["violations"] if key in x] for key in ("branch", "bus")}
    if not is_rated:
        text += "\n# The case has no ratings, so an overload needs a limit of your own on flow_mva.\n"
    elif np.count_nonzero(grid.branch.on * grid.branch.rating_mva) > len(broken["branch"]):
        quantity = "current_pct" if watched.by_current else "loading_pct"
        text += _OVERLOAD.format(quantity=quantity, excluded=_excluded(broken["branch"]))
    return (
        text
        + _VOLTAGE.format(limits=_voltage_limits(grid), excluded=_excluded(broken["bus"]))
        + _method(grid, kind)
    )


def _voltage_limits(grid: Grid) -> str:
    watched = Monitoring.of_case(grid)
    bands = np.unique(np.column_stack([watched.vm_min_pu, watched.vm_max_pu])[own_buses(grid)], axis=0)
    if len(bands) == 1 and np.isfinite(bands).all():
        return 'quantity = "vm_pu"\nbelow = {}\nabove = {}'.format(*bands[0].tolist())
    return 'quantity = "vm_margin_pu"  # to the nearer of each bus\'s own limits\nbelow = 0'


def _excluded(numbers: list[int]) -> str:
    listed = "\n".join(textwrap.wrap(", ".join(map(str, sorted(set(numbers)))), 100, subsequent_indent="  "))
    return f"exclude = [{listed}]  # beyond their limits in the base case\n" * bool(numbers)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
