"""The part of a power system that a study varies."""

import dataclasses
import difflib
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pflow_jax.errors import InputError
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import BusType
from pflow_jax.precision import require_x64


# A plain dataclass: building an Equinox module takes longer than solving a tile of a small grid.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OperatingPoint:
    """One scenario's injections, set points, switches and branch parameters, in the file's row order.

    New values never recompile, and every float field can be differentiated. The switches are Boolean, so
    `jax.grad` by a whole point raises a `TypeError`: pass `allow_int=True`, or use `equinox.filter_grad`.
    """

    load_p_mw: Float[Array, " bus"]
    """Per bus: the active load, at 1 pu."""
    load_q_mvar: Float[Array, " bus"]
    """Per bus: the reactive load, at 1 pu."""
    shunt_g_mw: Float[Array, " bus"]
    """Per bus: what its shunt draws at 1 pu."""
    shunt_b_mvar: Float[Array, " bus"]
    """Per bus: what its shunt injects at 1 pu."""
    gen_p_mw: Float[Array, " gen"]
    """Per generator: the active output, before the slack's balancing."""
    gen_q_mvar: Float[Array, " gen"]
    """Per generator: the reactive output, which counts where it holds no voltage."""
    gen_vm_pu: Float[Array, " gen"]
    """Per generator: the voltage set point."""
    gen_on: Bool[Array, " gen"]
    """Per generator: whether it is in service."""
    gen_participation: Float[Array, " gen"]
    """Per generator: its weight in a distributed slack. It is the capacity if the file has no weights."""
    branch_on: Bool[Array, " branch"]
    """Per branch: whether it is in service."""
    branch_r_pu: Float[Array, " branch"]
    """Per branch: the series resistance."""
    branch_x_pu: Float[Array, " branch"]
    """Per branch: the series reactance."""
    branch_tap: Float[Array, " branch"]
    """Per branch: the off-nominal ratio."""
    branch_shift_deg: Float[Array, " branch"]
    """Per branch: the phase shift."""
    dcline_p_mw: Float[Array, " dcline"]
    """Per DC line: the scheduled power at its from bus."""
    dcline_on: Bool[Array, " dcline"]
    """Per DC line: whether it is in service."""
    control_on: Bool[Array, " control"] | None = None
    """Which of `grid.controls` are in service. None means all."""
    branch_share: Float[Array, " branch"] | None = None
    """The share of each branch's parallel circuits that is in service, with no derivative. None means all."""

    def replace(self, **fields: Any) -> Self:
        """Return a copy with these fields changed."""
        for name in fields.keys() - vars(self).keys():
            nearest = difflib.get_close_matches(name, vars(self), n=1, cutoff=0)[0]
            raise InputError("point", f"there is no field {name}; did you mean {nearest}?")
        lists: dict[str, Any] = {
            name: np.asarray(value) for name, value in fields.items() if isinstance(value, list | tuple)
        }
        return dataclasses.replace(self, **(fields | lists))

    def __repr__(self) -> str:
        return eqx.tree_pformat(self)


FIELDS = tuple(field.name for field in dataclasses.fields(OperatingPoint) if field.default is not None)
"""Those that a grid stores."""
_BY_CIRCUITS = "b_", "g_", "rating_"


@functools.lru_cache(maxsize=32)
def stored_values(grid: Grid) -> OperatingPoint:
    """Return the file's own operating point, as NumPy arrays.

    What touches an isolated bus is off. Without participation factors, generators take part by capacity.
    """
    bus, gen, branch, dcline = grid.bus, grid.gen, grid.branch, grid.dcline
    live = bus.type != BusType.ISOLATED
    capacity_mw = np.where(np.isfinite(gen.p_max_mw), gen.p_max_mw, gen.p_mw).clip(min=0)
    values: dict[str, Any] = {
        "load_p_mw": bus.load_p_mw,
        "load_q_mvar": bus.load_q_mvar,
        "shunt_g_mw": bus.shunt_g_mw,
        "shunt_b_mvar": bus.shunt_b_mvar,
        "gen_p_mw": gen.p_mw,
        "gen_q_mvar": gen.q_mvar,
        "gen_vm_pu": gen.vm_pu,
        "gen_on": gen.on & live[grid.gen_bus],
        "gen_participation": gen.participation if gen.participation.any() else capacity_mw,
        "branch_on": branch.on & live[grid.branch_from] & live[grid.branch_to],
        "branch_r_pu": branch.r_pu,
        "branch_x_pu": branch.x_pu,
        "branch_tap": branch.tap,
        "branch_shift_deg": branch.shift_deg,
        "dcline_p_mw": dcline.p_mw,
        "dcline_on": dcline.on & live[grid.dcline_ends].all(axis=0),
    }
    return OperatingPoint(**values)


def in_service(point: OperatingPoint, of_all_circuits: Any) -> Any:
    """Return what the circuits in service have of each branch's admittance or rating."""
    return of_all_circuits if point.branch_share is None else of_all_circuits * point.branch_share


def stored_point(grid: Grid) -> OperatingPoint:
    """Return the file's own operating point, as JAX arrays."""
    require_x64()
    return jax.device_put(stored_values(grid))


def checked(grid: Grid, point: OperatingPoint, batch: bool = False) -> OperatingPoint:
    """Return `point` with each field in its proper type, or raise if one has the wrong shape.

    In a `batch`, a field may have one leading axis. NumPy arrays stay on the host.
    """
    optional = {"control_on": np.ones(len(grid.controls), bool), "branch_share": np.ones(grid.n_branch)}
    stored, errors = vars(stored_values(grid)) | optional, []
    fields: dict[str, Any] = {}
    for name in (*FIELDS, *(name for name in optional if getattr(point, name) is not None)):
        value, like = getattr(point, name), stored[name]
        value = value if isinstance(value, jax.Array) else np.asarray(value)
        if value.shape[-1:] != like.shape or value.ndim > 1 + batch:
            wanted = f"{like.shape} or (scenarios, {len(like)})" if batch else f"{like.shape}"
            hint = "; use solve_batch or jax.vmap for many scenarios" if value.shape[1:] == like.shape else ""
            errors.append(f"{name} has the shape {value.shape}, but {grid.name} needs {wanted}{hint}")
        elif value.dtype.kind not in "biuf":
            errors.append(f"{name} must hold real numbers, not {value.dtype}")
        else:
            strong = value.dtype == like.dtype and not getattr(value, "weak_type", False)
            fields[name] = value if strong else value.astype(like.dtype)
    if errors:
        raise InputError("point", errors)
    if point.branch_share is not None:
        fields["branch_on"] = fields["branch_on"] & (fields["branch_share"] > 0)
    return OperatingPoint(**fields)


def finite(grid: Grid, point: OperatingPoint) -> OperatingPoint:
    """Put the file's values in place of NaN and infinity, which would spoil a whole batch's gradient."""
    stored = stored_values(grid)
    numbers = {name: x for name in FIELDS if (x := getattr(point, name)).dtype != bool}
    return point.replace(
        **{name: jnp.where(jnp.isfinite(x), x, getattr(stored, name)) for name, x in numbers.items()}
    )


def with_base(grid: Grid, point: OperatingPoint) -> Grid:
    """Return a grid that stores `point` in place of the file's values.

    Scenarios start from the stored point's solution and share its factors, so a batch is fastest on a
    grid whose base lies in its middle.
    """
    values = jax.device_get(checked(grid, point))
    columns: dict[str, dict[str, Any]] = {"bus": {}, "gen": {}, "branch": {}, "dcline": {}}
    for name in FIELDS:
        table, _, column = name.partition("_")
        table, column = (table, column) if table in columns else ("bus", name)
        columns[table][column] = getattr(values, name)
    if values.branch_share is not None:
        share, whole = np.where(values.branch_share > 0, values.branch_share, 1), grid.branch.columns()
        columns["branch"] |= {name: columns["branch"][name] / share for name in ("r_pu", "x_pu")}
        columns["branch"] |= {name: x * share for name, x in whole.items() if name.startswith(_BY_CIRCUITS)}
        columns["branch"]["circuits"] = np.ceil(whole["circuits"] * share - 1e-9)
    return dataclasses.replace(
        grid, **{table: getattr(grid, table).replace(**new) for table, new in columns.items()}
    )
