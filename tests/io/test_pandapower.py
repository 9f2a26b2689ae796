import copy
import json
import sys

import numpy as np
import pytest

from pflow_jax.io.case import read_grid
from tests.io import referee
from tests.io.samples import assert_same_tables, refusal

pp = pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def net():
    """One of each element, with an index that is neither sorted nor consecutive."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in {
        30: 110,
        0: 110,
        12: 110,
        5: 20,
        6: 20,
        7: 20,
        8: 20,
        9: 10,
        20: 20,
        21: 20,
        22: 20,
    }.items():
        pp.create_bus(net, kv, index=index, name=f"B{index}")
    pp.create_ext_grid(net, 30, vm_pu=1.02, va_degree=5)
    for ends in ((30, 0), (0, 12), (30, 12)):
        pp.create_line(net, *ends, 20, "149-AL1/24-ST1A 110.0", parallel=2)
    pp.create_transformer(net, 0, 5, "40 MVA 110/20 kV", tap_pos=-2)
    pp.create_transformer3w(net, 12, 20, 9, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    cable = "NA2XS2Y 1x240 RM/25 12/20 kV"
    pp.create_line(net, 6, 7, 3, cable)
    pp.create_switch(net, 7, pp.create_line(net, 5, 7, 9, cable), "l", closed=False)
    pp.create_line(net, 5, 8, 1, cable, in_service=False)
    pp.create_switch(net, 5, 6, "b")
    pp.create_switch(net, 7, 8, "b", z_ohm=0.2)
    pp.create_switch(net, 8, 22, "b", closed=False)
    pp.create_impedance(net, 20, 21, 0.01, 0.05, 10)
    for bus, p_mw in {5: 3, 6: 4, 8: 2, 9: 5, 22: 1}.items():
        pp.create_load(net, bus, p_mw, p_mw / 4, scaling=0.9)
    pp.create_load(net, 21, 2, 1, const_z_p_percent=30, const_i_q_percent=40)
    pp.create_gen(net, 7, 2, vm_pu=1.03, max_p_mw=6)
    pp.create_gen(net, 8, 9, in_service=False)
    pp.create_sgen(net, 8, 1, 0.5, max_q_mvar=0.1)
    pp.create_shunt(net, 6, -1, 0.01)
    pp.create_xward(net, 9, 1, 0.2, 0.1, 0.1, 0.5, 3, 1.0)
    pp.create_dcline(net, 0, 12, 8, 2, 0.1, 1.015, 1.018)
    return net


@pytest.fixture(scope="module")
def grid(net):
    return read_grid(net)


@pytest.fixture(scope="module")
def as_json(net):
    return pp.to_json(net)


def test_voltages_are_those_of_runpp_under_its_own_index(net, grid):
    solved = copy.deepcopy(net)
    pp.runpp(solved, numba=False, tolerance_mva=1e-10, max_iteration=30)
    expected = solved.res_bus.fillna(0)
    assert grid.bus_ids[~grid.bus.internal].tolist() == net.bus.index.tolist()
    np.testing.assert_allclose(
        referee.voltage(grid)[: len(net.bus)],
        expected.vm_pu * np.exp(1j * np.radians(expected.va_degree)),
        atol=1e-8,
    )


def test_tied_buses_keep_their_own_loads_and_rows_stay(net, grid):
    at = grid.bus_index([5, 6])
    assert grid.bus_node[at[0]] == grid.bus_node[at[1]]
    assert grid.bus.load_p_mw[at] == pytest.approx([2.7, 3.6])
    assert grid.gen.on[:3].tolist() == [True, True, False]
    assert (grid.branch.name[5], grid.branch.on[5]) == ("line 5", False)
    assert grid.branch.rating_mva[[0, 6]] == pytest.approx([3**0.5 * 110 * 0.47 * 2, 40])
    assert "No slack bus supplies bus 22" in " ".join(grid.warnings)
    assert len(net.switch) == 4


def test_json_gives_the_same_grid(as_json, grid, saved):
    assert_same_tables(read_grid(saved(as_json.encode("utf-16"), "net.json")), grid, rtol=1e-12)


def test_nothing_that_a_file_names_is_imported(as_json, saved):
    content, named = json.loads(as_json), {"_module": "this", "_class": "s", "_object": "x"}
    buses = json.loads(content["_object"]["bus"]["_object"])
    buses["data"][0][0] = named
    content["_object"]["bus"]["_object"] = json.dumps(buses)
    assert read_grid(saved(json.dumps(content), "net.json")).n_gen == 7
    content["_object"]["extra"] = named
    assert "names 'this.s'" in refusal(read_grid, saved(json.dumps(content), "net.json"))
    assert "this" not in sys.modules


def test_json_that_is_no_net(as_json, saved):
    assert "line 6: this is not valid JSON" in refusal(read_grid, saved(as_json[:130], "cut.json"))
    assert "not a pandapower net" in refusal(read_grid, saved('{"a": 1}', "other.json"))
    assert "deeper than the limit" in refusal(read_grid, saved('{"a":' + "[" * 10**5, "deep.json"))


def test_what_is_not_modelled_is_refused(net):
    changed = copy.deepcopy(net)
    changed.impedance.loc[0, "xtf_pu"] = 0.2
    assert "impedance 0 differs by direction" in refusal(read_grid, changed)
    pp.create_svc(changed, 7, 1, -10, 1.0, 140)
    changed.load.loc[0, "bus"] = 99
    message = refusal(read_grid, changed)
    assert "svc 0 is in service and is not modelled" in message
    assert "load 0: bus 99 is not in the bus table" in message


def test_coordinates_are_kept(net, saved):
    placed, bus = copy.deepcopy(net), int(net.bus.index[1])
    placed.bus.loc[bus, "geo"] = '{"coordinates": [7.5, 48.25], "type": "Point"}'
    for source in (placed, saved(pp.to_json(placed), "net.json")):
        assert read_grid(source).coordinates == ((bus, 7.5, 48.25),)
