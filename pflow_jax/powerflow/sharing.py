"""How the generators of one bus divide its output, for one scenario."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow.layout import Layout

_NO_RANGE_MVAR = 1e-9


def share_active(layout: Layout, point: OperatingPoint, node_mw: Array, distributed: bool) -> Array:
    """Return what each generator adds to its schedule: by participation, or else the first takes all."""
    order = np.where(layout.grid.gen.fixed_q, 0, layout.grid.n_gen - np.arange(layout.grid.n_gen))
    rank = jnp.where(point.gen_on, order, 0)
    share = point.gen_on & (rank == layout.max_to_gen_nodes(rank)[layout.gen_node_of_gen])
    if distributed:
        weight = jnp.where(point.gen_on, point.gen_participation, 0)
        total = _node_total(layout, weight)
        share = jnp.where(total > 0, weight / jnp.where(total > 0, total, 1), share)
    return share * node_mw[layout.gen_node_of_gen]


def share_reactive(layout: Layout, point: OperatingPoint, node_mvar: Array) -> Array:
    """Return each generator's output. As in MATPOWER, a bus's all use the same fraction of their range."""
    gen = layout.grid.gen
    # Generators on a PQ bus only take part where an outage has made that bus a reference.
    regulating = point.gen_on & layout.gen_regulates
    sharing = jnp.where(_node_total(layout, 1.0 * regulating) > 0, regulating, point.gen_on & ~gen.fixed_q)
    count = jnp.maximum(_node_total(layout, 1.0 * sharing), 1)
    total = node_mvar[layout.gen_node_of_gen]

    finite_limits = np.abs(np.nan_to_num([gen.q_min_mvar, gen.q_max_mvar], posinf=0, neginf=0)).sum(axis=0)
    big_m = jnp.abs(total) + _node_total(layout, sharing * finite_limits)  # stands in for an infinite limit
    q_min = jnp.where(sharing, jnp.where(np.isinf(gen.q_min_mvar), -big_m, gen.q_min_mvar), 0)
    q_max = jnp.where(sharing, jnp.where(np.isinf(gen.q_max_mvar), big_m, gen.q_max_mvar), 0)
    span = _node_total(layout, q_max - q_min)
    has_range = span > _NO_RANGE_MVAR
    share = jnp.where(has_range, (q_max - q_min) / jnp.where(has_range, span, 1), sharing / count)
    q = jnp.where(count > 1, q_min + share * (total - _node_total(layout, q_min)), sharing * total)
    return q + jnp.where(layout.gen_regulates, 0, point.gen_q_mvar)


def _node_total(layout: Layout, per_gen: Array) -> Array:
    return layout.sum_to_gen_nodes(per_gen)[layout.gen_node_of_gen]
