"""Networks that pypowsybl writes, against the voltages of its own power flow."""

import dataclasses
import io
import sys
import zipfile

import numpy as np
import pytest

import pflow_jax as pf
from pflow_jax.io.case import read_grid
from pflow_jax.io.inspection import inspect_file
from tests.io import referee
from tests.io.samples import DATA, assert_same_tables, refusal, sample

pypowsybl = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
EUROSTAG, METRIX = "eurostag_tutorial_example1_network", "metrix_tutorial_six_buses_network"
FOUR, BELGIAN = "four_substations_node_breaker_network", "micro_grid_be_network"
TIED = "eurostag_tutorial_example1_with_tie_lines_and_areas"


def bundled(name):
    return getattr(pypowsybl.network, f"create_{name}")()


def solved(network, **options):
    exact = {"newtonRaphsonConvEpsPerEq": "1e-9"}
    parameters = pypowsybl.loadflow.Parameters(
        use_reactive_limits=False, provider_parameters=exact, **options
    )
    assert pypowsybl.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    return network


def error_pu(grid, network):
    """Our solution starts away from the stored one."""
    voltage = referee.voltage(dataclasses.replace(grid, bus=grid.bus.replace(vm_pu=0.97 * grid.bus.vm_pu)))
    buses = network.get_buses().dropna(subset="v_mag")
    kv = network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    ours = dict(zip(grid.bus.name, voltage, strict=True))
    theirs = buses.v_mag / kv * np.exp(1j * np.radians(buses.v_angle))
    return max(abs(ours[name] - v) for name, v in theirs.items())


@pytest.mark.parametrize("distributed", [True, False])
@pytest.mark.parametrize("name", [EUROSTAG, TIED, METRIX, FOUR, BELGIAN, "micro_grid_nl_network", "ieee118"])
def test_xiidm_solves_to_its_own_voltages(name, distributed, saved):
    network = solved(bundled(name), distributed_slack=distributed)
    assert error_pu(read_grid(saved(network.save_to_string("XIIDM"), "network.xml")), network) < 1e-6


@pytest.mark.parametrize(("name", "version"), [(EUROSTAG, "16"), (METRIX, "100")])
def test_cgmes_in_a_zip_file_in_zipped_profiles_and_in_a_folder(name, version, saved, tmp_path):
    network = solved(bundled(name))
    data = network.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": version}).getvalue()
    grid = read_grid(path := saved(data, "model.zip"))
    assert error_pu(grid, pypowsybl.network.load(path)) < 1e-5
    assert set(grid.gen.name) >= set(network.get_generators().index)
    with zipfile.ZipFile(path) as archive:
        for number, member in enumerate(archive.namelist()):
            with zipfile.ZipFile(tmp_path / f"{number}.zip", "w") as single:
                single.writestr(member, archive.read(member))
        profile = saved(archive.read(archive.namelist()[0]), "model_EQ.xml")
    found = inspect_file(str(tmp_path))
    assert found["format"] == "CGMES"
    assert_same_tables(found["grid"], grid)
    assert "this is one profile of a CGMES model" in refusal(read_grid, profile)


def test_a_network_that_was_never_solved():
    grid, network = read_grid(bundled(EUROSTAG)), solved(bundled(EUROSTAG), read_slack_bus=False)
    theirs = network.get_buses().v_mag.to_numpy() / grid.bus.base_kv
    np.testing.assert_allclose(abs(referee.voltage(grid)), theirs, atol=1e-4)


def test_targets_count_once_they_differ_from_the_stored_solution():
    network = solved(bundled(METRIX))
    assert read_grid(network).gen.p_mw[:4] == pytest.approx(-network.get_generators().p.to_numpy())
    network.update_loads(id=network.get_loads().index[0], p0=500.0)
    assert read_grid(network).gen.p_mw[:4] == pytest.approx(network.get_generators().target_p.to_numpy())


@pytest.mark.parametrize(
    ("name", "table", "change"),
    [
        (EUROSTAG, "lines", {"id": "NHV1_NHV2_1", "connected1": False}),
        (EUROSTAG, "lines", {"id": "NHV1_NHV2_1", "connected2": False, "b2": 1e-5}),
        (EUROSTAG, "2_windings_transformers", {"id": "NHV2_NLOAD", "g": 1e-5, "b": -2e-4}),
        (
            FOUR,
            "static_var_compensators",
            {"id": "SVC", "target_q": 30.0, "regulation_mode": "REACTIVE_POWER"},
        ),
        (FOUR, "static_var_compensators", {"id": "SVC", "target_q": 30.0, "regulating": False}),
        (FOUR, "hvdc_lines", {"id": "HVDC1", "converters_mode": "SIDE_1_INVERTER_SIDE_2_RECTIFIER"}),
        (FOUR, "generators", {"id": "GH1", "voltage_regulator_on": False, "target_q": 20.0}),
        (FOUR, "generators", {"id": "GH2", "connected": False}),
        (FOUR, "shunt_compensators", {"id": "SHUNT", "section_count": 0}),
        (FOUR, "vsc_converter_stations", {"id": "VSC2", "connected": False}),
    ],
)
def test_changed_equipment(name, table, change):
    network = bundled(name)
    getattr(network, f"update_{table}")(**change)
    if name == EUROSTAG:
        network.update_loads(id="LOAD", p0=300.0, q0=50.0)
    assert error_pu(read_grid(solved(network)), network) < 1e-6


def test_identifiers_and_ratings():
    grid = read_grid(network := bundled(BELGIAN))
    own = ~grid.bus.internal
    assert grid.bus.name[own].tolist() == network.get_buses().index.tolist()
    (three,) = network.get_3_windings_transformers().index
    assert grid.branch.name[5:8].tolist() == [f"{three} winding {side}" for side in "123"]
    branch = grid.branch
    ratings = branch.rating_mva[0], branch.rating_long_mva[0], branch.rating_short_mva[0]
    assert ratings == pytest.approx(3**0.5 * 0.225 * np.array([1443, 1574, 1705]))
    assert branch.rated_by_current.all()
    assert read_grid(bundled(TIED)).branch.name[2:].tolist() == ["NHV1_NHV2_1", "NHV1_NHV2_2"]


def test_controls_keep_their_ranges_and_targets():
    (tap,) = read_grid(bundled(EUROSTAG)).controls
    steps = bundled(EUROSTAG).get_ratio_tap_changer_steps().rho.to_numpy()
    assert (tap.branch, tap.held_bus, tap.positions) == (4, 4, 3)
    assert tap.vm_pu == pytest.approx((158 / 150,) * 2)
    assert (tap.tap_max, tap.tap_min) == pytest.approx(150 / 380 * 400 / 158 / steps[[0, -1]])


@pytest.mark.slow
def test_controls_act_as_in_openloadflow():
    network = solved(bundled(BELGIAN))
    grid, point = pf.load_case(network)
    shifter = next(control for control in grid.controls if isinstance(control, pf.PhaseShifter))
    assert shifter.p_from_mw == (47.5, 82.5)
    load = network.get_loads().iloc[0]
    network.update_loads(id=load.name, q0=load.q0 + 60)
    at = grid.bus.name.tolist().index(load.bus_id)
    point = point.replace(load_q_mvar=point.load_q_mvar.at[at].add(60))
    ours = pf.solve(grid, point, pf.Newton(controls=["remote"]))
    theirs = solved(network).get_buses().v_mag.to_numpy() / grid.bus.base_kv[:6]
    np.testing.assert_allclose(ours.vm_pu[:6], theirs, atol=2e-5)


def test_ucte_def(saved):
    grid = read_grid(saved(sample("four_node.uct", ("Sud 220 ", "Süd 220 ")), "case.txt"))
    network = solved(pypowsybl.network.load(DATA / "four_node.uct"), distributed_slack=False)
    assert error_pu(grid, network) < 1e-6
    assert grid.branch.name[0] == "FNORD 11 FSUD  11 1"
    assert grid.branch.on.tolist() == [True, False, True, True]
    assert grid.branch.rating_mva[0] == pytest.approx(3**0.5 * 380 * 1.5)


def test_what_cannot_be_read_says_why(saved, monkeypatch):
    text = bundled(EUROSTAG).save_to_string("XIIDM")
    assert "pypowsybl cannot read this" in refusal(read_grid, saved(text[:1500], "cut.xiidm"))
    with_entity = text.replace("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', 1)
    assert "XML with a DOCTYPE" in refusal(read_grid, saved(with_entity, "entity.xiidm"))
    assert "detailed DC grid" in refusal(read_grid, bundled("ac_dc_monopolar_network"))
    assert "not a readable zip file" in refusal(read_grid, saved(b"PK\x03\x04 cut", "cut.zip"))
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a_EQ.xml", " " * 2**21)
    monkeypatch.setattr("pflow_jax.io.powsybl.files.MAX_CGMES_BYTES", 2**20)
    assert "more than the limits of 1 MiB" in refusal(read_grid, saved(packed.getvalue(), "large.zip"))
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert "pip install pypowsybl" in refusal(read_grid, saved(text, "case.xiidm"))


def test_a_substations_place_is_that_of_its_buses():
    network = bundled(EUROSTAG)
    network.create_extensions("substationPosition", id="P1", latitude=48.25, longitude=7.5)
    assert [place for _, *place in read_grid(network).coordinates] == [[7.5, 48.25]] * 2
