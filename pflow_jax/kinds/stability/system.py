"""A study as a function from a batch of draws to each one's stability.

There are two compiled programs. The first also serves adaptation, the base case and the PV curves, and
the second is needed only once a state has no power flow.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.compiling.programs import compiled, is_rehearsal
from pflow_jax.execution.blocks import block_size_for
from pflow_jax.execution.cancellation import check_cancelled
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType, Flags
from pflow_jax.operation.ac import restore
from pflow_jax.powerflow.loading import Growth, solvability_in
from pflow_jax.powerflow.margins import nodal_margins
from pflow_jax.powerflow.options import Status, acting_kinds
from pflow_jax.scenarios import Scenarios
from pflow_jax.study.elements import own_buses
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_BLOCK_SIZE = 1024
_BYTES_PER_ELEMENT = 2000
# Large grids take a large share of a second to restore one state, and a run can only stop between blocks.
_ELEMENTS_PER_BLOCK = 400_000
_FEASIBLE_PU = 1e-6


class Assessment(NamedTuple):
    """A batch of states as they stand."""

    unsolved: Any
    refuted: Any
    """Whether continuation has confirmed that there is no solution."""
    margins: Any
    """Per bus; NaN where there is none."""
    vm_pu: Any
    loading_margin: Any
    cut_off_mw: Any
    marginal: Any
    weakest: Any
    """The bus whose voltage falls fastest at the nose, or else has the least margin; −1 if none is known."""


class Restored(NamedTuple):
    shed_mw: Any
    """Without the load that is cut off."""
    cut_off_mw: Any
    succeeded: Any


class System(eqx.Module):
    """A pytree: new numbers do not recompile."""

    model: Scenarios

    @classmethod
    def of(cls, study: Study, model: Scenarios) -> "System":
        if not any(model.labels) and study.spec.method.name != "enumeration":
            cause = "nothing is uncertain; give outages or demand.forecast_std_pct"
            remedy = 'set method.name = "enumeration" for the margins of the case as it stands'
            raise study.error("outages", f"{cause}, or {remedy}")
        return cls(model.for_compiling(study))

    @property
    def block_size(self) -> int:
        grid = self.model.grid
        elements = grid.n_bus + grid.n_branch + grid.n_gen
        preferred = min(_BLOCK_SIZE, 1 << max(_ELEMENTS_PER_BLOCK // elements, 32).bit_length())
        return block_size_for(_BYTES_PER_ELEMENT * elements, preferred)

    def __call__(self, draws: Draw, wanted: Flags) -> tuple[Assessment, Restored]:
        """Assess the states, and restore those that have no solution."""
        state = self.assess(draws, wanted)
        if is_rehearsal() or np.asarray(state.unsolved).any():
            check_cancelled()
            return state, _restore(self.model, draws, state.unsolved)
        return state, Restored(np.zeros(len(wanted)), np.zeros(len(wanted)), state.unsolved)

    def is_unstable(self, draws: Draw, wanted: Flags) -> Flags:
        state = self.assess(draws, wanted)
        return (np.asarray(state.unsolved) | np.asarray(state.marginal))[:, None]

    def assess(self, draws: Draw, wanted: Any, with_margin: bool = False, loading: Any = 0.0) -> Assessment:
        """`loading` grows each state's loads and outputs by that share."""
        loading = np.broadcast_to(np.asarray(loading, float), len(wanted))
        first = _assess(self.model, draws, wanted, loading, np.bool_(with_margin), np.False_)
        if not (marginal := np.asarray(first.marginal)).any():
            return first
        # Newton's method may have found the lower of two solutions, and the grid runs on the upper one.
        return _upper(first, _assess(self.model, draws, marginal, loading, np.False_, np.True_))


def listed_buses(grid: Grid) -> Flags:
    """Return the file's PQ and PV buses."""
    return own_buses(grid) & np.isin(grid.bus.type, (BusType.PQ, BusType.PV))


@compiled
def _upper(first: Assessment, again: Assessment) -> Assessment:
    upper = first.marginal & ~again.unsolved
    return first._replace(
        margins=jnp.where(upper[:, None], again.margins, first.margins),
        vm_pu=jnp.where(upper[:, None], again.vm_pu, first.vm_pu),
        marginal=jnp.where(upper, again.marginal, first.marginal),
        weakest=jnp.where(upper, again.weakest, first.weakest),
    )


@compiled
def _assess(model: Scenarios, draws: Draw, wanted: Any, loading: Any, with_margin: Any, retrace: Any) -> Any:
    def assess(draw: Draw, wanted: Array, loading: Array) -> Assessment:
        point = model.state(draw).point
        point = point.replace(**{name: (1 + loading) * getattr(point, name) for name in Growth._fields})
        (solution, refuted, margin), tangent = solvability_in(
            model.network, point, wanted, with_margin, retrace
        )
        # With no generator left, all the load is cut off and there is no voltage to collapse.
        unsolved = wanted & ~solution.converged & (solution.status != Status.NO_GENERATION.value)
        margins = nodal_margins(solution)
        marginal = wanted & (margins <= 0).any()
        weakness = jnp.where(listed_buses(model.grid), jnp.where(refuted, tangent, -margins), np.nan)
        weakest = jnp.where(refuted | marginal, jnp.nanargmax(weakness), -1)
        lost_mw = solution.lost_load_mw
        return Assessment(unsolved, refuted, margins, solution.vm_pu, margin, lost_mw, marginal, weakest)

    return jax.vmap(assess)(draws, wanted, loading)


@compiled
def _restore(model: Scenarios, draws: Draw, wanted: Any) -> Restored:
    def restored(draw: Draw, wanted: Array) -> Restored:
        scenario = model.state(draw)
        done = restore(
            model.grid,
            scenario.point,
            scenario.capacity_mw,
            where=wanted,
            controls=acting_kinds(model.solver),
        )
        alive = done.solution.energized
        shed_mw, cut_off_mw = (jnp.where(where, done.shed_mw, 0).sum() for where in (alive, ~alive))
        return Restored(shed_mw, cut_off_mw, done.converged & (done.violation_pu <= _FEASIBLE_PU))

    return jax.vmap(restored)(draws, wanted)
