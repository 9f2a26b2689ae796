import dataclasses
import re

import numpy as np
import pytest

from pflow_jax.io.case import read_grid
from pflow_jax.io.matlab.evaluator import Evaluator
from pflow_jax.io.matlab.parser import parse
from tests.io import referee
from tests.io.samples import assert_same_tables, refusal, sample

APPENDED_LINE = sample("five_bus.m").count("\n") + 1


def evaluated(text):
    evaluator = Evaluator("script", len(text))
    evaluator.apply(parse(text, "script").statements)
    return evaluator.variables["x"].tolist()


@pytest.fixture
def edited(saved):
    return lambda appended="", *changes: read_grid(
        saved(sample("five_bus.m", *changes) + appended, "edited.m")
    )


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("x = [1 -2, 1 - 2, 1-2, 1 -  2]", [[1, -2, -1, -1, -1]]),
        ("a = 3; x = [a (1) a(1) -a a' +1]", [[3, 1, 3, -3, 3, 1]]),
        ("x = [-2^2, 2^-1, 2^3^2, 2*-3, 8/2/2, 1+2*3, (1 +2)*3]", [[-4, 0.5, 64, -6, 2, 7, 9]]),
        ("x = [1d2 1.e1 .5 1./4 50/4 sqrt(16) round(-2.5)]", [[100, 10, 0.5, 0.25, 12.5, 4, -3]]),
        ("x = [1, 2, ... more\n 3; 4 5 6 % two rows\n\n 7 8 9;]", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("x = {1\n'a'; 2\n-3}", [[1], ["a"], [2], [-3]]),
        ("x = [1 2...\n 3]", [[1, 2, 3]]),
        ("x = [Inf -Inf inf]", [[np.inf, -np.inf, np.inf]]),
        ("x = [1:3; 6:-2:1]'", [[1, 6], [2, 4], [3, 2]]),
        ("a = [1 2; 3 4]; x = [a(2) a(end) a(1, end) a(:)']", [[3, 4, 2, 1, 3, 2, 4]]),
        ("x = [1 2; 3 4]; x(end+1, :) = [5 6]; x(1, :) = []", [[3, 4], [5, 6]]),
        ("x = [1 2; 3 4]; x(x(:, 1) == 3, 2) = 9; x(1, 3) = 7", [[1, 2, 7], [3, 9, 0]]),
        ("x = [1 2; 3 4]; x(x > 1) = [7 8 9]", [[1, 8], [7, 9]]),
        ("x = [1 2]; y = x; y(1) = 5; s.a = x; t = s; t.a(2) = 6; x = [x s.a]", [[1, 2, 1, 2]]),
        ("a = [5 0 7]; x = [find(a) size(a, 2) sum(a) max(a) min(a, 1)]", [[1, 3, 3, 12, 7, 1, 0, 1]]),
        ("x = 1; if x > 1, x = nowhere; elseif ~x, x = 3; else x = 4; end", [[4]]),
        ("x = 1;\n%{\nx = 2;\n%}\nreturn\nx = 3;", [[1]]),
        ("x = {'it''s % ]', \"b\"; 'c', 4}; x{2, 1} = 'd'", [["it's % ]", "b"], ["d", 4]]),
        ("[a, b, c, d, e, f, g] = idx_bus; define_constants; x = [g PF ANGMIN APF]", [[3, 14, 12, 21]]),
    ],
)
def test_scripts_mean_what_they_do_in_matlab(script, expected):
    assert evaluated(script) == expected


def test_a_long_sum_does_not_nest():
    assert evaluated("x = " + "+".join(["1"] * 3000)) == [[3000]]


def test_commas_continuations_and_two_rows_on_a_line(edited, five_bus):
    grid = edited(
        "", ("\t40\t7\t0.01\t0.06\t", "40, 7, 1/100, ...\n 0.06,"), ("360;\n\t7\t315", "360; 7 315")
    )
    assert_same_tables(grid, five_bus)


def test_infinite_limits(edited):
    grid = edited("mpc.gen(1, [4 5 9]) = [Inf -Inf Inf]; mpc.branch(1, 6) = Inf;")
    assert (grid.gen.q_min_mvar[0], grid.gen.p_max_mw[0], grid.branch.rating_mva[0]) == (-np.inf, np.inf, 0)


def test_assignments_after_the_matrices_are_applied(edited):
    grid = edited(
        "mpc.bus(5,3) = 190;\ndefine_constants;\nmpc.bus(:, QD) = mpc.bus(:, PD) / 2; mpc.gen(2, 8) = 0"
    )
    assert grid.bus.load_q_mvar.tolist() == [0, 10, 45, 22.5, 95]
    assert grid.gen.on.tolist() == [True, False, True]


def test_version_1_has_loose_matrices(saved, five_bus):
    text = sample("five_bus.m", ("function mpc", "function [baseMVA, bus, gen, branch]")).replace("mpc.", "")
    assert_same_tables(read_grid(saved(text, "old.m")), five_bus, but=["name"])


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("for k = 1:5, mpc.bus(k, 3) = 0; end", "cannot apply the statement at 'for'"),
        ("system('touch ran');", "cannot apply the statement at 'system'"),
        ("mpc = scale_load(2, mpc);", "scale_load is not defined"),
        ("mpc.bus(1, PD) = 3;", "write define_constants first"),
        ("mpc.bus(:, 3) = [1 2];", "1×2 values cannot fill 5×1 places"),
        ("x = mpc.bus(6, 1);", "the index 6 is not a whole number from 1 to 5"),
        ("x = mpc.bus * mpc.bus';", "matrix algebra is not read"),
        ("x = [1 2", "no closing ]"),
        ("x = 1,5;", "expected an assignment"),
        ("x = 2i;", "expected the end of the statement"),
        ("x = " + "(" * 40 + "1" + ")" * 40, "deeper than the limit of 32"),
        ("x = " + "-" * 40 + "1", "deeper than the limit of 32"),
        ("x = zeros(1e5, 1e5);", "exceed the limit"),
        ("s = 'ab'; " + "s = [s s]; s = s{1}; " * 45, "exceed the limit of 10,000 characters"),
        ("x = 1:1e300;", "exceed the limit"),
        ("mpc.bus(4e7, 1) = 1;", "exceed the limit"),
        ("x = zeros(500);" + "y = x;" * 300, "computes far more"),
    ],
)
def test_what_cannot_be_applied_is_refused_by_line(statement, cause, edited):
    assert re.search(f"line {APPENDED_LINE}: .*{re.escape(cause)}", refusal(edited, statement))


def test_errors_in_the_matrices_name_their_lines(edited):
    assert "line 9: this row has 12 values, but the others have 13" in refusal(
        edited, "", ("\t90\t30", "\t90")
    )
    assert "line 16: gen row 2: column 1 (bus) is 7.5" in refusal(edited, "mpc.gen(2, 1) = 7.5;")
    assert "line 9: bus 315: load_p_mw is inf" in refusal(edited, "", ("\t90\t30", "\t90/0\t30"))


def test_other_fields_are_refused_or_named(edited):
    assert "has storage data" in refusal(edited, "mpc.storage = [1 2 3];")
    assert edited("mpc.gencost = [2 0 0]; mpc.Bus = 1;").warnings == (
        "These fields of the case are not used: Bus.",
    )


def test_distribution_cases_have_their_units_converted(matpower_data):
    feeder = read_grid(matpower_data / "case33bw.m")
    assert abs(referee.voltage(feeder)[feeder.bus_index(18)]) == pytest.approx(0.9131, abs=5e-5)
    assert feeder.bus.load_p_mw.sum() == pytest.approx(3.715)
    with_power_factor = read_grid(matpower_data / "case141.m").bus
    p_mw, q_mvar = with_power_factor.load_p_mw.sum(), with_power_factor.load_q_mvar.sum()
    assert (np.hypot(p_mw, q_mvar), p_mw) == pytest.approx((14.0525, 14.0525 * 0.85))
    per_phase = read_grid(matpower_data / "case533mt_hi.m")
    assert (per_phase.base_mva, per_phase.bus.base_kv[1]) == pytest.approx((50 / 3, 12 / 3**0.5))


@pytest.mark.slow
def test_every_case_of_matpower_agrees_with_powerio(matpower_data):
    powerio = pytest.importorskip("powerio")
    paths = sorted(matpower_data.glob("case*.m"))
    assert len(paths) == 78
    for path in paths:
        grid = read_grid(path)
        # The peer does not apply all the statements of these, which the test above covers.
        if path.stem not in ("case141", "case533mt_hi", "case533mt_lo"):
            peer = dataclasses.replace(read_grid(powerio.parse(str(path)).value.to_ppc()), dcline=grid.dcline)
            # A PYPOWER dictionary has no text.
            assert_same_tables(grid, peer, but=["name", "fuel", "unit_type"], rtol=1e-12)
