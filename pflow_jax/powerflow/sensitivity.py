"""Derivatives of a power flow, under the file's own bus numbers and rows."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import FIELDS, OperatingPoint, checked
from pflow_jax.powerflow.options import Solver, Status
from pflow_jax.powerflow.solution import Solution
from pflow_jax.powerflow.solve import solve

_DIFFERENTIABLE = tuple(name for name in FIELDS if not name.endswith("_on"))


def sensitivities(
    grid: Grid,
    point: OperatingPoint,
    quantity: Callable[[Solution], Array],
    fields: Sequence[str] = ("load_p_mw", "load_q_mvar", "gen_p_mw", "gen_vm_pu"),
    solver: Solver | None = None,
) -> dict[str, dict[int, float]]:
    """Return the derivatives of one number, `quantity(solution)`, with respect to these fields of `point`.

    Loads, shunts and generators go by bus number, and branches and DC lines by row number from 1. At a
    bus with several generators in service, the MW or Mvar is split evenly and the set points move
    together. This is for reading; `jax.grad` gives the same numbers as arrays, under any transformation.
    """
    fields = [fields] if isinstance(fields, str) else fields
    if unknown := [name for name in fields if name not in _DIFFERENTIABLE]:
        raise InputError(
            "fields", f"cannot differentiate by {unknown[0]}; choose from {', '.join(_DIFFERENTIABLE)}"
        )
    point = checked(grid, point)

    def measured(values: dict[str, Array]) -> tuple[Array, Array]:
        solution = solve(grid, point.replace(**values), solver)
        if jnp.size(value := quantity(solution)) != 1:
            raise InputError("quantity", f"it must return one number, not the shape {jnp.shape(value)}")
        return jnp.reshape(value, ()), solution.status

    gradients, status = jax.jit(jax.grad(measured, has_aux=True))(
        {name: getattr(point, name) for name in fields}
    )
    if status != Status.CONVERGED:
        raise InputError("point", f"its power flow has no derivative: {Status(int(status)).message}")
    return {name: _by_number(grid, point, name, np.asarray(gradients[name])) for name in fields}


def _by_number(grid: Grid, point: OperatingPoint, field: str, gradient: np.ndarray) -> dict[int, float]:
    if field.startswith(("branch", "dcline")):
        return dict(enumerate(gradient.tolist(), 1))
    if not field.startswith("gen"):
        return dict(zip(grid.bus_ids.tolist(), gradient.tolist(), strict=True))
    on = np.asarray(point.gen_on)
    buses, at, counts = np.unique(grid.gen.bus[on], return_inverse=True, return_counts=True)
    totals = np.bincount(at, gradient[on]) / (1 if field == "gen_vm_pu" else counts)
    return dict(zip(buses.tolist(), totals.tolist(), strict=True))
