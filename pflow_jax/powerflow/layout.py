"""The indices that the kernel needs, worked out once per grid on the host.

A *node* is a bus, or several that closed switches tie together. A *gen node* is a node with generators:
only these can be PV or reference buses, so arrays about voltage control have one row for each. The
continuous loops of the controls that act are further nodes, after the grid's own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from pflow_jax.compiling.programs import compiled
from pflow_jax.network.bridges import on_a_loop
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import BusType, Flags, Floats, Ints
from pflow_jax.powerflow import walks
from pflow_jax.powerflow.controls.devices import Devices, devices_of
from pflow_jax.powerflow.options import Solver, acting_kinds
from pflow_jax.sparse import batching
from pflow_jax.sparse.batching import Outputs
from pflow_jax.sparse.native import materialise
from pflow_jax.sparse.pattern import Pattern, analyse
from pflow_jax.sparse.tape import Tape, add, combine_into, combine_rows, raise_to
from pflow_jax.sparse.tuning import Tuning

# On a smaller grid an outage's own factors cost about 1 µs more, and a second route takes seconds to compile.
_LEAST_BRANCHES_TO_UPDATE = 100


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """A grid as the kernel sees it. Get one from `layout_of`, which keeps the work done for it."""

    grid: Grid
    tuning: Tuning
    controls: tuple[str, ...] = ()
    """The kinds that act, of those that the grid has."""
    smooth: bool = False
    """Whether stepped loops move continuously too, as they do in a continuation."""
    in_kernel: bool = False
    """Whether sums may be played as tapes, which are fast in a kernel but have no derivative."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.grid, self.tuning, self.controls, self.smooth, self.in_kernel)

    @functools.cached_property
    def unloaded(self) -> "Layout":
        """That of `Grid.unloaded`, so that grids which differ only in their loads share compiled code."""
        return _cached_layout(self.grid.unloaded, self.tuning, self.controls, self.smooth)

    @property
    def frozen(self) -> "Layout":
        """That in which no control acts."""
        return _cached_layout(self.grid, self.tuning, (), False)

    @property
    def smoothed(self) -> "Layout":
        has_steps = self.devices is not None and bool(self.devices.is_stepped.any())
        return _cached_layout(self.grid, self.tuning, self.controls, has_steps)

    @functools.cached_property
    def devices(self) -> Devices | None:
        return devices_of(self.grid.unloaded, self.controls) if self.controls else None

    @property
    def n_loop_node(self) -> int:
        return int((~self.devices.is_stepped | self.smooth).sum()) if self.devices else 0

    @property
    def n_node(self) -> int:
        return self.grid.n_node + self.n_loop_node

    @functools.cached_property
    def kernel(self) -> "Layout":
        """The copy to use inside `call_batched`."""
        return dataclasses.replace(self, in_kernel=True)

    @property
    def bundle(self) -> int:
        return self.tuning.bundle

    def call_batched(
        self,
        kernel: Callable[..., Outputs],
        static: tuple[Any, ...],
        inputs: Any,
        like: Outputs,
        apart: bool = False,
    ) -> Outputs:
        """Evaluate `kernel(layout, *static, inputs)` for one scenario, such that `vmap` batches it."""
        return batching.call_batched(kernel, self.bundle, (self.kernel, *static), inputs, like, apart)

    def call_apart(
        self, kernel: Callable[..., Outputs], static: tuple[Any, ...], inputs: Any, like: Outputs
    ) -> Outputs:
        """As `call_batched`, for a large kernel: it compiles on its own, and once for all callers."""
        return self.call_batched(_called_apart, (kernel, static), inputs, like, apart=True)

    def map_tiles(
        self, solve_tile: Callable[[Any], Outputs], inputs: Any, like: Outputs, wanted: Array | bool = True
    ) -> Outputs:
        """Inside a kernel: `batching.map_tiles`, with the tile of `own_tile_for`."""
        tile = self.own_tile_for(batching.count_scenarios(inputs))
        return batching.map_tiles(solve_tile, inputs, like, tile, self.bundle, wanted)

    @functools.cached_property
    def branch_nodes(self) -> tuple[Ints, Ints]:
        return self.grid.bus_node[self.grid.branch_from], self.grid.bus_node[self.grid.branch_to]

    @functools.cached_property
    def pattern(self) -> Pattern:
        """One pattern for all scenarios: it has every branch, and an outage is a zero admittance."""
        if self != self.unloaded:
            return self.unloaded.pattern
        border = self.devices.border(self.n_loop_node) if self.devices else None
        return analyse(self.grid.n_node, *self.branch_nodes, self.bundle, border)

    @functools.cached_property
    def branch_slots(self) -> Ints:
        """The slots of all from-from admittances, then the from-to, to-from and to-to ones."""
        f, t = self.branch_nodes
        return self.pattern.slot(np.concatenate([f, f, t, t]), np.concatenate([f, t, f, t])).astype(np.int64)

    @property
    def updates_for_outages(self) -> bool:
        """Whether a scenario with one branch out keeps the stored point's factors, by a low-rank update."""
        return self.grid.n_branch >= _LEAST_BRANCHES_TO_UPDATE

    def ends_of(self, branches: Array) -> Array:
        """Return the from and to nodes of these branches, as `[2, scenario]`."""
        return jnp.asarray(np.array(self.branch_nodes, np.int32))[:, branches]

    @functools.cached_property
    def branch_on_a_loop(self) -> Flags:
        """Which branches are in service in the stored point, and trip with no change of any role."""
        on = np.array(stored_values(self.grid).branch_on)
        if self.devices:
            on &= ~self.devices.branches(holding_flow=True)
        on[on] = on_a_loop(self.grid.n_node, *(ends[on] for ends in self.branch_nodes))
        return on & ~self.devices.branches() if self.devices else on

    @functools.cached_property
    def label_sweep(self) -> Tape:
        return walks.label_sweep(self.grid, *self.branch_nodes, self.bundle)

    @functools.cached_property
    def tree_from_slack(self) -> Tape:
        return walks.tree_from_slack(self.grid, *self.branch_nodes, self.bundle)

    @functools.cached_property
    def node_bus(self) -> Ints:
        """The bus whose stored voltage each node starts from: its slack, if it has one."""
        slack_first = np.argsort(self.grid.bus.type != BusType.SLACK, kind="stable")
        return slack_first[np.unique(self.grid.bus_node[slack_first], return_index=True)[1]]

    @functools.cached_property
    def gen_nodes(self) -> Ints:
        """The nodes that have generators, in the order of their first generators."""
        nodes = self.grid.gen_node
        return nodes[np.sort(np.unique(nodes, return_index=True)[1])]

    @property
    def n_gen_node(self) -> int:
        return len(self.gen_nodes)

    @functools.cached_property
    def gen_node_of_node(self) -> Ints:
        """Each node's place in `gen_nodes`, or `n_gen_node` if it has no generator."""
        places = np.full(self.n_node, self.n_gen_node)
        places[self.gen_nodes] = np.arange(self.n_gen_node)
        return places

    @functools.cached_property
    def gen_node_of_gen(self) -> Ints:
        return self.gen_node_of_node[self.grid.gen_node]

    @functools.cached_property
    def gen_is_slack(self) -> Flags:
        return (self.grid.bus.type[self.grid.gen_bus] == BusType.SLACK) & ~self.grid.gen.fixed_q

    @functools.cached_property
    def gen_regulates(self) -> Flags:
        is_pv = self.grid.bus.type[self.grid.gen_bus] == BusType.PV
        return self.gen_is_slack | (is_pv & ~self.grid.gen.fixed_q)

    @functools.cached_property
    def load_shares(self) -> tuple[Floats, Floats] | None:
        """The loads' current and impedance shares as `[bus, 2, 1]`, or None if all are constant power."""
        bus = self.grid.bus
        current = np.stack([bus.load_p_current_share, bus.load_q_current_share], axis=1)[..., None]
        impedance = np.stack([bus.load_p_impedance_share, bus.load_q_impedance_share], axis=1)[..., None]
        return (current, impedance) if current.any() or impedance.any() else None

    def tile_for(self, scenarios: int) -> int:
        """Return how many scenarios to solve together, within the memory budget."""
        doubles = 4 * self.pattern.n_factor_slots + 12 * self.pattern.n_slots + 16 * self.n_node
        return self.tuning.tile_for(scenarios, 8 * doubles)

    def own_tile_for(self, scenarios: int) -> int:
        """As `tile_for`, for scenarios that have their own matrices."""
        return self.tuning.narrower_tiles(self.tile_for(scenarios))[0]

    def materialise(self, compute: Callable[[], Outputs]) -> Outputs:
        """Return `compute()`. In a kernel it is stored, where XLA would compute it again for each reader."""
        return materialise(self.bundle, compute) if self.in_kernel else compute()

    def sum_rows(self, x: Array, into: NDArray[np.integer[Any]], n: int) -> Array:
        """Return `n` rows, each the sum of the rows of `x` that `into` sends there."""
        return (
            combine_rows(self.bundle, add, x, into, n) if self.in_kernel else jax.ops.segment_sum(x, into, n)
        )

    def max_rows(self, x: Array, into: Ints, n: int) -> Array:
        """As `sum_rows`, for the largest of some floats."""
        if self.in_kernel:
            return combine_into(
                self.bundle, raise_to, jnp.full((n, *x.shape[1:]), -jnp.inf, x.dtype), x, into
            )
        return jax.ops.segment_max(x, into, n)

    def sum_to_nodes(self, per_bus: Array) -> Array:
        if self.grid.n_node != self.grid.n_bus:
            return self.sum_rows(per_bus, self.grid.bus_node, self.n_node)
        padding = [(0, self.n_loop_node), *[(0, 0)] * (per_bus.ndim - 1)]
        return jnp.pad(per_bus, padding) if self.n_loop_node else per_bus

    def sum_to_gen_nodes(self, per_gen: Array) -> Array:
        if np.array_equal(self.gen_node_of_gen, np.arange(self.n_gen_node)):
            return per_gen
        return self.sum_rows(per_gen, self.gen_node_of_gen, self.n_gen_node)

    def max_to_gen_nodes(self, per_gen: Array) -> Array:
        """Return the largest of each gen node's values, none of which may be negative."""
        if self.in_kernel:
            return combine_rows(self.bundle, raise_to, per_gen, self.gen_node_of_gen, self.n_gen_node)
        return jax.ops.segment_max(per_gen, self.gen_node_of_gen, self.n_gen_node)

    def gen_nodes_to_nodes(self, per_gen_node: Array) -> Array:
        """Extend a value per gen node to all nodes, with zero where there is no generator."""
        has_gen = (self.gen_node_of_node < self.n_gen_node).reshape(-1, *[1] * (per_gen_node.ndim - 1))
        return jnp.where(
            has_gen,
            per_gen_node[self.gen_node_of_node.clip(max=self.n_gen_node - 1)],
            jnp.zeros((), per_gen_node.dtype),
        )


@compiled
def _called_apart(
    layout: Layout, kernel: Callable[..., Outputs], static: tuple[Any, ...], inputs: Any
) -> Outputs:
    return batching.run_kernel(functools.partial(kernel, layout, *static), layout.bundle, inputs)


def layout_of(grid: Grid, solver: Solver | None = None) -> Layout:
    kinds = tuple(kind for kind in acting_kinds(solver) if any(c.kind == kind for c in grid.controls))
    return _cached_layout(grid, Tuning.for_backend(), kinds, False)


_cached_layout = functools.lru_cache(maxsize=32)(Layout)
