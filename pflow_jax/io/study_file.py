"""Reads a study file, and the files that it names."""

import dataclasses
import hashlib
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pflow_jax import cases
from pflow_jax.cases import generic
from pflow_jax.errors import InputError, gather
from pflow_jax.io import equipment, series
from pflow_jax.io.case import read_grid
from pflow_jax.io.sheets.frames import is_pandas
from pflow_jax.io.stand_ins import Given, with_stand_ins
from pflow_jax.io.text import read_text
from pflow_jax.network.contingencies import BY_CURRENT, ListedContingency
from pflow_jax.network.equipment import Outages, UnitTable
from pflow_jax.network.grid import Grid
from pflow_jax.network.tables import Floats
from pflow_jax.network.timing import Timing
from pflow_jax.powerflow.controls.checks import warnings_under
from pflow_jax.powerflow.options import Newton
from pflow_jax.study.elements import Place, find_areas, find_buses, find_row
from pflow_jax.study.inputs import Impedance, Series
from pflow_jax.study.resolved import Measured, Study
from pflow_jax.study.scaling import scaled_grid, scaled_outages
from pflow_jax.study.spec import FORMAT, StudySpec
from pflow_jax.study.validation import nearest

Read = TypeVar("Read")

_READERS_THAT_WARN = (
    equipment.read_units,
    equipment.read_branch_outages,
    equipment.read_compensators,
    series.read_profile,
    series.read_series,
)


@dataclasses.dataclass(frozen=True)
class StudyFile:
    """A study's keys as they were written, and the folder that its paths start from."""

    source: str
    folder: Path
    keys: Mapping[str, Any]
    hashes: Mapping[str, str]
    objects: Mapping[str, Given] = dataclasses.field(default_factory=dict)
    """What the stand-in names among the keys stand for."""
    _read: dict[Any, Any] = dataclasses.field(default_factory=dict, repr=False)
    """What has been read, so that the points of a sweep read each file once."""

    @classmethod
    def open(cls, source: str | os.PathLike[str] | Mapping[str, Any]) -> "StudyFile":
        """Read a TOML file. Keys given as a dictionary have their paths start from the current folder."""
        if isinstance(source, Mapping):
            return cls("study", Path(), plain(source), {})
        path = Path(source)
        try:
            keys = tomllib.loads(read_text(path))
        except RecursionError:
            raise InputError(str(path), "its lists or tables are nested too deeply") from None
        except InputError:
            raise
        except ValueError as invalid:
            is_escape = "hex value" in str(invalid) or "Unescaped" in str(invalid)
            hint = "; write a Windows path in single quotes" * is_escape
            raise InputError(str(path), f"not valid TOML: {invalid}{hint}") from None
        if isinstance(number := keys.get("format"), int) and number > FORMAT:
            raise InputError(
                str(path), f"format: this release reads format {FORMAT}, not {number}; upgrade it"
            )
        return cls(str(path), path.parent, keys, {path.name: sha256_of(path)})

    def with_stand_ins(self) -> "StudyFile":
        keys, objects = with_stand_ins(self.keys, self.source)
        hashes = {name: given.sha256 for name, given in objects.items() if given.sha256}
        return dataclasses.replace(self, keys=keys, objects=objects, hashes={**self.hashes, **hashes})

    def resolve(self, spec: StudySpec) -> Study:
        """Read what `spec` names, and apply its scales."""
        return _Resolver(self, spec, dict(self.hashes)).study()


@dataclasses.dataclass
class _Resolver:
    file: StudyFile
    spec: StudySpec
    hashes: dict[str, str]
    warnings: list[str] = dataclasses.field(default_factory=list)
    timings: list[tuple[Place, str, Timing]] = dataclasses.field(default_factory=list)
    """Of each table over time, with its key and its name."""

    def study(self) -> Study:
        spec = self.spec
        if spec.kind == "chronological" and spec.case.lower().endswith(".pras"):
            return self._of_pras()
        grid = self._named("case", spec.case, read_grid, built_in=spec.case in cases.NAMES)
        states = getattr(spec.method, "states", None)
        outages, profile, measured, correlations, listed = gather(
            lambda: self._outages(grid),
            lambda: self._profile(grid),
            lambda: self._measured(grid),
            lambda: self._correlations(grid),
            lambda: self._list("method.states", states, grid) if isinstance(states, str) else (),
        )
        if profile is not None and measured and len(profile) != len(measured[0].values_mw):
            raise self._place("demand.profile").error(
                f"it has {len(profile)} hours but the series have {len(measured[0].values_mw)}; "
                "they apply together, so they need the same rows"
            )
        maintenance = tuple(self._maintenance(outages.units))
        asked = (x for key in ("event", "limit", "output") for x in getattr(spec, key, None) or ())
        by_power = spec.operation.network == "ac" and any(x.quantity == "loading_pct" for x in asked)
        self.warnings += [BY_CURRENT.format(grid.name)] * bool(
            by_power and grid.branch.rated_by_current.any()
        )
        return Study(
            source=self.file.source,
            spec=spec,
            grid=scaled_grid(grid, spec.scale),
            outages=scaled_outages(outages, spec, self._place("outages.rate_scale")),
            profile=profile,
            measured=measured,
            maintenance=maintenance,
            timing=self._timing(),
            correlations=correlations,
            listed=tuple(listed),
            functions={name: x.content for name, x in self.file.objects.items() if callable(x.content)},
            hashes=self.hashes,
            warnings=(
                *warnings_under(grid, Newton(controls=spec.solver.controls), spec.operation.network == "ac"),
                *self.warnings,
            ),
        )

    def _of_pras(self) -> Study:
        from pflow_jax.io.pras import read_pras

        grid, hourly = self._named("case", self.spec.case, read_pras)
        return Study(self.file.source, self.spec, grid, Outages(), hashes=self.hashes, hourly=hourly)

    def _place(self, key: str) -> Place:
        return Place(self.file.source, key)

    def _named(
        self, key: str, name: str, read: Callable[..., Read], *context: Any, built_in: bool = False
    ) -> Read:
        """Read the file that a key names, or the object that the name stands for."""
        path = self.file.folder / os.path.expanduser(name)
        source = self.file.objects[name].content if name in self.file.objects else name if built_in else path
        if source is path and not os.path.isfile(path):
            others = f", nor a built-in case ({', '.join(cases.NAMES)})" if key == "case" else ""
            raise self._place(key).error(f"there is no file {path}{others}")
        if (known := (read, name, *context)) not in self.file._read:
            said: list[str] = []
            content = read(source, *context, *[said] * (read in _READERS_THAT_WARN))
            self.file._read[known] = content, said, {name: sha256_of(path)} if source is path else {}
        content, said, hashes = self.file._read[known]
        self.warnings += said
        self.hashes |= hashes
        return content

    @property
    def _built_in(self) -> str:
        """The name under which to look for the case's own outage data and profile."""
        given = self.file.objects.get(self.spec.case)
        return given.built_in if given else self.spec.case

    def _case_name(self, grid: Grid) -> str:
        is_changed = grid.name in cases.NAMES and not self._built_in
        return f"a changed grid of {grid.name}" if is_changed else grid.name

    def _outages(self, grid: Grid) -> Outages:
        own = cases.built_in_outages(self._built_in) or Outages()
        if self.spec.outages.units == "case" and own.units and not (on := grid.gen.on[own.units.gen]).all():
            raise self._place("outages.units").error(
                f"the point has generator {own.units.gen[~on][0] + 1} off, but the case's units would put it "
                "back in service; give the units as a table or as rows"
            )

        def part(name: str, read: Callable[..., Any], of_case: Any, nothing: Any) -> Any:
            key, given = f"outages.{name}", getattr(self.spec.outages, name)
            if given is None:
                return nothing
            if isinstance(given, list):
                return read(
                    equipment.InlineRows(self.file.source, key, given),
                    grid,
                    *[self.warnings] * (read in _READERS_THAT_WARN),
                )
            if given == "generic":
                return self._generic(name, grid)
            if given != "case":
                return self._named(key, given, read, grid)
            if not len(getattr(own, name) or ()):
                cause = f"{self._case_name(grid)} comes with no outage data for its {name}"
                others = 'the path of a table, "generic"' if name != "compensators" else "the path of a table"
                raise self._place(key).error(f"{cause}; give {others}, or rows {_EXAMPLE_ROWS[name]}")
            return of_case

        none = Outages()
        units, branches, compensators, common = gather(
            lambda: part("units", equipment.read_units, (own.units, own.derated), (None, ())),
            lambda: part("branches", equipment.read_branch_outages, own.branches, none.branches),
            lambda: part("compensators", equipment.read_compensators, own.compensators, none.compensators),
            lambda: self._common_mode(grid) if self.spec.outages.common_mode else (),
        )
        if typical := [
            name for name in ("units", "branches") if getattr(self.spec.outages, name) == "generic"
        ]:
            self.warnings.append(generic.WARNING.format(" and ".join(typical)))
        return Outages(units[0], units[1], branches, compensators, *common)

    def _generic(self, name: str, grid: Grid) -> Any:
        place = self._place(f"outages.{name}")
        if name == "compensators":
            raise place.error(f"there are no generic rates for these; give rows {_EXAMPLE_ROWS[name]}")
        if not len(
            table := generic.generic_units(grid) if name == "units" else generic.generic_branches(grid)
        ):
            raise place.error(f"{grid.name} has none in service{' with a capacity' * (name == 'units')}")
        if not isinstance(table, UnitTable):
            return table
        self.warnings += equipment.left_out_warnings(grid)
        return table, ()

    def _common_mode(self, grid: Grid) -> Any:
        from pflow_jax.io.contingencies.in_studies import read_common_mode

        given: Any = self.spec.outages.common_mode
        place = self._place("outages.common_mode")
        return read_common_mode(given, grid, place, lambda name: self._list(place.key, name, grid))

    def _list(self, key: str, name: str, grid: Grid) -> list[ListedContingency]:
        from pflow_jax.io.contingencies.in_studies import read_whole_list

        listed = self._named(key, name, read_whole_list, grid)
        self.warnings += listed.warnings
        self.hashes |= {file.name: sha256_of(file) for file in listed.files}
        return listed.entries

    def _profile(self, grid: Grid) -> Floats | None:
        name = self.spec.demand.profile
        if name not in ("peak", "case"):
            factors, timing = self._named("demand.profile", name, series.read_profile, grid)
            self.timings.append((self._place("demand.profile"), name, timing))
            return factors
        profile = cases.built_in_profile(self._built_in) if name == "case" else None
        if name == "case" and profile is None:
            cause = f"{self._case_name(grid)} comes with no load profile"
            raise self._place("demand.profile").error(f'{cause}; give the path of an hourly table, or "peak"')
        return profile

    def _measured(self, grid: Grid) -> tuple[Measured, ...]:
        tables, measured = [], []
        for number, entry in enumerate(self.spec.series, 1):
            place = self._place(f"series[{number}]")
            tables.append(self._named(f"{place.key}.table", entry.table, series.read_series))
            _check_same_rows(tables[0], tables[-1], place)
            self.timings.append((place, entry.table, tables[-1].timing))
            measured += self._columns(grid, entry, tables[-1], place)
        return tuple(measured)

    def _timing(self) -> Timing:
        """A table that shows no times takes those of the others."""
        shown = [x for x in self.timings if x[2].local_times is not None or x[2].step_h != 1]
        _, first, timing = min(shown, key=lambda x: x[2].local_times is None, default=(None, "", Timing()))
        for place, _, other in shown:
            if other.step_h != timing.step_h:
                steps = f"{other.step_h:g} h apart, but those of {first} are {timing.step_h:g} h apart"
                raise place.error(f"its rows are {steps}; they apply together, so they need the same rows")
            starts = [x.local_times[0] for x in (other, timing) if x.local_times is not None]
            if len(set(starts)) > 1:
                both = f"starts at {starts[0]}, and {first} at {starts[1]}"
                self.warnings.append(f"The table of {place.key} {both}. They are paired row by row.")
        breaks = ((row, f"{name}, {text}") for _, name, own in self.timings for row, text in own.breaks)
        return timing._replace(breaks=tuple(breaks))

    def _columns(self, grid: Grid, entry: Series, table: series.Series, place: Place) -> list[Measured]:
        is_load = entry.quantity == "load"
        scale = entry.scale * (self.spec.scale.load if is_load else self.spec.scale.generation)
        measured = []
        for key, find in (("buses", find_buses), ("areas", find_areas)):
            for column, number in getattr(entry, key).items():
                here = place.at(f'{key}."{column}"')
                values_mw = scale * _column(table, entry.table, column, here)
                measured.append(Measured(here, is_load, find(grid, [number], here), values_mw))
        return measured

    def _maintenance(self, units: UnitTable | None) -> Iterator[tuple[Place, int, Floats]]:
        names, taken = [] if units is None else units.name.tolist(), set()
        for number, entry in enumerate(getattr(self.spec, "maintenance", ()), 1):
            place = self._place(f"maintenance[{number}]")
            table = self._named(f"{place.key}.table", entry.table, series.read_series)
            self.timings.append((place, entry.table, table.timing))
            for column, given in entry.units.items():
                here = place.at(f'units."{column}"')
                row, values_mw = (
                    find_row(names, given, here, "units"),
                    _column(table, entry.table, column, here),
                )
                if row in taken:
                    raise here.error("another column gives the capacity of these units too")
                if values_mw.min() < 0:
                    raise here.error(
                        f"the capacity is negative in row {values_mw.argmin() + 1:,} of the values"
                    )
                taken.add(row)
                yield here, row, self.spec.scale.generation * values_mw

    def _correlations(self, grid: Grid) -> dict[str, Floats]:
        matrices = {}
        for key, entry in self.spec.parametric_entries().items():
            if not isinstance(entry.correlation, str):
                continue
            if isinstance(entry, Impedance):
                raise self._place(f"{key}.correlation").error(
                    "a table correlates buses; give branches one number"
                )
            buses = find_buses(grid, entry.buses, self._place(f"{key}.buses"))  # type: ignore[attr-defined]
            listed = _varying(grid, entry, buses)
            ids = tuple(grid.bus_ids[buses[listed]].tolist())
            matrices[key] = np.eye(len(buses))
            matrices[key][np.ix_(listed, listed)] = self._named(
                f"{key}.correlation", entry.correlation, series.read_correlation, ids
            )
        return matrices


_EXAMPLE_ROWS = {
    "units": "such as { bus = 1, count = 2, capacity_mw = 100, forced_outage_rate = 0.04 }",
    "branches": "such as { branch = 1, outages_per_yr = 0.3, repair_h = 10 }",
    "compensators": "such as { bus = 6, forced_outage_rate = 0.01 }",
}


def _column(table: series.Series, name: str, column: str, place: Place) -> Floats:
    names = [heading.casefold() for heading in table.names]
    if column.casefold() not in names:
        raise place.error(f"{name} has no such column; {nearest(column, table.names)}")
    return table.values[:, names.index(column.casefold())]


def _varying(grid: Grid, entry: Any, buses: Any) -> Any:
    """Under `buses = "all"`, a table need not list the buses that have no load."""
    if entry.buses != "all" or entry.mean is not None:
        return np.ones(len(buses), bool)
    return (grid.bus.load_p_mw if entry.quantity == "p" else grid.bus.load_q_mvar)[buses] != 0


def _check_same_rows(first: series.Series, other: series.Series, place: Place) -> None:
    reason = "the tables apply together, so they need the same rows"
    if len(other.values) != len(first.values):
        raise place.error(
            f"its table has {len(other.values)} rows and the first has {len(first.values)}; {reason}"
        )
    if (
        first.times is not None
        and other.times is not None
        and (rows := np.flatnonzero(first.times != other.times)).size
    ):
        row = rows[0]
        raise place.error(
            f"its row {row + 1} is at {other.times[row]} and the first's at {first.times[row]}; {reason}"
        )


def plain(value: Any, key: Any = "") -> Any:
    """Return keys from Python in the types that TOML would give. Grids, frames and functions stay."""
    if is_pandas(value, "Series") and str(key).rpartition(".")[2] in ("profile", "table"):
        return value.to_frame()
    if isinstance(value, Mapping):
        return {key: plain(item, key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
