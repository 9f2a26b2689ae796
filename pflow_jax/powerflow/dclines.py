"""What the DC lines carry in one scenario. The solvers take that as fixed injections."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from pflow_jax.compiling.programs import compiled
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, finite
from pflow_jax.network.tables import BusType
from pflow_jax.powerflow.bus_types import find_islands, island_capacity_mw
from pflow_jax.powerflow.layout import Layout, layout_of

# A cut in one island's exports reaches the next island in a further pass.
_MOST_PASSES = 16
_UNLIMITED_MW = 1e12
_ROUNDING_MW = 1e-6


def with_dclines_carried(
    grid: Grid, point: OperatingPoint, capacity_mw: ArrayLike | None = None
) -> OperatingPoint:
    """Return the point with each DC line at what it can carry of its schedule.

    One with a dead end is off. Those that leave an island share pro rata what it has beyond its own load.
    A converter that is its island's slack goes off with the last line that fed it.
    """
    if not len(grid.dcline):
        return point
    capacity_mw = grid.gen.p_max_mw if capacity_mw is None else capacity_mw
    return point.replace(**_carried(layout_of(grid).unloaded, point, capacity_mw))


def drawn_mw(grid: Grid, point: OperatingPoint) -> Float[Array, "2 dcline"]:
    """Return what each line draws at its from end and at its to end. What it delivers is negative."""
    lines, p_mw = grid.dcline, point.dcline_p_mw
    return jnp.where(point.dcline_on, jnp.stack([p_mw, lines.loss_mw - p_mw * (1 - lines.loss_share)]), 0)


def has_live_ends(
    layout: Layout, point: OperatingPoint, island: Int[Array, " node"]
) -> Bool[Array, " dcline"]:
    grid = layout.grid
    leads = point.gen_on & (layout.gen_is_slack | (island_capacity_mw(grid.gen) > 0))
    is_live = jnp.zeros(grid.n_node, bool).at[island[grid.gen_node]].max(leads)
    return is_live[island[grid.bus_node[grid.dcline_ends]]].all(axis=0)


@compiled
def _carried(layout: Layout, given: OperatingPoint, capacity_mw: Array) -> dict[str, Array]:
    grid, lines, point = layout.grid, layout.grid.dcline, finite(layout.grid, given)
    island = find_islands(layout, point.branch_on)
    on, scheduled_mw = point.dcline_on & has_live_ends(layout, point, island), point.dcline_p_mw
    forward, ends = scheduled_mw >= 0, island[grid.bus_node[grid.dcline_ends]]
    sender, receiver = jnp.where(forward, ends, ends[::-1])

    def in_islands(values: Array, at: Array) -> Array:
        return jax.ops.segment_sum(values, at, grid.n_node)

    stays = grid.gen.fixed_q | (capacity_mw <= 0)  # static generators and dispatchable loads
    most_mw = jnp.maximum(jnp.minimum(capacity_mw, _UNLIMITED_MW), point.gen_p_mw)
    supply_mw = jnp.where(point.gen_on, jnp.where(stays, point.gen_p_mw, most_mw), 0)
    load_mw = jnp.where(grid.bus.type == BusType.ISOLATED, 0, point.load_p_mw + point.shunt_g_mw)
    spare_mw = in_islands(supply_mw, island[grid.gen_node]) - in_islands(load_mw, island[grid.bus_node])
    whole_mw = drawn_mw(grid, point.replace(dcline_on=on & (sender != receiver)))
    export_mw = jnp.where(forward, whole_mw[0], whole_mw[1])
    wanted_mw, gain = in_islands(export_mw, sender)[sender], np.maximum(1 - lines.loss_share, 1e-9)

    def arriving_mw(share: Array) -> Array:
        sent_mw = share * export_mw
        return jnp.where(forward, sent_mw * gain - lines.loss_mw, (sent_mw - lines.loss_mw) / gain).clip(
            min=0
        )

    def affordable(_: int, share: Array) -> Array:
        left_mw = (spare_mw + in_islands(arriving_mw(share), receiver))[sender].clip(min=0)
        is_short = (export_mw > 0) & (left_mw < wanted_mw - _ROUNDING_MW)
        return jnp.where(is_short, left_mw / jnp.where(is_short, wanted_mw, 1), 1)

    share = lax.fori_loop(0, min(len(lines), _MOST_PASSES), affordable, jnp.ones(len(lines)))
    is_cut = (share < 1) & jnp.isfinite(given.dcline_p_mw)
    p_mw = jnp.where(is_cut, jnp.where(forward, share * export_mw, -arriving_mw(share)), given.dcline_p_mw)
    fields = {"dcline_p_mw": p_mw, "dcline_on": on & ~(is_cut & (arriving_mw(share) == 0))}
    if (is_converter := layout.gen_is_slack & grid.gen_is_converter).any():
        was_fed = in_islands(1.0 * point.dcline_on, receiver) > 0
        starved = was_fed & (in_islands(1.0 * fields["dcline_on"], receiver) == 0)
        fields["gen_on"] = point.gen_on & ~(is_converter & starved[island[grid.gen_node]])
    return fields
