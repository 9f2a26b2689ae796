import re

import pytest

from pflow_jax.io.case import read_grid
from tests.io.samples import assert_same_tables, refusal, sample


@pytest.fixture
def edited(saved):
    return lambda *changes: read_grid(saved(sample("five_bus.cdf", *changes), "edited.cdf"))


def test_fields_may_touch_or_be_blank(edited):
    grid = edited(("   70.00    0.00", "70.1234512.34567"), ("  1 0  0.010000", "       0.010000"))
    assert (grid.gen.p_mw[1], grid.gen.q_mvar[1], grid.branch.r_pu[0]) == (70.12345, 12.34567, 0.01)


def test_cards_out_of_their_columns_are_read_by_order(saved, edited):
    squeezed = re.sub(
        r"(?m)^(.{26})(.*0\.0000.*)$", lambda m: m[1] + re.sub(" +", " ", m[2]), sample("five_bus.cdf")
    )
    assert_same_tables(read_grid(saved(squeezed, "squeezed.cdf")), edited())


def test_errors_name_their_lines(edited):
    assert "line 5: bus: load_MW is '9o.00'" in refusal(edited, ("90.00", "9o.00"))
    assert "line 1: the title card has no MVA base" in refusal(edited, ("100.0  2025", "       2025"))
    assert "the file ends before the -999" in refusal(edited, ("-999\nEND OF DATA\n", ""))
    shifted = (
        "  0.010000   0.060000   0.08000  200   220   220    0 0  0.0000    0.00",
        "     0.010000   0.060000",
    )
    assert "line 10: the numbers are out of their columns" in refusal(edited, shifted)
