"""Ordinary case files that were once misread or refused, with values from other programs."""

import json

import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from pflow_jax.io.equipment import read_units
from tests.io import referee
from tests.io.samples import assert_same_tables, refusal, sample

RAW = """0, 100.0, 33, 0, 0, 60.0
three buses

1,'NORTH',138,3,1,1,1,1.02,0
2,'MID',138,1,1,1,1,1.0,0
3,'SOUTH',138,1,1,1,1,1.0,0
0
2,'1',1,1,1,60,20
3,'1',1,1,1,40,15
0
0
1,'1',100,0,200,-200,1.02,0,100,0,1,0,0,1,1,100,250,0
0 / END OF GENERATOR DATA
1,2,'1',0.02,0.10,0.02,150,150,150
2,3,'1',0.03,0.15,0.02,150,150,150
0 / END OF BRANCH DATA
0
0 / END OF AREA DATA
Q
"""
RAW_PU = [1.02, 0.957170, 0.919088]
FIXED_Q = """0, 100.0, 33


1,'B1',138,3
2,'B2',138,2
0
2,'1',1,1,1,80,40
0
0
1,'1',0,0,999,-999,1
2,'1',30,0,50,-50,1.07,0,100,0,1,0,0,1,1,100,30,0,1,1,0,1,0,1,0,1,3,0.95
0 / END OF GENERATOR DATA
1,2,'1',0.01,0.1,0
Q
"""


@pytest.fixture
def raw(saved):
    def read(*changes, text=RAW):
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        return read_grid(saved(text, "case.raw"))

    return read


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


def vm_pu(grid):
    return pytest.approx(abs(referee.voltage(grid)), abs=1e-6)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("'ST JOHN'S   '", "ST JOHN'S"),
        ("'ST JOHN''S  '", "ST JOHN'S"),
        ("'JONES' MILL'", "JONES' MILL"),
        ("'JONES'      '", "JONES'"),
        ("'A 'N' B/C'", "A 'N' B/C"),
        ('"L\'EAU, 2"', "L'EAU, 2"),
    ],
)
def test_an_apostrophe_in_a_name(written, name, raw):
    grid = raw(("'MID'", written))
    assert (grid.bus.name[1], vm_pu(grid)) == (name, RAW_PU)


def test_an_apostrophe_where_blanks_part_the_values(raw):
    assert raw(("'MID'", "'JOHN'S'"), (",", " ")).bus.name[1] == "JOHN'S"
    assert "line 5: a quotation mark is not closed" in refusal(raw, ("'MID'", "'MID"))


def test_a_whole_case_that_is_marked_as_a_change(raw):
    grid = raw(marked := ("0, 100.0, 33", "1, 100.0, 33"))
    assert vm_pu(grid) == RAW_PU
    assert grid.warnings[0].startswith("IC is not 0")
    assert "changes to another case" in refusal(raw, marked, ("3,'SOUTH',138,1,1,1,1,1.0,0\n", ""))


@pytest.mark.parametrize(
    ("titles", "cause"),
    [
        ("three buses\n", "line 3: this is a bus record, so the second title line is missing"),
        ("three buses\n9,'SPARE',138,4\n", "line 3: this is a bus record, so the second title line"),
        ("9 SPARE 138 4 1 1 1 1.0 0\n", "line 2: this is a bus record, so both title lines are missing"),
    ],
)
def test_a_missing_title_line_is_named(titles, cause, raw):
    assert cause in refusal(raw, ("three buses\n\n", titles))


def test_titles_may_begin_with_a_number(raw):
    assert vm_pu(raw(("three buses\n\n", "2024 SUMMER 100 1\n1 'ST CASE, JOHN'S\n"))) == RAW_PU


def test_a_machine_at_a_fixed_power_factor_holds_no_voltage(raw):
    grid = raw(text=FIXED_Q)
    assert grid.gen.q_mvar[1] == pytest.approx(9.860523)
    assert vm_pu(grid) == [1, 0.962291]
    beside = raw(("0 / END OF GEN", "2,'2',0,0,20,-20,0.99\n0 / END OF GEN"), text=FIXED_Q)
    assert (vm_pu(beside), beside.warnings) == ([1, 0.99], ())
    assert beside.gen.q_max_mvar[1:].sum() == pytest.approx(29.860523)


def test_distributed_generation_stays_apart_from_its_load(raw):
    changes = (
        (" 33", " 34"),
        ("60,20", "70,25,0,0,0,0,1,1,0,10,5,1"),
        (",150,150,150", ""),
        ("DATA\n0\n0", "DATA\n0\n0\n0"),
    )
    grid = raw(*changes)
    assert (grid.bus.load_p_mw[1], grid.gen.p_mw[1], vm_pu(grid)) == (70, 10, RAW_PU)


@pytest.mark.parametrize("link", ["'DC1',1,0,30,200", "'DC1',1,0,30,0"])
def test_a_dc_line_without_bridges_is_a_fixed_transfer(link, raw):
    grid = raw(("AREA DATA\n", f"AREA DATA\n{link}\n1,0,0,0,0,0,0,1,1\n3,0,0,0,0,0,0,1,1\n"))
    assert vm_pu(grid) == abs(referee.voltage(raw(("40,15", "10,15"))))
    assert "transfer fixed MW and no Mvar" in grid.warnings[0]


def test_a_branch_from_a_bus_to_itself_is_its_charging(raw):
    grid = raw(("0 / END OF BRANCH", "3,3,'1',0.03,0.15,0.02\n0 / END OF BRANCH"))
    assert grid.warnings == ("A branch has both of its ends at bus 3, and acts as a shunt.",)
    assert vm_pu(grid) == abs(referee.voltage(raw(("0\n0\n1,'1'", "0\n3,'1',1,0,2\n0\n1,'1'"))))


@pytest.mark.slow
def test_the_solver_takes_such_a_branch_in_and_out(raw):
    grid, point = pf.load_case(raw(("0 / END OF BRANCH", "3,3,'1',0.03,0.15,0.02\n0 / END OF BRANCH")))
    solved = pf.solve_batch(grid, point.replace(branch_on=np.array([[1, 1, 1], [1, 1, 0]], bool))).vm_pu
    np.testing.assert_allclose(solved, [abs(referee.voltage(grid)), RAW_PU], atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        ("FIM", "EXLF NEWT\nULOG\n2\ntwo.his\nARQV INIC\nSIM\nARQV GRAV\n01\nFIM"),
        ("FIM", "EXCA\nAREA     1\n99999\nRELA CONV\nBARR     7 E BARR     9\n99999\nFIM"),
        ("TITU\n", "TITU\nDCTE\nBASE   100.\n99999\nTITU\n"),
        ("TITU\n", "TITU\n\nDOPC IMPR\n99999\nTITU\n( a comment\n"),
    ],
)
def test_answers_selections_and_empty_titles_in_anarede(change, saved):
    plain = read_grid(saved(sample("five_bus.pwf"), "plain.pwf"))
    assert_same_tables(read_grid(saved(sample("five_bus.pwf", change), "case.pwf")), plain)


def test_a_misspelt_section_after_a_command_is_still_refused(saved):
    text = sample("five_bus.pwf", ("FIM", "EXLF\nBDAR\nFIM"))
    assert "but found 'BDAR'" in refusal(read_grid, saved(text, "case.pwf"))


def ring(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_loads(net, [1, 2], [30, 25], [10, 8])
    pp.create_lines(net, [0, 1, 0], [1, 2, 2], [40, 30, 60], "149-AL1/24-ST1A 110.0")
    return net


def test_a_pandapower_line_from_a_bus_to_itself(pp):
    pp.create_line(net := ring(pp), 2, 2, 30, "149-AL1/24-ST1A 110.0")
    assert vm_pu(grid := read_grid(net)) == [1.02, 0.986234, 0.985236]
    assert (grid.branch.length_km.tolist(), grid.branch.rated_by_current.all()) == ([40, 30, 60, 30], True)
    net.line.loc[3, ["r_ohm_per_km", "x_ohm_per_km"]] = 0
    assert "branch 4 (line 3): r and x are both 0" in refusal(read_grid, net)


def test_static_generators_and_storage_stay_apart_from_loads(pp, saved):
    net = ring(pp)
    pp.create_gen(net, 1, 5, 1.01, min_q_mvar=-50, max_q_mvar=50)
    pp.create_sgen(net, 2, 20, 40, scaling=0.5, min_q_mvar=-6, max_q_mvar=6, type="PV")
    pp.create_sgen(net, 1, 4, 2)
    pp.create_storage(net, 2, 3, 10, q_mvar=1)
    pp.create_asymmetric_sgen(net, 2, 0.1, 0.2, 0.3)
    grid = read_grid(net)
    pp.runpp(net, numba=False)
    assert vm_pu(grid) == net.res_bus.vm_pu.tolist()
    assert grid.bus.load_p_mw.tolist() == [0, 30, 25]
    assert grid.gen.p_mw[1:] == pytest.approx([5, 10, 4, -3, 0.6])
    assert (grid.gen.q_max_mvar[1:4].tolist(), grid.gen.fuel[2]) == ([50, 3, 2], "solar")
    # A table of the other generators still stands for them, row for row.
    units, _ = read_units(table := saved("bus,mw,for\n0,90,0.1\n1,9,0.1"), grid)
    assert units.gen.tolist() == [0, 1]
    # The static ones keep their 11.6 MW, so 43.4 MW are short only with the large unit out.
    for kind in ({"kind": "adequacy"}, {"kind": "reliability", "operation": {"network": "none"}}):
        method = {"name": "enumeration"} if "operation" in kind else {}
        result = pf.run(kind | {"case": grid, "outages": {"units": table}, "method": method})
        assert result.indices.epns_mw.value == pytest.approx(0.1 * (43.4 - 0.9 * 9))


@pytest.mark.slow
def test_a_spread_applies_to_the_load_and_not_to_the_static_generator(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 40, 0, 0.4, 0, 0.3)
    pp.create_load(net, 1, 30)
    pp.create_sgen(net, 1, 28)
    study = {
        "kind": "risk",
        "case": read_grid(net),
        "load": [{"buses": "all", "distribution": "normal", "std_pct": 10}],
        "event": [{"quantity": "slack_p_mw", "above": 5}],
        "method": {"name": "monte-carlo", "samples": 20000},
    }
    assert pf.run(study).events[0].probability.value == pytest.approx(0.1587, abs=0.01)


def test_a_file_of_pandapower_1_counts_in_kw_and_generation_as_negative(pp, saved):
    def table(**columns):
        return {name: dict(enumerate(values)) for name, values in columns.items()}

    one = {"name": [None], "type": [None], "in_service": [True]}
    line = {"r_ohm_per_km": [0.2], "x_ohm_per_km": [0.4], "c_nf_per_km": [0.0], "max_i_ka": [0.3]}
    content = {
        "parameters": {"parameter": {"version": 1.5, "f_hz": 50.0, "sn_kva": 1000.0}},
        "bus": table(name="ab", vn_kv=[110.0] * 2, type="bb", zone=[None] * 2, in_service=[True] * 2),
        "ext_grid": table(bus=[0], vm_pu=[1.0], va_degree=[0.0], **one),
        "load": table(bus=[1], p_kw=[30e3], q_kvar=[10e3], scaling=[1.0], **one),
        "sgen": table(bus=[1], p_kw=[-8e3], q_kvar=[0.0], scaling=[1.0], **one),
        "line": table(from_bus=[0], to_bus=[1], length_km=[40.0], df=[1.0], parallel=[1], **line, **one),
    }
    grid = read_grid(saved(json.dumps(content), "old.json"))
    assert (grid.bus.load_p_mw[1], grid.gen.p_mw[1]) == (30, 8)
    assert grid.branch.x_pu[0] / grid.base_mva == pytest.approx(16 / 110**2)


@pytest.mark.parametrize("curve", ["Characteristic", "SplineCharacteristic"])
@pytest.mark.filterwarnings("ignore")
def test_an_impedance_that_follows_the_tap_by_a_curve(curve, pp, saved):
    net = ring(pp)
    pp.create_load(net, low := pp.create_bus(net, 20), 30, 10)
    pp.create_transformer(net, 2, low, "40 MVA 110/20 kV", tap_pos=3)
    getattr(pp.control, curve)(net, [-9, 0, 9], [12, 16, 25])
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, vk_percent_characteristic=0)
    grids = read_grid(net), read_grid(saved(pp.to_json(net), "curve.json"))
    pp.runpp(net, numba=False)
    assert vm_pu(grids[0]) == net.res_bus.vm_pu.tolist() == vm_pu(grids[1])
