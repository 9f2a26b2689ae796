"""The discrete part of a solution: which limits bind, which devices act, and where the stepped ones stand."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.powerflow.layout import Layout

SIDES: Any = np.array([1, -1], np.int8)[None, :, None]
"""The upper and the lower side, on the middle axis of `[switch, 2, scenario]`."""
# A loop's node has the magnitude 1 + level / LEVEL_SCALE. Its steps are thus too short to count in a trust
# radius or an arclength, which are for voltages.
LEVEL_SCALE = 1e4


class ControlState(NamedTuple):
    """Without devices, it has only `at_limit`."""

    at_limit: Array
    """A *switch* for each gen node, device and loop. A gen node or a device is at its upper limit (+1),
    its lower one (-1) or neither. A loop with a band holds its lower edge (+1), its upper one (-1), or rests.
    """
    acting: Any = None
    """Per device: whether it is in service, reaches what it holds, and is not outranked."""
    position: Any = None
    """Per device: the change of its setting by steps."""
    last_move: Any = None
    reversals: Any = None
    """Per loop, as is `last_move`."""

    def switches(self, layout: Layout) -> list[Array]:
        """Return `at_limit` of the gen nodes, the devices and the loops."""
        return jnp.split(self.at_limit, np.cumsum([layout.n_gen_node, len(layout.devices or ())]))

    def locked(self, layout: Layout) -> Array:
        """Return which loops have hunted, and no longer move."""
        assert layout.devices
        return self.reversals >= layout.devices.most_reversals

    def restarted(self) -> "ControlState":
        """Every scenario takes its steps from the point's own settings, whatever the base case took."""
        steps = () if self.acting is None else self[2:]
        return ControlState(self.at_limit, self.acting, *map(jnp.zeros_like, steps))


def controls_like(layout: Layout) -> ControlState:
    """Return one scenario's state, all zeros."""
    if not (devices := layout.devices):
        return ControlState._make((np.zeros(layout.n_gen_node, np.int8), *[None] * 4))
    at_limit: Any = np.zeros(layout.n_gen_node + len(devices) + devices.n_loop, np.int8)
    device, loop = np.zeros(len(devices)), np.zeros(devices.n_loop, np.int32)
    return ControlState(at_limit, device > 0, device, loop.astype(np.int8), loop)
