"""Data frames in place of a study's tables."""

import json
import subprocess
import sys

import numpy as np
import pytest

import pflow_jax as pf

pd = pytest.importorskip("pandas")

STUDY = {
    "kind": "distribution",
    "case": "ieee14",
    "load": [{"buses": [3, 2, 4], "distribution": "normal", "std_pct": 5}],
}
UNITS = pd.DataFrame({"bus": [1, 2], "Capacity (MW)": [200, 80.1], "forced_outage_rate": [0.1, 0.02]})
HOURS = pd.date_range("2024-03-30 23:00", periods=4, freq="h")
FACTORS = [0.5, 0.75, 1.0, 0.9]
PROFILE = pd.DataFrame({"load": FACTORS}, index=HOURS)
MATRIX = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
BY_BUS = pd.DataFrame(MATRIX, index=[3, 2, 4], columns=[3, 2, 4])
PAIRS = pd.DataFrame({"bus_a": [3, 3, 2], "bus_b": [2, 4, 4], "correlation": [0.1, 0.2, 0.3]})


def loaded(key, frame):
    if key == "series":
        frame = [{"table": table, "quantity": "load", "buses": {"9": 9}} for table in frame]
    return pf.load_study(STUDY, {key: frame})


@pytest.mark.parametrize(
    "frame",
    [
        UNITS,
        UNITS.set_index("bus"),
        UNITS.set_index("bus", drop=False),
        UNITS.set_axis([7, 3]),
        UNITS.set_axis(["coal", "gas"]),
        UNITS.astype("category"),
        UNITS.astype("float32"),
        UNITS.astype(str),
        UNITS.convert_dtypes().assign(count=pd.array([1, None], "Int64"), in_service=True),
        UNITS.assign(mttr_h=np.nan, built=[pd.NaT, HOURS[0]]),
    ],
)
def test_units(frame):
    units = loaded("outages.units", frame).outages.units
    assert units.bus.tolist() == [1, 2] and units.count.tolist() == [1, 1]
    assert units.capacity_mw.tolist() == [200, 80.1] and units.forced_outage_rate.tolist() == [0.1, 0.02]


def test_lists_in_cells_branches_and_compensators():
    outages = {
        "units": pd.DataFrame({"bus": [2], "states_mw": [np.array([40, 0])], "probabilities": [(0.9, 0.1)]}),
        "branches": pd.DataFrame({"from": [4], "to": [2], "FOR %": [1]}).set_index(["from", "to"]),
        "compensators": pd.DataFrame({"bus": [9], "forced_outage_rate": [0.03]}),
    }
    found = loaded("outages", outages).outages
    assert found.derated[0].capacities_mw == (40, 0) and found.compensators.bus.tolist() == [9]
    assert (found.branches.branch.tolist(), found.branches.forced_outage_rate.tolist()) == ([3], [0.01])


@pytest.mark.parametrize(
    "frame",
    [
        PROFILE,
        PROFILE["load"],
        pd.Series(FACTORS),
        pd.DataFrame(FACTORS),
        PROFILE.reset_index(),
        PROFILE.to_period(),
        PROFILE.tz_localize("UTC").tz_convert("Europe/Berlin"),  # the clocks change in these hours
        PROFILE.set_axis(HOURS - HOURS[0]),
        PROFILE.set_axis(pd.Index([1, 2, 3, 4], name="load step")),
        PROFILE.assign(weekend=True, season=pd.Categorical(["spring"] * 4)),
        pd.DataFrame({1: [200, 300, 400, 500], 2: [300, 450, 600, 400]}),
    ],
)
def test_profiles(frame):
    assert loaded("demand.profile", frame).profile.tolist() == FACTORS


@pytest.mark.parametrize(
    "frame",
    [
        BY_BUS,
        BY_BUS.loc[[2, 3, 4], [4, 3, 2]],
        BY_BUS.reset_index(drop=True),
        BY_BUS.rename_axis("bus").reset_index(),
        BY_BUS.add_prefix("bus ").add_prefix("bus ", axis=0),
        BY_BUS.where(np.tri(3, dtype=bool)),
        pd.DataFrame(MATRIX),
        PAIRS,
        PAIRS.set_axis([4, 3, 2]),
        PAIRS.set_index(["bus_a", "bus_b"]),
    ],
)
def test_correlations(frame):
    assert loaded("load.correlation", frame).correlations["load[1]"].tolist() == MATRIX.tolist()


def test_a_series_whose_columns_are_bus_numbers_keeps_every_row():
    (measured,) = loaded("series", [pd.DataFrame({4: [1, 2], 9: [30, 40]})]).measured
    assert measured.values_mw.tolist() == [30, 40]


@pytest.mark.parametrize(
    ("key", "frame", "message"),
    [
        (
            "outages.units",
            UNITS.assign(bus=[1, 77]).set_axis([5, 8]),
            "<DataFrame outages.units>: row 8, column 'bus': there is no bus 77",
        ),
        ("outages.units", UNITS.assign(bus=[np.nan, 2]), "row 0, column 'bus': a value is needed"),
        ("outages.units", UNITS.reindex([5, 0, 1]), "row 5, column 'bus': a value is needed"),
        ("outages.units", UNITS.set_index("bus").rename_axis(None), "header: no column bus among"),
        (
            "outages.units",
            UNITS.assign(mttr_h=pd.Timedelta("2D")),
            "column 'mttr_h': '2 days 00:00:00' is not",
        ),
        ("outages.units", UNITS.assign(BUS=3), "header: column 'bus' appears twice"),
        ("outages.units", UNITS[:0], "the data frame is empty"),
        ("demand.profile", pd.Series([np.nan, 1]), "row 0, column 1: the cell is empty"),
        ("demand.profile", pd.Series([1, np.inf]), "row 1, column 1: 'inf' is not a number"),
        ("demand.profile", PROFILE.assign(load=np.nan, wind=0.3), "column 'load': the cell is empty"),
        (
            "demand.profile",
            PROFILE.set_axis(HOURS[:3].append(HOURS[3:].shift(2))),
            "04:00:00: this row comes 3 h",
        ),
        ("demand.profile", PROFILE[::-1], "this row comes -1 h after"),
        ("demand.profile", PROFILE.set_axis([pd.NaT, *HOURS[1:]]), "row NaT: '' is not a date"),
        ("demand.profile", pd.DataFrame(np.array([[1, 500], [2, 600]])), "is the load?"),
        ("load.correlation", BY_BUS.iloc[:2, :2], "<DataFrame load[1].correlation>: there is no correlation"),
        ("load.correlation", pd.DataFrame(MATRIX, index=[2, 3, 4]), "header: '' is not a bus number"),
        ("load.correlation", BY_BUS.replace(0.3, 3), "row 2, column '4': 3 is not between -1 and 1"),
        (
            "series",
            [PROFILE.set_axis([9], axis=1), PROFILE.set_axis([9], axis=1).shift(freq="h")],
            "series[2]: its row 1 is at 2024-03-31T00:00:00 and the first's at 2024-03-30T23:00:00",
        ),
        ("load.std_pct", UNITS, "load[1].std_pct: expected one number or one per bus"),
    ],
)
def test_a_bad_frame_is_refused_by_key_row_and_column(key, frame, message):
    with pytest.raises(pf.InputError) as refusal:
        loaded(key, frame)
    assert message in str(refusal.value)


def test_a_pandas_series_is_still_a_list_of_numbers_elsewhere():
    assert loaded("load.std_pct", pd.Series([1, 2, 3])).spec.load[0].std_pct == [1, 2, 3]


def test_a_sweep_over_frames_matches_one_over_their_files(tmp_path):
    UNITS.to_csv(tmp_path / "units.csv", index=False)
    PROFILE.to_csv(tmp_path / "profile.csv")
    keys = {"kind": "adequacy", "case": "ieee14", "sweep": {"scale.load": [0.9, 1.0]}}
    of_frames, of_files = (
        pf.run(keys, {"outages.units": units, "demand.profile": profile}).to_dict()
        for units, profile in ((UNITS, PROFILE), (tmp_path / "units.csv", tmp_path / "profile.csv"))
    )
    assert of_frames["sweep"] == of_files["sweep"]
    assert json.loads(json.dumps(of_frames))["study"]["outages"]["units"] == "<DataFrame outages.units>"
    assert list(of_frames["hashes"]) == ["<DataFrame outages.units>", "<DataFrame demand.profile>"]


def test_the_hash_follows_the_contents():
    frames = (UNITS, UNITS.copy(), UNITS.replace(0.1, 0.1 + 1e-15))
    first, same, other = (loaded("outages.units", frame).hashes for frame in frames)
    assert first == same != other


def test_a_study_with_no_frame_does_not_import_pandas():
    script = f"import sys, pflow_jax as pf; pf.load_study({STUDY}); print('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
