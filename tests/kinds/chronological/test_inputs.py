"""What a chronological study refuses, the calendars that it takes, and PRAS's files."""

import h5py
import numpy as np
import pandas as pd
import pytest

import pflow_jax as pf
from pflow_jax.kinds.chronological.methods import Simulation
from pflow_jax.kinds.chronological.system import system_of
from tests.kinds.chronological.referee import assert_agrees
from tests.kinds.chronological.test_small_systems import LOAD_MW, STORE, study

HOURS = pd.date_range("2024-07-01", periods=73, freq="h")
WIND = {"table": pd.DataFrame({"wind": np.ones(48)}), "quantity": "generation", "buses": {"wind": 2}}


def simulation(keys):
    return Simulation.of(pf.load_study(keys))


def units(**row):
    return {"outages": {"units": [{"bus": 1, **row}]}}


def maintained(values, unit="gas"):
    return {"maintenance": [{"table": pd.DataFrame({"a": values}), "units": {"a": unit}}]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            units(capacity_mw=9, forced_outage_rate=0.1),
            r"not known for unit 1 \(9 MW at bus 1\); give mttr_h",
        ),
        (units(states_mw=[9, 0], probabilities=[0.9, 0.1]), "rates_per_h for derated states"),
        ({"outages": {}}, "outages.units: this key is missing"),
        (
            {"storage": [STORE | {"charge_efficiency": 85}]},
            r"storage\[1\].charge_efficiency: must be less than",
        ),
        ({"storage": [STORE | {"bus": 99}]}, r"storage\[1\].bus: there is no bus 99"),
        ({"storage": [STORE | {"mttf_h": 9}]}, "give both mttf_h and mttr_h"),
        ({"storage": [STORE, STORE]}, "two stores are named 's'"),
        ({"capacity_credit": {"of": ["t"]}}, "capacity_credit.of: there is no store 't'"),
        ({"series": [*study()["series"], WIND]}, r"series\[2\]: its table has 48 rows and the first has 72"),
        ({"index": HOURS.delete(30)}, "07:00:00: this row comes 2 h after the one before"),
        (
            {"index": pd.date_range("2023-02-27", periods=96, freq="h").delete(range(24, 48))},
            "comes 25 h after",
        ),
        ({"index": HOURS[:0:-1]}, "this row comes -1 h after"),
        ({"tie": [{"areas": [1, 2], "capacity_mw": 9}]}, r"tie\[1\].areas: there is no area 2"),
        ({"tie": [{"areas": [1, 1], "capacity_mw": 9}]}, "a tie joins two different areas"),
        ({"case": "rts79", "tie": [{"areas": [1, 2], "capacity_mw": 9}]}, "ties would be ignored"),
        (
            {"wind": [{"buses": [2], "capacity_mw": 9, "weibull_scale_m_s": 8}]},
            "wind: this has no order in time",
        ),
        ({"operation": {"network": "dc"}}, "operation.network: must be 'none' or 'transport'"),
        ({"method": {"name": "short-days"}, "demand": {"forecast_std_pct": 2}}, "short-days needs one node"),
        ({"demand": {"weather_years": True}}, "the rows have no dates"),
        ({"demand": {"weather_years": 5}}, "72 rows do not make 5 years"),
        (maintained(np.ones(24)), "it has 24 rows, but the load has 72"),
        (maintained(-np.ones(72)), "the capacity is negative in row 1"),
        (maintained(np.ones(72), "coal"), "0 rows of units are named 'coal'"),
        (maintained(np.ones(72), 3), "there is no row 3"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(pf.InputError, match=message):
        simulation(study(**keys))


@pytest.mark.parametrize("with_offsets", [False, True])
def test_leap_years_and_clock_changes_are_ordinary(with_offsets):
    years = [pd.date_range(f"{y}", f"{y + 1}", freq="h", tz="Europe/Paris")[:-1] for y in (2020, 2023)]
    index = years[0].append(years[1])
    keys = study(np.full(len(index), 90.0), index if with_offsets else index.tz_localize(None))
    found = simulation(keys | {"demand": {"weather_years": True}})
    assert found.starts.tolist() == [0, 8784] and found.period_h == 8772
    assert np.bincount(np.bincount(found.model.rows.day))[23:].tolist() == [2, 727, 2]
    with pytest.raises(pf.InputError, match="needs every row"):
        simulation(keys)


def test_tables_of_different_dates_get_a_warning():
    table = pd.DataFrame({"a": np.ones(72)}, HOURS[:72] + pd.Timedelta(days=9))
    loaded = pf.load_study(study(index=HOURS[:72], maintenance=[{"table": table, "units": {"a": 2}}]))
    assert "maintenance[1] starts at 2024-07-10T00:00:00" in " ".join(loaded.warnings)


def core(**columns):
    return np.array(list(zip(*columns.values(), strict=True)), [(name, "S128") for name in columns])


@pytest.fixture
def pras(tmp_path):
    """The south has a unit that is out for one hour at a time. The north is firm, behind two lines."""

    def write(changes=(), **attributes):
        chances = {"failureprobability": [0.0], "repairprobability": [1.0]}
        shares = {f"{x}efficiency": [1.0] for x in ("charge", "discharge", "carryover")}
        groups = {
            "regions": {"_core": core(name=["north", "south"]), "load": [10, 100]},
            "generators": {
                "_core": core(name=["firm", "coal"], region=["north", "south"]),
                "capacity": [200, 100],
                "failureprobability": [0.0, 0.25],
                "repairprobability": [1.0, 1.0],
            },
            "storages": {"_core": core(name=["battery"], region=["south"]), **chances, **shares}
            | {"chargecapacity": [4], "dischargecapacity": [10], "energycapacity": [4]},
            "generatorstorages": {"_core": core(name=["solar"], region=["south"]), **chances}
            | {"chargecapacity": [0], "energycapacity": [99], "inflow": [9], "gridinjectioncapacity": [5]},
            "lines": {"_core": core(name=["a", "b"], region_from=["south"] * 2, region_to=["north"] * 2)}
            | {"forwardcapacity": [1, 1], "backwardcapacity": [30, 30]}
            | {key: 2 * x for key, x in chances.items()},
            "interfaces": {"_core": core(region_from=["north"], region_to=["south"])}
            | {"forwardcapacity": [45], "backwardcapacity": [2**32 - 1]},
        }
        arrays = {f"{group}/{name}": x for group, own in groups.items() for name, x in own.items()}
        attributes = {
            "timestep_count": 48,
            "timestep_length": 1,
            "timestep_unit": "h",
            "power_unit": "MW",
            "energy_unit": "MWh",
            "start_timestamp": "2030-06-01T00:00:00-07:00",
        } | attributes
        with h5py.File(path := tmp_path / "system.pras", "w") as file:
            file.attrs.update(attributes)
            for name, x in (arrays | dict(changes)).items():
                if x is not None:
                    file[name] = np.tile(x, (48, 1)) if isinstance(x, list) else x
        return {"kind": "chronological", "case": path}

    return write


def test_a_pras_file_has_step_probabilities_interfaces_and_stores_that_start_empty(pras):
    # A fifth of the hours lack 100 − 5 − 45 MW. The battery then has 4 MWh, except in the first hour.
    result = pf.run(pras(), {"method.target_cov": 0.002})
    expected = {"lole_h": 48 / 5, "lolf_per_yr": 48 / 5, "eens_mwh": (50 + 47 * 46) / 5}
    assert_agrees(result, expected, 0.003)
    assert result.durations[2].value == 0 and result.timing.by_month[5].value == pytest.approx(1)
    one_node = system_of(pf.load_study(pras(power_unit="GW"), {"operation.network": "none", "scale.load": 2}))
    assert one_node.load_mw.tolist() == [[220_000]] * 48 and one_node.stores[0].energy_mwh == 4


@pytest.mark.parametrize(
    ("changes", "attributes", "message"),
    [
        ({}, {"timestep_length": 5, "timestep_unit": "min"}, "its steps are 5 min long"),
        ({}, {"power_unit": "hp"}, "power_unit: expected kW to TW"),
        ({}, {"timestep_count": 24}, "expected 24 steps of 2 members"),
        ({"demandresponses/_core": core(name=["mill"])}, {}, r"demand response is not modelled \(mill\)"),
        ({"generatorstorages/chargecapacity": [3]}, {}, r"that can charge is not modelled \(solar\)"),
        (
            {"storages/energycapacity": LOAD_MW[:48, None]},
            {},
            r"changes with time is not modelled \(battery\)",
        ),
        ({"generators/failureprobability": [0, 1.5]}, {}, r"must not be above 1 \(coal\)"),
        ({"storages/_core": core(name=["b"], region=["east"])}, {}, r"no such region \(b\)"),
        ({"regions/load": None}, {}, "regions/load: it is not in the file"),
        ({"regions/load": h5py.ExternalLink("other.h5", "load")}, {}, "regions/load: it is not in the file"),
    ],
)
def test_what_a_pras_file_must_not_have(changes, attributes, message, pras):
    with pytest.raises(pf.InputError, match=message):
        pf.load_study(pras(changes, **attributes))


def test_a_pras_file_is_for_this_kind_alone_and_keeps_its_own_units(pras):
    with pytest.raises(pf.InputError, match='it is a case for kind = "chronological" alone'):
        pf.load_case(pras()["case"])
    with pytest.raises(pf.InputError, match="outages: a PRAS file has its own loads and units"):
        simulation(pras() | {"outages": {"units": "generic"}})
    (keys := pras())["case"].write_text("not HDF5")
    with pytest.raises(pf.InputError, match="h5py cannot convert this"):
        pf.load_study(keys)
