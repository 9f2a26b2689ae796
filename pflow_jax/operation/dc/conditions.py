"""The KKT conditions of the least-shed programme, and Newton's step on them.

Every bounded quantity is a *box*: a width times a `share` between 0 and 1. The boxes are each node's
output, each node's shed and each branch's flow. What is out or has no limit has a width of 0, so a state
changes values, never shapes. A step eliminates the boxes, which leaves an angle and a price at each
node: 2×2 blocks on the grid's own sparsity pattern.

The least shed is unique, but not where it falls or who generates. A slight quadratic cost on the shares
picks the most even answer, and leaves the total as it is unless some price lies within that cost of 0 or 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import pflow_jax.operation.dc.problem as dc
from pflow_jax.operation.dc.problem import DcProblem
from pflow_jax.powerflow.layout import Layout
from pflow_jax.sparse import lu

_TIE_BREAK_WEIGHT = 1e-5
# Dual regularisation, so that the factors need no pivoting. It is in the matrix but not in the residuals,
# so it does not move the optimum.
_REGULARISATION = 1e-8
_REGULARISATION_PER_SQUARED_SUSCEPTANCE = 1e-12


class Iterate(NamedTuple):
    """The unknowns. A price is the shed that one more unit would cost or save."""

    share: Float[Array, "box *scenario"]
    upper_slack: Float[Array, "box *scenario"]
    """1 − share, stored apart so that it keeps its precision near 0."""
    z_lower: Float[Array, "box *scenario"]
    """With `z_upper`, the multipliers of the share's bounds."""
    z_upper: Float[Array, "box *scenario"]
    angle: Float[Array, "node *scenario"]
    node_price: Float[Array, "node *scenario"]
    branch_price: Float[Array, "branch *scenario"]


class Rows(NamedTuple):
    """A change in these unknowns, or the residuals of the conditions that go with them."""

    share: Array
    angle: Array
    node_price: Array
    branch_price: Array


class ReducedKkt(NamedTuple):
    """The diagonals that remain of the KKT matrix once the boxes and the branch prices are eliminated."""

    box_inverse_diagonal: Array
    """`1 / (curvature + z_lower / share + z_upper / upper_slack)`: the inverse KKT diagonal."""
    node_diagonal: Array
    """The change of a node's injection per unit of its price."""
    branch_weight: Array
    """The change of a branch's price per unit of its flow."""


def split(layout: Layout, boxes: Array) -> list[Array]:
    """Return the outputs', the sheds' and the flows' part."""
    return jnp.split(boxes, [layout.grid.n_node, 2 * layout.grid.n_node])


def widths(problem: DcProblem) -> Array:
    return jnp.concatenate([problem.supply, problem.demand, 2 * problem.rating])


def per_box(layout: Layout, like: Array, output: float, shed: float, flow: float) -> Array:
    values = np.repeat([output, shed, flow], [layout.grid.n_node, layout.grid.n_node, layout.grid.n_branch])
    return jnp.asarray(values).reshape(-1, *[1] * (like.ndim - 1))


def box_prices(x: Iterate | Rows) -> Array:
    return jnp.concatenate([x.node_price, x.node_price, x.branch_price])


def tie_break_gradient(layout: Layout, preferred: Array, x: Iterate | Rows) -> Array:
    """Return the gradient of the quadratic cost that breaks ties."""
    output, shed, flow = split(layout, x.share)
    return _TIE_BREAK_WEIGHT * jnp.concatenate([output - preferred, shed, jnp.zeros_like(flow)])


def residuals(layout: Layout, problem: DcProblem, preferred: Array, x: Iterate | Rows) -> Rows:
    """Return the KKT residuals, without the terms of the bound multipliers."""
    output, shed, loading = split(layout, x.share)
    flow = dc.flows(layout, problem, x.angle)
    return Rows(
        share=per_box(layout, x.share, 0.0, 1.0, 0.0)
        + tie_break_gradient(layout, preferred, x)
        - box_prices(x),
        angle=dc.outflow(layout, problem.susceptance * (dc.across(layout, x.node_price) + x.branch_price)),
        node_price=dc.outflow(layout, flow) - problem.supply * output + problem.demand * (1 - shed),
        branch_price=jnp.where(problem.rating > 0, flow - problem.rating * (2 * loading - 1), 0),
    )


def system_at(layout: Layout, problem: DcProblem, x: Iterate) -> ReducedKkt:
    curvature = per_box(layout, x.share, _TIE_BREAK_WEIGHT, _TIE_BREAK_WEIGHT, 0.0)
    inverse_diagonal = 1 / (curvature + x.z_lower / x.share + x.z_upper / x.upper_slack)
    output, shed, flow = split(layout, widths(problem) * inverse_diagonal)
    regularisation = _REGULARISATION + _REGULARISATION_PER_SQUARED_SUSCEPTANCE * problem.susceptance**2
    return ReducedKkt(
        inverse_diagonal,
        output + shed + _REGULARISATION,
        jnp.where(problem.rating > 0, 1 / (flow + regularisation), 0),
    )


def multiply(layout: Layout, problem: DcProblem, system: ReducedKkt, nodes: Float[Array, "node 2"]) -> Array:
    """Multiply each node's angle and price by the matrix that `factorise` inverts."""
    flow, stationarity = (problem.susceptance * dc.across(layout, nodes[:, k]) for k in range(2))
    stationarity += problem.susceptance * system.branch_weight * flow
    balance = dc.outflow(layout, flow) - system.node_diagonal * nodes[:, 1]
    return jnp.stack([dc.outflow(layout, stationarity), balance], axis=1)


def factorise(
    layout: Layout, problem: DcProblem, system: ReducedKkt, grounded: Array
) -> Callable[[Array], Array]:
    """Return a solver for the nodes' angles and prices. One angle in each island is `grounded`."""
    weighted = dc.laplacian(layout, problem.susceptance**2 * system.branch_weight)
    coupling = dc.laplacian(layout, problem.susceptance)[:, None, None]
    own = (weighted + dc.on_diagonal(layout, grounded))[:, None, None]
    diagonal = dc.on_diagonal(layout, system.node_diagonal)[:, None, None]
    place = np.array([[0, 1], [1, 2]])[..., None]
    factors = lu.factor(
        layout.pattern, jnp.where(place == 0, own, jnp.where(place == 1, coupling, -diagonal))
    )
    return functools.partial(lu.solve, layout.pattern, factors)


def newton_step(
    layout: Layout, problem: DcProblem, system: ReducedKkt, solve: Callable[[Array], Array], rows: Rows
) -> Rows:
    """Return the change in the unknowns that brings the residuals `rows` to zero."""
    output, shed, flow = split(layout, widths(problem) * system.box_inverse_diagonal * rows.share)
    overflow = rows.branch_price + flow
    stationarity = rows.angle + dc.outflow(layout, problem.susceptance * system.branch_weight * overflow)
    solution = solve(-jnp.stack([stationarity, rows.node_price + output + shed], axis=1))
    angle, node_price = solution[:, 0], solution[:, 1]
    branch_price = system.branch_weight * (problem.susceptance * dc.across(layout, angle) + overflow)
    step = Rows(rows.share, angle, node_price, branch_price)
    return step._replace(share=system.box_inverse_diagonal * (box_prices(step) - rows.share))
