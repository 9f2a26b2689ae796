"""A study with everything that it names read in."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from pflow_jax.errors import InputError
from pflow_jax.network.contingencies import ListedContingency
from pflow_jax.network.equipment import Outages
from pflow_jax.network.grid import Grid
from pflow_jax.network.hourly import HourlySystem
from pflow_jax.network.point import OperatingPoint, stored_point, stored_values
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.network.timing import Timing
from pflow_jax.powerflow.options import Dc, Newton, Solver
from pflow_jax.study.elements import Place


class Measured(NamedTuple):
    """One column of a measured series, scaled. Every column of a study has the same rows."""

    place: Place
    is_load: bool
    buses: Ints
    """The indices of the buses whose load it replaces, or of the one bus where it is generated."""
    values_mw: Floats


class CustomInput(NamedTuple):
    """A distribution of your own, as a JAX function of `size` independent standard normals.

    `apply(point, normals)` returns the changed point. It comes after the study's own inputs and before
    the dispatch. The estimators shift the normals, so importance sampling works with any such function.
    """

    name: str
    """Its name among the drivers."""
    size: int
    """The number of standard normals that it takes."""
    apply: Callable[[OperatingPoint, Array], OperatingPoint]
    """The function of a point and those normals."""


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """What `load_study` returns and `run` runs. The grid and the units have `[scale]` applied."""

    source: str
    """The study's name in messages."""
    spec: Any
    """The checked keys: the kind's subclass of `StudySpec`."""
    grid: Grid
    """The case's grid, scaled."""
    outages: Outages
    profile: Floats | None = None
    """A factor on every load for each row, or None for a constant peak."""
    measured: tuple[Measured, ...] = ()
    correlations: Mapping[str, Floats] = dataclasses.field(default_factory=dict)
    """The matrices read from tables, by their entries' keys, in the order of those entries' members."""
    listed: tuple[ListedContingency, ...] = ()
    """The list that `method.states` names."""
    custom_inputs: tuple[CustomInput, ...] = ()
    functions: Mapping[str, Callable[[Any], Any]] = dataclasses.field(default_factory=dict)
    """The quantities given as functions of a `Solution`, by their stand-in names in `spec`."""
    hashes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The SHA-256 of each input file, grid and data frame, by the name that the study gives it."""
    warnings: tuple[str, ...] = ()
    """What was approximated or looks wrong."""
    sweep: Any = None
    """The `[sweep]` section, with what it needs to load each of its points."""
    base_grid: Grid | None = None
    """The solver's grid, where the points of a sweep share one so that they compile once."""
    method: Any = None
    """A method from Python, in place of the one that `[method]` names."""
    exports: bool = False
    """Whether failing states are wanted as case files."""
    timing: Timing = Timing()
    """Of the rows of the profile and the series."""
    maintenance: tuple[tuple[Place, int, Floats], ...] = ()
    """Rows of units, each with its capacity in MW over time, scaled."""
    hourly: HourlySystem | None = None
    """What a PRAS file holds, not scaled."""

    @property
    def point(self) -> OperatingPoint:
        """The case's operating point, scaled."""
        return stored_point(self.grid)

    @property
    def unlisted_static(self) -> Ints:
        """The static generators that no listed unit stands for. They keep their output, as wind would."""
        gen, units = self.grid.gen, self.outages.units
        if units is None:
            return np.zeros(0, int)
        static = stored_values(self.grid).gen_on & gen.fixed_q & ~np.isin(gen.bus, units.bus[units.gen < 0])
        return np.setdiff1d(np.flatnonzero(static), units.gen)

    @property
    def has_custom_code(self) -> bool:
        """Whether it runs functions of your own, whose changes no hash can show."""
        return bool(self.custom_inputs or self.functions or self.method is not None)

    @property
    def solver(self) -> Solver:
        settings = self.spec.solver
        if self.spec.operation.network == "ac":
            return Newton(
                settings.tol,
                settings.max_steps,
                settings.q_limits,
                settings.distributed_slack,
                settings.controls,
            )
        return Dc(settings.distributed_slack)

    def place(self, key: str) -> Place:
        return Place(self.source, key)

    def error(self, key: str, cause: str) -> InputError:
        return self.place(key).error(cause)

    fault = error  # its name in the first releases

    def with_inputs(self, *inputs: CustomInput) -> "Study":
        """Return the study with these distributions of your own added."""
        return dataclasses.replace(self, custom_inputs=(*self.custom_inputs, *inputs))
