"""The variables of AC curtailment, and which of them share an equation. Worked out once per grid."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pflow_jax.network.point import stored_values
from pflow_jax.network.tables import Floats, Ints, Names
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse.pattern import analyse
from pflow_jax.sparse.saddle import Structure

Columns = dict[str, Ints]
"""For one kind of element: the position in the vector of each variable that an element touches."""

_MULTIPLIERS = ("price_p", "price_q", "mu_vm_max", "mu_vm_min", "mu_flow")
_PIVOT_PAIRS = (("angle", "price_p"), ("log_vm", "price_q"), ("mu_vm_max", "mu_vm_min"))
# Smaller values lose pivots to rounding, and larger ones slow the last steps.
_PRIMAL_REGULARISATION = 1e-9
_DUAL_REGULARISATION = 1e-11  # per unit of the node's admittance
_MAX_STEP = {"angle": 1.0, "log_vm": 0.25}


@dataclasses.dataclass(frozen=True)
class Variables:
    """One vector holds them all. Get one from `variables_of`, which keeps the work done for it.

    The state is `angle` and `log_vm`. The controls are `gen_p`, `gen_node_q`, the `shed` share of each load
    and, where those may move, the logarithm of each `tap` over its present value and the change of each bus's
    `shunt`. The multipliers are the nodal prices `price_p` and `price_q`, `mu_vm_max` and `mu_vm_min` for the
    voltage limits and, unless `restoring`, `mu_flow` for the rating at each end of a branch.
    """

    layout: Layout
    restoring: bool
    controls: tuple[str, ...] = ()
    """The kinds of the grid's controls that may move."""

    @functools.cached_property
    def end_nodes(self) -> tuple[Ints, Ints]:
        """The near and the far node of all from ends, then of all to ends."""
        f, t = self.layout.branch_nodes
        return np.concatenate([f, t]), np.concatenate([t, f])

    @functools.cached_property
    def nodes(self) -> dict[str, Ints]:
        """The node at which each variable stands."""
        layout, grid = self.layout, self.layout.grid
        per_node = ("angle", "log_vm", "price_p", "price_q", "mu_vm_max", "mu_vm_min")
        nodes = dict.fromkeys(per_node, np.arange(grid.n_node))
        nodes |= {"gen_p": grid.gen_node, "gen_node_q": layout.gen_nodes, "shed": grid.bus_node}
        nodes |= {"tap": layout.branch_nodes[0]} if self.restoring or "taps" in self.controls else {}
        nodes |= {"shunt": grid.bus_node} if "shunts" in self.controls else {}
        return nodes | ({} if self.restoring else {"mu_flow": self.end_nodes[0]})

    @functools.cached_property
    def index(self) -> Columns:
        stops = np.cumsum([len(nodes) for nodes in self.nodes.values()])
        return dict(zip(self.nodes, np.split(np.arange(stops[-1]), stops[:-1]), strict=True))

    @functools.cached_property
    def ends(self) -> Columns:
        at, (near, far) = self.index, self.end_nodes
        columns = {name: at[name][near] for name in ("angle", "log_vm", "price_p", "price_q")}
        columns |= {"far_angle": at["angle"][far], "far_log_vm": at["log_vm"][far]}
        columns |= {"tap": np.tile(at["tap"], 2)} if "tap" in at else {}
        return columns | ({} if self.restoring else {"mu_flow": at["mu_flow"]})

    @functools.cached_property
    def buses(self) -> Columns:
        at, node = self.index, self.layout.grid.bus_node
        own = {name: at[name] for name in ("shed", "shunt") if name in at}
        return {name: at[name][node] for name in ("log_vm", "price_p", "price_q")} | own

    @functools.cached_property
    def products(self) -> tuple[Columns, Floats]:
        """The Lagrangian's terms `coefficient × multiplier × variable`, and their coefficients."""
        at, nodes = self.index, self.nodes
        terms = [
            (at["price_p"][nodes["gen_p"]], at["gen_p"], -1.0),
            (at["price_q"][nodes["gen_node_q"]], at["gen_node_q"], -1.0),
            (at["mu_vm_max"], at["log_vm"], 1.0),
            (at["mu_vm_min"], at["log_vm"], -1.0),
        ]
        multiplier, variable, coefficient = map(
            np.concatenate, zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
        )
        return {"multiplier": multiplier, "variable": variable}, coefficient[:, None]

    @functools.cached_property
    def structure(self) -> Structure:
        at, place = self.index, 2 * np.arange(len(self._names))
        pivot_pairs = [(at[first], at[second]) for first, second in _PIVOT_PAIRS]
        for first, second in pivot_pairs + ([] if self.restoring else [np.split(at["mu_flow"], 2)]):
            place[second] = place[first] + 1
        blocks, block = np.unique(place // 2, return_inverse=True)
        couplings = [
            pair
            for columns in (self.ends, self.buses, self.products[0])
            for pair in itertools.combinations(columns.values(), 2)
        ]
        ends, other_ends = block[np.concatenate(couplings, axis=1)]
        is_multiplier = np.isin(self._names, _MULTIPLIERS)
        admittance = 1 + self._laplacian.diagonal()[np.concatenate(list(self.nodes.values()))]
        return Structure(
            pattern=analyse(len(blocks), ends, other_ends, self.layout.bundle),
            place=2 * block + place % 2,
            sign=np.where(is_multiplier, -1.0, 1.0)[:, None],
            regularisation=np.where(is_multiplier, _DUAL_REGULARISATION * admittance, _PRIMAL_REGULARISATION)[
                :, None
            ],
        )

    @functools.cached_property
    def max_step(self) -> Floats:
        """The longest step over which each variable's linear model is trusted."""
        return np.array([_MAX_STEP.get(name, np.inf) for name in self._names])[:, None]

    @functools.cached_property
    def flat_angles(self) -> Floats:
        """The angles at which nothing flows, as nearly as phase shifts allow, with the slack's as stored."""
        grid = self.layout.grid
        shift_injection = self._incidence.T @ (self._admittance * np.deg2rad(grid.branch.shift_deg))
        angles = np.atleast_1d(
            spsolve((self._laplacian + 1e-9 * sparse.eye_array(grid.n_node)).tocsc(), shift_injection)
        )
        for slack in grid.slack_buses[:1]:
            angles += np.deg2rad(grid.bus.va_deg[slack]) - angles[grid.bus_node[slack]]
        return angles

    def join(self, parts: Mapping[str, Any]) -> Array:
        """Return one scenario's vector, from the parts that are not 0."""
        return jnp.concatenate(
            [jnp.broadcast_to(1.0 * parts.get(name, 0), len(at)) for name, at in self.index.items()]
        )

    def split(self, x: Array) -> dict[str, Array]:
        return {name: x[at[0] : at[-1] + 1] if len(at) else x[:0] for name, at in self.index.items()}

    @functools.cached_property
    def _names(self) -> Names:
        return np.repeat(list(self.nodes), [len(nodes) for nodes in self.nodes.values()])

    @functools.cached_property
    def _admittance(self) -> Floats:
        point = stored_values(self.layout.grid)
        impedance = np.hypot(point.branch_r_pu, point.branch_x_pu)
        return np.asarray(point.branch_on) / np.where(impedance > 0, impedance, 1)

    @functools.cached_property
    def _incidence(self) -> sparse.csr_array:
        grid = self.layout.grid
        at = (np.tile(np.arange(grid.n_branch), 2), self.end_nodes[0])
        return sparse.csr_array((np.repeat([1.0, -1.0], grid.n_branch), at), (grid.n_branch, grid.n_node))

    @functools.cached_property
    def _laplacian(self) -> sparse.csr_array:
        return self._incidence.T @ (self._incidence * self._admittance[:, None])


variables_of = functools.lru_cache(maxsize=32)(Variables)
