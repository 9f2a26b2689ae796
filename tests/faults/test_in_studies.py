"""What the readers mark, as the solver and the studies use it."""

import numpy as np
import pytest

import pflow_jax as pf
from tests.faults.test_case_files import ring
from tests.faults.test_tables import GRID, TWO_UNITS, week
from tests.io.samples import refusal


@pytest.mark.slow
def test_a_static_generator_keeps_its_limits_holds_no_voltage_and_carries_no_island():
    pp = pytest.importorskip("pandapower")
    net = ring(pp)
    pp.create_sgens(net, [2, 0], [10, 7], [20, 1], min_q_mvar=-3, max_q_mvar=3)
    grid, point = pf.load_case(net)
    limited = pf.solve(grid, point, solver := pf.Newton(q_limits=True))
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert limited.vm_pu[2] == pytest.approx(0.993242, abs=1e-6)
    assert limited.slack_p_mw == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-5)
    np.testing.assert_allclose(limited.gen_q_mvar, [net.res_ext_grid.q_mvar[0], 3, 1], atol=1e-5)
    assert pf.solve(grid, point.replace(branch_on=[True, False, False]), solver).lost_load_mw == 25


def test_a_study_warns_of_its_series_repeated_rows(saved):
    table = saved("\n".join(["time,town", *week()[:48], *week()[24:]]))
    study = {"kind": "adequacy", "case": saved(GRID, "grid.m"), "outages": {"units": TWO_UNITS}}
    result = pf.run(study | {"series": [{"table": table, "quantity": "load", "buses": {"town": 2}}]})
    assert result.indices["lole_h"].value == pytest.approx(2.94)
    assert "repeat earlier ones" in result.warnings[0]


@pytest.mark.parametrize("path", [r"C:\Users\grid.m", r"C:\data\grid.m"])
def test_a_windows_path_in_double_quotes(path, saved):
    assert "single quotes" in refusal(pf.run, saved(f'kind = "risk"\ncase = "{path}"', "study.toml"))
