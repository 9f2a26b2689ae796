"""Penalty curtailment on the DC model, as a pure function of one scenario."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

import pflow_jax.operation.dc.problem as dc
from pflow_jax.compiling.programs import compiled
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked, finite
from pflow_jax.operation.dc.optimum import Optimum, optimum
from pflow_jax.operation.dc.problem import DcProblem
from pflow_jax.powerflow.dclines import with_dclines_carried
from pflow_jax.powerflow.layout import Layout, layout_of
from pflow_jax.precision import require_x64

TOLERANCE_MW = 0.01


class DcCurtailment(eqx.Module):
    """The point with the least shed that respects the capacities and the ratings."""

    point: OperatingPoint
    """The point with the new outputs and loads."""
    shed_mw: Float[Array, " bus"]
    """Per bus: the load shed, with that of islands that have no capacity."""
    violation_mw: Float[Array, ""]
    """The largest overload or imbalance that remains."""
    gap_mw: Float[Array, ""]
    """How far the total shed can be from the least."""

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether both the violation and the gap are within 0.01 MW."""
        return (self.violation_mw <= TOLERANCE_MW) & (self.gap_mw <= TOLERANCE_MW)


def curtail_dc(
    grid: Grid,
    point: OperatingPoint,
    capacity_mw: ArrayLike | None = None,
    rating_mw: ArrayLike | None = None,
    *,
    where: ArrayLike = True,
) -> DcCurtailment:
    """Redispatch, and shed as little load as keeps every DC flow within its rating.

    Outputs go from 0 to `capacity_mw` (default: the grid's maxima), and each island serves its own load.
    `rating_mw` defaults to the continuous ratings; 0 means no limit. Among the answers with the least
    shed, it is the one with the least Σ shed² / load + Σ (change of output)² / capacity, over buses.

    It can be jitted, vmapped and differentiated once. A scenario for which `where` is false costs
    nothing and keeps its point.
    """
    require_x64()
    limits = dc.checked_limits(grid, capacity_mw, rating_mw)
    return _curtail(layout_of(grid), checked(grid, point), *limits, jnp.asarray(where, bool))


@compiled
def _curtail(
    layout: Layout, given: OperatingPoint, capacity_mw: Array, rating_mw: Array, where: Array
) -> DcCurtailment:
    grid, point = layout.grid, with_dclines_carried(layout.grid, finite(layout.grid, given), capacity_mw)
    drawn, injected = dc.withdrawals_mw(layout, point)
    problem = dc.dc_problem(layout, point, capacity_mw, rating_mw)
    # Generators and the buses' own injections, side by side.
    source_node = grid.bus_node[[*grid.gen_bus, *range(grid.n_bus)]]
    most = jnp.concatenate([dc.usable_capacity_mw(point, capacity_mw, drawn), injected])
    planned = jnp.concatenate([point.gen_p_mw, injected])
    planned = jnp.where(planned > most, most, jnp.where(planned < 0, 0, planned))
    preferred = dc.ratio(
        jax.ops.segment_sum(planned, source_node, grid.n_node), problem.supply * grid.base_mva
    )

    sound = dc.is_sound(given, capacity_mw, rating_mw)
    best = optimum(layout, problem, preferred, where & sound)
    raised = dc.ratio(best.output_share - preferred, 1 - preferred)[source_node] * (most - planned)
    lowered = dc.ratio(best.output_share, preferred)[source_node] * planned
    output = jnp.where((best.output_share > preferred)[source_node], planned + raised, lowered)
    shed = best.shed_share[grid.bus_node] * drawn
    load = point.load_p_mw - shed + (injected - output[grid.n_gen :])
    served = jnp.clip(1 - dc.ratio(shed, point.load_p_mw), min=0)
    curtailed = point.replace(
        gen_p_mw=output[: grid.n_gen], load_p_mw=load, load_q_mvar=served * point.load_q_mvar
    )
    unknown = jnp.where(where & ~sound, jnp.inf, 0)
    return DcCurtailment(
        point=jax.tree.map(lambda new, old: jnp.where(where & sound, new, old), curtailed, given),
        shed_mw=shed,
        violation_mw=jnp.where(where & sound, _violation(layout, problem, best) * grid.base_mva, unknown),
        gap_mw=best.gap * grid.base_mva + unknown,
    )


def _violation(layout: Layout, problem: DcProblem, best: Optimum) -> Array:
    flow = dc.flows(layout, problem, best.angle_rad)
    injection = problem.supply * best.output_share - problem.demand * (1 - best.shed_share)
    overload = jnp.where(problem.rating > 0, jnp.abs(flow) - problem.rating, 0)
    return jnp.concatenate([overload, jnp.abs(dc.outflow(layout, flow) - injection)]).max()
