"""Which buses are alive, which hold their voltage and which are references, per scenario.

Outages and limits change these masks, never the shape of anything.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse.tape import play, raise_to, read

# Capacities count to the nearest MW up to here, so that a claim is an exact integer in a float.
_LARGEST_CAPACITY_MW = 1e6


class Roles(NamedTuple):
    """The masks that follow from the switches."""

    energized: Bool[Array, "node #scenario"]
    regulated: Bool[Array, "site #scenario"]
    """Holds its voltage, unless it is at a reactive limit."""
    reference: Bool[Array, "site #scenario"]
    """Holds its angle and voltage."""
    island: Int[Array, "site #scenario"]
    """The site of the island's leading reference."""


def find_roles(layout: Layout, gen_on: Array, branch_on: Array, one_reference: bool = False) -> Roles:
    """`assign_roles` for one scenario, without the scenario axis, such that `vmap` batches it."""
    return layout.call_batched(
        _assign_roles_in_tiles, (one_reference,), (gen_on, branch_on), roles_like(layout)
    )


def roles_like(layout: Layout) -> Roles:
    """Return one scenario's roles with everything dead."""
    site: Any = np.zeros(layout.n_site, bool)
    node: Any = np.zeros(layout.grid.n_node, bool)
    return Roles(node, site, site, site.astype(np.int32))


def _assign_roles_in_tiles(layout: Layout, one_reference: bool, switches: Any) -> Roles:
    return layout.map_tiles(
        lambda tile: assign_roles(layout, tile[0], tile[1], one_reference), switches, roles_like(layout)
    )


def assign_roles(layout: Layout, gen_on: Array, branch_on: Array, one_reference: bool) -> Roles:
    """Find the islands and give each a reference: its slack buses, or else its site of most capacity.

    An island with neither is dead. Ties go to the earlier generator, so bus numbers do not matter.
    A distributed slack needs `one_reference`: further slack buses then only hold their voltage.
    """
    gen, n_site = layout.grid.gen, layout.n_site
    capacity_mw = np.ceil(np.clip(np.maximum(gen.p_max_mw, gen.p_mw), 0, _LARGEST_CAPACITY_MW))
    site_mw = layout.sum_to_sites(jnp.where(gen_on, capacity_mw[:, None], 0))
    slack = any_gen(layout, gen_on & layout.gen_is_slack[:, None])
    strength = jnp.where(slack, _LARGEST_CAPACITY_MW + 1, jnp.minimum(site_mw, _LARGEST_CAPACITY_MW))
    claim = jnp.where(strength > 0, strength * n_site + np.arange(n_site)[::-1, None], 0)

    best_claim = _largest_in_island(layout, claim, branch_on)
    at_sites = best_claim[layout.site_node]
    leads = (at_sites > 0) & (at_sites == claim)
    reference = leads if one_reference else leads | slack
    island = n_site - 1 - (at_sites - jnp.floor(at_sites / n_site) * n_site).astype(jnp.int32)
    return Roles(
        energized=best_claim > 0,
        regulated=(at_sites > 0) & (reference | any_gen(layout, gen_on & layout.gen_regulates[:, None])),
        reference=reference,
        island=island,
    )


def any_gen(layout: Layout, per_gen: Array) -> Array:
    return layout.sum_to_sites(per_gen.astype(jnp.int32)) > 0


def free_unknowns(layout: Layout, roles: Roles, at_limit: Array | None) -> Bool[Array, "node 2 #scenario"]:
    """Return where the angle and the magnitude are unknown, and so where P and Q must balance."""
    holding = roles.regulated if at_limit is None else roles.regulated & (at_limit == 0)
    held = layout.sites_to_nodes(phasors.pair(roles.reference, holding))
    return roles.energized[:, None] & ~held


def slack_weights(layout: Layout, point: OperatingPoint, roles: Roles) -> Array:
    """Return each site's weight in its island's imbalance. If nothing participates, the reference has all."""
    taking_part = point.gen_on & (point.gen_participation > 0)
    weight = layout.sum_to_sites(jnp.where(taking_part, point.gen_participation, 0))
    weight = jnp.where(roles.energized[layout.site_node], weight, 0)
    if layout.in_kernel:
        shared = _largest_in_island(layout, weight, point.branch_on)[layout.site_node] > 0
    else:
        shared = jax.ops.segment_sum(weight, roles.island[:, 0], layout.n_site)[roles.island[:, 0]] > 0
    return jnp.where(shared, weight, roles.reference)


def _largest_in_island(layout: Layout, per_site: Array, branch_on: Array) -> Float[Array, "node #scenario"]:
    def pull(label: Array, at: Array) -> Array:
        return raise_to(label, at[0], jnp.where(read(branch_on, at[1]), read(label, at[2]), 0))

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label = play(layout.spread, pull, state[0])
        return label, (label > state[0]).any()

    label = layout.sites_to_nodes(per_site)
    if not layout.grid.n_branch:
        return label
    label = jnp.broadcast_to(label, (len(label), max(label.shape[1], branch_on.shape[1])))
    return lax.while_loop(lambda state: state[1], spread, (label, jnp.array(True)))[0]
