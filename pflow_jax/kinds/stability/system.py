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
from numpy.typing import ArrayLike

from pflow_jax.estimators.enumeration import normal_classes
from pflow_jax.execution.blocks import block_size_for
from pflow_jax.network.tables import Flags
from pflow_jax.operation.ac import restore
from pflow_jax.powerflow.loading import Growth, solvability
from pflow_jax.powerflow.margins import nodal_margins
from pflow_jax.powerflow.options import Status
from pflow_jax.scenarios import Scenarios
from pflow_jax.sparse.compiling import tuned
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_BLOCK_SIZE = 1024
_BYTES_PER_ELEMENT = 2000
# Large grids take a large share of a second to restore one state, and a run can only stop between blocks.
_ELEMENTS_PER_BLOCK = 400_000
_FEASIBLE_PU = 1e-6


class Verdict(NamedTuple):
    """A batch of states as they stand."""

    unsolved: Any
    refuted: Any
    """Whether continuation has confirmed that there is no solution."""
    margins: Any
    """Per bus; NaN where there is none."""
    vm_pu: Any
    loading_margin: Any
    cut_off_mw: Any

    @property
    def marginal(self) -> Flags:
        return (self.margins <= 0).any(axis=1)


class Restored(NamedTuple):
    shed_mw: Any
    """Without the load that is cut off."""
    cut_off_mw: Any
    succeeded: Any


class System(eqx.Module):
    """A pytree: new numbers do not recompile."""

    model: Scenarios
    forecast_classes: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, study: Study) -> "System":
        model = Scenarios.of(study)
        if not any(model.labels) and study.spec.method.name != "enumeration":
            raise study.error(
                "outages",
                "nothing is uncertain; give outages or demand.forecast_std_pct, or set method.name = "
                '"enumeration" for the margins of the case as it stands',
            )
        return cls(model, study.spec.method.forecast_classes)

    @property
    def block_size(self) -> int:
        grid = self.model.grid
        elements = grid.n_bus + grid.n_branch + grid.n_gen
        preferred = min(_BLOCK_SIZE, 1 << max(_ELEMENTS_PER_BLOCK // elements, 32).bit_length())
        return block_size_for(_BYTES_PER_ELEMENT * elements, preferred)

    def judge(
        self, draws: Draw, wanted: ArrayLike = True, with_margin: bool = False, loading: ArrayLike = 0.0
    ) -> Verdict:
        """`loading` grows each state's loads and outputs by that share."""
        size, draws = len(draws.count), self._classed(draws)
        wanted, loading = np.broadcast_to(wanted, size), np.broadcast_to(np.asarray(loading, float), size)
        first = jax.device_get(_judge(self.model, draws, wanted, loading, np.bool_(with_margin), np.False_))
        if not first.marginal.any():
            return first
        # Newton's method may have found the lower of two solutions, and the grid runs on the upper one.
        again = jax.device_get(_judge(self.model, draws, first.marginal, loading, np.False_, np.True_))
        upper = (first.marginal & ~again.unsolved)[:, None]
        return first._replace(
            margins=np.where(upper, again.margins, first.margins),
            vm_pu=np.where(upper, again.vm_pu, first.vm_pu),
        )

    def restore(self, draws: Draw, wanted: Flags) -> Restored:
        if not wanted.any():
            return Restored(np.zeros(len(wanted)), np.zeros(len(wanted)), wanted)
        return jax.device_get(_restore(self.model, self._classed(draws), wanted))

    def _classed(self, draws: Draw) -> Draw:
        """Put the forecast error at its class's midpoint, on the host so that both methods share programs."""
        if self.forecast_classes is None:
            return draws
        column = [label.kind for label in self.model.labels.normal].index("forecast")
        midpoints, normal = normal_classes(self.forecast_classes)[0], np.array(draws.normal)
        normal[:, column] = midpoints[np.abs(normal[:, column, None] - midpoints).argmin(axis=1)]
        return draws._replace(normal=jnp.asarray(normal))


@tuned()
def _judge(
    model: Scenarios, draws: Draw, wanted: Any, loading: Any, with_margin: np.bool_, retrace: np.bool_
) -> Verdict:
    def judge(draw: Draw, wanted: Array, loading: Array) -> Verdict:
        point = model.state(draw).point
        point = point.replace(**{name: (1 + loading) * getattr(point, name) for name in Growth._fields})
        solution, refuted, margin = solvability(
            model.grid, point, model.solver, with_margin=with_margin, retrace=retrace, where=wanted
        )
        # With no generator left, all the load is cut off and there is no voltage to collapse.
        unsolved = wanted & ~solution.converged & (solution.status != Status.NO_GENERATION.value)
        return Verdict(
            unsolved, refuted, nodal_margins(solution), solution.vm_pu, margin, solution.lost_load_mw
        )

    return jax.vmap(judge)(draws, wanted, loading)


@tuned()
def _restore(model: Scenarios, draws: Draw, wanted: Any) -> Restored:
    def restored(draw: Draw, wanted: Array) -> Restored:
        scenario = model.state(draw)
        done = restore(model.grid, scenario.point, scenario.capacity_mw, where=wanted)
        alive = done.solution.energized
        shed_mw, cut_off_mw = (jnp.where(where, done.shed_mw, 0).sum() for where in (alive, ~alive))
        return Restored(shed_mw, cut_off_mw, done.converged & (done.violation_pu <= _FEASIBLE_PU))

    return jax.vmap(restored)(draws, wanted)
