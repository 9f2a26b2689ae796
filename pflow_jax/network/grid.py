"""The part of a power system that a study leaves fixed."""

import dataclasses
import hashlib
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from pflow_jax.errors import InputError
from pflow_jax.frames import pandas_module
from pflow_jax.network.tables import BranchTable, BusTable, BusType, DcLineTable, Flags, GenTable, Ints

if TYPE_CHECKING:
    from pandas import DataFrame

# Generic outage rates read some of these, and a checkpoint compares the rates themselves.
_NOTES = "fuel", "unit_type", "rated_by_current", "length_km"
_IF_UNUSUAL = {"fixed_q": False, "circuits": 1}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A case as it was read: its topology, limits and ratings, and the values stored in the file.

    To JAX a grid is static, so it can be closed over or passed through any transformation. Grids with
    equal tables are equal, and share their compiled code.
    """

    name: str
    """The case's name in messages."""
    base_mva: float
    """The power base of its per-unit values."""
    bus: BusTable
    """The buses."""
    gen: GenTable
    """The generators."""
    branch: BranchTable
    """The lines and transformers."""
    dcline: DcLineTable = dataclasses.field(default_factory=DcLineTable.empty)
    """The DC lines."""
    warnings: tuple[str, ...] = ()
    """What the reader approximated or left out."""
    controls: tuple[Any, ...] = ()
    """Tap changers, switched shunts and the like. They act only if the solver turns their kind on."""
    gencost: tuple[tuple[float, ...], ...] = ()
    """The rows of MATPOWER's `gencost`. Nothing here uses them, and a written case keeps them."""
    coordinates: tuple[tuple[int, float, float], ...] = ()
    """`(bus number, x, y)` for each bus that the file places, for the report's map. x and y may be a
    longitude and a latitude."""

    @property
    def bus_ids(self) -> Ints:
        """The file's bus numbers."""
        return self.bus.id

    @property
    def n_bus(self) -> int:
        """The number of buses."""
        return len(self.bus)

    @property
    def n_gen(self) -> int:
        """The number of generators."""
        return len(self.gen)

    @property
    def n_branch(self) -> int:
        """The number of branches."""
        return len(self.branch)

    def bus_index(self, ids: ArrayLike) -> Ints:
        """Return where the buses with these numbers stand in every per-bus array."""
        ids = np.asarray(ids)
        slots = np.searchsorted(self.bus.id, ids, sorter=self._by_id).clip(max=self.n_bus - 1)
        index = self._by_id[slots]
        if (unknown := ids[self.bus.id[index] != ids]).size:
            raise InputError(self.name, [f"there is no bus {number}" for number in np.unique(unknown)])
        return index

    def has_bus(self, number: int) -> bool:
        """Return whether there is a bus with this number."""
        return number in self._node_by_id

    def node_of(self, number: int) -> int:
        return self._node_by_id[number]

    def to_frames(self) -> dict[str, "DataFrame"]:
        """Return the tables as pandas data frames. Buses go by `id`, and the others by `row`, from 1."""
        pandas = pandas_module()
        tables = {"generators": self.gen, "branches": self.branch, "dclines": self.dcline}
        return {"buses": pandas.DataFrame(self.bus.columns())} | {
            name: pandas.DataFrame({"row": np.arange(1, len(table) + 1), **table.columns()})
            for name, table in tables.items()
        }

    @cached_property
    def gen_bus(self) -> Ints:
        """The index of each generator's bus."""
        return self.bus_index(self.gen.bus)

    @cached_property
    def gen_node(self) -> Ints:
        return self.bus_node[self.gen_bus]

    @cached_property
    def branch_from(self) -> Ints:
        """The index of each branch's from bus."""
        return self.bus_index(self.branch.from_bus)

    @cached_property
    def branch_to(self) -> Ints:
        """The index of each branch's to bus."""
        return self.bus_index(self.branch.to_bus)

    @cached_property
    def dcline_ends(self) -> Ints:
        """The indices of the DC lines' from buses, and in a second row those of their to buses."""
        return self.bus_index([self.dcline.from_bus, self.dcline.to_bus])

    @cached_property
    def gen_is_converter(self) -> Flags:
        """Which generators only hold the voltage at an end of a DC line, and have no power of their own."""
        return (np.maximum(self.gen.p_max_mw, self.gen.p_mw) <= 0) & np.isin(self.gen_bus, self.dcline_ends)

    @cached_property
    def bus_node(self) -> Ints:
        """The electrical node of each bus, from 0. Only buses that a closed switch ties share one."""
        tied = np.flatnonzero(self.bus.merged_into >= 0)
        ends = (tied, self.bus_index(self.bus.merged_into[tied]))
        ties = sparse.coo_array((np.ones(len(tied)), ends), shape=(self.n_bus, self.n_bus))
        return csgraph.connected_components(ties, directed=False)[1].astype(np.int64)

    @property
    def n_node(self) -> int:
        return int(self.bus_node.max()) + 1

    @cached_property
    def slack_buses(self) -> Ints:
        """The indices of the buses that the file marks as slack."""
        return np.flatnonzero(self.bus.type == BusType.SLACK)

    @cached_property
    def unloaded(self) -> "Grid":
        """The grid without the loads and outputs, which a solve takes from its point and not from here."""
        gen, capacity_mw = self.gen, np.maximum(self.gen.p_max_mw, self.gen.p_mw)
        gen = gen.replace(p_mw=0, q_mvar=0, vm_pu=1, p_min_mw=0, p_max_mw=capacity_mw, participation=1)
        bus = self.bus.replace(load_p_mw=0, load_q_mvar=0)
        return dataclasses.replace(self, bus=bus, gen=gen, warnings=(), gencost=(), coordinates=())

    @cached_property
    def _by_id(self) -> Ints:
        return np.argsort(self.bus.id)

    @cached_property
    def _node_by_id(self) -> dict[int, int]:
        return dict(zip(self.bus.id.tolist(), self.bus_node.tolist(), strict=True))

    @cached_property
    def digest(self) -> bytes:
        notes = [
            getattr(table, name)
            for table in (self.gen, self.branch)
            for name in _NOTES
            if hasattr(table, name)
        ]
        return hashlib.sha256(
            self.identity + repr(self.gencost).encode() + b"".join(x.tobytes() for x in notes)
        ).digest()

    @cached_property
    def identity(self) -> bytes:
        """What checkpoints know a grid by. A new column must leave it alone if it changes no answer."""
        digest = hashlib.sha256(repr((self.name, self.base_mva, self.warnings)).encode())
        for table in (self.bus, self.gen, self.branch, self.dcline):
            digest.update(str(len(table)).encode())
            for name, values in table.columns().items():
                if name not in _NOTES and not (name in _IF_UNUSUAL and (values == _IF_UNUSUAL[name]).all()):
                    digest.update(values.tobytes())
        digest.update("".join(map(repr, self.controls)).encode())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Grid({self.name!r}: {self.n_bus} buses, {self.n_gen} generators, {self.n_branch} branches)"


def branch_label(grid: Grid, index: int, reversed_: bool = False) -> str:
    """Return a branch's row number and ends, such as `branch 6 (3-4)`."""
    first, second = grid.branch.from_bus[index], grid.branch.to_bus[index]
    return f"branch {index + 1} ({second}-{first})" if reversed_ else f"branch {index + 1} ({first}-{second})"
