"""Turns one scenario into the costs and bounds of AC curtailment. Outages and islands only fix variables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.network.admittance import branch_admittance
from pflow_jax.network.point import OperatingPoint, in_service
from pflow_jax.operation.ac.devices import shunt_ranges, tap_ranges
from pflow_jax.operation.ac.lagrangian import Coefficients
from pflow_jax.operation.ac.variables import Variables
from pflow_jax.powerflow.bus_types import BusTypes, any_gen, find_bus_types
from pflow_jax.powerflow.equations import build_equations
from pflow_jax.powerflow.layout import Layout
from pflow_jax.powerflow.state import as_tile
from pflow_jax.sparse.interior import FIRST_BARRIER

# In pu of shed per pu of violation. A limit holds exactly while keeping it costs less than this.
_LIMIT_PENALTY = 1e3
_BALANCE_PENALTY = 1e4
# A proximal term holds each control near its present value, which picks one among the points of least shed.
# A tenth of a pu in a voltage or a tap counts like one pu of output.
_PROXIMAL_WEIGHT = 1e-4
_VOLTAGE_PROXIMAL_WEIGHT = 1e-2
_LOG_VM_RANGE = (np.log(0.1), np.log(2.0))
_NARROWEST_RANGE = 1e-9


class Problem(NamedTuple):
    coefficients: Coefficients
    bounds: Array
    """`[variable, 2]`; equal for a variable that is fixed."""
    start: Array


class Controls(NamedTuple):
    """What is energized and what can be moved."""

    bus_types: BusTypes
    running: Array
    regulating: Array
    """Per generator."""


def find_controls(layout: Layout, point: OperatingPoint, capacity_mw: Array) -> Controls:
    """An island without capacity is dead. A reference holds its voltage even on a PQ bus."""
    bus_types = find_bus_types(layout, point.gen_on & (capacity_mw > 0), point.branch_on, one_reference=True)
    running = point.gen_on & bus_types.energized[layout.gen_nodes][layout.gen_node_of_gen]
    regulating = running & layout.gen_regulates
    regulating |= running & (bus_types.reference & ~any_gen(layout, regulating))[layout.gen_node_of_gen]
    return Controls(bus_types._replace(regulated=any_gen(layout, regulating)), running, regulating)


def build_problem(
    variables: Variables, point: OperatingPoint, controls: Controls, capacity_mw: Array, rating_mva: Array
) -> Problem:
    layout, grid, bus_types = variables.layout, variables.layout.grid, controls.bus_types
    rated = jnp.tile(point.branch_on & (rating_mva > 0) & jnp.isfinite(rating_mva), 2)
    rating = jnp.where(rated, jnp.tile(rating_mva, 2) / grid.base_mva, 1)
    fixed = point.replace(
        **{name: jnp.zeros_like(getattr(point, name)) for name in ("load_p_mw", "load_q_mvar", "gen_p_mw")},
        gen_q_mvar=jnp.where(controls.regulating, 0, point.gen_q_mvar),
    )
    equations = build_equations(layout, as_tile(fixed))
    sheddable = jnp.maximum(point.load_p_mw, 0) / grid.base_mva
    log_vm_min, log_vm_max = (np.nan_to_num(limit, posinf=0, neginf=0) for limit in log_vm_limits(layout))

    # Near a nose the voltages need a proximal term too, since restoration does not limit them.
    has_target = layout.gen_nodes_to_nodes(bus_types.regulated) | variables.restoring
    setpoint = jnp.where(bus_types.regulated & (equations.setpoint[:, 0] > 0), equations.setpoint[:, 0], 1)
    target = {
        "angle": variables.flat_angles,
        "log_vm": layout.gen_nodes_to_nodes(jnp.log(setpoint)),
        "gen_p": point.gen_p_mw / grid.base_mva,
    }
    weight = {
        "gen_p": _PROXIMAL_WEIGHT,
        "shed": _PROXIMAL_WEIGHT * sheddable,
        "log_vm": _VOLTAGE_PROXIMAL_WEIGHT * has_target,
        "tap": _VOLTAGE_PROXIMAL_WEIGHT,
        "shunt": _PROXIMAL_WEIGHT,
    }
    cost = {
        "shed": sheddable,
        "price_p": -equations.injection[:, 0, 0],
        "price_q": -equations.injection[:, 1, 0],
        "mu_vm_max": -log_vm_max,
        "mu_vm_min": log_vm_min,
        "mu_flow": -rating / 2,
    }
    coefficients = Coefficients(
        cost=variables.join(cost),
        weight=variables.join(weight),
        target=variables.join(target),
        **_end_powers(layout, point),
        inverse_rating=1 / rating,
        load=jnp.stack([point.load_p_mw, point.load_q_mvar], axis=1) / grid.base_mva,
        shunt=jnp.stack([point.shunt_g_mw, -point.shunt_b_mvar], axis=1) / grid.base_mva,
    )
    bounds = _bounds(variables, point, controls, capacity_mw, rated)
    return Problem(coefficients, bounds, lax.stop_gradient(_start(variables, coefficients, bounds, rating)))


def least_output_mw(point: OperatingPoint) -> Array:
    """A generator can go down to 0. One that consumes can be turned down, but not up."""
    return jnp.where(point.gen_p_mw < 0, point.gen_p_mw, 0)


def log_vm_limits(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return the tightest limits of each node's buses. A limit of 0 is none."""
    grid = layout.grid
    low, high = np.zeros(grid.n_node), np.full(grid.n_node, np.inf)
    np.maximum.at(low, grid.bus_node, grid.bus.vm_min_pu)
    np.minimum.at(high, grid.bus_node, np.where(grid.bus.vm_max_pu > 0, grid.bus.vm_max_pu, np.inf))
    with np.errstate(divide="ignore"):
        return np.log(low), np.log(high)


def _end_powers(layout: Layout, point: OperatingPoint) -> dict[str, Array]:
    table, y = layout.grid.branch, branch_admittance(layout.grid, point)
    outside = in_service(point, jnp.asarray(table.g_from_pu + 1j * table.b_from_pu))
    ends = {"tapped": (y.ff - outside, 0 * y.tt), "own": (outside, y.tt), "mutual": (y.ft, y.tf)}
    on = jnp.tile(point.branch_on, 2)
    admittances = {name: jnp.where(on, jnp.concatenate(both), 0) for name, both in ends.items()}
    return {name: jnp.stack([y.real, -y.imag], axis=1) for name, y in admittances.items()}


def _bounds(
    variables: Variables, point: OperatingPoint, controls: Controls, capacity_mw: Array, rated: Array
) -> Array:
    layout, grid, bus_types = variables.layout, variables.layout.grid, controls.bus_types
    energized = bus_types.energized
    held = ~energized | layout.gen_nodes_to_nodes(bus_types.reference)
    limited = layout.gen_nodes_to_nodes(bus_types.regulated) if variables.restoring else energized
    has_min, has_max = (np.isfinite(limit) for limit in log_vm_limits(layout))
    tap = jnp.where(point.branch_tap > 0, point.branch_tap, 1)
    tap_moves, *tap_ends = tap_ranges(variables, point)
    tap_down, tap_up = (jnp.log(end / tap) for end in tap_ends)
    tap_moves &= point.branch_on & energized[layout.branch_nodes[0]]

    def node_total(limit_mvar: np.ndarray) -> Array:
        return layout.sum_to_gen_nodes(jnp.where(controls.regulating, limit_mvar, 0)) / grid.base_mva

    # Each entry is where the variable may move, and its two bounds there. Elsewhere it is 0.
    ranges: dict[str, tuple[Any, ...]] = {
        "angle": (True, *(jnp.where(held, variables.flat_angles, far) for far in (-np.inf, np.inf))),
        "log_vm": (energized, *_LOG_VM_RANGE),
        "price_p": (energized, -_BALANCE_PENALTY, _BALANCE_PENALTY),
        "price_q": (energized, -_BALANCE_PENALTY, _BALANCE_PENALTY),
        "mu_vm_max": (limited & has_max, 0, _LIMIT_PENALTY),
        "mu_vm_min": (limited & has_min, 0, _LIMIT_PENALTY),
        "mu_flow": (rated & energized[variables.end_nodes[0]], 0, _LIMIT_PENALTY),
        "gen_p": (controls.running, least_output_mw(point) / grid.base_mva, capacity_mw / grid.base_mva),
        "gen_node_q": (bus_types.regulated, node_total(grid.gen.q_min_mvar), node_total(grid.gen.q_max_mvar)),
        "shed": (energized[grid.bus_node] & (point.load_p_mw > 0), 0, 1),
        "tap": (tap_moves, jnp.minimum(tap_down, 0), jnp.maximum(tap_up, 0)),
        "shunt": (energized[grid.bus_node], *shunt_ranges(variables, point)),
    }
    lower, upper = (
        variables.join({name: jnp.where(entry[0], entry[side], 0) for name, entry in ranges.items()})
        for side in (1, 2)
    )
    wide = upper - lower > _NARROWEST_RANGE
    return jnp.stack([jnp.where(wide, lower, upper), upper], axis=1)


def _start(variables: Variables, coefficients: Coefficients, bounds: Array, rating: Array) -> Array:
    """Start flat, with the controls well inside their ranges and the limits' slacks near their true size."""
    lower, upper = bounds[:, 0], bounds[:, 1]
    multipliers = {"mu_vm_max": 10, "mu_vm_min": 10, "mu_flow": 2 / rating}
    wanted = coefficients.target.at[variables.index["log_vm"]].set(0) + FIRST_BARRIER * variables.join(
        multipliers
    )
    inset = jnp.where(variables.structure.sign[:, 0] > 0, 0.2, 1e-9) * jnp.minimum(upper - lower, 1)
    return jnp.clip(wanted, lower + inset, upper - inset)
