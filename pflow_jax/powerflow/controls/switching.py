"""The one step that updates a `ControlState`: reactive limits, the devices' limits, bands and steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pflow_jax.network.point import OperatingPoint
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.controls.loops import Loops, at_plants, stacked
from pflow_jax.powerflow.controls.roles import find_acting
from pflow_jax.powerflow.controls.state import SIDES, ControlState
from pflow_jax.powerflow.equations import NodePairs
from pflow_jax.powerflow.system import System, q_at_limit
from pflow_jax.sparse.tape import reduce_rows

# Releasing many switches at once can cycle. After this many rounds only that with the largest excess is.
_ROUNDS_RELEASING_ALL = 12
MOST_ROUNDS = 60
# A stored setting is rounded: within this share of a step, it stands at a position.
_ROUNDING = 0.02
# Switches wait until the mismatch is this small. But each round of them costs a factorisation, so the first
# rounds are hasty: they wait less, and bind and release limits together.
_MISMATCH_TO_SWITCH, _MISMATCH_IN_HASTE = 1e-5, 1e-2
_HASTY_ROUNDS = 4


def first_state(system: System, point: OperatingPoint, base: ControlState) -> ControlState:
    """Return the state that a scenario starts from: the base's limits, where they apply to it too."""
    layout, state = system.layout, base.restarted()
    at_limit, *others = state.switches(layout)
    is_pv = system.bus_types.regulated & ~system.bus_types.reference
    if system.ranges is not None:
        state = state._replace(acting=find_acting(system, point))
        is_pv &= ~at_plants(layout, state.acting)
    at_limit = jnp.where(system.has_fixed_q, 1, at_limit)
    at_limit = jnp.where(is_pv & jnp.isfinite(q_at_limit(system.equations, at_limit)), at_limit, 0)
    if system.ranges is not None:
        room = jnp.where(others[0] > 0, system.ranges.room[:, 0], system.ranges.room[:, 1])
        at_limit = stacked([at_limit, jnp.where(state.acting & jnp.isfinite(room), others[0], 0), others[1]])
    return state._replace(at_limit=at_limit)


def excesses(system: System, v: NodePairs, q: Array) -> Float[Array, "switch 2 #scenario"]:
    """Return how far each switch is beyond the point at which it should go to, or leave, each side.

    It is -∞ where it cannot. `q` is the gen nodes' reactive output. No excess is above 0 exactly when the
    complementarity conditions hold: a control is within its limits at its target, or at its upper limit
    below it, or at its lower limit above it. A reference has no limit.
    """
    layout, equations, bus_types = system.layout, system.equations, system.bus_types
    assert system.controls is not None
    at_limit = system.controls.switches(layout)[0][:, None]
    is_pv = bus_types.regulated & ~bus_types.reference & ~(system.has_fixed_q & (at_limit[:, 0] != 0))
    if system.loops is not None:
        is_pv &= ~at_plants(layout, system.loops.acting)
    beyond = q[:, None] - phasors.pair(equations.q_max, equations.q_min)
    error = (phasors.magnitude(v[layout.gen_nodes]) - equations.setpoint)[:, None]
    at_gen_nodes = _by_side(is_pv[:, None], at_limit, SIDES * beyond, SIDES * error)
    if (loops := system.loops) is None:
        return at_gen_nodes

    _, side, edge = (x[:, None] for x in system.controls.switches(layout))
    loop, level, held = loops.devices.loop, SIDES * loops.level(v)[:, None], loops.held(v)
    # With all its devices at a limit, a loop's error releases the one that was the last to get there.
    saturated = (loops.engaged & ~loops.closed)[:, None]
    back = jnp.where(saturated, SIDES * (held - loops.target)[:, None] - loops.last_limit, -level)
    moves = loops.acting[:, None] & ((side != 0) | loops.closed[loop][:, None])
    at_devices = _by_side(moves, side, level[loop] - loops.reach, loops.reach + back[loop])
    has_room = layout.max_rows(1.0 * _has_room(loops), loop, loops.devices.n_loop) > 0
    has_band = loops.devices.has_band[:, None, None] & (has_room | (edge != 0))
    return stacked(
        [at_gen_nodes, at_devices, _by_side(has_band, edge, loops.band - SIDES * held[:, None], -level)]
    )


def _by_side(can_switch: Any, at_limit: Array, to_side: Array, from_side: Array) -> Array:
    excess = jnp.where(at_limit == 0, to_side, from_side)
    return jnp.where(can_switch & ((at_limit == 0) | (at_limit == SIDES)), excess, -jnp.inf)


def _has_room(loops: Loops) -> Array:
    return loops.acting[:, None] & (loops.reach > _ROUNDING * loops.devices.step[:, None])


def next_state(
    system: System,
    excess: Array,
    mismatch: Array,
    tol: float,
    rounds: Array | int,
    cautious: Array | bool = False,
) -> ControlState:
    """Return the state that an iterate with these excesses calls for. It is the same once all have settled.

    Limits are released only once no other has to bind, and the first step waits for both.

    Binding upper and lower limits at once can leave no solution, where only one of two neighbours needs to
    give way. So a `cautious` scenario settles the lower limits first, and releases them whenever an upper one
    binds. Voltages then come down to the solution from above (Howard's policy iteration).
    """
    layout, state = system.layout, system.controls
    assert state is not None
    at_limit, rounds, cautious = state.at_limit, jnp.atleast_2d(rounds), jnp.atleast_2d(cautious)
    near = (mismatch <= max(tol, _MISMATCH_TO_SWITCH))[None]
    hasty = (rounds < _HASTY_ROUNDS) & ~cautious
    stepped = _of_switches(system, loops=layout.devices.is_stepped) if layout.devices else False
    over, under = ((at_limit == 0) & (excess[:, k] > tol) & np.logical_not(stepped) for k in range(2))
    overshoot = jnp.where(at_limit == 0, 0, jnp.maximum(excess[:, 0], excess[:, 1]))
    furthest = overshoot == reduce_rows(layout.bundle, jnp.maximum, jnp.positive, overshoot)[None]
    chosen = (rounds < _ROUNDS_RELEASING_ALL) | furthest
    release = (overshoot > tol) & chosen & (hasty | ~_any(over | under))

    over &= ~(cautious & _any(under))
    is_plant = _of_switches(system, gen_nodes=True, devices=layout.devices and layout.devices.is_plant)
    release |= cautious & _any(over & is_plant) & is_plant & (excess[:, 1] > -jnp.inf) & (at_limit < 0)
    wanted = jnp.where(over, 1, jnp.where(under, -1, jnp.where(release, 0, at_limit))).astype(at_limit.dtype)
    wanted = jnp.where(near | (hasty & (mismatch <= _MISMATCH_IN_HASTE)), wanted, at_limit)
    if (loops := system.loops) is None:
        return ControlState(wanted)

    new = state._replace(at_limit=wanted)
    (_, side, edge), (_, new_side, new_edge) = state.switches(layout), new.switches(layout)
    released = layout.max_rows(1.0 * ((side != 0) & (new_side == 0)), loops.devices.loop, len(edge)) > 0
    restarts = (released | ((edge == 0) & (new_edge != 0))) & ~hasty
    new = new._replace(reversals=state.reversals + restarts)
    may_step = near & (~_any(wanted != at_limit) | (_any(state.position != 0) & hasty))
    beyond_band = (excess[-len(edge) :] > tol) & may_step[None]
    return _stepped(loops, new, beyond_band) if loops.devices.is_stepped.any() else new


def _stepped(loops: Loops, state: ControlState, beyond_band: Array) -> ControlState:
    """Move each stepped loop one position towards its band, or lock it."""
    layout, devices = loops.layout, loops.devices
    towards = jnp.where(devices.is_stepped[:, None] & ~state.locked(layout), _towards(beyond_band), 0)
    state = state._replace(reversals=state.reversals + (towards * state.last_move < 0))
    towards = jnp.where(state.locked(layout), 0, towards)

    side = towards[devices.loop]
    reach, has_room = (jnp.where(side > 0, x[:, 0], x[:, 1]) for x in (loops.reach, _has_room(loops)))
    standing = jnp.where(has_room & (side != 0), -1.0 * side * devices.turn, -jnp.inf)
    moves = (standing > -jnp.inf) & (
        standing == layout.max_rows(standing, devices.loop, len(towards))[devices.loop]
    )
    step = np.where(devices.step > 0, devices.step, 1)
    distance = reach - step * (jnp.ceil(reach / step - _ROUNDING) - 1)
    return state._replace(
        position=state.position + jnp.where(moves, devices.gain * side * distance, 0),
        last_move=jnp.where(towards == 0, state.last_move, towards),
    )


def rescued(system: System, excess: Array) -> ControlState:
    """Return the state to try once Newton's method has failed, with these excesses at its last guess.

    There may be no solution until the loops that rest outside their bands have acted. The stepped ones go to
    the end of their range, and step back from there.
    """
    state, loops = system.controls, system.loops
    assert state is not None and loops is not None
    layout, devices = loops.layout, loops.devices
    at_gen_nodes, side, edge = state.switches(layout)
    towards = jnp.where((edge == 0) & ~state.locked(layout), _towards(excess[-len(edge) :] > 0), 0)
    steps, edge = towards * devices.is_stepped[:, None], edge + towards * ~devices.is_stepped[:, None]
    moves = _has_room(loops) & (steps[devices.loop][:, None] == SIDES)
    upper, lower = jnp.unstack(jnp.where(moves, loops.reach, 0), axis=1)
    return state._replace(
        at_limit=stacked([at_gen_nodes, side, edge]),
        position=state.position + devices.gain * (upper - lower),
        last_move=jnp.where(steps == 0, state.last_move, steps),
        reversals=state.reversals + (steps * state.last_move < 0),
    )


def _towards(beyond_band: Array) -> Array:
    return beyond_band[:, 0].astype(jnp.int8) - beyond_band[:, 1]


def with_devices_limited(system: System, beyond: Array) -> ControlState:
    """Return the system's state with the devices at the limits that `beyond[device, 2, scenario]` marks."""
    assert system.controls is not None
    at_gen_nodes, side, edge = system.controls.switches(system.layout)
    side = jnp.where(beyond[:, 0], 1, jnp.where(beyond[:, 1], -1, side))
    return system.controls._replace(at_limit=stacked([at_gen_nodes, side, edge]))


def differs(state: ControlState, other: ControlState) -> Array:
    return stacked([a != b for a, b in zip(*map(jax.tree.leaves, (state, other)), strict=True)]).any(axis=0)


def _of_switches(
    system: System, gen_nodes: Any = False, devices: Any = False, loops: Any = False
) -> np.ndarray:
    """Return a constant mask of the switches, from one for each part of them."""
    layout = system.layout
    sizes = layout.n_gen_node, *((len(layout.devices), layout.devices.n_loop) if layout.devices else ())
    parts = zip((gen_nodes, devices, loops), sizes, strict=False)
    return np.concatenate([np.broadcast_to(part, size) for part, size in parts])[:, None]


def _any(flags: Array) -> Array:
    return flags.any(axis=0, keepdims=True)
