"""Tables whose rows are not the hours of one year. The values are worked out by hand."""

import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.io.series import read_profile, read_series
from tests.faults.test_tables import GRID, TWO_UNITS
from tests.io.samples import refusal


def rows_of(hours, minutes=60, start="2023-07-01", zone=""):
    """60 MW, with 150 MW from 18:00 to 19:00."""
    times = np.datetime64(start, "m") + np.arange(0, 60 * hours, minutes)
    return [f"{time}{zone},{150 if time.item().hour == 18 else 60}" for time in times]


@pytest.fixture
def run(saved):
    def run(rows, as_profile=False, header="time,load_mw", kind="adequacy", **keys):
        table = saved("\n".join([header, *rows]))
        series = [{"table": table, "quantity": "load", "buses": {"load_mw": 2}}]
        keys |= {"demand": {"profile": table}} if as_profile else {"series": series}
        return pf.run({"kind": kind, "case": saved(GRID, "grid.m"), "outages": {"units": TWO_UNITS}, **keys})

    return run


@pytest.mark.parametrize("as_profile", [False, True])
@pytest.mark.parametrize("minutes", [5, 15, 30])
def test_a_shorter_step_gives_the_indices_of_the_hours(minutes, as_profile, run):
    result, hourly = run(rows_of(168, minutes), as_profile), run(rows_of(168), as_profile)
    assert (result.period_h, result.indices.lole_h.value) == pytest.approx((168, 2.94))
    assert result.indices.eens_mwh.value == pytest.approx(170.1)
    assert result.indices.lolf_per_yr == pytest.approx(hourly.indices.lolf_per_yr)
    assert result.daily_peak_lole_d.value == pytest.approx(7 * 0.19)


def test_reliability_counts_the_step_too(run):
    keys = {"kind": "reliability", "operation": {"network": "none"}, "method": {"name": "enumeration"}}
    result, exact = run(rows_of(168, 15), True, **keys), run(rows_of(168), True)
    for key in ("lole_h", "eens_mwh", "lolf_per_yr"):
        assert result.indices[key].value == pytest.approx(exact.indices[key].value)
        assert result.yearly[key].value == pytest.approx(exact.indices[key].value * 8760 / 168)
    assert "168 hours, which is not a year" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("header", "row", "step_h"),
    [
        ("time", lambda k: f"{k // 4 % 24:02}:{k % 4 * 15:02}", 0.25),
        ("hour", lambda k: f"{k / 6:.3f}", 1 / 6),
        ("hour,minute", lambda k: f"{k // 2 % 24},{k % 2 * 30}", 0.5),
        ("period", lambda k: k % 48 + 1, 0.5),
        ("period", lambda k: k + 1, 1),
        ("hour", lambda k: 3 * k, 3),
        ("date", lambda k: np.datetime64("2023-01-01") + k, 24),
        ("date,period", lambda k: f"{np.datetime64('2023-01-01') + k // 96},{k % 96 + 1}", 0.25),
    ],
)
def test_ways_to_write_a_step(header, row, step_h, saved):
    path = saved("\n".join([f"{header},load_mw", *(f"{row(k)},{500 + k}" for k in range(192))]))
    assert read_series(path, warnings := []).timing.step_h == pytest.approx(step_h) and not warnings
    assert read_profile(path).timing.step_h == pytest.approx(step_h)


def test_uneven_steps_are_named(saved):
    path = saved("\n".join(["time,load_mw", *rows_of(24), *rows_of(2, 15, "2023-07-02")]))
    read_series(path, warnings := [])
    assert "line 27: this row comes 0.25 h after the one before, where the step is 1 h" in warnings[0]
    assert "line 27: this row comes 0.25 h after" in refusal(read_profile, path)


def test_a_profile_and_a_series_need_one_step(run, saved):
    wind = saved("\n".join(["time,wind", *rows_of(6, 15)]), "wind.csv")
    with pytest.raises(pf.InputError, match=r"series\[1\]: its rows are 0.25 h apart, but those of .* 1 h"):
        run(rows_of(24), True, series=[{"table": wind, "quantity": "generation", "buses": {"wind": 2}}])


@pytest.mark.parametrize("zone", ["", "-05:00"])
@pytest.mark.parametrize("order", [1, -1])
def test_daily_peaks_go_by_the_tables_own_calendar(zone, order, run):
    # Two days have a peak from 17:00 to 20:00, which spans midnight in UTC. The third has only its night.
    times = np.datetime64("2023-07-01T18:00") + 60 * np.arange(36)
    rows = [f"{time}{zone},{150 if 17 <= time.item().hour < 20 else 60}" for time in times]
    assert run(rows[::order]).daily_peak_lole_d.value == pytest.approx(2 * 0.19 + 0.01)


@pytest.mark.parametrize(("hours", "warned"), [(72, True), (8736, False), (8784, False), (3 * 8760, True)])
def test_a_period_that_is_not_a_year(hours, warned, run):
    result = run(rows_of(hours), True)
    assert result.yearly.lolf_per_yr.value == pytest.approx(68.04, abs=0.005)
    assert result.indices.lolf_per_yr.value == pytest.approx(68.04 * hours / 8760, rel=1e-4)
    assert any("not a year" in warning for warning in result.warnings) == warned
    assert ("LOLF is 68.03" in repr(result)) == warned
