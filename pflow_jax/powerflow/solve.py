"""The entry point: solve one scenario."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pflow_jax.arrays import flag
from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked
from pflow_jax.powerflow.base import base_of
from pflow_jax.powerflow.dc import dc_state
from pflow_jax.powerflow.dclines import with_dclines_carried
from pflow_jax.powerflow.derivatives import ac_state
from pflow_jax.powerflow.layout import layout_of
from pflow_jax.powerflow.newton import Base
from pflow_jax.powerflow.options import Dc, Newton, Solver
from pflow_jax.powerflow.solution import Solution
from pflow_jax.precision import require_x64


def solve(
    grid: Grid, point: OperatingPoint, solver: Solver | None = None, *, where: ArrayLike = True
) -> Solution:
    """Solve the power flow of one scenario, by `Newton()` unless another solver is given.

    It is a pure function of `point`: jit it, differentiate it, and vmap it to reach the batched kernel.
    Failure is a status in the solution, never an exception. A scenario whose `where` is false is
    skipped: under `vmap`, where a branch would compute both sides, that saves its work.
    """
    require_x64()
    point = with_dclines_carried(grid, checked(grid, point))
    return Network(grid, Newton() if solver is None else solver).solve(point, where)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Network:
    """A grid and its solver. With the `base` as an argument, compiled code need not know the grid's loads."""

    grid: Grid = dataclasses.field(metadata={"static": True})
    solver: Solver = dataclasses.field(metadata={"static": True})
    base: Base | None = None
    """What the scenarios start from. By default, the solution of the point that the grid stores."""

    def solve(self, point: OperatingPoint, where: ArrayLike = True) -> Solution:
        """The point's DC lines are taken as they are: see `with_dclines_carried`."""
        require_x64()
        if not isinstance(solver := self.solver, Newton | Dc):
            raise InputError("solver", f"expected Newton(...) or Dc(...), not {solver!r}")
        point, layout, wanted = checked(self.grid, point), layout_of(self.grid, solver), flag(where)
        if isinstance(solver, Dc):
            return Solution(layout, solver, dc_state(layout.unloaded, solver, point, wanted), point)
        if solver.q_limits and (gen := self.grid.gen).fixed_q.any():
            within = jnp.clip(point.gen_q_mvar, gen.q_min_mvar, gen.q_max_mvar)
            point = point.replace(gen_q_mvar=jnp.where(gen.fixed_q, within, point.gen_q_mvar))
        base = self.with_base().base
        return Solution(layout, solver, ac_state(layout.unloaded, solver, base, point, wanted), point)

    def with_base(self, stored_in: Grid | None = None) -> "Network":
        """Solve the point that this grid stores, or that another of the same structure does."""
        if self.base or isinstance(self.solver, Dc):
            return self
        base = base_of(layout_of(self.grid, self.solver).unloaded, self.solver, stored_in or self.grid)
        return dataclasses.replace(self, base=base)
