import datetime

import numpy as np
import openpyxl
import pytest

from pflow_jax.io.series import read_correlation, read_profile, read_series
from tests.io.samples import DATA, refusal, sample

HOURS = [datetime.datetime(2025, 3, 4, 22) + datetime.timedelta(hours=n) for n in range(4)]


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1\n0.75",
        "Load of May\nfactor\n0,5\n1\n0,75",
        "hour,load\n1,50%\n2,100%\n3,75%",
        "hour;Load (%)\n0;50\n1;100\n2;75",
        "load\n50\n100\n75",
        "hour,load\n,MW\n23,60\n24,120\n1,90",
        ",demand\n0,1425\n1,2850\n2,2137.5",
        "Year,Month,Day,Period,1,2\n2020,1,1,1,400,100\n2020,1,1,2,300,700\n2020,1,1,3,375,375",
        "day,hour,temperature,load_pu\nMon,1,3,0.5\nMon,2,4,1\nMon,3,5,0.75",
        "time,north_mw,total_mw\n00:00,1,500\n01:00,2,1000\n02:00,3,750",
        "2025-03-30 01:00,0.5\n2025-03-30 03:00,1\n2025-03-30 04:00,0.75",
    ],
)
def test_factors_percent_and_mw_give_one_profile(text, saved):
    assert read_profile(saved(text)).factors.tolist() == [0.5, 1, 0.75]


def test_factors_are_not_rescaled_but_mw_are_with_a_warning(saved, five_bus):
    warnings = []
    assert read_profile(saved("load_pct\n50\n110"), five_bus, warnings).factors.tolist() == [0.5, 1.1]
    read_profile(saved("load_mw\n50\n185"), five_bus, warnings)
    assert not warnings
    read_profile(saved("load_mw\n50\n370"), five_bus, warnings)
    assert "scale.load = 2 keeps the file's MW" in warnings[0]
    read_profile(saved('load\n0.5\n""\n1'), five_bus, warnings)
    assert "empty rows, first at line 3" in warnings[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("load\n50\n95", "may be percent or MW"),
        ("load_pu\n50\n95", "the name says per unit, but the peak is 95"),
        ("load\n#DIV/0!\n0.5\n1", "line 2, column 'load': '#DIV/0!' is not a number"),
        ("hour,load\n1,0.5\n2,\n3,1", "line 3, column 'load': the cell is empty"),
        ("load\n50%\n0.8", "line 3, column 'load': some cells have a percent sign"),
        ("load\n0\n-1", "line 2: the load is above 0 in no hour"),
        ("hour,load\n1,0.5\n3,1", "line 3: this row comes 2 h after"),
        ("time,load\n00:00,0.5\n00:15,1\n00:30,1\n01:30,1", "line 5: this row comes 1 h after"),
        ("hour,north,south\n1,500,600\n2,510,620", "which of 'north', 'south' is the load?"),
        ("week,load\n1,0.5\n2,1\n3,1", "line 3: each row is another week"),
        ("1,0.5\n2,1", "several columns need a header"),
    ],
)
def test_doubts_about_a_profile_are_named(text, cause, saved):
    assert cause in refusal(read_profile, saved(text))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%y %H:%M",
        "%d-%b-%Y %H:%M",
        "%a %B %d %Y %H:%M",
    ],
)
def test_spellings_of_dates(form, saved):
    series = read_series(saved("when,wind\n" + "".join(f"{hour:{form}},5\n" for hour in HOURS)))
    assert (series.names, series.times.tolist()) == (("wind",), HOURS)


def test_offsets_serial_numbers_and_workbooks(saved, tmp_path):
    assert read_series(saved("time,a\n2025-03-04 19:00-03:00,1")).times.tolist() == HOURS[:1]
    assert read_series(saved("date,a\n45720.916667,1")).times.tolist() == HOURS[:1]
    book = openpyxl.Workbook()
    for row in [("Date", "Time", "a"), *((hour.date(), hour.time(), 1.5) for hour in HOURS)]:
        book.active.append(row)
    book.save(tmp_path / "series.xlsx")
    assert read_series(tmp_path / "series.xlsx").times.tolist() == HOURS


def test_a_date_that_reads_both_ways_is_refused_where_it_matters(saved):
    path = saved("time,load\n01/02/2024 00:00,0.5\n01/02/2024 01:00,1")
    assert "line 2: the date may be 2024-02-01 or 2024-01-02" in refusal(read_series, path)
    assert read_profile(path).factors.tolist() == [0.5, 1]


def test_series_with_hours_counted_from_one():
    series = read_series(DATA / "wind.csv")
    assert (series.names, series.values[0].tolist()) == (("north_mw", "south_mw"), [1204.5, 30.25])
    assert [str(time) for time in series.times[1:3]] == ["2025-01-30T23:00:00", "2025-01-31T00:00:00"]


@pytest.mark.parametrize(
    "text",
    [
        sample("correlation.csv"),
        "Correlations\n;Bus 7;Bus 315;Bus 12\nBus 12;-0,25;0,125;1\nBus 7;1\nBus 315;0,6;1",
        "7,315,12\n1,0.6,-0.25\n0.6,1,0.125\n-0.25,0.125,1",
        "1,-0.25,0.125\n-0.25,1,0.6\n0.125,0.6,1",
        "bus_a,bus_b,rho\n7,315,60%\n12,7,-0.25\n315,12,0.125\n9,40,0.3",
    ],
)
def test_correlations_come_in_the_order_asked_for(text, saved):
    expected = [[1, -0.25, 0.125], [-0.25, 1, 0.6], [0.125, 0.6, 1]]
    np.testing.assert_array_equal(read_correlation(saved(text), [12, 7, 315]), expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("315,0.6,", "315,0.5,"), "line 3, column '7': 0.5 differs from the 0.6 given earlier"),
        (("0.125,1", "0.125,0.9"), "line 4, column '12': a bus's correlation with itself must be 1"),
        (("7,1,0.6", "7,1,60"), "60 is not between -1 and 1"),
        (("\n12,", "\n13,"), "must name the same buses"),
    ],
)
def test_bad_correlations(change, cause, saved):
    assert cause in refusal(read_correlation, saved(sample("correlation.csv", change)), [12, 7, 315])


def test_impossible_or_missing_correlations(saved):
    assert "not positive semidefinite" in refusal(read_correlation, saved("1\n0.9,1\n-0.9,0.9,1"), [1, 2, 3])
    assert "no correlation for bus 9" in refusal(read_correlation, DATA / "correlation.csv", [7, 9])


def long_table(row, header="time,a,b", n=1000):
    times = np.datetime64("2023-06-01T00:00") + 60 * np.arange(n)
    values = np.random.default_rng(0).integers(-9999, 99999, (n, 2)) / 100
    return [header, *(row(time.item(), *x) for time, x in zip(times, values, strict=True))], times, values


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,a,b", lambda t, a, b: f"{t},{a},{b}"),
        ("Wind\n\ntime,a,note,b,", lambda t, a, b: f'"{t:%Y-%m-%dT%H:%M}Z", {a},"x, y",{b:e},\n'),
        ("time;a;b", lambda t, a, b: f"{t:%d.%m.%Y %H:%M};" + f"{a};{b}".replace(".", ",")),
        ("Year,Month,Day,Period,a,b", lambda t, a, b: f"{t:%Y,%m,%d},{t.hour + 1},{a},{b}"),
    ],
)
def test_a_long_series_is_parsed_at_once(header, row, saved, monkeypatch):
    lines, times, values = long_table(row, header)
    monkeypatch.delattr("pflow_jax.io.sheets.header.choose_page")  # the way of reading cell by cell
    series = read_series(saved("\n".join(lines)))
    assert series.names == ("a", "b")
    np.testing.assert_array_equal(series.values, values)
    np.testing.assert_array_equal(series.times, times)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("1,", "line 901, column 'b': the cell is empty"),
        ("1,nan", "line 901, column 'b': 'nan' is not a number"),
        ("1,1e999", "line 901, column 'b': '1e999' is not a number"),
        ("1,5%", "line 901, column 'b': some cells have a percent sign"),
        ("1,2,3", "line 901: there are 4 cells, but the header has 3"),
    ],
)
def test_an_error_deep_in_a_long_series_has_its_line(cells, cause, saved):
    lines, times, _ = long_table(lambda t, a, b: f"{t},{a},{b}")
    lines[900] = f"{times[899]},{cells}"
    assert cause in refusal(read_series, saved("\n".join(lines)))


def test_a_doubtful_number_deep_in_a_long_series_is_not_guessed(saved):
    text = "hour;a\n" + "".join(f"{hour};900\n" for hour in range(999)) + "999;1.234"
    assert "line 1001, column 'a': '1.234' may mean" in refusal(read_series, saved(text))
