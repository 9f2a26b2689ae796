"""Against PyPSA's own power flow. These run only where the `pypsa` extra is installed."""

import numpy as np
import pytest

from pflow_jax.io.case import read_grid
from tests.io import referee
from tests.io.samples import assert_same_tables, refusal

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore")
HOURS = np.array(["2030-01-01T00", "2030-01-01T01", "2030-01-01T02"], "M8[ns]")


@pytest.fixture(scope="module")
def network():
    n = pypsa.Network()
    n.set_snapshots(HOURS)
    n.add("Bus", ["north", "east", "south"], v_nom=380.0, v_mag_pu_set=[1.03, 1.01, 1.0])
    n.add("Bus", ["town", "works"], v_nom=110.0)
    n.add("Bus", "tank", carrier="H2")
    n.add("Line", "N-E", bus0="north", bus1="east", r=3, x=30, b=3e-4, g=1e-6, s_nom=900, s_max_pu=0.7)
    n.add("Line", "E-S", bus0="east", bus1="south", type="Al/St 240/40 4-bundle 380.0", length=80)
    n.add("Line", "N-S", bus0="north", bus1="south", r=4, x=45)
    n.add("Line", "spare", bus0="north", bus1="south", r=4, x=45, active=False)
    n.add("Line", "T-W", bus0="town", bus1="works", r=2, x=9)
    windings = {"s_nom": 300, "x": 0.12, "r": 0.004, "b": -0.01, "g": 0.002}
    n.add("Transformer", "T1", bus0="south", bus1="town", tap_ratio=0.97, phase_shift=3, **windings)
    n.add("Transformer", "T2", bus0="east", bus1="works", tap_ratio=1.03, tap_side=1, model="pi", **windings)
    n.add("Generator", "lake", bus="north", p_nom=900, carrier="hydro", p_set=0, marginal_cost=5)
    n.add("Generator", "gas", bus="east", control="PV", p_set=80, p_nom=200, carrier="CCGT")
    n.add("Generator", "sun", bus="east", p_set=[0, 20, 40], q_set=5, p_nom=50, p_max_pu=[0, 0.5, 0.9])
    n.add("StorageUnit", "battery", bus="works", p_set=-15, p_nom=20)
    n.add("Load", "homes", bus="town", p_set=[150, 210, 180], q_set=40)
    n.add("Load", "mill", bus="works", p_set=90, q_set=[10, 30, 20])
    n.add("ShuntImpedance", "bank", bus="town", b=2e-3, g=1e-5)
    n.add(
        "Link",
        "cable",
        bus0="north",
        bus1="south",
        p_set=[50, -30, 10],
        efficiency=0.97,
        p_nom=99,
        p_min_pu=-1,
    )
    n.add("Link", "electrolysis", bus0="south", bus1="tank", p_set=25, efficiency=0.7, p_nom=30)
    n.add("Generator", "import", bus="tank", p_set=0)
    return n


@pytest.mark.parametrize("hour", range(3))
def test_voltages_are_those_of_pf_at_each_snapshot(hour, network):
    grid, solved = read_grid(network, network.snapshots[hour]), network.copy()
    solved.pf(x_tol=1e-9)
    results = solved.buses_t
    theirs = (results.v_mag_pu * np.exp(1j * results.v_ang)).iloc[hour][grid.bus.name]
    np.testing.assert_allclose(referee.voltage(grid), theirs, atol=1e-9)


def test_names_limits_and_fuels(network):
    grid = read_grid(network, "2030-01-01 01:00")
    assert grid.gen.name.tolist() == ["lake", "gas", "sun", "battery", "electrolysis"]
    assert (grid.gen.p_max_mw[:4].tolist(), grid.gen.fuel[:2].tolist()) == (
        [900, 200, 25, 20],
        ["hydro", "ng"],
    )
    assert (grid.branch.name[1], grid.branch.length_km[1], grid.branch.rating_mva[0]) == ("E-S", 80, 630)
    assert network.lines.x["E-S"] == 0  # the user's network is left as it was


def test_links_through_dc_buses_or_with_more_ports_are_dc_lines(network):
    (n := network.copy()).add("Bus", ["pole 1", "pole 2"], carrier="DC", v_nom=500.0)
    n.add("Line", "sea", bus0="pole 1", bus1="pole 2", r=1)
    n.add("Link", "rectifier", bus0="north", bus1="pole 1", p_set=100, efficiency=0.99)
    n.add("Link", ["to town", "to works"], bus0="pole 2", bus1=["town", "works"], p_set=[66, 33])
    n.add("Link", "tapped", bus0="east", bus1="south", bus2="tank", p_set=10, efficiency=0.5, efficiency2=0.3)
    lines = read_grid(n, HOURS[0]).dcline
    assert (lines.from_bus.tolist(), lines.to_bus.tolist()) == ([1, 1, 1, 2], [3, 4, 5, 3])
    np.testing.assert_allclose(lines.p_mw, [50, 200 / 3, 100 / 3, 10])
    np.testing.assert_allclose(lines.p_mw * (1 - lines.loss_share), [48.5, 66, 33, 5])


def test_files_give_the_same_grid(network, tmp_path):
    network.export_to_netcdf(tmp_path / "network.nc")
    network.export_to_csv_folder(tmp_path / "folder")
    for path in tmp_path.iterdir():
        assert_same_tables(read_grid(path, "2030-01-01 02:00"), read_grid(network, HOURS[2]), rtol=1e-12)


def test_the_choice_of_snapshot(network):
    assert read_grid(network).warnings[0].startswith("The first of 3 snapshots is read")
    for snapshot in ("2031-01-01 00:00", "2030-01-01", 1):
        assert "is not one of the snapshots" in refusal(read_grid, network, snapshot)


def test_an_optimised_network_has_its_dispatch_and_its_new_sizes():
    n = pypsa.Network()
    n.set_snapshots([0])
    n.investment_periods = [2030, 2040]
    n.add("Bus", ["a", "b"], v_nom=110.0)
    n.add("Line", "a-b", bus0="a", bus1="b", x=5, s_nom=20)
    n.add("Generator", "old", bus="a", p_nom=50, marginal_cost=1)
    n.add("Generator", "new", bus="b", p_nom_extendable=True, capital_cost=9, build_year=2040, lifetime=30)
    n.add("Load", "town", bus="b", p_set=[15, 45])
    n.optimize(multi_investment_periods=True)
    assert read_grid(n, (2030, 0)).gen.on.tolist() == [True, False]
    grid = read_grid(n, (2040, 0))
    assert (grid.gen.p_mw.tolist(), grid.gen.p_max_mw.tolist()) == ([20, 25], [50, 25])
    assert "the stored dispatch" in grid.warnings[0]
