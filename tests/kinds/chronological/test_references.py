"""The IEEE RTS and RTS-GMLC, against the independent simulation in `reference.csv`."""

import csv
from pathlib import Path

import numpy as np
import pytest

import pflow_jax as pf
from tests.kinds.chronological.referee import assert_agrees

BATTERY = Path(__file__).parents[3] / "studies" / "rts79-battery.toml"
RTS = {"kind": "chronological", "case": "rts79", "outages": {"units": "case"}, "demand": {"profile": "case"}}


def store(power_mw, energy_mwh, charge_efficiency, bus=13, **keys):
    sizes = {"power_mw": power_mw, "energy_mwh": energy_mwh}
    return {"bus": bus, **sizes, "charge_efficiency": charge_efficiency, **keys}


ON_THE_RTS = {
    "rts79-chronological": {},
    "rts79-long-store": {"storage": [store(200, 4000, 0.4)]},
    "rts79-rare": {"storage": [store(200, 800, 0.85)], "scale": {"load": 0.785}},
    "rts79-two-stores": {"storage": [store(150, 300, 0.9), store(100, 800, 0.8, discharge_efficiency=0.95)]},
}


def assert_meets(name, result, most_cov=0.04):
    with Path(__file__).with_name("reference.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["study"] == name]
    expected = {row["index"]: (float(row["value"]), float(row["stderr"])) for row in rows}
    periods = {key: expected.pop(key) for key in list(expected) if key.startswith("periods")}
    assert result.reached_target and max(result.indices.lole_h.cov, result.indices.eens_mwh.cov) <= 0.01
    assert_agrees(result, expected, most_cov)
    assert_agrees(result, periods if result.method == "monte-carlo" else {}, 0.07)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("method", ["auto", slow("monte-carlo")])
def test_the_shipped_battery(method):
    result = pf.run(BATTERY, {"method.name": method})
    assert_meets("rts79-battery", result)
    assert not result.warnings


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("rts79-rare", "auto"),
        *(slow(name, "auto") for name in ON_THE_RTS if name != "rts79-rare"),
        *(slow(name, "monte-carlo") for name in ON_THE_RTS if name != "rts79-rare"),
    ],
)
def test_the_rts(name, method):
    assert_meets(name, pf.run(RTS | ON_THE_RTS[name], {"method.name": method}))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["monte-carlo", "short-days"])
def test_without_storage_it_is_the_convolution(method):
    simulated, exact = pf.run(RTS, {"method.name": method}), pf.run(RTS | {"kind": "adequacy"})
    for key in ("lolp", "epns_mw", "lole_h", "eens_mwh"):
        assert simulated.indices[key].value == pytest.approx(exact.indices[key].value, rel=1e-8)


@pytest.mark.slow
def test_the_methods_agree_on_three_stores_and_capacities_with_no_common_divisor():
    rng = np.random.default_rng(0)
    units = [
        {"bus": 1, "capacity_mw": mw, "mttf_h": rng.uniform(500, 2000), "mttr_h": rng.uniform(20, 100)}
        for mw in rng.uniform(20, 230, 27)
    ]
    seasonal = store(40, 30_000, 0.3, initial_charge=0.02, self_discharge_per_h=0.001)
    stores = [store(100, 200, 0.9, mttf_h=500, mttr_h=50), store(80, 900, 0.7), seasonal]
    keys = RTS | {"outages": {"units": units}, "storage": stores}
    days, years = (pf.run(keys, {"method.name": name}) for name in ("short-days", "monte-carlo"))
    assert_agrees(days, {key: years.indices[key] for key in ("lole_h", "eens_mwh", "lolf_per_yr", "lole_d")})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gmlc-one-node", "gmlc-three-areas", "gmlc-three-areas-no-store"])
def test_rts_gmlc(name, public_cases):
    folder, farms = public_cases / "rts-gmlc", {f"{bus}_WIND_1": bus for bus in (309, 317, 303, 122)}
    keys = {
        "kind": "chronological",
        "case": folder / "RTS_GMLC.m",
        "scale": {"load": 1.1},
        "outages": {"units": folder / "gen.csv"},
        "series": [
            {
                "table": folder / "DAY_AHEAD_regional_Load.csv",
                "quantity": "load",
                "areas": {"1": 1, "2": 2, "3": 3},
            },
            {"table": folder / "DAY_AHEAD_wind.csv", "quantity": "generation", "buses": farms},
        ],
        "storage": [store(300, 1200, 0.85, bus=313)] * ("no-store" not in name),
    }
    if "areas" in name:
        keys["operation"] = {"network": "transport"}
        keys["tie"] = [
            {"areas": [1, 2], "capacity_mw": 300, "mttf_h": 2000, "mttr_h": 40},
            {"areas": [1, 3], "capacity_mw": 200},
            {"areas": [2, 3], "capacity_mw": 250, "mttf_h": 1500, "mttr_h": 60},
        ]
    assert_meets(name, pf.run(keys))


@pytest.mark.slow
def test_the_walkthrough_of_pras(public_cases):
    keys = {"kind": "chronological", "case": public_cases / "pras" / "rts.pras", "demand": {"added_mw": 700}}
    assert_meets("pras-rts-plus-700", pf.run(keys))
    with pytest.raises(pf.InputError, match="its steps are 5 min long"):
        pf.run(keys | {"case": public_cases / "pras" / "toymodel.pras"})
