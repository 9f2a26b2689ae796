"""From a study's keys to the system that is simulated."""

import numpy as np

from pflow_jax.errors import InputError, first_few
from pflow_jax.network.hourly import Chain, HourlySystem, Store, Tie, Unit
from pflow_jax.network.tables import Ints
from pflow_jax.scenarios.chronology import HourlyLoad, period_hours
from pflow_jax.scenarios.failures import unit_label
from pflow_jax.study.elements import find_areas, find_buses, own_buses
from pflow_jax.study.methods import refuse_changed
from pflow_jax.study.resolved import Study
from pflow_jax.study.validation import nearest

MOST_AREAS = 10
"""Every set of areas is examined in every hour."""

_EQUAL_YEARS = 0.01  # a leap year passes


def system_of(study: Study) -> HourlySystem:
    spec = study.spec
    areas = np.unique(study.grid.bus.area[own_buses(study.grid)])
    system = _of_case(study, areas) if study.hourly is None else _of_file(study, study.hourly)
    step_h = system.timing.step_h
    system = system._replace(
        stores=(*system.stores, *(_store(study, k, areas, step_h) for k in range(len(spec.storage)))),
        ties=(*system.ties, *(_tie(study, k, areas, step_h) for k in range(len(spec.tie)))),
    )
    names = [store.name for store in system.stores]
    if twice := [name for name in names if names.count(name) > 1]:
        raise study.error("storage", f"two stores are named {twice[0]!r}")
    for name in spec.capacity_credit.of if spec.capacity_credit else ():
        if name not in names:
            advice = nearest(name, names) if names else "add it in [[storage]]"
            raise study.error("capacity_credit.of", f"there is no store {name!r}; {advice}")
    if step_h > 24:
        raise study.error("demand", f"the rows are {step_h:g} h apart; a chronology needs a day or less")
    # As less generation, the flat block stays clear of the forecast error.
    system = system._replace(generation_mw=system.generation_mw - spec.demand.added_mw)
    if spec.operation.network == "none" or (spec.operation.network is None and study.hourly is None):
        if spec.tie:
            raise study.error("tie", 'ties would be ignored; set operation.network = "transport"')
        return system.as_one_node()
    if len(system.areas) > MOST_AREAS:
        cause = f"there are {len(system.areas)} areas, and the limit is {MOST_AREAS}"
        raise study.error("operation.network", f'{cause}; merge some, or set it to "none" for one node')
    return system


def demand_mwh(study: Study, system: HourlySystem) -> float:
    """Return the energy that is asked for over all the rows."""
    areas = len(np.unique(study.grid.bus.area[own_buses(study.grid)]))
    added_mw = areas * len(system.load_mw) * study.spec.demand.added_mw
    return float(system.load_mw.sum() + added_mw) * system.timing.step_h


def period_starts(study: Study, system: HourlySystem) -> Ints:
    """Return the first row of each weather year. Within one, the rows must follow each other."""
    years, timing, rows = study.spec.demand.weather_years, system.timing, len(system.load_mw)
    place = study.place("demand.weather_years")
    if years is not True:
        if rows % (years or 1):
            raise place.error(f"{rows:,} rows do not make {years} years of one length")
        starts = np.arange(0, rows, rows // (years or 1))
    elif timing.local_times is None:
        raise place.error("the rows have no dates; give the number of years in place of true")
    else:
        year = timing.local_times.astype("M8[Y]")
        starts = np.flatnonzero(np.append(True, year[1:] != year[:-1]))
        if np.ptp(lengths := np.diff(starts, append=rows)) > _EQUAL_YEARS * lengths.max():
            short = (
                f"{year[starts[lengths.argmin()]]} has {lengths.min():,} rows, and another {lengths.max():,}"
            )
            raise place.error(f"{short}; give whole calendar years, or their number in place of true")
    if broken := [message for row, message in timing.breaks if row not in starts]:
        raise InputError(study.source, [f"{x}; a chronological study needs every row" for x in broken[:5]])
    return starts


def _of_case(study: Study, areas: Ints) -> HourlySystem:
    table, grid, step_h = study.outages.units, study.grid, study.timing.step_h
    if table is None:
        rows = "[{ bus = 1, capacity_mw = 100, mttf_h = 960, mttr_h = 40 }]"
        cause = f'this key is missing; give "case", "generic", the path of a table, or rows such as {rows}'
        raise study.error("outages.units", cause)
    loads = [HourlyLoad.of(study, area) for area in areas]
    rows_by_area = round(period_hours(study) / step_h), len(areas)
    load_mw, generation_mw = np.zeros((2, *rows_by_area))
    for k, own in enumerate(loads):
        load_mw[:, k], generation_mw[:, k] = own.load_mw, own.generation_mw

    capacities_mw = list(table.capacity_mw[:, None])
    for place, row, values_mw in study.maintenance:
        if len(values_mw) != len(load_mw):
            raise place.error(f"it has {len(values_mw):,} rows, but the load has {len(load_mw):,}")
        capacities_mw[row] = values_mw
    area = np.searchsorted(areas, grid.bus.area[grid.bus_index(table.bus)]).tolist()
    units = map(Unit, area, capacities_mw, _chains(study))
    each = tuple(unit for unit, count in zip(units, table.count, strict=True) for _ in range(count))
    return HourlySystem(tuple(map(str, areas)), load_mw, generation_mw, each, (), (), {}, study.timing)


def _chains(study: Study) -> list[Chain]:
    table, step_h = study.outages.units, study.timing.step_h
    assert table is not None
    chains = [Chain.of_times(*times, step_h) for times in zip(table.mttf_h, table.mttr_h, strict=True)]
    is_unknown = np.isnan(table.mttr_h) & (table.forced_outage_rate > 0)
    for unit in study.outages.derated:
        is_unknown[unit.row] = unit.rates_per_h is None
        if unit.rates_per_h is not None:
            available = np.divide(unit.capacities_mw, unit.capacities_mw[0] or 1)
            chains[unit.row] = Chain.of_rates(
                available, np.array(unit.probabilities), np.array(unit.rates_per_h), step_h
            )
    if is_unknown.any():
        names = first_few(unit_label(table, row) for row in np.flatnonzero(is_unknown).tolist())
        advice = "give mttr_h, or rates_per_h for derated states"
        raise study.error("outages.units", f"how long a repair takes is not known for {names}; {advice}")
    return chains


def _of_file(study: Study, system: HourlySystem) -> HourlySystem:
    spec, cause = study.spec, "a PRAS file has its own loads and units"
    try:
        refuse_changed(spec, "", ("outages", "series", "maintenance"), cause)
        refuse_changed(spec.demand, "demand.", ["profile"], cause)
    except ValueError as refusal:
        raise InputError(study.source, str(refusal)) from None
    units = tuple(x._replace(capacity_mw=spec.scale.generation * x.capacity_mw) for x in system.units)
    return system._replace(load_mw=spec.scale.load * system.load_mw, units=units)


def _store(study: Study, index: int, areas: Ints, step_h: float) -> Store:
    entry, place = study.spec.storage[index], study.place(f"storage[{index + 1}].bus")
    (bus,) = find_buses(study.grid, [entry.bus], place)
    if not own_buses(study.grid)[bus]:
        raise place.error(f"bus {entry.bus} is isolated in {study.grid.name}")
    return Store(
        entry.name or f"store {index + 1}",
        int(np.searchsorted(areas, study.grid.bus.area[bus])),
        entry.power_mw,
        entry.power_mw,
        entry.energy_mwh,
        entry.charge_efficiency,
        entry.discharge_efficiency,
        entry.self_discharge_per_h,
        entry.initial_charge,
        Chain.of_times(entry.mttf_h, entry.mttr_h, step_h),
    )


def _tie(study: Study, index: int, areas: Ints, step_h: float) -> Tie:
    entry, place = study.spec.tie[index], study.place(f"tie[{index + 1}].areas")
    if not all(find_areas(study.grid, [area], place).size for area in entry.areas):
        raise place.error("one of them has only isolated buses")
    if entry.areas[0] == entry.areas[1]:
        raise place.error("a tie joins two different areas")
    first, second = np.searchsorted(areas, entry.areas).tolist()
    return Tie((first, second), (entry.capacity_mw,) * 2, Chain.of_times(entry.mttf_h, entry.mttr_h, step_h))
