"""The control data of each format."""

import copy
import dataclasses
import json

import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from pflow_jax.powerflow.controls.checks import warnings_under
from tests.controls.grids import ACTING, EVERY_KIND, PLAIN, TAP_ROW
from tests.io.samples import refusal, sample

T1, BANK = "110,0,0,1.1,0.9,1.1,0.9,33,0", " 315,1,0,1,1.05,0.95,0,100.0,'',8.0,3,4.0"
NO_BANK = BANK, BANK.replace("315,1,", "315,0,")
STORED_BANK = pf.SwitchedShunt(315, 315, (0.95, 1.05), 0, 12, 4, 8)


@pytest.fixture
def edited(saved):
    return lambda suffix, *changes: read_grid(
        saved(sample(f"five_bus.{suffix}", *changes), f"edited.{suffix}")
    )


def test_raw_transformers(edited):
    def controls(fields, *more):
        return edited("raw", NO_BANK, (T1, f"110,{fields},0"), *more).controls

    assert controls("1,-9,1.1,0.85,1.02,1.0,21") == (pf.TapChanger(5, 9, (1.0, 1.02), 0.85, 1.1, 21),)
    assert controls("1,12,1.1,0.9,1.0,1.0,9999")[0].positions is None
    assert controls("3,0,20,-10,55,45,33") == (pf.PhaseShifter(5, (45, 55), -10, 20),)
    assert controls("-1,12,1.1,0.9,1.02,1.0,33") == ()
    second_ratio = ("0.0,0.0\n1.0,0.0\n   7", "0.0,0.0\n1.25,0.0\n   7")
    (tap,) = controls("1,12,1.1,0.9,1.02,1.0,33", second_ratio)
    assert (tap.tap_min, tap.tap_max) == pytest.approx((0.72, 0.88))


def test_raw_shunts_switch_their_reactors_and_capacitors_in_order(edited):
    assert edited("raw").controls == (STORED_BANK,)
    blocks = " 315,{},0,1,1.05,0.95,12,100.0,'',-25.0,2,-10,1,-20,3,4.0,0,0,5,5"
    stepped = edited("raw", (BANK, blocks.format(1))).controls
    assert [dataclasses.astuple(bank)[2:] for bank in stepped] == [
        (12, (0.95, 1.05), *block) for block in [(-20, 0, 2, -5), (-20, 0, 3, -20), (0, 12, 4, 0)]
    ]
    assert edited("raw", (BANK, blocks.format(2))).controls == (
        pf.SwitchedShunt(315, 12, (0.95, 1.05), -40, 12, None, -25),
    )


def test_raw_plants(edited):
    grid = edited(
        "raw", NO_BANK, ("-40.0,1.02,0,100.0,0,1,0,0,1,1,100.0", "-40.0,0.99,315,100.0,0,1,0,0,1,1,30.0")
    )
    assert grid.controls == (pf.RemoteControl(7, 315, 0.99, 30, own_vm_pu=1.02),)
    swing = edited("raw", NO_BANK, ("-40.0,1.02,0,", "-40.0,1.05,40,"))
    assert swing.controls == () and swing.gen.vm_pu[1] == 1.05


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            (T1, "110,1,77,1.1,0.9,1.1,0.9,33,0"),
            "line 31: TapChanger: held_bus is 77, which is not in the bus table",
        ),
        ((T1, "110,1,12,1.1,0.9,0.9,1.1,33,0"), "vm_pu is (1.1, 0.9)"),
        ((T1, "110,1,12,1.1,0.9,high,1,33,0"), "VMA is 'high', which is not a number"),
        ((T1, "110,2,0,1.1,0.9,10,-10,33,0"), "COD is 2"),
        ((BANK, BANK.replace("315,1,", "315,3,")), "MODSW is 3"),
        (
            ("-100.0,1.04,0,", "-100.0,1.04,315,"),
            "bus 40 must be a PV bus with a generator, and no slack bus",
        ),
    ],
)
def test_a_control_that_cannot_be_used_is_named_and_does_not_stop_the_file(change, cause, edited):
    grid = edited("raw", change)
    assert set(grid.controls) <= {STORED_BANK} and cause in " ".join(warnings_under(grid, ACTING))


def test_cdf(edited):
    none = "   0 0  {}    {} 0.0000 0.0000 .00000  0.0000 0.0000"
    grid = edited(
        "cdf",
        ("-40.00  0.0000  0.0000    0", "-40.00  0.0000  0.0000  315"),
        ("1 1  0.002000", "1 2  0.002000"),
        (none.format("0.9750", "0.00"), "  12 2  0.9750    0.00 0.9000 1.1000 .01250  0.9900 1.0100"),
        ("1 1  0.003000", "1 4  0.003000"),
        (
            "   0 0  1.0250   -3.00 0.0000 0.0000 .00000  0.0000 0.0000",
            "   0 0  1.0250   -3.00 -20.00 20.000 .00000  30.000 32.000",
        ),
    )
    assert grid.controls == (
        pf.RemoteControl(7, 315, 1.02, own_vm_pu=1.02),
        pf.TapChanger(5, 12, (0.99, 1.01), 0.9, 1.1, 17),
        pf.PhaseShifter(6, (30, 32), -20, 20),
    )


def test_anarede(edited):
    more = (
        "DCER\n   12   10  1     9     0.    0. -10.  20.\n99999\n"
        "DCTR\n    7       9  1               -10.00  20.00 P   -25.     9\n99999\nFIM"
    )
    grid = edited(
        "pwf",
        ("-40.  60.        20.", "-40.  60.   315  20."),
        ("    7       0.   120.", "    7       0.   120.         35."),
        ("975                      100", "975   .9  1.1        -12 100"),
        ("FIM", more),
    )
    assert set(grid.controls) == {
        pf.RemoteControl(7, 315, 1.0, 35, own_vm_pu=1.02),
        pf.TapChanger(5, 12, (1.0, 1.0), 0.9, 1.1),
        pf.PhaseShifter(6, 25, -20, 10),
        STORED_BANK,
        pf.Svc(12, 9, 1.0, own_vm_pu=1.0),
    }


@pytest.fixture(scope="module")
def net():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, *low = (pp.create_bus(net, kv) for kv in (110, 20, 20, 20))
    pp.create_ext_grid(net, high)
    for bus in low:
        pp.create_transformer(net, high, bus, "40 MVA 110/20 kV", tap_pos=1)
        pp.create_load(net, bus, 30, 10)
    pp.control.DiscreteTapControl(net, 0, 1.0, 1.02)
    pp.control.ContinuousTapControl(net, 1, 1.01, tol=1e-9)
    pp.control.DiscreteShuntController(net, pp.create_shunt(net, 3, -2, step=1, max_step=12), 0.99, tol=0.005)
    pp.control.ConstControl(net, "load", "p_mw", 0)
    return net


def test_pandapower_controllers_are_read_from_objects_and_from_files(net, saved):
    import pandapower

    grid, text = read_grid(net), pandapower.to_json(net)
    assert [type(control) for control in grid.controls] == [pf.TapChanger, pf.TapChanger, pf.SwitchedShunt]
    assert (grid.controls[0].tap_min, grid.controls[0].positions) == (pytest.approx(0.865), 19)
    assert "controller 3: a ConstControl is not run" in " ".join(grid.warnings)
    assert read_grid(saved(text, "net.json")).controls == grid.controls
    older = json.loads(text.replace("element_index", "tid"))
    older["_object"] |= {"version": "2.14.0", "format_version": "2.14.0"}
    assert read_grid(saved(json.dumps(older), "older.json")).controls == grid.controls


@pytest.mark.slow
def test_pandapower_controllers_end_where_its_own_loop_does(net):
    import pandapower

    pandapower.runpp(solved := copy.deepcopy(net), run_control=True)
    assert solved.trafo.tap_pos[0] < 0 and solved.shunt.step[0] > 3
    np.testing.assert_allclose(pf.solve(*pf.load_case(net), ACTING).vm_pu, solved.res_bus.vm_pu, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "worst_pu"),
    [
        ("raw/IEEE300_v33.raw", 0.002),
        ("pwf/d_16barras_Lev.pwf", 0.0013),
        ("pwf/sistemaCTEEP.pwf", 0.003),
        ("pwf/d_107barras.pwf", 0.0275),
        ("pwf/LENA_CASO_FINAL_EQV2020_AC_Full.pwf", 0.05),
    ],
)
def test_public_files_give_their_stored_solution_with_controls_acting(name, worst_pu, public_cases):
    grid, point = pf.load_case(public_cases / name)
    solution = pf.solve(grid, point, ACTING)
    assert solution.converged and abs(solution.vm_pu - grid.bus.vm_pu).max() < worst_pu


@pytest.mark.parametrize(
    ("control", "cause"),
    [
        (pf.TapChanger(13, 8, 1.0), "control 1: TapChanger: branch is 13; it must be a row from 1 to 12"),
        (pf.TapChanger(1, 8, 69.0), "vm_pu is 69.0; it must be in per unit"),
        (pf.TapChanger(1, 8, 1.0, positions=1), "positions is 1"),
        (pf.PhaseShifter(1, 50, 10, -10), "shift_min_deg is 10 and shift_max_deg is -10"),
        (pf.PhaseShifter(TAP_ROW, 50), "the tap changer of branch 11 (4-8) already has a control"),
        (pf.SwitchedShunt(4, 44, 1.0, 0, 10), "held_bus is 44, which is not in the bus table"),
        (pf.SwitchedShunt(4, 4, float("nan"), 0, 10), "vm_pu is nan"),
        (pf.RemoteControl(2, 3, 1.0), "bus 2 must be a PV bus with a generator"),
        (pf.RemoteControl(6, 2, 1.0, share_pct=0), "share_pct is 0"),
        ("taps", "expected a TapChanger or the like, not str"),
    ],
)
def test_a_bad_control_from_python_is_refused(control, cause):
    assert cause in refusal(pf.with_controls, EVERY_KIND, [control])


def test_conflicts_are_named():
    assert (
        "So these give way: the switched shunt at bus 4, for bus 4." in warnings_under(EVERY_KIND, ACTING)[0]
    )
    assert "give way" not in " ".join(warnings_under(EVERY_KIND, pf.Newton(controls=["shunts"])))
    grid = pf.with_controls(PLAIN, [pf.RemoteControl(6, 4, 0.97), pf.RemoteControl(7, 4, 0.98)])
    (warning,) = warnings_under(grid, ACTING)
    assert warning.endswith("hold their mean: the plant at bus 6 and the plant at bus 7, for bus 4.")
    assert "controls must be True, False or a list from 'remote'" in refusal(
        lambda: pf.Newton(controls=["tap"])
    )
