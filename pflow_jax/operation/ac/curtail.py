"""The least shedding that brings one scenario within its limits, or that gives it a power flow at all."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from pflow_jax.compiling.programs import compiled
from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked, finite, in_service
from pflow_jax.network.tables import BusType
from pflow_jax.operation.ac.optimum import find_optimum
from pflow_jax.operation.ac.problem import (
    Controls,
    build_problem,
    find_controls,
    least_output_mw,
    log_vm_limits,
)
from pflow_jax.operation.ac.variables import Variables, variables_of
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.dclines import with_dclines_carried
from pflow_jax.powerflow.equations import build_equations, currents, scheduled
from pflow_jax.powerflow.layout import Layout, layout_of
from pflow_jax.powerflow.options import Newton, Status
from pflow_jax.powerflow.solution import Solution
from pflow_jax.powerflow.state import State, as_tile, pack_flags
from pflow_jax.precision import require_x64

# The barrier keeps every shed a little above zero. Less than this is none.
_LEAST_SHED_PU = 1e-7
_BALANCED_PU = 1e-6


class AcCurtailment(eqx.Module):
    """What curtailment or restoration did to a scenario."""

    point: OperatingPoint
    """With the new outputs, set points, taps, shunts and loads. Solve it with no control acting."""
    solution: Solution
    """The power flow at that point."""
    shed_mw: Float[Array, " bus"]
    """Per bus: the load shed, with that of islands that have no capacity."""
    violation_pu: Float[Array, ""]
    """The largest excess that remains of a voltage, a flow or a power balance. Below 1e-6 there is none."""
    converged: Bool[Array, ""]
    """Whether the optimiser met its tolerances. If not, the rest is its last guess, with no derivative."""
    steps: Int[Array, ""]
    """The number of interior-point steps taken."""


def curtail_ac(
    grid: Grid,
    point: OperatingPoint,
    capacity_mw: ArrayLike | None = None,
    rating_mva: ArrayLike | None = None,
    *,
    where: ArrayLike = True,
    controls: bool | Sequence[str] = False,
) -> AcCurtailment:
    """Redispatch, move voltage set points and shed, to meet the flow, voltage and reactive limits.

    It minimises the shed plus exact penalties on the limits, and among equal answers moves the controls
    least. Loads keep their power factor. The optimum is a local one, as for any AC optimal power flow.
    `capacity_mw` per generator and `rating_mva` per branch default to the file's; a rating of 0 is none.
    `controls` is as for `Newton`: those tap changers and switched shunts move too, and without steps.

    Jit it, vmap it and differentiate it once. A scenario whose `where` is false costs nothing and is
    returned as it came, with no shed and a skipped solution.
    """
    return _call(grid, False, controls, point, capacity_mw, rating_mva, where)


def restore(
    grid: Grid,
    point: OperatingPoint,
    capacity_mw: ArrayLike | None = None,
    *,
    where: ArrayLike = True,
    controls: bool | Sequence[str] = False,
) -> AcCurtailment:
    """Find a power flow by redispatch, set points and taps, shedding only what these cannot save.

    It is `curtail_ac` with the transformers' taps as further controls, with no limit on flows, and with
    voltage limits only at the buses that generators regulate.
    """
    return _call(grid, True, controls, point, capacity_mw, np.zeros(grid.n_branch), where)


def limit_violation_pu(
    solution: Solution, capacity_mw: ArrayLike | None = None, rating_mva: ArrayLike | None = None
) -> Float[Array, ""]:
    """Return a scenario's largest excess over the limits of `curtail_ac`, or infinity if it is unsolved.

    It is far cheaper than curtailment, so use it for `where`. Outputs are checked by their sum at a bus.
    """
    grid, layout = solution.grid, solution._layout
    capacity, rating = _limits(grid, capacity_mw, rating_mva)
    running = solution._point.gen_on & solution.energized[grid.gen_bus]
    regulating = running & layout.gen_regulates
    excesses: list[tuple[Array, Any]] = [
        (running, solution.gen_p_mw - capacity),
        (running, least_output_mw(solution._point) - solution.gen_p_mw),
        (regulating, solution.gen_q_mvar - grid.gen.q_max_mvar),
        (regulating, grid.gen.q_min_mvar - solution.gen_q_mvar),
    ]
    outputs = jnp.stack(
        [layout.sum_to_gen_nodes(jnp.where(counts, excess, 0)) for counts, excess in excesses]
    )
    largest = jnp.maximum(
        outputs.max(initial=0) / grid.base_mva, _excess_pu(solution, solution.energized, rating)
    )
    return jnp.where(solution.converged, largest, jnp.inf)


def _call(
    grid: Grid,
    restoring: bool,
    controls: bool | Sequence[str],
    point: OperatingPoint,
    capacity_mw: ArrayLike | None,
    rating_mva: ArrayLike | None,
    where: ArrayLike,
) -> AcCurtailment:
    require_x64()
    acting = layout_of(grid, Newton(controls=controls)).controls
    variables, wanted = variables_of(layout_of(grid), restoring, acting), jnp.asarray(where, bool).reshape(())
    return _curtail(variables, checked(grid, point), *_limits(grid, capacity_mw, rating_mva), wanted)


def _limits(grid: Grid, capacity_mw: ArrayLike | None, rating_mva: ArrayLike | None) -> tuple[Array, Array]:
    def limit(name: str, given: ArrayLike | None, stored: np.ndarray, element: str) -> Array:
        values = jnp.asarray(stored if given is None else given, float)
        if values.shape != stored.shape:
            raise InputError(
                name, f"the shape is {values.shape}, but {grid.name} has {len(stored)} {element}"
            )
        return values

    return (
        limit("capacity_mw", capacity_mw, grid.gen.p_max_mw, "generators"),
        limit("rating_mva", rating_mva, grid.branch.rating_mva, "branches"),
    )


@compiled
def _curtail(
    variables: Variables, given: OperatingPoint, capacity_mw: Array, rating_mva: Array, wanted: Array
) -> AcCurtailment:
    layout, grid = variables.layout, variables.layout.grid
    point, attempted = finite(grid, given), wanted & _is_usable(given, capacity_mw, rating_mva)
    controls = find_controls(layout, point, capacity_mw)
    if len(grid.dcline):
        live = controls.bus_types.energized[grid.bus_node[grid.dcline_ends]].all(axis=0)
        point = with_dclines_carried(grid, point.replace(dcline_on=point.dcline_on & live), capacity_mw)
    problem = build_problem(variables, point, controls, capacity_mw, in_service(point, rating_mva))
    optimum = find_optimum(variables, problem, attempted)
    x = variables.split(optimum.x)

    energized = controls.bus_types.energized[grid.bus_node]
    share = jnp.where(x["shed"] * point.load_p_mw > _LEAST_SHED_PU * grid.base_mva, x["shed"], 0)
    share = jnp.where(energized | (grid.bus.type == BusType.ISOLATED), share, 1)
    point = _apply(variables, point, controls, x, share)
    solution = _solution(layout, point, controls, x, wanted, attempted)
    limited = (
        layout.gen_nodes_to_nodes(controls.bus_types.regulated)[grid.bus_node]
        if variables.restoring
        else energized
    )
    violation = jnp.maximum(solution.mismatch_pu, _excess_pu(solution, limited, rating_mva))
    return AcCurtailment(
        point=jax.tree.map(lambda new, old: jnp.where(attempted, new, old), point, given),
        solution=solution,
        shed_mw=jnp.where(attempted, share * jnp.maximum(finite(grid, given).load_p_mw, 0), 0),
        violation_pu=jnp.where(wanted, violation, 0),
        converged=optimum.converged | ~wanted,
        steps=optimum.steps,
    )


def _is_usable(point: OperatingPoint, capacity_mw: Array, rating_mva: Array) -> Array:
    numbers = jnp.concatenate([x for x in jax.tree.leaves(point) if x.dtype != bool])
    shorted = point.branch_on & (point.branch_r_pu == 0) & (point.branch_x_pu == 0)
    return jnp.isfinite(numbers).all() & ~(
        shorted.any() | jnp.isnan(jnp.append(capacity_mw, rating_mva)).any()
    )


def _apply(
    variables: Variables, point: OperatingPoint, controls: Controls, x: dict[str, Array], shed_share: Array
) -> OperatingPoint:
    base_mva, vm = variables.layout.grid.base_mva, jnp.exp(x["log_vm"][variables.nodes["gen_p"]])
    return point.replace(
        load_p_mw=point.load_p_mw * (1 - shed_share),
        load_q_mvar=point.load_q_mvar * (1 - shed_share),
        gen_p_mw=x["gen_p"] * base_mva,
        gen_vm_pu=jnp.where(controls.running, vm, point.gen_vm_pu),
        gen_q_mvar=jnp.where(controls.regulating & ~variables.layout.gen_regulates, 0, point.gen_q_mvar),
        branch_tap=point.branch_tap * jnp.exp(x.get("tap", 0.0)),
        shunt_b_mvar=point.shunt_b_mvar + x.get("shunt", 0.0) * base_mva,
    )


def _solution(
    layout: Layout,
    point: OperatingPoint,
    controls: Controls,
    x: dict[str, Array],
    wanted: Array,
    attempted: Array,
) -> Solution:
    """The mismatch comes from the power flow's own equations, so it checks the optimiser's."""
    energized = controls.bus_types.energized & attempted
    v = jnp.exp(x["log_vm"])[:, None] * jnp.stack([jnp.cos(x["angle"]), jnp.sin(x["angle"])], axis=1)
    equations = build_equations(layout, as_tile(point))
    power = phasors.times_conjugate(v[..., None], currents(layout, equations, v[..., None]))
    delta_s = (power - scheduled(equations, v[..., None]))[..., 0]
    delta_s = delta_s.at[layout.gen_nodes, 1].add(-x["gen_node_q"])
    mismatch = jnp.where(attempted, jnp.abs(jnp.where(energized[:, None], delta_s, 0)).max(), jnp.inf)
    status = jnp.select(
        [~wanted, ~attempted, ~energized.any(), mismatch <= _BALANCED_PU],
        [s.value for s in (Status.SKIPPED, Status.NONFINITE, Status.NO_GENERATION, Status.CONVERGED)],
        Status.STALLED.value,
    )
    state = State(
        v_real=jnp.where(energized, v[:, 0], 0),
        v_imag=jnp.where(energized, v[:, 1], 0),
        balance_p=jnp.zeros(layout.n_gen_node),
        balance_q=x["gen_node_q"],
        flags=pack_flags(controls.bus_types, jnp.zeros(layout.n_gen_node, jnp.int8)),
        imbalance=None,
        island=None,
        mismatch=mismatch,
        status=status.astype(jnp.int32),
    )
    return Solution(layout, Newton(tol=_BALANCED_PU), state, point)


def _excess_pu(solution: Solution, limited: Array, rating_mva: Array) -> Array:
    """Return the largest excess of a flow, or of the voltage of a bus that is `limited`."""
    grid, rating_mva = solution.grid, in_service(solution._point, rating_mva)
    low, high = (np.exp(limit)[grid.bus_node] for limit in log_vm_limits(solution._layout))
    voltage = jnp.where(limited, jnp.maximum(low - solution.vm_pu, solution.vm_pu - high), 0)
    flow = jnp.where(rating_mva > 0, solution.flow_mva - rating_mva, 0) / grid.base_mva
    return jnp.maximum(voltage.max(initial=0), flow.max(initial=0))
