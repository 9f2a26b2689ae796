"""Read a system of PRAS, the Probabilistic Resource Adequacy Suite. A `.pras` file is HDF5."""

import dataclasses
import datetime
from pathlib import Path
from typing import Any

import numpy as np

from pflow_jax.errors import InputError, first_few
from pflow_jax.io.extras import using
from pflow_jax.io.limits import MAX_CELLS
from pflow_jax.network.grid import Grid
from pflow_jax.network.hourly import Chain, HourlySystem, Store, Tie, Unit
from pflow_jax.network.tables import BranchTable, BusTable, Floats, GenTable
from pflow_jax.network.timing import HOUR, Timing

_NO_LIMIT = 2**32 - 1
_MEGA = {"k": 1e-3, "M": 1.0, "G": 1e3, "T": 1e6}
_HOURS = {"min": 1 / 60, "h": 1.0, "d": 24.0, "y": 8760.0}
_GROUPS = "regions", "generators", "storages", "generatorstorages", "interfaces", "lines"
_WAYS = "forwardcapacity", "backwardcapacity"


def read_pras(path: Path) -> tuple[Grid, HourlySystem]:
    """Return the system, and a grid with a bus and an area for each region, numbered from 1."""
    with using("h5py", str(path), "a PRAS file") as h5py, h5py.File(path, "r") as file:
        system = _File(str(path), file).system()
    numbers = np.arange(1, len(system.areas) + 1)
    bus = BusTable.of(id=numbers, area=numbers, name=system.areas, load_p_mw=system.load_mw.max(0))
    return Grid(path.name, 100.0, bus, GenTable.empty(), BranchTable.empty()), system


@dataclasses.dataclass
class _File:
    source: str
    file: Any

    def system(self) -> HourlySystem:
        step = f"{self._attribute('timestep_length')} {self._attribute('timestep_unit')}"
        if float(step.split()[0]) * _HOURS.get(step.split()[1], np.nan) != 1:
            raise InputError(self.source, f"timestep_length: its steps are {step} long; only hours are read")
        for group in self.file.keys() - set(_GROUPS):
            if names := self._names(group):
                what = "demand response" if group == "demandresponses" else "this"
                raise InputError(self.source, f"{group}: {what} is not modelled ({first_few(names)})")
        if not (regions := self._names("regions")) or len(set(regions)) < len(regions):
            raise InputError(self.source, "regions: there must be some, each with a name of its own")
        load_mw = self._mw("regions", "load")
        start = datetime.datetime.fromisoformat(self._attribute("start_timestamp")).replace(tzinfo=None)
        timing = Timing(1.0, np.datetime64(start, "s") + np.arange(len(load_mw)) * HOUR)
        units = self._units("generators", self._mw("generators", "capacity"))
        units += self._units("generatorstorages", self._inflows_mw())
        stores, ties, limits_mw = self._stores(), self._ties(), self._limits_mw()
        return HourlySystem(tuple(regions), load_mw, 0 * load_mw, units, stores, ties, limits_mw, timing)

    def _units(self, group: str, capacity_mw: Floats) -> tuple[Unit, ...]:
        columns = (mw if np.ptp(mw) else mw[:1] for mw in capacity_mw.T)
        return tuple(map(Unit, self._regions(group, "region"), columns, self._chains(group)))

    def _inflows_mw(self) -> Floats:
        """A generator-storage that cannot charge starts empty and stays so: it is a unit of its inflow."""
        group = "generatorstorages"
        can_charge = (self._mw(group, "chargecapacity") * self._array(group, "energycapacity")).any(0)
        self._refuse(
            group, "chargecapacity", can_charge, "a generator-storage that can charge is not modelled"
        )
        return np.minimum(self._mw(group, "inflow"), self._mw(group, "gridinjectioncapacity"))

    def _stores(self) -> tuple[Store, ...]:
        group, mega = "storages", self._mega("power_unit", "W")
        efficiencies = [
            self._share(group, f"{way}efficiency") for way in ("charge", "discharge", "carryover")
        ]
        self._refuse(group, "efficiency", efficiencies[0] * efficiencies[1] == 0, "it must be above 0")
        columns: Any = (
            self._regions(group, "region"),
            mega * self._constant(group, "dischargecapacity"),
            mega * self._constant(group, "chargecapacity"),
            self._mega("energy_unit", "Wh") * self._constant(group, "energycapacity"),
            *efficiencies[:2],
            1 - efficiencies[2],
            0 * efficiencies[2],
        )
        names = self._names(group)
        names = [x if names.count(x) == 1 else f"{x} ({k})" for k, x in enumerate(names, 1)]
        return tuple(map(Store, names, *columns, self._chains(group)))

    def _ties(self) -> tuple[Tie, ...]:
        capacities = (self._mega("power_unit", "W") * self._constant("lines", way) for way in _WAYS)
        return tuple(map(Tie, self._ends("lines"), zip(*capacities, strict=True), self._chains("lines")))

    def _limits_mw(self) -> dict[tuple[int, int], float]:
        ends, limits_mw = self._ends("interfaces"), {}
        for way, order in zip(_WAYS, (1, -1), strict=True):
            for pair, limit in zip(ends, self._constant("interfaces", way), strict=True):
                if limit < _NO_LIMIT:
                    limits_mw[pair[::order]] = self._mega("power_unit", "W") * limit
        return limits_mw  # type: ignore[return-value]

    def _ends(self, group: str) -> list[tuple[int, int]]:
        return list(zip(self._regions(group, "region_from"), self._regions(group, "region_to"), strict=True))

    def _chains(self, group: str) -> list[Chain]:
        failure, repair = (self._share(group, f"{x}probability") for x in ("failure", "repair"))
        return list(map(Chain.of_probabilities, failure.tolist(), repair.tolist()))

    def _regions(self, group: str, field: str) -> list[int]:
        regions, named = self._names("regions"), self._names(group, field)
        self._refuse(group, field, ~np.isin(named, regions), "there is no such region")
        return [regions.index(name) for name in named]

    def _names(self, group: str, field: str = "name") -> list[str]:
        if group not in self.file:
            return []
        core = self._dataset(group, "_core")
        if field not in (core.dtype.names or ()):
            if (group, field) != ("interfaces", "name"):
                raise InputError(self.source, f"{group}/_core: it has no field {field}")
            return list(
                map("-".join, zip(*(self._names(group, f"region_{x}") for x in ("from", "to")), strict=True))
            )
        return [name.decode(errors="replace") for name in core[field]]

    def _share(self, group: str, name: str) -> Floats:
        values = self._constant(group, name)
        self._refuse(group, name, values > 1, "it must not be above 1")
        return values

    def _constant(self, group: str, name: str) -> Floats:
        values = self._array(group, name)
        self._refuse(
            group, name, np.ptp(values, axis=0) > 0, "a value that changes with time is not modelled"
        )
        return values[0]

    def _mw(self, group: str, name: str) -> Floats:
        return self._mega("power_unit", "W") * self._array(group, name)

    def _array(self, group: str, name: str) -> Floats:
        shape = int(self._attribute("timestep_count")), len(self._names(group))
        if not 0 < shape[0] <= MAX_CELLS:
            raise InputError(self.source, f"timestep_count: expected 1 to {MAX_CELLS:,}, not {shape[0]:,}")
        if not shape[1]:
            return np.zeros(shape)
        if (dataset := self._dataset(group, name)).shape != shape:
            cause = f"expected {shape[0]:,} steps of {shape[1]:,} members, not the shape {dataset.shape}"
            raise InputError(self.source, f"{group}/{name}: {cause}")
        values = np.asarray(dataset, float)
        self._refuse(group, name, ~(np.isfinite(values) & (values >= 0)).all(0), "it must be a number from 0")
        return values

    def _dataset(self, group: str, name: str) -> Any:
        """HDF5 can keep data in other files, which a case must not make us open."""
        links = (self.file.get(path, getlink=True) for path in (group, f"{group}/{name}"))
        if any(type(link).__name__ != "HardLink" for link in links):
            raise InputError(self.source, f"{group}/{name}: it is not in the file")
        if (dataset := self.file[group][name]).external or dataset.is_virtual:
            raise InputError(self.source, f"{group}/{name}: it is not in the file")
        if dataset.size > MAX_CELLS or dataset.nbytes > 8 * MAX_CELLS:
            raise InputError(self.source, f"{group}/{name}: it is past the limit of {MAX_CELLS:,} values")
        return dataset

    def _mega(self, attribute: str, base: str) -> float:
        unit = self._attribute(attribute)
        if unit[1:] != base or unit[0] not in _MEGA:
            raise InputError(self.source, f"{attribute}: expected k{base} to T{base}, not {unit!r}")
        return _MEGA[unit[0]]

    def _attribute(self, name: str) -> str:
        if name not in self.file.attrs:
            raise InputError(self.source, f"{name}: this attribute is missing, so it is not a PRAS system")
        value = np.ravel(self.file.attrs[name])[0]
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def _refuse(self, group: str, name: str, which: Any, cause: str) -> None:
        if np.any(which):
            names = first_few(np.compress(which, self._names(group)).tolist())
            raise InputError(self.source, f"{group}/{name}: {cause} ({names})")
