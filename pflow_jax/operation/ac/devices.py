"""The ranges within which AC curtailment may move taps and switched shunts. It moves them continuously."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from pflow_jax.network.point import OperatingPoint
from pflow_jax.operation.ac.variables import Variables
from pflow_jax.powerflow.controls.shunts import SwitchedShunt
from pflow_jax.powerflow.controls.taps import TapChanger


def tap_ranges(variables: Variables, point: OperatingPoint) -> tuple[Any, Any, Any]:
    """Return which taps move, and their lowest and highest ratio. Restoration moves every transformer's."""
    branch = variables.layout.grid.branch
    moves, least, most = map(
        jnp.asarray, (branch.is_transformer & variables.restoring, branch.tap_min, branch.tap_max)
    )
    taps, on = _acting(variables, point, TapChanger)
    rows = np.array([tap.branch - 1 for tap in taps], int)
    least = least.at[rows].set(np.array([tap.tap_min for tap in taps], float))
    return moves.at[rows].max(on), least, most.at[rows].set(np.array([tap.tap_max for tap in taps], float))


def shunt_ranges(variables: Variables, point: OperatingPoint) -> tuple[Any, Any]:
    """Return the least and the most that switching adds to each bus's susceptance, in per unit."""
    grid, (banks, on) = variables.layout.grid, _acting(variables, point, SwitchedShunt)
    buses = grid.bus_index(np.array([bank.bus for bank in banks], int))
    least = np.array([min(bank.b_min_mvar - bank.b_mvar, 0) for bank in banks])
    most = np.array([max(bank.b_max_mvar - bank.b_mvar, 0) for bank in banks])
    least_pu, most_pu = (jnp.zeros(grid.n_bus).at[buses].add(on * x / grid.base_mva) for x in (least, most))
    return least_pu, most_pu


def _acting(variables: Variables, point: OperatingPoint, kind: Any) -> tuple[list[Any], Any]:
    controls = variables.layout.grid.controls if kind.kind in variables.controls else ()
    rows = np.flatnonzero([isinstance(control, kind) for control in controls])
    on = np.ones(len(rows), bool) if point.control_on is None else point.control_on[rows]
    return [controls[row] for row in rows], on
