"""Ordinary tables that once gave a wrong index in silence. The values are worked out by hand."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from pflow_jax.io.equipment import read_branch_outages, read_units
from pflow_jax.io.series import read_profile, read_series
from tests.io.samples import refusal

GRID = """function mpc = grid
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 138 1 1.1 0.9; 2 1 150 0 0 0 1 1 0 138 1 1.1 0.9];
mpc.gen = [1 150 0 300 -300 1 100 1 200 0];
mpc.branch = [1 2 0.01 0.05 0 0 0 0 0 0 1];
"""
TWO_UNITS = [{"bus": 1, "count": 2, "capacity_mw": 100, "mttf_h": 900, "mttr_h": 100}]
UNITS = "name,bus,capacity_mw,count,for\nNorth,1,200,1,0.08\nLake,2,50,2,0.01\nRiver,3,40,1,0.04\n"


def week(start="2023-07-01", noon_mw=60):
    """A week at 60 MW, with 150 MW at 18:00."""
    times = np.datetime64(start, "m") + np.arange(168) * 60
    return [f"{time},{ {12: noon_mw, 18: 150}.get(hour % 24, 60) }" for hour, time in enumerate(times)]


@pytest.fixture
def adequacy(saved):
    def run(units=TWO_UNITS, case=None, **keys):
        case = case or saved(GRID, "grid.m")
        return pf.run({"kind": "adequacy", "case": case, "outages": {"units": units}, **keys})

    return run


@pytest.fixture
def series(saved):
    def read(rows, header="time,load_mw"):
        table = read_series(saved("\n".join([header, *rows])), warnings := [])
        return table.values[:, 0], warnings

    return read


def test_dispatchable_load_is_left_out_with_a_warning(adequacy, saved):
    case = GRID.replace("2 1 150", "2 1 60").replace("200 0]", "200 0; 2 -40 -15 0 -15 1 100 1 0 -40]")
    result = adequacy(case=saved(case, "dispatchable.m"))
    assert result.indices["lolp"].value == pytest.approx(0.01)
    assert "40 MW of dispatchable load, as generators with a negative output at bus 2" in result.warnings[0]


@pytest.mark.parametrize(("count", "rate", "shortfall"), [(3, 0.1, 0.001), (2, 0.1, 0.01), (2, 0.2, 0.04)])
def test_a_firm_capacity_that_just_meets_its_shortfall(count, rate, shortfall, adequacy):
    units = [{"bus": 1, "capacity_mw": 300, "count": count, "forced_outage_rate": rate}]
    firm = adequacy(units, firm_capacity={"shortfall": shortfall}).firm_capacity
    assert firm.capacity_mw == pytest.approx(300)


@pytest.mark.parametrize(
    "repeated",
    [lambda rows: rows[:48] + rows[24:], lambda rows: sorted(rows + rows[24:48])],
    ids=["as a block", "hour by hour"],
)
@pytest.mark.parametrize("start", ["2023-07-01", "2023-10-28"])
def test_a_day_that_stands_twice_counts_once(repeated, start, series, adequacy, saved):
    values, warnings = series(rows := repeated(week(start)))
    assert values.tolist() == series(week())[0].tolist()
    assert "and 21 more repeat earlier ones" in warnings[0]
    result = adequacy(demand={"profile": saved("\n".join(["time,load_mw", *rows]))})
    assert (result.indices["lole_h"].value, result.warnings[0]) == (pytest.approx(2.94), warnings[0])


def test_repeats_that_differ_are_refused_but_for_a_clock_change(series):
    assert "line 170: line 4 has the same time" in refusal(series, [*week(), "2023-07-01T02:00,61"])
    for mw in (60, 61):
        values, warnings = series(sorted([*week("2023-10-28"), f"2023-10-29T02:00,{mw}"]))
        assert (len(values), warnings) == (169, [])


def test_a_gap_is_named_but_not_a_clock_change(series):
    assert "lacks 3 h, before line 12" in series(week()[:10] + week()[13:])[1][0]
    assert series(week("2023-03-25")[:26] + week("2023-03-25")[27:])[1] == []


@pytest.mark.parametrize(("day", "hours"), [("2023-10-29", 25), ("2023-03-26", 23)])
def test_a_day_of_23_or_25_counted_hours(day, hours, series):
    days = {np.datetime64(day) + later: hours if later == 0 else 24 for later in (-1, 0, 1)}
    values, warnings = series([f"{d},{h + 1},{h}" for d, n in days.items() for h in range(n)], "date,hour,a")
    assert (len(values), warnings) == (48 + hours, [])


def test_repeats_and_gaps_by_counted_hours_or_by_bare_dates(series):
    hours = [f"{hour},{hour}" for hour in (*range(1, 30), 29, *range(32, 49))]
    values, warnings = series(hours, "hour,a")
    assert len(values) == 46
    assert "line 31 repeat" in warnings[0] and "lacks 2 h, before line 32" in warnings[1]
    days = [row[:10] + row[16:] for row in week()]
    assert (len(series(days[:48] + days[24:])[0]), series(days)[1]) == (168, [])


def test_a_net_load_may_be_negative(adequacy, saved):
    result = adequacy(demand={"profile": saved("\n".join(["time,load_mw", *week(noon_mw=-20)]))})
    assert [result.indices[key].value for key in ("lole_h", "eens_mwh")] == pytest.approx([2.87, 165.9])
    assert "the load is negative at line 14, line 38, line 62 and 4 more" in result.warnings[0]


@pytest.mark.parametrize(
    "table",
    [
        "bus,capacity_mw,FOR,MTTR\n,MW,,days\n1,100,0.1,2\n1,100,0.1,2",
        "bus,mw,count,FOR,MTTR,cost\nno.,MW,,,d,$/MWh\n1,100,2,0.1,2,30",
        "bus,capacity_mw,count,FOR,MTTR (days)\n1,100,2,0.1,2",
        "bus,capacity_mw,count,FOR,Repair time in minutes\n1,100,2,0.1,2880",
        "bus,capacity_mw,count,FOR,mttr_h\n1,100,2,0.1,2 days",
        f"bus,Capacity (kW),count,MTTF,mttr_d\n,,,yr\n1,100000,2,{18 / 365},2",
    ],
)
def test_times_and_capacities_in_other_units(table, adequacy, saved):
    indices = adequacy(saved(table)).indices
    assert [indices[key].value for key in ("lolp", "lolf_per_yr")] == pytest.approx([0.19, 32.85])


def test_units_that_disagree_are_refused(saved):
    table = saved("bus,mw,FOR,mttr_h\n,,,days\n1,100,0.1,2")
    assert "column 'mttr_h': the unit 'days' below it does not fit" in refusal(read_units, table, None)
    table = saved("bus,mw,outages_per_yr,mttr\n,,1/month,h\n1,100,0.1,2")
    assert "the unit '1/month' below it does not fit" in refusal(read_units, table, None)


def test_a_column_that_looks_like_ours_gets_a_warning(adequacy, saved):
    result = adequacy(saved("bus,mw,FOR,Average repair,Unit status,Fuel\n1,200,0.1,2,off,oil"))
    assert "not used: 'Average repair', 'Unit status'. Only" in result.warnings[0]
    read_branch_outages(saved("branch,FOR,MTTR (shifts)\n1,0.1,2"), read_grid("ieee14"), warnings := [])
    assert "not used: 'MTTR (shifts)'" in warnings[0]


@pytest.mark.parametrize(
    "table",
    [
        UNITS + "Total,6,290,4,0.13",
        UNITS + "GRAND TOTAL:,,340,,",
        UNITS + ",6,290,4,0.13",
        UNITS.replace("River", "West subtotal,3,250,3,0.09\nRiver") + "Total of the island,6,290,4,0.13",
        UNITS.replace("North", "Total Antwerp"),
        UNITS.replace("for\n", "for,owner\n").replace("Lake,2,50,2,0.01", "Antwerp,2,50,2,0.01,Total"),
        "bus,mw,count,for,status\n1,200,1,0.08,In service\n2,50,2,0.01,OP\n3,40,1,0.04,1\n3,9,1,0.1,Retired",
    ],
)
def test_totals_and_retired_units_are_left_out(table, adequacy, saved):
    result = adequacy(saved(table), "ieee14")
    assert result.indices["lolp"].value == pytest.approx(0.08082064)
    assert any("left out" in warning for warning in result.warnings) == ("Antwerp" not in table)


def test_a_last_row_that_may_be_a_total_is_kept_with_a_warning(saved):
    units, _ = read_units(saved("bus,mw,for\n1,100,0.02\n2,100,0.02\n3,200,0.04"), None, warnings := [])
    assert len(units) == 3
    assert "line 4 is the sum of the rows above and is read as data" in warnings[0]


@pytest.mark.parametrize(
    ("header", "row", "foot"),
    [
        ("load_mw", "{1}", "{0}"),
        ("hour,load_mw", "{0},{1}", "Total,{0}\nPeak,730"),
        ("hour,load_mw", "{0},{1}", ",{0}"),
        ("day,load_mw", "Mon,{1}", "Sum,{0}"),
    ],
)
@pytest.mark.parametrize("hours", [24, 720])
def test_a_profiles_sum_is_not_its_peak(header, row, foot, hours, saved):
    load_mw = np.arange(hours) + 11
    rows = [header, *(row.format(*x) for x in enumerate(load_mw, 1)), foot.format(load_mw.sum())]
    profile = read_profile(path := saved("\n".join(rows)), None, warnings := [])
    np.testing.assert_allclose(profile.factors, load_mw / load_mw.max())
    assert f"the totals at line {hours + 2}" in warnings[0]
    assert read_series(path).values[:, 0].tolist() == load_mw.tolist()


def workbook(rows, result, flag):
    """A workbook with this stored result for each formula."""
    book, written, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = flag
    book.save(written)
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
            new.writestr(name, text.replace("<v />", f"<v>{result}</v>"))
    return changed.getvalue()


def test_the_zero_stored_for_a_formula_that_was_never_calculated_is_refused(saved):
    rows = [("bus", "mw", "for"), (1, 200, "=50/1000")]
    message = refusal(read_units, saved(workbook(rows, 0, True), "a.xlsx"), None)
    assert "row 2, column 'for'" in message and "open the workbook in a spreadsheet program" in message
    for result, flag in ((0, False), (0.05, True)):
        units, _ = read_units(saved(workbook(rows, result, flag), "a.xlsx"), None)
        assert units.forced_outage_rate[0] == result
    rows = [("hour", "a", "b"), (1, 5, "=2*B2"), (2, 6, "=2*B3")]
    assert "row 2, column 'b'" in refusal(read_series, saved(workbook(rows, 0, True), "a.xlsx"))
