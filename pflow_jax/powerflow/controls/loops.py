"""What the devices add to the equations and to the Jacobian of a tile, under one `ControlState`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from pflow_jax.network.point import OperatingPoint
from pflow_jax.network.tables import Ints
from pflow_jax.powerflow import phasors
from pflow_jax.powerflow.controls.control import Actuators
from pflow_jax.powerflow.controls.devices import Devices, Kind
from pflow_jax.powerflow.controls.state import LEVEL_SCALE, SIDES, ControlState
from pflow_jax.powerflow.equations import Equations, NodePairs
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse.tape import add, combine_into

# Added to a loop's effect on what it holds, by the precision of the factors. A device that has no effect
# then runs to a limit, where it would otherwise make the Jacobian singular. The mismatches stay exact.
_LEAST_EFFECT = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-9}


class Ranges(NamedTuple):
    """What the point gives the devices. Pairs have the upper side first, and the lower one negated."""

    actuators: tuple[Actuators, ...]
    room: Float[Array, "device 2 #scenario"]
    """How far each setting may move in the direction of a higher and of a lower level."""
    band: Float[Array, "device 2 #scenario"]
    """The lower edge, below which the level must rise, and minus the upper one."""

    @classmethod
    def of(cls, layout: Layout, point: OperatingPoint, equations: Equations) -> "Ranges":
        devices = layout.devices
        assert devices
        kinds = tuple(k.control.actuators(layout, k.controls, point, equations) for k in devices.kinds)
        room = stacked([phasors.pair(*kind.room) for kind in kinds])
        target = stacked([np.zeros((len(k.room[0]), 1)) if k.target is None else k.target for k in kinds])
        band = SIDES * (devices.band[..., None] + target[:, None])
        return cls(kinds, jnp.where(devices.gain[:, None] > 0, room, room[:, ::-1]), band)


class Loops(NamedTuple):
    layout: Layout
    devices: Devices
    actuators: tuple[Actuators, ...]
    acting: Bool[Array, "device #scenario"]
    reach: Float[Array, "device 2 #scenario"]
    """The levels at which a device meets its limits."""
    follows: Bool[Array, "device #scenario"]
    """Whether it moves with its loop's level."""
    offset: Float[Array, "device #scenario"]
    """The rest of its setting's change: its steps, and its limit if it is at one."""
    engaged: Bool[Array, "loop #scenario"]
    """Whether it has a device that acts, and does not rest in its band."""
    closed: Bool[Array, "loop #scenario"]
    """Whether it holds its target: it is engaged, and not all of its devices are at a limit."""
    band: Float[Array, "loop 2 #scenario"]
    target: Float[Array, "loop #scenario"]
    last_limit: Float[Array, "loop 2 #scenario"]
    """The furthest `reach` among the devices at each limit; -∞ if there is none."""

    @classmethod
    def of(cls, layout: Layout, ranges: Ranges, state: ControlState) -> "Loops":
        devices = layout.devices
        assert devices
        _, side, edge = state.switches(layout)
        acting = state.acting & ~(state.locked(layout) & ~devices.is_stepped[:, None])[devices.loop]
        # After a step, a device stands at a position of its own: where it started has no derivative.
        room = jnp.where(state.position != 0, ranges.room[:, 0], 0)
        position = jnp.sign(devices.gain) * state.position + (room - lax.stop_gradient(room))
        reach = (ranges.room - SIDES * position[:, None]) / np.abs(devices.gain)[:, None]
        limited = acting[:, None] & (side[:, None] == SIDES)
        at_limit = jnp.where(limited, reach, 0)
        follows = acting & (side == 0)

        def total(per_device: Array) -> Array:
            return layout.sum_rows(per_device, devices.loop, devices.n_loop)

        sums = total(phasors.pair(1.0 * acting, 1.0 * follows))
        band = total(jnp.where(acting[:, None], ranges.band, 0)) / jnp.maximum(sums[:, :1], 1)
        engaged = (sums[:, 0] > 0) & ((edge != 0) | ~devices.has_band[:, None])
        loops = (
            acting,
            reach,
            follows,
            jnp.sign(devices.gain) * position + devices.gain * (at_limit[:, 0] - at_limit[:, 1]),
            engaged,
            engaged & (sums[:, 1] > 0),
            band,
            jnp.where(edge < 0, -band[:, 1], band[:, 0]),
            layout.max_rows(jnp.where(limited, reach, -jnp.inf), devices.loop, devices.n_loop),
        )
        return cls(layout, devices, ranges.actuators, *loops)

    def level(self, v: NodePairs) -> Float[Array, "loop #scenario"]:
        level = (v[self.layout.grid.n_node :, 0] - 1) * LEVEL_SCALE
        return jnp.pad(level, [(0, self.devices.n_loop - len(level)), (0, 0)])

    def change(self, v: NodePairs) -> Float[Array, "device #scenario"]:
        """Return how far each setting is from that of the point."""
        return self.offset + jnp.where(self.follows, self.devices.gain * self.level(v)[self.devices.loop], 0)

    def held(self, v: NodePairs) -> Float[Array, "loop #scenario"]:
        """Return the voltage or the flow that each loop holds."""
        devices = self.devices
        flows = [actuators.flow(*at) for kind, actuators, at in self._kinds(v) if actuators.flow]
        vm = phasors.magnitude(v[devices.held[devices.first]])
        if not flows:
            return vm
        place = (np.cumsum(devices.holds_flow) - 1).clip(min=0)[devices.first]
        return jnp.where(devices.holds_flow[devices.first, None], stacked(flows)[place], vm)

    def targets(self) -> Float[Array, "node #scenario"]:
        """Return the voltage at which a closed loop holds each node, or 0."""
        first = self.devices.first[: self.layout.n_loop_node]
        loops = np.flatnonzero(~self.devices.holds_flow[first])
        held = jnp.where(self.closed, self.target, 0)[loops]
        return self.layout.sum_rows(held, self.devices.held[first[loops]], self.layout.n_node)

    def with_open_levels(self, v: NodePairs) -> NodePairs:
        """Return `v` with the level of each loop that is not closed at its last limit, or at rest."""
        upper, lower = jnp.unstack(self.last_limit, axis=1)
        level = jnp.where(self.engaged, jnp.where(upper > -jnp.inf, upper, -lower), 0)
        n, own = self.layout.n_loop_node, self.layout.grid.n_node
        return stacked([v[:own], jnp.where(self.closed[:n, None], v[own:], loop_nodes(level[:n]))])

    def power(self, v: NodePairs, step: NodePairs | None = None) -> NodePairs:
        """Return the power that the changes draw and the loops' errors, or what `step` adds to those."""

        def terms(v: NodePairs) -> Array:
            drawn = [end for _, actuators, at in self._kinds(v) for end in actuators.power(*at)]
            error = (self.held(v) - self.target)[: self.layout.n_loop_node]
            return stacked([*drawn, phasors.pair(jnp.zeros_like(error), error)])

        ends = [nodes for kind in self.devices.kinds for nodes in kind.ends]
        into = np.concatenate([*ends, np.arange(self.layout.grid.n_node, len(v))])
        values = terms(v) if step is None else jax.jvp(terms, (v,), (phasors.differential(v, step),))[1]
        return self.layout.sum_rows(values, into, len(v))

    def plant_output(self, v: NodePairs) -> Float[Array, "gen_node #scenario"]:
        """Return the reactive output of the gen nodes that a device drives, and 0 at the others."""
        drawn = stacked([actuators.power(*at)[0][:, 1] for _, actuators, at in self._kinds(v)])
        return at_plants(self.layout, -drawn)

    def added_to(self, matrix: Array, v: NodePairs, free: Array, transposed: bool) -> Array:
        """Return the Jacobian with the derivatives of `power` added in the rows that are `free`."""
        rows, cols, blocks = zip(*self._blocks(v, _LEAST_EFFECT[matrix.dtype]), strict=True)
        for row, col, block in zip(rows, cols, blocks, strict=True):
            block = jnp.where(free[row][:, :, None], block, 0).astype(matrix.dtype)
            block = jnp.broadcast_to(block, (len(row), *matrix.shape[1:]))
            slots = self.layout.pattern.slot(*((col, row) if transposed else (row, col)))
            matrix = combine_into(
                self.layout.bundle, add, matrix, block.swapaxes(1, 2) if transposed else block, slots
            )
        return matrix

    def _kinds(self, v: NodePairs) -> Iterator[tuple[Kind, Actuators, tuple[Array, ...]]]:
        change = self.change(v)
        for kind, actuators in zip(self.devices.kinds, self.actuators, strict=True):
            at = change[kind.rows], *(v[nodes] for nodes in kind.ends)
            yield kind, actuators, lax.optimization_barrier(at) if self.layout.in_kernel else at

    def _blocks(self, v: NodePairs, least_effect: float) -> Iterator[tuple[Ints, Ints, Array]]:
        """Yield rows, columns and their 2×2 blocks, by forward differentiation of each kind's functions."""
        devices, own, n = self.devices, self.layout.grid.n_node, self.layout.n_loop_node
        per_step = LEVEL_SCALE + self.level(v)
        for kind, actuators, at in self._kinds(v):
            loop = devices.loop[kind.rows]
            every, noded = np.arange(len(loop)), np.flatnonzero(loop < n)
            d_setting = jnp.where(self.follows[kind.rows], devices.gain[kind.rows] * per_step[loop], 0)
            by_setting, *by_ends = _derivatives(functools.partial(_outputs, actuators), at, d_setting)
            rows = [(nodes, every) for nodes in kind.ends] + [(own + loop, noded)] * kind.holds_flow
            columns = [(nodes, every, by) for nodes, by in zip(kind.ends, by_ends, strict=True)]
            for k, (row, in_rows) in enumerate(rows):
                for col, in_columns, by in [*columns, (own + loop, noded, by_setting)]:
                    if len(kept := np.intersect1d(in_rows, in_columns)):
                        yield row[kept], col[kept], by[k] if len(kept) == len(loop) else by[k][kept]
        corner, first = np.array([[0, 0], [0, 1.0]])[None, :, :, None], devices.first[:n]
        if n:
            yield own + np.arange(n), own + np.arange(n), least_effect * per_step[:n, None, None] * corner
        if len(loops := np.flatnonzero(~devices.holds_flow[first])):
            held = devices.held[first[loops]]
            yield own + loops, held, phasors.magnitude(v[held])[:, None, None] * corner


def _outputs(actuators: Actuators, *at: Array) -> list[Array]:
    flows = [actuators.flow(*at)] if actuators.flow else []
    return [*actuators.power(*at), *(phasors.pair(jnp.zeros_like(flow), flow) for flow in flows)]


def _derivatives(outputs: Callable[..., list[Array]], at: tuple[Array, ...], d_setting: Array) -> list[Any]:
    """Return each output's blocks by the level, and then by each end's angle and relative magnitude."""

    def along(k: int, tangent: Array) -> list[Array]:
        primal, tangent = jnp.broadcast_arrays(at[k], tangent)
        return jax.jvp(lambda x: outputs(*at[:k], x, *at[k + 1 :]), (primal,), (tangent,))[1]

    def blocks(by_angle: list[Any], by_magnitude: list[Array]) -> list[Array]:
        is_first = np.array([True, False])[None, None, :, None]
        both = zip(by_angle, by_magnitude, strict=True)
        return [jnp.where(is_first, angle[:, :, None], magnitude[:, :, None]) for angle, magnitude in both]

    by_setting = along(0, d_setting)
    zeros = [jnp.zeros_like(x) for x in by_setting]
    by_angle = [along(k, -SIDES * at[k][:, ::-1]) for k in range(1, len(at) - 1)]
    # Turning all the ends together changes nothing.
    by_angle.append([-sum(parts, zero) for zero, *parts in zip(zeros, *by_angle, strict=True)])
    return [blocks(zeros, by_setting), *(blocks(by_angle[k], along(k + 1, x)) for k, x in enumerate(at[1:]))]


def loop_nodes(level: Array) -> NodePairs:
    return phasors.pair(1 + level / LEVEL_SCALE, jnp.zeros_like(level))


def at_plants(layout: Layout, per_device: Array) -> Array:
    """Return each gen node's value from the device that drives it, or zero."""
    devices = layout.devices
    assert devices
    device = np.full(layout.n_gen_node, -1)
    device[layout.gen_node_of_node[devices.node[devices.is_plant]]] = np.flatnonzero(devices.is_plant)
    return jnp.where(device[:, None] >= 0, per_device[device.clip(min=0)], jnp.zeros((), per_device.dtype))


def stacked(parts: list[Any]) -> Array:
    """Concatenate arrays of which some may be shared by the scenarios."""
    scenarios = max(part.shape[-1] for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (*part.shape[:-1], scenarios)) for part in parts])
