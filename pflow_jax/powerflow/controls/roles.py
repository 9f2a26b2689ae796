"""Which devices act in a scenario, given its outages and the order among those that hold one bus."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow.bus_types import are_connected
from pflow_jax.powerflow.controls.loops import at_plants, stacked
from pflow_jax.powerflow.system import System


def find_acting(system: System, point: OperatingPoint) -> Array:
    """Return which devices act. At one bus generators go first, then taps, then shunts."""
    layout, bus_types, devices = system.layout, system.bus_types, system.layout.devices
    assert devices
    acting = stacked([kind.control.in_service(layout, kind.controls, point) for kind in devices.kinds])
    acting &= bus_types.energized[devices.node]
    if point.control_on is not None:
        acting &= point.control_on[devices.row_in_grid.clip(min=0)] | (devices.row_in_grid < 0)[:, None]
    if devices.is_remote.any():
        acting &= are_connected(layout, point.branch_on, devices.node, devices.held)
    holding = bus_types.regulated & (bus_types.reference | ~system.has_fixed_q)
    is_pv = layout.gen_nodes_to_nodes(holding & ~bus_types.reference)
    acting &= is_pv[devices.node] | ~devices.is_plant[:, None]

    def outranked(acting: Array) -> Array:
        by_own = layout.gen_nodes_to_nodes(holding & ~at_plants(layout, acting))[devices.held]
        standing = jnp.where(acting & ~devices.holds_flow[:, None], -1.0 * devices.rank[:, None], -jnp.inf)
        buses, bus = np.unique(devices.held, return_inverse=True)
        best = layout.max_rows(standing, bus, len(buses))[bus]
        return (by_own | (standing < best)) & ~devices.holds_flow[:, None]

    def give_way(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """A plant that gives way holds its own bus again, and outranks the devices that hold that one."""
        yielding = state[0] & outranked(state[0])
        plants = yielding & devices.is_plant[:, None]
        return state[0] & ~jnp.where(plants.any(axis=0), plants, yielding), plants.any()

    return lax.while_loop(lambda state: state[1], give_way, (acting, jnp.array(True)))[0]
