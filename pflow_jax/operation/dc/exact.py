"""Exact least shed: certificates settle nearly every state in a batch, and HiGHS takes what is left."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import pflow_jax.operation.dc.problem as dc
from pflow_jax.compiling.programs import compiled
from pflow_jax.errors import InputError
from pflow_jax.execution.cancellation import check_cancelled
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked
from pflow_jax.network.tables import Flags, Floats, Ints
from pflow_jax.operation.dc.highs import HighsShedding
from pflow_jax.operation.dc.optimum import optimum
from pflow_jax.operation.dc.problem import FAILURE_MW, DcProblem
from pflow_jax.operation.dc.screen import screen
from pflow_jax.powerflow.layout import Layout, layout_of
from pflow_jax.precision import require_x64

# The duality gap that counts as exact: this many MW, and this share of the load.
_EXACT_MW = 1e-5
_EXACT_SHARE = 1e-8
# The barrier's split among the nodes is kept where its total is this close to that of HiGHS.
_SAME_TOTAL = 1e-3


class SettledBy(enum.IntEnum):
    """What proved a state's shed to be the least."""

    SCREEN = 0
    BARRIER = 1
    HIGHS = 2
    NOTHING = 3


class Attempt(NamedTuple):
    """A state's shed by the screen or the barrier. A share is a node's shed over its demand."""

    shed_share: Array
    settled_by: Array
    gap_mw: Array


@compiled
def attempt(layout: Layout, problems: DcProblem, wanted: Array | Flags) -> Attempt:
    """Screen a batch, and give the barrier what is left. A state that is not wanted sheds nothing."""
    return jax.vmap(functools.partial(_attempt_one, layout))(problems, wanted)


def _attempt_one(layout: Layout, problem: DcProblem, where: Array | Flags) -> Attempt:
    base_mva = layout.grid.base_mva
    screened = screen(layout, problem, where)
    hard = where & ~screened.settled
    best = optimum(layout, problem, jnp.zeros_like(problem.supply), hard)
    shed_mw, gap_mw = best.shed_share @ problem.demand * base_mva, best.gap * base_mva
    exact = gap_mw <= _EXACT_MW + _EXACT_SHARE * problem.demand.sum() * base_mva
    exact &= (shed_mw <= FAILURE_MW) | (shed_mw - gap_mw > FAILURE_MW)
    by_barrier = jnp.where(exact, SettledBy.BARRIER.value, SettledBy.NOTHING.value)
    share = jnp.where(hard, best.shed_share, screened.shed_share)
    settled_by = jnp.where(hard, by_barrier, SettledBy.SCREEN.value)
    if len(layout.grid.dcline):
        settled_by = jnp.where(
            dc.sheds_near_dcline(layout, problem, share), SettledBy.NOTHING.value, settled_by
        )
    return Attempt(share, settled_by, gap_mw)


def finish(layout: Layout, problems: DcProblem, attempts: Attempt) -> tuple[Floats, Ints]:
    """Give a batch's unsettled states to HiGHS, and return every state's shares and what settled it.

    Where HiGHS fails too, or runs out of time, the state stays unsettled. Each node is then taken to serve
    only itself, which no network can make worse.
    """
    share, settled_by = np.asarray(attempts.shed_share), np.asarray(attempts.settled_by)
    if not (left := np.flatnonzero(settled_by == SettledBy.NOTHING).tolist()):
        return share, settled_by
    share, settled_by = share.copy(), settled_by.copy()
    highs, on_host = HighsShedding(layout), jax.device_get(problems)
    for row in left:
        check_cancelled()
        problem = DcProblem(*(field[row] for field in on_host))
        shed, load = highs.shed(problem), highs.without_dclines(problem).demand
        if shed is None:
            shed = np.maximum(problem.demand - problem.supply, 0)
        else:
            settled_by[row] = SettledBy.HIGHS
            even, dcline_losses = share[row] * load, abs(problem.dcline_draw.sum())
            is_close = (
                abs(share[row] @ problem.demand - shed.sum()) < _SAME_TOTAL * shed.sum() + dcline_losses
            )
            if is_close and even.any() and share[row].max() * shed.sum() <= (1 + _SAME_TOTAL) * even.sum():
                shed = even * (shed.sum() / even.sum())
        share[row] = shed / np.where(problem.demand > 0, problem.demand, 1)
    return share, settled_by


class DcShed(NamedTuple):
    """The least shed at each bus, and whether it is known to be the least."""

    shed_mw: Floats
    """Per bus: the load shed."""
    solved: Flags
    """Whether that is known to be the least."""


def shed_dc(
    grid: Grid,
    point: OperatingPoint,
    capacity_mw: ArrayLike | None = None,
    rating_mw: ArrayLike | None = None,
) -> DcShed:
    """Return the exact least shed of `curtail_dc`'s problem. It calls HiGHS, so JAX cannot transform it.

    As in `solve_batch`, a field or limit with a leading axis varies and the others are shared.
    """
    require_x64()
    layout = layout_of(grid)
    given = checked(grid, point, batch=True), *dc.checked_limits(grid, capacity_mw, rating_mw, batch=True)
    lengths = {len(x) for x in jax.tree.leaves(given) if x.ndim == 2}
    if len(lengths) > 1:
        raise InputError("point", f"the leading axes differ in length: {sorted(lengths)}")
    scenarios = max(lengths, default=1)
    batch = jax.tree.map(lambda x: jnp.broadcast_to(x, (scenarios, x.shape[-1])), given)
    if unsound := np.flatnonzero(~jax.vmap(dc.is_sound)(*batch)).tolist():
        raise InputError(
            "point", f"scenario {unsound[0]} has a NaN, an infinity or a branch without reactance"
        )
    drawn_mw, problems = _pose(layout, *batch)
    share, settled_by = finish(layout, problems, attempt(layout, problems, np.ones(scenarios, bool)))
    shed_mw, solved = share[:, grid.bus_node] * np.asarray(drawn_mw), settled_by != SettledBy.NOTHING
    return DcShed(shed_mw, solved) if lengths else DcShed(shed_mw[0], solved[0])


@compiled
def _pose(
    layout: Layout, points: OperatingPoint, capacity_mw: Array, rating_mw: Array
) -> tuple[Array, DcProblem]:
    drawn_mw = jax.vmap(functools.partial(dc.withdrawals_mw, layout))(points)[0]
    return drawn_mw, jax.vmap(functools.partial(dc.dc_problem, layout))(points, capacity_mw, rating_mw)
