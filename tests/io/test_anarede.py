import numpy as np
import pytest

from pflow_jax.io.case import read_grid
from tests.io import referee
from tests.io.samples import refusal, sample

APPENDED_LINE = sample("five_bus.pwf").count("\n")
DC_LINK = """DELO
   1    500.  100. MADE UP              N L
99999
DCBA
  10   1+RECTIFIER      500.                                              1
  20    +INVERTER       499.                                              1
99999
DCLI
  10      20        10.
99999
DCNV
   1      40   10   30 R 2  200.   15.  200.   60.
   2     315   20   40 I 2  200.   15.  200.   60.
99999
DCCV
   1     P   50.               15.
   2   F P  49.9               18.
99999
"""


@pytest.fixture
def edited(saved):
    def read(appended="", *changes):
        return read_grid(saved(sample("five_bus.pwf", ("FIM", f"{appended}FIM"), *changes), "edited.pwf"))

    return read


def test_later_records_change_and_delete_earlier_ones(edited):
    grid = edited(f"DBAR\n   12M{'50.':>57}\n99999\nDLIN\n   40  E      7 1\n99999\n")
    assert (grid.bus.load_p_mw[3], grid.bus.load_q_mvar[3], grid.bus.name[3]) == (50, 15, "Vale")
    assert grid.branch.to_bus.tolist() == [315, 315, 9, 12, 9]


def test_another_base_scales_the_charging_only(edited):
    branch = edited("", ("BASE   100.", "BASE    10.")).branch
    assert (branch.x_pu[0], branch.b_pu[0]) == pytest.approx((0.06, 0.8))


def test_shunts_on_a_line_stay_at_their_end_whichever_way_it_is_named(edited):
    shunts = "DSHL\n    7       40 1  -10.  -20.  L  L\n   40      315 1   -5.   -7.  D  L\n99999\n"
    bank = f"DBSH\n   40       7  1 F{'-30.':>23}{7:>10}\n10        1   1  -30.\nFBAN\n99999\n"
    branch = edited(shunts + bank).branch
    np.testing.assert_allclose([branch.b_from_pu[:2], branch.b_to_pu[:2]], [[-0.2, 0], [-0.4, -0.07]])


def test_a_bank_that_disagrees_with_its_units_is_warned_of(edited):
    grid = edited("", ("3   2     4.", "3   3     4."))
    assert grid.bus.shunt_b_mvar[2] == 12
    assert "differs from their units in use" in " ".join(grid.warnings)


def test_a_line_open_at_one_end_rises_in_voltage(edited):
    grid = edited("", ("   40         7 1       1.", "   40    D    7 1       1."))
    v = referee.voltage(grid)
    assert v[grid.branch_to[0]] == pytest.approx(v[0] / (1 + (0.01 + 0.06j) * 0.04j))


def test_a_bus_that_is_off_is_isolated(edited):
    grid = edited("", ("   12 L3", "   12 D3"))
    assert referee.voltage(grid)[3] == 0


def test_series_capacitors_and_compensators(edited):
    grid = edited(
        f"DCSC\n   40      315 2{'-2.5X':>28}\n99999\nDCER\n   12   10  1{'5. -20.  30.':>29}\n99999\n"
    )
    assert (grid.branch.x_pu[6], grid.gen.bus[3], grid.gen.q_min_mvar[3]) == (-0.025, 12, -20)
    assert grid.bus.type[3] == referee.PV


def test_a_dc_link_loses_its_line_loss_and_absorbs_mvar(edited):
    dcline = edited(DC_LINK).dcline
    assert (dcline.from_bus[0], dcline.p_mw[0], dcline.loss_mw[0]) == pytest.approx((40, 50, 0.1))
    no_load_kv = (500 + 2 * 3 / np.pi * 100 * 0.1) / np.cos(np.radians(15))
    assert -dcline.q_from_mvar[0] == pytest.approx(50 * np.tan(np.arccos(500 / no_load_kv)), rel=0.03)


def test_controls_and_commands_are_named_and_not_run(edited):
    warnings = " ".join(
        edited("DOPC IMPR\nQLIM L CINT D VLIM L\n99999\nULOG\n2\nout.sav\nEXLF NEWT\n").warnings
    )
    assert ("QLIM" in warnings, "VLIM" in warnings, "CINT" in warnings) == (True, True, False)
    assert "The commands ULOG, EXLF in the file are not run" in warnings


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ("DGEI\n    7    10", "DGEI (individual generators) may change the power flow"),
        ("DXYZ\n    7    10", "DXYZ (an unknown section)"),
        ("DBAR\n    7 L", "DBAR: this record is already on line 9"),
        ("DBAR\n    8M", "DBAR: the operation M needs an earlier record"),
        ("DBAR\n    8\tL", "DBAR: a tab hides"),
        ("DLIN\n   40         8 1       1.    6.", "bus 8 is not in the bus table"),
        ("DLIN\n   40         9 1   1.  6.    8.", "DLIN: R is '1.  6.'"),
        ("DLIN\n   40         9 1       1.    6.          1", "DLIN: the tap is 0.001"),
        ("DCAI\n    7     1 L   1   1   15.    5.  50", "DCAI: this load depends on the voltage"),
        ("DSHL\n   40        9 1  -10.", "DSHL: there is no circuit 1 from 40 to 9"),
    ],
)
def test_errors_name_their_lines(section, cause, edited):
    assert f"line {APPENDED_LINE + 1}: {cause}" in refusal(edited, f"{section}\n99999\n")


def test_a_section_must_be_closed(edited):
    assert "line 6: DBAR is not closed by 99999" in refusal(edited, "", ("99999\nDLIN", "DLIN"))
