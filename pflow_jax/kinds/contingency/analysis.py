"""Solves the base case and every contingency, and lists the limits that each breaks."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from pflow_jax.compiling.programs import rehearsing
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.contingencies import BY_CURRENT, Interface, ListedContingency, Monitoring
from pflow_jax.network.grid import Grid, branch_label
from pflow_jax.network.point import OperatingPoint
from pflow_jax.network.tables import Floats
from pflow_jax.powerflow.batch import solve_batch
from pflow_jax.powerflow.controls.checks import locked_warnings
from pflow_jax.powerflow.options import Solver, Status
from pflow_jax.powerflow.solution import Solution, current_mva, pct_per_mva
from pflow_jax.sparse.tuning import available_threads

_NUMBERS_AT_ONCE = 20_000_000
_ROUNDING = 1e-7  # of a limit: a voltage held at 1.05 is not above 1.05


class Reading(NamedTuple):
    """What is kept of a solution."""

    status: Any
    islands: Any
    lost_load_mw: Any
    reference_excess_mw: Any
    vm_pu: Any
    """NaN at a dead bus."""
    loading_pct: Any
    interface_mw: Any
    locked: Any


class _Limits(NamedTuple):
    """One side of one field of a reading, by element."""

    kind: str
    field: str
    sign: int
    limit: Floats
    in_base: Floats
    tolerated: Floats
    """The most that sign × value may be."""


class _Read(eqx.Module):
    interfaces: tuple[Interface, ...] = eqx.field(static=True)
    by_current: bool = eqx.field(static=True)

    def __call__(self, solution: Solution) -> Reading:
        grid, vm_pu = solution.grid, jnp.where(solution.energized, solution.vm_pu, jnp.nan)
        beyond_mw = jnp.where(solution.gen_at_reference, solution.gen_p_mw - grid.gen.p_max_mw, 0)
        excess_mw = jax.ops.segment_sum(beyond_mw, grid.gen_node, grid.n_node).clip(min=0).sum()
        interface_mw = [
            solution.p_from_mw[np.array(x.at_from, int)].sum()
            + solution.p_to_mw[np.array(x.at_to, int)].sum()
            for x in self.interfaces
        ]
        mva = current_mva(solution, slice(None)) if self.by_current else solution.flow_mva
        loading_pct = mva * pct_per_mva(solution)
        totals = solution.status, solution.n_islands, solution.lost_load_mw, excess_mw
        return Reading(*totals, vm_pu, loading_pct, jnp.array(interface_mw), solution.control_locked)


def analysed(
    grid: Grid,
    point: OperatingPoint,
    solver: Solver,
    listed: Sequence[ListedContingency],
    watched: Monitoring,
) -> dict[str, Any]:
    """Return the keys `base`, `contingencies`, worst first, and `warnings`."""
    states, entries = [ListedContingency("base case"), *listed], []
    readings, locked = _readings(grid, point, solver, states, watched), np.zeros(len(grid.controls), int)
    limits = _limits(watched, base := next(readings))
    for state, reading in zip(states, itertools.chain([base], readings), strict=True):
        locked += reading.locked
        entries.append(_entry(grid, state, reading, list(_violations(grid, watched, limits, reading))))
    warnings = locked_warnings(grid, locked > 0, f" in up to {locked.max(initial=0):,} of the power flows")
    if not entries[0]["converged"]:
        cause = Status[entries[0]["status"].upper()].message
        warnings.insert(0, f"The base case has no solution, so every violation counts as new: {cause}.")
    if not grid.branch.rating_mva.any():
        warnings.append(f"{grid.name} has no branch ratings, so no overload can be found.")
    if grid.branch.rated_by_current.any():
        warnings.append(BY_CURRENT.format(grid.name))
    ranked = sorted(entries[1:], key=lambda entry: _severity(entry, entries[0]), reverse=True)
    return {"base": entries[0], "contingencies": ranked, "warnings": warnings}


def _readings(
    grid: Grid, point: OperatingPoint, solver: Solver, states: list[ListedContingency], watched: Monitoring
) -> Iterator[Reading]:
    """A large grid's readings do not all fit in memory, so they come in parts."""
    circuits = circuits_of(grid)
    parts = math.ceil(len(states) * (grid.n_bus + grid.n_branch) / _NUMBERS_AT_ONCE)
    for rows in np.array_split(np.arange(len(states)), parts):
        left, gen_on = np.ones((len(rows), len(circuits)), bool), np.tile(point.gen_on, (len(rows), 1))
        for place, row in enumerate(rows):
            left[place, list(states[row].branches)] = gen_on[place, list(states[row].generators)] = False
        switched = point.replace(gen_on=gen_on, **circuits.switches(np.asarray(point.branch_on), left))
        solve = functools.partial(
            solve_batch, grid, switched, solver, keep=_Read(tuple(watched.interfaces), watched.by_current)
        )
        if not rows[0] and available_threads() > 1:
            rehearsing()(solve)(threads=1)
        found = solve()
        yield from map(Reading._make, zip(*jax.device_get(found), strict=True))


def _entry(grid: Grid, state: ListedContingency, reading: Reading, violations: list[Any]) -> dict[str, Any]:
    status = Status(int(reading.status))
    converged = status == Status.CONVERGED
    vm_pu = np.where(grid.bus.internal | np.isnan(reading.vm_pu), np.inf, reading.vm_pu)
    lowest, worst = vm_pu.argmin(), reading.loading_pct.argmax() if grid.n_branch else 0
    is_rated = converged and grid.branch.rating_mva.any()
    is_known = converged or status == Status.NO_GENERATION
    return {
        "name": state.name,
        "branches": circuits_of(grid).rows_from_1(state.branches),
        "generators": [k + 1 for k in state.generators],
        "converged": converged,
        "status": status.name.lower(),
        "islands": int(reading.islands) if is_known else None,
        "lost_load_mw": float(reading.lost_load_mw) if is_known else math.nan,
        "reference_excess_mw": float(reading.reference_excess_mw) if converged else math.nan,
        "worst_loading_pct": float(reading.loading_pct[worst]) if is_rated else math.nan,
        "worst_branch": int(worst) + 1 if is_rated else None,
        "lowest_vm_pu": float(vm_pu[lowest]) if converged else math.nan,
        "lowest_bus": int(grid.bus_ids[lowest]) if converged else None,
        "violations": violations,
    }


def _limits(watched: Monitoring, base: Reading) -> list[_Limits]:
    unknown = 0 if base.status == Status.CONVERGED else np.nan
    ratings_mw = np.array([x.rating_mw for x in watched.interfaces])
    sides = (
        ("overload", "loading_pct", 1, np.where(watched.branches, 100, np.inf)),
        ("low voltage", "vm_pu", -1, watched.vm_min_pu),
        ("high voltage", "vm_pu", 1, watched.vm_max_pu),
        ("voltage drop", "vm_pu", -1, base.vm_pu + unknown - watched.drop_pu),
        ("voltage rise", "vm_pu", 1, base.vm_pu + unknown + watched.rise_pu),
        ("interface", "interface_mw", 1, ratings_mw),
        ("interface", "interface_mw", -1, -ratings_mw),
    )
    return [
        _Limits(
            kind, field, sign, limit, getattr(base, field) + unknown, sign * limit + _ROUNDING * abs(limit)
        )
        for kind, field, sign, limit in sides
        if np.isfinite(limit).any()
    ]


def _violations(
    grid: Grid, watched: Monitoring, limits: list[_Limits], now: Reading
) -> Iterator[dict[str, Any]]:
    """One is new if the base case is within that limit."""
    for kind, field, sign, limit, in_base, tolerated in limits if now.status == Status.CONVERGED else ():
        values = getattr(now, field)
        for k in np.flatnonzero(sign * values > tolerated).tolist():
            if field == "loading_pct":
                element = {"name": branch_label(grid, k), "branch": k + 1, "unit": "%"}
            elif field == "vm_pu":
                element = {"name": f"bus {grid.bus_ids[k]}", "bus": int(grid.bus_ids[k]), "unit": "pu"}
            else:
                element = {"name": watched.interfaces[k].name, "unit": "MW"}
            numbers = {"value": float(values[k]), "limit": float(limit[k]), "base": float(in_base[k])}
            yield {"kind": kind, **element, **numbers, "new": not sign * in_base[k] > tolerated[k]}


def excess(violation: dict[str, Any]) -> float:
    """How far it is beyond both its limit and the base case, as a share. A voltage's counts five times."""
    value, limit, start = violation["value"], violation["limit"], "limit" if violation["new"] else "base"
    beyond = math.copysign(1, value - limit) * (value - violation[start])
    return beyond * 5 if violation["unit"] == "pu" else beyond / (abs(limit) or 1)


def _severity(entry: dict[str, Any], base: dict[str, Any]) -> tuple[float, ...]:
    """No solution comes first, then new violations or lost load, and then what is only made worse."""
    lost_mw, loading_pct = np.nan_to_num(
        [entry["lost_load_mw"] - base["lost_load_mw"], entry["worst_loading_pct"]]
    )
    is_new = lost_mw > 0 or any(violation["new"] for violation in entry["violations"])
    return (
        not entry["converged"],
        is_new,
        max(map(excess, entry["violations"]), default=0),
        lost_mw,
        loading_pct,
    )
