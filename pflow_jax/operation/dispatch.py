"""The dispatch rules and pro-rata curtailment, for one scenario: masks and clips, with no branching."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Fleet(eqx.Module):
    """Rows of units, in merit order."""

    installed_mw: Float[Array, " row"]
    scheduled_mw: Float[Array, " row"]
    """What the row gives in the case, with all its units in service."""
    at_slack: Bool[Array, " row"]


def dispatch(rule: str, fleet: Fleet, available_mw: Float[Array, " row"], load_mw: Array) -> Array:
    """Return each row's output. Losses are left to the slack, and minimum outputs are ignored."""
    load_mw = jnp.maximum(load_mw, 0)
    if rule == "case":
        return fleet.scheduled_mw * jnp.where(
            fleet.installed_mw > 0, _ratio(available_mw, fleet.installed_mw), 1
        )
    if rule == "available":
        return available_mw
    if rule == "proportional":
        return available_mw * jnp.minimum(_ratio(load_mw, available_mw.sum()), 1)
    if rule == "merit-order":
        offered_mw = jnp.where(fleet.at_slack, 0, available_mw)
        covered_mw = jnp.minimum(jnp.cumsum(offered_mw), load_mw)
        return jnp.diff(covered_mw, prepend=0)
    raise ValueError(f"there is no dispatch rule {rule!r}")


def share_served(load_mw: Array, shortfall_mw: Array) -> Array:
    """Return the factor on every load that makes up a shortfall pro rata: 1 if there is none."""
    return jnp.clip(1 - _ratio(jnp.maximum(shortfall_mw, 0), load_mw), 0, 1)


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1), 0)
