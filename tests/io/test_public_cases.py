"""Other people's files, against the solutions that are stored in them or beside them."""

import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from pflow_jax.io.equipment import read_branch_outages, read_units
from pflow_jax.io.series import read_profile, read_series
from tests.io import referee
from tests.io.samples import assert_same_tables, refusal


@pytest.mark.parametrize(
    ("name", "worst_pu", "median_pu", "worst_deg"),
    [
        ("raw/IEEE14_v35.raw", 6e-6, 1e-6, 0.001),
        ("raw/PhaseShifter_v33.raw", 1e-5, 1e-5, 0.01),
        ("cdf/ieee14cdf.txt", 0.0014, 0.0002, 0.02),
        ("cdf/ieee118cdf.txt", 0.018, 0.0002, 0.4),
        ("pwf/9bus.pwf", 0.00085, 0.0002, 0.1),
        ("pwf/9bus.raw", 0.00085, 0.0002, 0.1),
        ("pwf/d_16barras_Lev.pwf", 0.0005, 0.0003, 0.1),
        ("pwf/sistemaCTEEP.pwf", 0.00055, 0.0003, 1),
        ("pwf/d_107barras.pwf", 0.0275, 0.00025, 1),
        ("pwf/LENA_CASO_FINAL_EQV2020_AC_Full.pwf", 0.03, 0.0015, 1),
    ],
)
def test_stored_solutions(name, worst_pu, median_pu, worst_deg, public_cases):
    grid = read_grid(public_cases / name)
    solved, stored = referee.voltage(grid), referee.stored_voltage(grid)
    error = abs(abs(solved) - abs(stored))
    assert error.max() < worst_pu
    assert np.median(error) < median_pu
    assert abs(np.angle(solved / stored, deg=True)).max() < worst_deg


def test_the_dc_line_of_ieee300_balances_its_buses(public_cases):
    grid = read_grid(public_cases / "raw/IEEE300_v33.raw")
    v = referee.stored_voltage(grid)
    mismatch_mva = (v * (referee.admittance(grid) @ v).conj() - referee.injection(grid, abs(v))) * 100
    assert abs(mismatch_mva[grid.bus_index([119, 120])]).max() < 0.05
    assert "turn q_limits on to reproduce it" in " ".join(grid.warnings)


@pytest.mark.slow
def test_ieee300_gives_its_stored_voltages_with_reactive_limits(public_cases):
    """Its solution has half of each magnetising admittance at either end, where PSS/E has it all at one."""
    grid, point = pf.load_case(public_cases / "raw/IEEE300_v33.raw")
    error = abs(pf.solve(grid, point, pf.Newton(q_limits=True)).vm_pu - grid.bus.vm_pu)
    assert error.max() < 0.002
    assert np.median(error) < 2e-5


def test_three_windings_agree_with_powsybl(public_cases):
    """The figures are from pypowsybl 1.16.1, without reactive limits or a distributed slack."""
    v = referee.voltage(read_grid(public_cases / "raw/ThreeMIB_T3W_v33.raw"))[:7]
    np.testing.assert_allclose(abs(v), [1.04, 1.04, 1.02, 0.9869326, 0.9645746, 1, 0.9765216], atol=1e-7)
    va_deg = [51.733227, 71.6791097, 19.8766072, 46.7030304, 14.6514811, 0, 56.1791912]
    np.testing.assert_allclose(np.angle(v / v[5], deg=True), va_deg, atol=1e-6)


def test_version_34_is_case14(public_cases):
    grid = read_grid(public_cases / "raw/case14_v34.raw")
    np.testing.assert_allclose(referee.voltage(grid), referee.voltage(read_grid("ieee14")), atol=1e-9)


def test_the_rawx_twin_gives_the_same_grid(public_cases):
    raw, rawx = (read_grid(public_cases / f"raw/IEEE14_v35.{suffix}") for suffix in ("raw", "rawx"))
    assert_same_tables(rawx, raw)


def test_substations_whose_generators_are_all_off(public_cases):
    """OpenLoadFlow does not solve it either."""
    assert "no generator is in service" in refusal(read_grid, public_cases / "raw/twoSubstations_rev35.rawx")


@pytest.mark.parametrize("release", ["1.5.1", "2.2.0", "2.14.11"])
@pytest.mark.filterwarnings("ignore")
def test_pandapower_files_of_earlier_releases(release, public_cases):
    pandapower, path = pytest.importorskip("pandapower"), public_cases / f"pandapower/example_{release}.json"
    pandapower.runpp(net := pandapower.from_json(str(path)), numba=False)
    solved = abs(referee.voltage(grid := read_grid(path)))[grid.bus_index(net.bus.index)]
    np.testing.assert_allclose(solved, net.res_bus.vm_pu.fillna(0), atol=1e-7)


def test_shifted_columns_are_refused(public_cases):
    assert "line 33: DBAR" in refusal(read_grid, public_cases / "pwf/107barras_s_se.pwf")


@pytest.mark.parametrize("name", ["case118", "mv_oberrhein"])
def test_pandapower_results(name, public_cases):
    pytest.importorskip("pandapower")
    grid = read_grid(public_cases / f"pandapower/{name}.json")
    bus, vm_pu, va_deg, *_ = np.loadtxt(
        public_cases / f"pandapower/{name}.res_bus.csv", delimiter=",", skiprows=1
    ).T
    solved = referee.voltage(grid)[grid.bus_index(bus)]
    np.testing.assert_allclose(solved, vm_pu * np.exp(1j * np.radians(va_deg)), atol=1e-8)


def test_rts_gmlc_works_as_it_is(public_cases):
    folder, warnings = public_cases / "rts-gmlc", []
    grid = read_grid(folder / "RTS_GMLC.m")
    assert referee.loss_mw(grid, referee.voltage(grid)) == pytest.approx(153.97, abs=0.005)
    units, _ = read_units(folder / "gen.csv", grid, warnings)
    assert units.gen.tolist() == np.flatnonzero(grid.gen.on & (grid.gen.p_max_mw > 0)).tolist()
    assert units.name.tolist() == grid.gen.name[units.gen].tolist()
    assert warnings[0].startswith("62 rows of units")
    branches = read_branch_outages(folder / "branch.csv", grid)
    assert branches.branch.tolist() == list(range(120))
    assert branches.forced_outage_rate[0] == pytest.approx(0.24 * 16 / (8760 + 0.24 * 16))
    regions = np.loadtxt(folder / "DAY_AHEAD_regional_Load.csv", delimiter=",", skiprows=1)[:, 4:].sum(axis=1)
    np.testing.assert_allclose(
        read_profile(folder / "DAY_AHEAD_regional_Load.csv").factors, regions / regions.max()
    )
    wind = read_series(folder / "DAY_AHEAD_wind.csv")
    assert (wind.names[0], wind.values.shape, str(wind.times[-1])) == (
        "309_WIND_1",
        (8784, 4),
        "2020-12-31T23:00:00",
    )
