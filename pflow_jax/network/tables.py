"""The tables that every reader fills: one row per element, in the file's order and bus numbers."""

import dataclasses
import enum
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Names = NDArray[np.str_]


class BusType(enum.IntEnum):
    """A bus's type in the file, with MATPOWER's codes."""

    PQ = 1
    PV = 2
    SLACK = 3
    ISOLATED = 4


def column(dtype: Any, default: object = None) -> Any:
    """Declare a column of a `Table`. One with no default must be given."""
    return dataclasses.field(metadata={"dtype": dtype, "default": default})


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Read-only columns of one length."""

    line: Ints = column(np.int64, 0)
    """Where the row stands in its file, for messages; 0 if it has no line."""

    @classmethod
    def of(cls, **columns: ArrayLike) -> Self:
        """Build a table. Scalars are repeated, and omitted columns take their defaults."""
        fields = {field.name: field.metadata for field in dataclasses.fields(cls)}
        if unknown := columns.keys() - fields.keys():
            raise TypeError(f"{cls.__name__} has no column {', '.join(sorted(unknown))}")
        rows = np.broadcast_shapes(*(np.shape(values) for values in columns.values())) or (1,)
        filled = {}
        for name, spec in fields.items():
            values = columns.get(name, spec["default"])
            if values is None:
                raise TypeError(f"{cls.__name__} needs the column {name}")
            filled[name] = np.broadcast_to(np.array(values, dtype=spec["dtype"]), rows)
        return cls(**filled)

    @classmethod
    def empty(cls) -> Self:
        return cls.of(**{field.name: [] for field in dataclasses.fields(cls)})

    def columns(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def replace(self, **columns: ArrayLike) -> Self:
        return self.of(**(self.columns() | columns))

    def __len__(self) -> int:
        return len(self.line)


@dataclasses.dataclass(frozen=True, eq=False)
class BusTable(Table):
    """Buses, with their loads and shunts at 1 pu.

    A load draws `load × (1 - i - z + i V + z V²)`, where i and z are its current and impedance shares.
    """

    id: Ints = column(np.int64)
    """The bus's number in the file."""
    type: Ints = column(np.int64, BusType.PQ)
    """MATPOWER's code: 1 for PQ, 2 for PV, 3 for a slack and 4 for an isolated bus."""
    name: Names = column(np.str_, "")
    """Its name in the file, if it has one."""
    load_p_mw: Floats = column(np.float64, 0.0)
    """The active load."""
    load_q_mvar: Floats = column(np.float64, 0.0)
    """The reactive load."""
    load_p_current_share: Floats = column(np.float64, 0.0)
    """The share of the active load that is constant current."""
    load_p_impedance_share: Floats = column(np.float64, 0.0)
    """The share of the active load that is constant impedance."""
    load_q_current_share: Floats = column(np.float64, 0.0)
    """The share of the reactive load that is constant current."""
    load_q_impedance_share: Floats = column(np.float64, 0.0)
    """The share of the reactive load that is constant impedance."""
    shunt_g_mw: Floats = column(np.float64, 0.0)
    """The shunt's conductance, as the power that it draws."""
    shunt_b_mvar: Floats = column(np.float64, 0.0)
    """The shunt's susceptance, as the power that it injects: positive for a capacitor."""
    vm_pu: Floats = column(np.float64, 1.0)
    """The stored voltage, from which the base case is solved."""
    va_deg: Floats = column(np.float64, 0.0)
    """The stored angle, which a slack keeps."""
    vm_min_pu: Floats = column(np.float64, 0.9)
    """The lower voltage limit."""
    vm_max_pu: Floats = column(np.float64, 1.1)
    """The upper voltage limit."""
    base_kv: Floats = column(np.float64, 0.0)
    """The nominal voltage, or 0 if the file does not say."""
    area: Ints = column(np.int64, 1)
    """The number of its area."""
    zone: Ints = column(np.int64, 1)
    """The number of its zone."""
    merged_into: Ints = column(np.int64, -1)
    """The number of a bus that a closed switch ties this one to, or -1. Tied buses are one node."""
    internal: Flags = column(np.bool_, False)
    """Added by the reader, such as a transformer's star point. These rows follow the file's own."""


@dataclasses.dataclass(frozen=True, eq=False)
class GenTable(Table):
    """Generators. One on a PV or slack bus holds `vm_pu`; one on a PQ bus injects `q_mvar`."""

    bus: Ints = column(np.int64)
    """The number of its bus."""
    name: Names = column(np.str_, "")
    """Its name in the file, if it has one."""
    on: Flags = column(np.bool_, True)
    """Whether it is in service."""
    p_mw: Floats = column(np.float64, 0.0)
    """The active output."""
    q_mvar: Floats = column(np.float64, 0.0)
    """The reactive output."""
    vm_pu: Floats = column(np.float64, 1.0)
    """The voltage set point."""
    p_min_mw: Floats = column(np.float64, 0.0)
    """The least active output."""
    p_max_mw: Floats = column(np.float64, np.inf)
    """The capacity."""
    q_min_mvar: Floats = column(np.float64, -np.inf)
    """The lower reactive limit."""
    q_max_mvar: Floats = column(np.float64, np.inf)
    """The upper reactive limit."""
    participation: Floats = column(np.float64, 0.0)
    """Its weight in a distributed slack."""
    fixed_q: Flags = column(np.bool_, False)
    """Whether it is a static generator, which injects `q_mvar` and holds no voltage on any bus."""
    fuel: Names = column(np.str_, "")
    """As in MATPOWER's `genfuel`, such as coal, ng, nuclear, hydro or wind. Generic outage rates go by it."""
    unit_type: Names = column(np.str_, "")
    """As in MATPOWER's `gentype`: the EIA's code of the prime mover, such as ST, GT or CC."""


@dataclasses.dataclass(frozen=True, eq=False)
class BranchTable(Table):
    """Lines and transformers: an ideal `tap ∠ shift : 1` transformer at the from end, then a π section.

    `g_pu + j b_pu` is the π section's whole shunt, half at each side. The `*_from_pu` and `*_to_pu`
    shunts stand at the buses, outside the transformer, and trip with the branch. A rating of 0 means none.
    """

    from_bus: Ints = column(np.int64)
    """The number of the bus at its from end."""
    to_bus: Ints = column(np.int64)
    """The number of the bus at its to end."""
    x_pu: Floats = column(np.float64)
    """The series reactance."""
    name: Names = column(np.str_, "")
    """Its name in the file, if it has one."""
    on: Flags = column(np.bool_, True)
    """Whether it is in service."""
    r_pu: Floats = column(np.float64, 0.0)
    """The series resistance."""
    b_pu: Floats = column(np.float64, 0.0)
    """The whole charging susceptance."""
    g_pu: Floats = column(np.float64, 0.0)
    """The whole shunt conductance."""
    g_from_pu: Floats = column(np.float64, 0.0)
    """A further shunt conductance at the from bus."""
    b_from_pu: Floats = column(np.float64, 0.0)
    """A further shunt susceptance at the from bus."""
    g_to_pu: Floats = column(np.float64, 0.0)
    """A further shunt conductance at the to bus."""
    b_to_pu: Floats = column(np.float64, 0.0)
    """A further shunt susceptance at the to bus."""
    tap: Floats = column(np.float64, 1.0)
    """The off-nominal ratio, which is 1 for a line."""
    shift_deg: Floats = column(np.float64, 0.0)
    """The phase shift."""
    is_transformer: Flags = column(np.bool_, False)
    """Whether it is a transformer."""
    tap_min: Floats = column(np.float64, 0.9)
    """The lowest ratio that `restore` may choose."""
    tap_max: Floats = column(np.float64, 1.1)
    """The highest."""
    rating_mva: Floats = column(np.float64, 0.0)
    """The continuous rating."""
    rating_long_mva: Floats = column(np.float64, 0.0)
    """The long-term emergency rating."""
    rating_short_mva: Floats = column(np.float64, 0.0)
    """The short-term emergency rating."""
    rated_by_current: Flags = column(np.bool_, False)
    """Whether the file rates it in amperes. The ratings here are then those at the nominal voltages."""
    length_km: Floats = column(np.float64, 0.0)
    """Its length, or 0 if the file does not say."""
    circuits: Ints = column(np.int64, 1)
    """The number of identical circuits in parallel, which fail separately. The other columns are for all of
    them together."""


@dataclasses.dataclass(frozen=True, eq=False)
class DcLineTable(Table):
    """DC lines as paired injections: `p_mw` leaves the from bus and arrives less its losses.

    The losses are `loss_mw + loss_share × p_mw`. Reactive power is injected into each bus.
    """

    from_bus: Ints = column(np.int64)
    """The number of the sending bus."""
    to_bus: Ints = column(np.int64)
    """The number of the receiving bus."""
    on: Flags = column(np.bool_, True)
    """Whether it is in service."""
    p_mw: Floats = column(np.float64, 0.0)
    """The scheduled power at the from bus."""
    loss_mw: Floats = column(np.float64, 0.0)
    """The fixed losses."""
    loss_share: Floats = column(np.float64, 0.0)
    """The further losses, as a share of `p_mw`."""
    q_from_mvar: Floats = column(np.float64, 0.0)
    """The reactive power injected into the from bus."""
    q_to_mvar: Floats = column(np.float64, 0.0)
    """The reactive power injected into the to bus."""
