"""The entry point: solve one scenario."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, checked
from pflow_jax.powerflow.base import base_of
from pflow_jax.powerflow.dc import dc_state
from pflow_jax.powerflow.derivatives import ac_state
from pflow_jax.powerflow.layout import layout_of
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
    solver = Newton() if solver is None else solver
    if not isinstance(solver, Newton | Dc):
        raise InputError("solver", f"expected Newton(...) or Dc(...), not {solver!r}")
    point, layout = checked(grid, point), layout_of(grid)
    wanted = jnp.asarray(where, bool).reshape(())
    if isinstance(solver, Dc):
        return Solution(layout, solver, dc_state(layout, solver, point, wanted), point)
    return Solution(layout, solver, ac_state(layout, solver, base_of(layout, solver), point, wanted), point)
