"""Parallel circuits of one row fail apart, and the windings of one transformer fail together."""

import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.cases.generic import generic_branches
from pflow_jax.io.case import read_grid
from pflow_jax.io.contingencies.reader import read_list
from pflow_jax.io.equipment import InlineRows, read_branch_outages
from pflow_jax.network.circuits import circuits_of
from pflow_jax.study.elements import Place, find_branches
from tests.faults.test_dc_lines import enumerated
from tests.io.samples import refusal
from tests.powerflow import referees

THREE_WINDINGS = """0, 100.0, 33


1,'B1',138,3
2,'B2',69,1
3,'B3',13.8,1
0
2,'1',1,1,1,40,0
3,'1',1,1,1,10,0
0
0
1,'1',0,0,999,-999,1,0,100,0,1,0,0,1,1,100,200,0
0 / END OF GENERATOR DATA
0 / END OF BRANCH DATA
1,2,3,'1',1,1,1,0,0,2,'T1',1,1,1
0,0.1,100,0,0.12,100,0,0.14,100,1,0
1,0,0,100,100,100
1,0,0,100,100,100
1,0,0,100,100,100
0 / END OF TRANSFORMER DATA
Q
"""


def rows(*branches, **keys):
    return [{"branch": branch, "forced_outage_rate": 0.01, **keys} for branch in branches]


def failing(grid, table, warnings=None):
    outages = read_branch_outages(InlineRows("study", "outages.branches", table), grid, warnings)
    return [circuits_of(grid).label(k) for k in outages.branch]


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


def feeder(pp, lines=2, transformers=3, apart=False):
    """Lines from bus 0 to 1 and transformers on to bus 2, as one row of each or as a row for each circuit."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 110, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_load(net, 2, 60, 10)
    for parallel in [1] * lines if apart else [lines]:
        pp.create_line(net, 0, 1, 40, "149-AL1/24-ST1A 110.0", parallel=parallel)
    for parallel in [1] * transformers if apart else [transformers]:
        pp.create_transformer(net, 1, 2, "40 MVA 110/20 kV", parallel=parallel)
    return net


@pytest.fixture(params=["raw", "pandapower", "xiidm"])
def three_windings(request, saved):
    """The grid, and the buses of its transformer."""
    if request.param == "pandapower":
        pp = pytest.importorskip("pandapower")
        pp.create_buses(net := pp.create_empty_network(), 3, [110, 20, 10], index=[1, 2, 3])
        pp.create_ext_grid(net, 1)
        pp.create_loads(net, [2, 3], [20, 30])
        pp.create_transformer3w(net, 1, 2, 3, "63/25/38 MVA 110/20/10 kV")
        return read_grid(net)
    path = saved(THREE_WINDINGS, "three.raw")
    return read_grid(path if request.param == "raw" else pytest.importorskip("pypowsybl").network.load(path))


def test_a_three_winding_transformer_is_one_outage_by_any_name(three_windings):
    name = "transformer 1-2-3 (branches 1, 2, 3)"
    for table in (rows("all"), rows("1-2"), rows("3-2"), rows("3-1-2"), rows(2), rows(1, 2, 3)):
        assert failing(three_windings, table) == [name]
    assert generic_branches(three_windings).mttr_h.tolist() == [768]
    assert read_list(None, three_windings).entries[0][:2] == (name, (0, 1, 2))
    listed = read_list(InlineRows("list", "rows", [{"branches": "2-3"}]), three_windings)
    assert listed.entries[0].branches == (0, 1, 2)


def test_two_buses_name_the_windings_at_them_in_an_event(three_windings):
    index, reversed_ = find_branches(three_windings, ["2-1"], Place("study", "branches"))
    table = three_windings.branch
    ends = np.where(
        reversed_, [table.to_bus[index], table.from_bus[index]], [table.from_bus[index], table.to_bus[index]]
    )
    assert ends.T.tolist() == [[2, 4], [4, 1]]


def test_doubtful_rows_about_a_three_winding_transformer_get_a_warning(saved):
    grid = read_grid(saved(THREE_WINDINGS.replace("0 / END OF BRANCH", "1,2,'1',0,0.1\n0 /"), "beside.raw"))
    assert failing(grid, rows("1-2"), warnings := []) == ["branch 1 (1-2)"]
    assert "beside transformer 1-2-3 (branches 2, 3, 4), which never fails" in warnings[0]
    table = InlineRows("study", "branches", rows(2) + rows(3, forced_outage_rate=0.02))
    assert read_branch_outages(table, grid, warnings := []).forced_outage_rate.tolist() == [0.02]
    assert "at their highest rate" in warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("branch", ["all", "1-2"])
def test_the_loss_of_load_behind_three_windings(branch, three_windings):
    result = enumerated("reliability", three_windings, {"branches": rows(branch)})
    assert (result.indices.lolp.value, result.indices.epns_mw.value) == pytest.approx((0.01, 0.5))
    assert result.contingencies[0].branches == [1, 2, 3]


def test_each_parallel_circuit_is_an_outage_and_rows_keep_their_numbers(pp, saved):
    grid = read_grid(feeder(pp))
    lines = ["branch 1 (0-1) circuit 1", "branch 1 (0-1) circuit 2"]
    assert grid.branch.circuits.tolist() == [2, 3]
    assert failing(grid, rows("0-1")) == failing(grid, rows(1)) == failing(grid, rows("0-1", "1-0")) == lines
    assert failing(grid, rows("1-2", circuit=3)) == ["branch 2 (1-2) circuit 3"]
    assert "only 1, 2" in refusal(failing, grid, rows("0-1", circuit=3))
    assert generic_branches(grid).mttr_h.tolist() == [10, 10, 768, 768, 768]
    text = "CONTINGENCY A\nOPEN BRANCH FROM BUS 0 TO BUS 1 CKT 2\nEND\nDOUBLE BRANCH IN AREA 1\nEND"
    one, *pairs = read_list(saved(text, "list.con"), grid).entries
    assert [circuits_of(grid).label(k) for k in one.branches] == lines[1:] and len(pairs) == 10


def test_pypsa_counts_the_circuits_of_a_standard_type():
    (network := pytest.importorskip("pypsa").Network()).add("Bus", ["a", "b"], v_nom=380.0)
    network.add("Generator", "plant", bus="a")
    typed = {"bus0": "a", "bus1": "b", "type": "Al/St 240/40 4-bundle 380.0", "length": 80}
    network.add("Line", ["double", "equivalent"], num_parallel=[2, 2.5], **typed)
    network.add("Line", "untyped", bus0="a", bus1="b", x=30, num_parallel=2)
    assert read_grid(network).branch.circuits.tolist() == [2, 1, 1]


@pytest.mark.slow
def test_one_circuit_out_is_pandapowers_net_with_one_less(pp):
    found = {x.name: x for x in pf.contingency_analysis(feeder(pp)).contingencies}
    for name, row, net in (
        ("branch 1 (0-1) circuit 2", 1, feeder(pp, lines=1)),
        ("branch 2 (1-2) circuit 1", 2, feeder(pp, transformers=2)),
    ):
        pp.runpp(net, numba=False)
        assert (found[name].branches, found[name].lost_load_mw) == ([row], 0)
        assert found[name].lowest_vm_pu == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-7)
        loading_pct = pf.solve(*pf.load_case(net)).loading_pct.max()
        assert found[name].worst_loading_pct == pytest.approx(float(loading_pct))


@pytest.mark.slow
@pytest.mark.parametrize("network", ["dc", "ac"])
def test_loss_of_load_is_that_of_a_row_for_each_circuit(network, pp):
    keys = {"outages": {"branches": rows("all")}, "operation": {"network": network}}
    merged, apart = (enumerated("reliability", read_grid(feeder(pp, apart=x)), **keys) for x in (False, True))
    assert merged.indices.epns_mw.value == pytest.approx(apart.indices.epns_mw.value, rel=1e-5)
    if network == "dc":  # both lines, or two of the three transformers
        assert merged.indices.lolp.value == pytest.approx(1 - (1 - 1e-4) * (1 - 2.98e-4))


@pytest.mark.slow
def test_an_overload_of_the_circuits_that_are_left_shows_in_its_exported_case(pp, tmp_path):
    study = {"kind": "risk", "case": read_grid(feeder(pp)), "outages": {"branches": rows("1-2")}}
    study |= {"event": [{"quantity": "loading_pct", "branches": [2], "above": 100}]}
    (event,) = pf.run(study, out=tmp_path).events
    assert abs(event.probability.value - 2.97e-4) < 4 * event.probability.stderr + 1e-9
    grid, point = pf.load_case(tmp_path / event.scenarios[0].file)
    flow = referees.pypower(referees.as_pypower_case(grid, point))["branch"][1, 13]
    assert grid.branch.rating_mva[1] == pytest.approx(40) and flow > 60
