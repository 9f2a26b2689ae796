import csv
import dataclasses
import io

import numpy as np
import openpyxl
import pytest
from scipy import linalg

from pflow_jax.io.case import read_grid
from pflow_jax.io.equipment import InlineRows, read_branch_outages, read_compensators, read_units
from tests.io.samples import DATA, refusal, sample

RTS = read_grid("rts79")
UNIT = {"bus": 1, "capacity_mw": 20}


def inline(*rows):
    return InlineRows("study.toml", "outages.units", list(rows))


def assert_are_the_sample_units(path, grid):
    units, _ = read_units(path, grid)
    assert units.name.tolist() == ["Água Funda", "Brás 1", "Brás 2", "Moinho"]
    assert (units.bus.tolist(), units.count.tolist()) == ([40, 7, 7, 9], [2, 1, 1, 4])
    assert units.capacity_mw.tolist() == [1250.5, 60, 60.25, 2.5]
    assert units.forced_outage_rate.tolist() == [0.08, 0.025, 0.025, 0.1]
    assert units.mttf_h == pytest.approx([1150, 1560, 1560, 112.5])
    assert units.station.tolist() == [1, 2, 2, 3]


CLEAN = sample("units.csv")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
IN_PERCENT = CLEAN.replace("0.08", "8").replace("0.025", "2.5").replace("0.1,", "10,")
SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons and decimal commas": EUROPEAN.replace("1250,5", "1.250,5").encode("cp1252"),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "title and empty rows": "Units, as of May\n,,,\n" + CLEAN.replace("\n", "\n\n") + ",,,,,,\n",
    "other headers": CLEAN.replace(
        "bus,count,capacity_mw,forced_outage_rate", "Bus ID, COUNT ,Capacity (MW),FOR"
    ),
    "percent signs": CLEAN.replace("0.08", "8%").replace("0.025", "2.5 %"),
    "percent in the header": IN_PERCENT.replace("forced_outage_rate", "FOR (%)"),
    "row of units": IN_PERCENT.replace("station\n", "station\n,,,MW,%,h\n"),
    "thousands and units": CLEAN.replace("1250.5", '"1,250.5 MW"'),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_however_a_table_is_saved(spelling, saved, five_bus):
    assert_are_the_sample_units(saved(SPELLINGS[spelling]), five_bus)


def test_workbook_with_a_cover_sheet_and_percent_format(tmp_path, five_bus):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in csv.reader(io.StringIO(CLEAN.replace("forced_outage_rate", "FOR %"))):
        sheet.append([float(cell) if cell[0].isdigit() else cell for cell in row])
    for cell in sheet["E"]:
        cell.number_format = "0.0%"
    book.save(tmp_path / "units.xlsx")
    assert_are_the_sample_units(tmp_path / "units.xlsx", five_bus)

    sheet["C2"] = "=1+1"
    book.save(tmp_path / "units.xlsx")
    expected = "sheet 'Data', row 2, column 'count': 'a formula with no saved result'"
    assert expected in refusal(read_units, tmp_path / "units.xlsx", five_bus)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "units.xlsx")
    assert "the sheets 'Data', 'Data Copy' all fit" in refusal(read_units, tmp_path / "units.xlsx", five_bus)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bus;mw;for\n1;1.234;8%", "line 2, column 'mw': '1.234' may mean 1.234 or 1234"),
        ("bus,mw,for\n1,20,8", "line 2, column 'for': '8' is more than certainty"),
        ("bus,mw,for\n1,20,0,08", "line 2: there are 4 cells, but the header has 3"),
        ("bus,mw,for,cuont\n1,20,0.1,2", "column 'cuont' is not known; did you mean count?"),
        ("bus,mw,for,FOR\n1,20,0.1,0.2", "column 'FOR' appears twice"),
        ("bus,capacity_mva,for\n1,20,0.1", "line 1: no column capacity_mw or states_mw among 'bus'"),
        ("bus,mw,for,mttf,mttr\n1,20,0.2,450,50", "0.2 disagrees with the mean times, which give 0.1"),
        ('bus,mw,for,name\n1,20,0.1,"a\n2,20,0.1,b\n', "line 2: a quotation mark is not closed"),
    ],
)
def test_doubts_in_a_table_are_named(text, cause, saved):
    assert cause in refusal(read_units, saved(text), RTS)


def test_rows_in_a_study_list_every_error_by_key():
    rows = inline(
        UNIT | {"forced_outage_rate": 0.1},
        UNIT | {"bus": 99, "forced_outage_rate": 0.1},
        UNIT | {"mtff_h": 450},
        UNIT | {"mttf_h": 450},
        UNIT | {"count": 1.5, "forced_outage_rate": 0.1},
        UNIT | {"capacity_mw": True, "forced_outage_rate": 0.1},
        UNIT | {"gen": 9, "forced_outage_rate": 0.1},
    )
    message = refusal(read_units, rows, RTS)
    assert "study.toml has 6 errors" in message
    assert "outages.units[2].bus: there is no bus 99 in rts79" in message
    assert "outages.units[3].mtff_h: there is no such key; did you mean mttf_h?" in message
    assert "outages.units[7].gen: generator 9 is not at bus 1, which has 1, 2, 3, 4" in message


def test_each_row_is_a_station_unless_they_are_numbered():
    row = UNIT | {"mttf_h": 450, "mttr_h": 50}
    units, _ = read_units(inline(row, row), RTS)
    assert (units.station.tolist(), units.forced_outage_rate.tolist()) == ([1, 2], [0.1, 0.1])
    assert read_units(inline(row | {"station": 30}, row | {"station": 4}), RTS)[0].station.tolist() == [30, 4]


def test_a_table_of_the_cases_generators_follows_their_status(saved, five_bus):
    grid, warnings = dataclasses.replace(five_bus, gen=five_bus.gen.replace(on=[True, False, True])), []
    text = "bus,mw,for,mttf,mttr\n40,250,0.1,450,50\n7,120,0.1,450,50\n9,10,0,0,0\n"
    units, _ = read_units(saved(text), grid, warnings)
    assert (units.gen.tolist(), units.mttf_h.tolist()) == ([0, 2], [450, np.inf])
    assert "120 MW are out of service" in warnings[0]
    forced_in = text.replace("\n", ",1\n").replace("mttr,1", "mttr,in_service")
    assert read_units(saved(forced_in), grid)[0].gen.tolist() == [0, 1, 2]


def test_markov_rates_give_the_stationary_probabilities(saved):
    rates = np.array([[0, 1e-3, 4e-4], [0.02, 0, 2e-3], [0.01, 0.005, 0]])
    expected = linalg.expm((rates - np.diag(rates.sum(axis=1))) * 1e5)[0]
    units, (derated,) = read_units(
        inline({"bus": 1, "states_mw": [40, 25, 0], "rates_per_h": rates.tolist()}), RTS
    )
    assert derated.probabilities == pytest.approx(expected, rel=1e-9)
    assert (units.capacity_mw[0], units.forced_outage_rate[0]) == pytest.approx((40, expected[2]))
    table = saved("bus;mw;for;states_mw;probabilities\n2;9;0,1\n1;40;;40 25 0;0,9 | 6% | 0,04")
    (derated,) = read_units(table, RTS)[1]
    assert (derated.row, derated.capacities_mw, derated.probabilities) == (1, (40, 25, 0), (0.9, 0.06, 0.04))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"probabilities": [0.9, 0.05, 0.04]}, "probabilities: they sum to 0.99, not 1"),
        ({"probabilities": [0.9, 0.1]}, "there are 2 for 3 states"),
        ({"rates_per_h": [[0, 1, 1], [1, 0, 1], [0, 0, 0]]}, "cannot be reached"),
        ({"probabilities": [0.9, 0.1, 0], "forced_outage_rate": 0.1}, "cannot stand beside states_mw"),
        ({}, "either probabilities or rates_per_h"),
    ],
)
def test_bad_derated_states(keys, cause):
    assert cause in refusal(read_units, inline({"bus": 1, "states_mw": [40, 25, 0], **keys}), RTS)


def test_branch_rates_per_year(five_bus):
    table = read_branch_outages(DATA / "branches.csv", five_bus)
    hours_out = np.array([0.24 * 16, 0.5 * 10.5, 0.02 * 768])
    assert table.branch.tolist() == [0, 1, 4]
    np.testing.assert_allclose(table.forced_outage_rate, hours_out / (8760 + hours_out))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([{"branch": 7}], [6]),
        ([{"branch": "21-15"}], [24, 25]),
        ([{"from_bus": 15, "to_bus": 21}] * 2, [24, 25]),
        ([{"from_bus": 15, "to_bus": 21, "circuit": 2}], [25]),
        ([{"branch": "all"}], list(range(38))),
        ([{"from_bus": 15, "to_bus": 21}] * 3, "3 rows name the 2 circuits between buses 15 and 21"),
        ([{"branch": 1, "from_bus": 1, "to_bus": 3}], "branch 1 of rts79 is not between buses 1 and 3"),
        ([{"branch": 39}], "rts79 has the branches 1 to 38, not 39"),
        ([{"branch": "1-4"}], "no branch between buses 1 and 4"),
        ([{"branch": 1}, {"branch": "1-2"}], "branch 1 is already in an earlier row"),
    ],
)
def test_ways_to_name_a_branch(rows, expected):
    source = inline(*(row | {"forced_outage_rate": 0.01} for row in rows))
    if isinstance(expected, str):
        assert expected in refusal(read_branch_outages, source, RTS)
    else:
        assert read_branch_outages(source, RTS).branch.tolist() == expected


def test_compensators_are_the_condenser_or_the_shunt_at_a_bus():
    condenser, reactor, neither = ({"bus": bus, "forced_outage_rate": 0.02} for bus in (14, 6, 3))
    assert read_compensators(inline(condenser, reactor), RTS).gen.tolist() == [14, -1]
    assert "bus 3 has no shunt and no condenser" in refusal(read_compensators, inline(neither), RTS)
    assert "earlier rows already list" in refusal(read_compensators, inline(reactor, reactor), RTS)
