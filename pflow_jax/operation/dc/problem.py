"""The least-shed programme on the DC model, which the screen, the barrier and HiGHS all solve.

    minimise    Σ shed
    subject to  outflow(θ) = output + shed − demand     at each node
                0 ≤ output ≤ supply,  0 ≤ shed ≤ demand,  |flow(θ)| ≤ rating

Islands need no special care: with no branch between them, each can only serve its own load.

A DC line is demand at one end and supply at the other. That settles a state which sheds nothing near one.
For the others, HiGHS lets each line carry any share of its schedule.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from pflow_jax.errors import InputError
from pflow_jax.network.admittance import dc_susceptance
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, in_service
from pflow_jax.network.tables import BusType, Floats, Ints
from pflow_jax.powerflow import dclines
from pflow_jax.powerflow.bus_types import find_islands
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse.tape import play, raise_to, read, reduce_rows

FAILURE_MW = 1e-6
"""A state fails when it must shed more than this."""


class DcProblem(NamedTuple):
    """One state, in per unit. Inside a kernel each field has a last axis of scenarios."""

    supply: Float[Array, " node"]
    demand: Float[Array, " node"]
    susceptance: Float[Array, " branch"]
    """0 for a branch that is out."""
    shift_rad: Float[Array, " branch"]
    rating: Float[Array, " branch"]
    """0 for a branch that is out or has no limit."""
    dcline_draw: Float[Array, " end"]
    """At the from ends and then the to ends. It is part of `demand` or, where negative, of `supply`."""


def withdrawals_mw(layout: Layout, point: OperatingPoint) -> tuple[Array, Array]:
    """Return what loads, shunts and DC lines draw from each bus, and what they inject there."""
    net = jnp.where(layout.grid.bus.type == BusType.ISOLATED, 0, point.load_p_mw + point.shunt_g_mw)
    ends, draw = layout.grid.dcline_ends.ravel(), _dcline_draw_mw(layout, point)
    drawn = jnp.where(net >= 0, net, 0).at[ends].add(jnp.where(draw >= 0, draw, 0))
    return drawn, jnp.where(net < 0, -net, 0).at[ends].add(jnp.where(draw < 0, -draw, 0))


def _dcline_draw_mw(layout: Layout, point: OperatingPoint) -> Array:
    if not len(layout.grid.dcline):
        return jnp.zeros(0)
    is_live = dclines.has_live_ends(layout, point, find_islands(layout, point.branch_on))
    return (dclines.drawn_mw(layout.grid, point) * is_live).ravel()


def dcline_nodes(layout: Layout) -> Ints:
    """Return the node of each entry of `dcline_draw`."""
    return layout.grid.bus_node[layout.grid.dcline_ends.ravel()]


def sheds_near_dcline(layout: Layout, problem: DcProblem, shed_share: Array) -> Array:
    """Return whether any load is shed in an island where a DC line draws or delivers."""
    island = find_islands(layout, problem.susceptance != 0)
    is_near = jnp.zeros(len(island), bool).at[island[dcline_nodes(layout)]].max(problem.dcline_draw != 0)
    return (shed_share * is_near[island]) @ problem.demand * layout.grid.base_mva > FAILURE_MW


def checked_limits(
    grid: Grid, capacity_mw: ArrayLike | None, rating_mw: ArrayLike | None, batch: bool = False
) -> tuple[Array, Array]:
    """Return the capacities and the ratings, the grid's own by default, or raise if a shape is wrong."""

    def check(name: str, given: ArrayLike | None, stored: Floats) -> Array:
        values = jnp.asarray(stored if given is None else given, float)
        if values.shape[-1:] != stored.shape or values.ndim > 1 + batch:
            raise InputError(name, f"has the shape {values.shape}, but {grid.name} needs {stored.shape}")
        return values

    return check("capacity_mw", capacity_mw, grid.gen.p_max_mw), check(
        "rating_mw", rating_mw, grid.branch.rating_mva
    )


def is_sound(point: OperatingPoint, capacity_mw: Array, rating_mw: Array) -> Array:
    """Return whether the numbers are usable. A limit may be infinite."""
    checks = [jnp.isfinite(x).all() for x in jax.tree.leaves(point)]
    checks += [~jnp.isnan(limit).any() for limit in (capacity_mw, rating_mw)]
    return jnp.array(checks).all() & ~(point.branch_on & (point.branch_x_pu * point.branch_tap == 0)).any()


def usable_capacity_mw(point: OperatingPoint, capacity_mw: Array, drawn_mw: Array) -> Array:
    """Return each generator's capacity. For one without a limit, twice the whole load is as good."""
    capacity_mw = jnp.where(capacity_mw == jnp.inf, 2 * drawn_mw.sum(), capacity_mw)
    return jnp.where(point.gen_on & (capacity_mw >= 0), capacity_mw, 0)


def dc_problem(layout: Layout, point: OperatingPoint, capacity_mw: Array, rating_mw: Array) -> DcProblem:
    """Pose one state. A bus's net injection, such as a negative load, is supply that may be spilled."""
    drawn, injected = withdrawals_mw(layout, point)
    generation = layout.gen_nodes_to_nodes(
        layout.sum_to_gen_nodes(usable_capacity_mw(point, capacity_mw, drawn))
    )
    base_mva, rating_mw = layout.grid.base_mva, in_service(point, rating_mw)
    return DcProblem(
        supply=(generation + layout.sum_to_nodes(injected)) / base_mva,
        demand=layout.sum_to_nodes(drawn) / base_mva,
        susceptance=dc_susceptance(point),
        shift_rad=jnp.deg2rad(point.branch_shift_deg),
        rating=jnp.where(point.branch_on & (rating_mw > 0) & jnp.isfinite(rating_mw), rating_mw, 0)
        / base_mva,
        dcline_draw=_dcline_draw_mw(layout, point) / base_mva,
    )


def across(layout: Layout, per_node: Array) -> Array:
    """Return the value at each branch's from node less that at its to node."""
    f, t = layout.branch_nodes
    return per_node[f] - per_node[t]


def flows(layout: Layout, problem: DcProblem, angle: Array) -> Array:
    return problem.susceptance * (across(layout, angle) - problem.shift_rad)


def outflow(layout: Layout, flow: Array) -> Array:
    return sum_at_ends(layout, flow, -flow)


def sum_at_ends(layout: Layout, at_from: Array, at_to: Array) -> Array:
    ends = np.concatenate(layout.branch_nodes)
    return layout.sum_rows(jnp.concatenate([at_from, at_to]), ends, layout.grid.n_node)


def laplacian(layout: Layout, weight: Array) -> Array:
    """Return `Aᵀ diag(weight) A` in the slots of the grid's pattern, with zeros for the fill-in."""
    terms = jnp.concatenate([weight, -weight, -weight, weight])
    return layout.sum_rows(terms, layout.branch_slots, layout.pattern.n_factor_slots)


def on_diagonal(layout: Layout, per_node: Array) -> Array:
    return jnp.pad(per_node, [(0, layout.pattern.n_factor_slots - len(per_node)), (0, 0)])


def island_leaders(layout: Layout, susceptance: Array) -> Int[Array, "node scenario"]:
    """Return, for each node, the last node of its island, by label propagation."""
    live = susceptance != 0

    def take_larger(label: Array, at: Array) -> Array:
        return raise_to(label, at[0], jnp.where(read(live, at[1]), read(label, at[2]), 0))

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label = play(layout.label_sweep, take_larger, state[0])
        return label, (label > state[0]).any()

    label = lax.broadcasted_iota(jnp.int32, (layout.grid.n_node, live.shape[1]), 0)
    if not layout.grid.n_branch:
        return label
    return lax.while_loop(lambda state: state[1], sweep, (label, jnp.array(True)))[0]


def leads_island(leaders: Array) -> Array:
    return leaders == lax.broadcasted_iota(leaders.dtype, leaders.shape, 0)


def total(layout: Layout, rows: Array) -> Array:
    """Sum over the first axis, inside a kernel."""
    return reduce_rows(layout.bundle, jnp.add, lambda x: x, rows)


def largest(layout: Layout, rows: Array) -> Array:
    """Return the largest along the first axis, or 0 if that is larger, inside a kernel."""
    return reduce_rows(layout.bundle, jnp.maximum, lambda x: x, rows)


def widen(rows: Array, lanes: int) -> Array:
    """Give every scenario of a tile its own copy of a shared value."""
    return jnp.broadcast_to(rows, (*rows.shape[:-1], lanes))


def ratio(part: Array, whole: Array) -> Array:
    """Return `part / whole`, or 0 where the whole is not positive, with finite derivatives."""
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1), 0)
