"""What varies beside single loads and outages: the hour, the forecast, wind, sun and impedances.

Each variation takes the conditions so far and the draw's correlated normals, and changes the conditions.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from pflow_jax.estimators.states import normal_classes
from pflow_jax.network.grid import branch_label
from pflow_jax.network.point import OperatingPoint
from pflow_jax.network.tables import Floats, Ints
from pflow_jax.scenarios.labels import InputLabel, InputRegister
from pflow_jax.study.elements import Place, find_branches, find_buses, one_per_bus
from pflow_jax.study.inputs import Solar, Wind
from pflow_jax.study.resolved import CustomInput, Study
from pflow_jax.uncertainty import transforms


class Conditions(NamedTuple):
    point: OperatingPoint
    """Its loads are the demand, with nothing netted off."""
    injection_mw: Float[Array, " bus"]
    """From wind, sun and measured generation, at a power factor of 1."""

    def with_loads_times(self, factor: Array) -> "Conditions":
        point = self.point
        loads = {"load_p_mw": point.load_p_mw * factor, "load_q_mvar": point.load_q_mvar * factor}
        return self._replace(point=point.replace(**loads))

    def with_injected(self, buses: Array, output_mw: Array) -> "Conditions":
        return self._replace(injection_mw=self.injection_mw.at[buses].add(output_mw))


class Variation(Protocol):
    def __call__(self, conditions: Conditions, normal: Array) -> Conditions: ...


class Hours(eqx.Module):
    """One hour of the profile and of every measured series. The first column is all ones."""

    normal: Int[Array, ""]
    rows: transforms.Rows
    load_column: Int[Array, " bus"]
    """The column of factors that each bus's load follows."""
    output_columns: Int[Array, " site"]
    output_buses: Int[Array, " site"]

    def __call__(self, conditions: Conditions, normal: Array) -> Conditions:
        row = self.rows(normal[self.normal])
        conditions = conditions.with_loads_times(row[self.load_column])
        return conditions.with_injected(self.output_buses, row[self.output_columns])


class ForecastError(eqx.Module):
    normal: Int[Array, ""]
    std_pct: Float[Array, ""]
    classes: int | None = eqx.field(static=True)

    def __call__(self, conditions: Conditions, normal: Array) -> Conditions:
        error = normal[self.normal]
        if self.classes is not None:
            midpoints = jnp.asarray(normal_classes(self.classes)[0])
            error = midpoints[jnp.abs(midpoints - error).argmin()]
        return conditions.with_loads_times(1 + error * self.std_pct / 100)


class WindFarms(eqx.Module):
    """Output is `(vᵏ - cut_inᵏ) / (ratedᵏ - cut_inᵏ)` of the capacity, at most 1, and 0 past cut-out."""

    normal: Int[Array, " farm"]
    buses: Int[Array, " farm"]
    capacity_mw: Float[Array, " farm"]
    shape: Float[Array, " farm"]
    scale_m_s: Float[Array, " farm"]
    speeds_m_s: Float[Array, " 3"]
    exponent: Float[Array, ""]

    def __call__(self, conditions: Conditions, normal: Array) -> Conditions:
        speed_m_s = transforms.weibull(normal[self.normal], self.shape, self.scale_m_s)
        cut_in, rated = self.speeds_m_s[:2] ** self.exponent
        share = jnp.clip((speed_m_s**self.exponent - cut_in) / (rated - cut_in), 0, 1)
        running = speed_m_s < self.speeds_m_s[2]
        return conditions.with_injected(self.buses, jnp.where(running, share * self.capacity_mw, 0))

    def regime_edges(self) -> Floats:
        """Return the normals at which each farm cuts in, reaches its rating and cuts out."""
        speeds, scale, shape = map(np.asarray, (self.speeds_m_s, self.scale_m_s, self.shape))
        return -special.ndtri(np.exp(-((speeds / scale[:, None]) ** shape[:, None])))


class SolarPlants(eqx.Module):
    normal: Int[Array, " plant"]
    buses: Int[Array, " plant"]
    capacity_mw: Float[Array, " plant"]
    shares: Float[Array, "plant score"]

    def __call__(self, conditions: Conditions, normal: Array) -> Conditions:
        share = transforms.from_table(normal[self.normal], self.shares)
        return conditions.with_injected(self.buses, share * self.capacity_mw)


class Impedances(eqx.Module):
    normal: Int[Array, " varied"]
    branches: Int[Array, " varied"]
    std_pct: Float[Array, ""]

    def __call__(self, conditions: Conditions, normal: Array) -> Conditions:
        point, drawn = conditions.point, transforms.lognormal(normal[self.normal], self.std_pct / 100)
        factor = jnp.ones_like(point.branch_x_pu).at[self.branches].set(drawn, unique_indices=True)
        impedances = {"branch_r_pu": point.branch_r_pu * factor, "branch_x_pu": point.branch_x_pu * factor}
        return conditions._replace(point=point.replace(**impedances))


class Custom(eqx.Module):
    normal: Int[Array, " size"]
    given: CustomInput = eqx.field(static=True)

    def __call__(self, conditions: Conditions, normal: Array) -> Conditions:
        return conditions._replace(point=self.given.apply(conditions.point, normal[self.normal]))


def build_variations(study: Study, register: InputRegister, mean_p_mw: Floats) -> Iterator[Variation]:
    spec = study.spec
    if study.profile is not None or study.measured:
        yield _hours(study, register, mean_p_mw)
    if spec.demand.forecast_std_pct:
        (normal,) = register.add_normals([InputLabel("forecast", "load forecast error")])
        yield ForecastError(normal, np.float64(spec.demand.forecast_std_pct), spec.method.forecast_classes)  # type: ignore[arg-type]
    for number, wind in enumerate(spec.wind, 1):
        place = study.place(f"wind[{number}]")
        shape, scale = (_per_site(wind, key, place) for key in ("weibull_shape", "weibull_scale_m_s"))
        speeds = np.array([wind.cut_in_m_s, wind.rated_m_s, wind.cut_out_m_s])
        sites = _sites(study, register, "wind", wind, place)
        yield WindFarms(*sites, shape, scale, speeds, np.float64(wind.curve_exponent))  # type: ignore[arg-type]
    for number, solar in enumerate(spec.solar, 1):
        place = study.place(f"solar[{number}]")
        alpha, beta = (_per_site(solar, key, place)[:, None] for key in ("alpha", "beta"))
        shares = special.betaincinv(alpha, beta, transforms.TABULATED_PROBABILITIES)
        yield SolarPlants(*_sites(study, register, "solar", solar, place), shares)  # type: ignore[arg-type]
    for number, entry in enumerate(spec.impedance, 1):
        place = study.place(f"impedance[{number}]")
        branches = find_branches(study.grid, entry.branches, place.at("branches"))[0]
        labels = [
            InputLabel("impedance", f"impedance of {branch_label(study.grid, k)}", int(k)) for k in branches
        ]
        yield Impedances(register.add_normals(labels, place.key), branches, np.float64(entry.std_pct))  # type: ignore[arg-type]
    for given in study.custom_inputs:
        names = [f"{given.name} {k + 1}" for k in range(given.size)] if given.size > 1 else [given.name]
        yield Custom(register.add_normals(InputLabel("custom", name) for name in names), given)  # type: ignore[arg-type]


def _per_site(entry: Wind | Solar, key: str, place: Place) -> Floats:
    return one_per_bus(getattr(entry, key), len(entry.buses), place.at(key))


def _sites(
    study: Study, register: InputRegister, kind: str, entry: Wind | Solar, place: Place
) -> tuple[Ints, Ints, Floats]:
    buses = find_buses(study.grid, entry.buses, place.at("buses"))
    labels = [InputLabel(kind, f"{kind} at bus {study.grid.bus_ids[bus]}", int(bus)) for bus in buses]
    capacity_mw = study.spec.scale.generation * _per_site(entry, "capacity_mw", place)
    return register.add_normals(labels, place.key), buses, capacity_mw


def _hours(study: Study, register: InputRegister, mean_p_mw: Floats) -> Hours:
    profile = [] if study.profile is None else [study.profile]
    columns = [np.ones(len([*profile, *(series.values_mw for series in study.measured)][0])), *profile]
    load_column = np.full(study.grid.n_bus, len(profile))
    outputs = []
    for series in study.measured:
        if not series.is_load:
            outputs.append((len(columns), series.buses[0]))
            columns.append(series.values_mw)
        elif load_column[series.buses].any():
            raise series.place.error("some of its load already follows another column or the demand profile")
        elif (total_mw := mean_p_mw[series.buses].sum()) == 0:
            raise series.place.error("there is no load to scale here; give the bus a mean in [[load]]")
        else:
            load_column[series.buses] = len(columns)
            columns.append(series.values_mw / total_mw)

    table = np.column_stack(columns)
    output_columns, output_buses = np.array(outputs, int).reshape(-1, 2).T
    net_load_mw = table @ np.bincount(load_column, mean_p_mw, len(columns)) - table[:, output_columns].sum(
        axis=1
    )
    (normal,) = register.add_normals([InputLabel("hour", "net load of the hour")])
    return Hours(normal, transforms.Rows.of(table, net_load_mw), load_column, output_columns, output_buses)  # type: ignore[arg-type]
