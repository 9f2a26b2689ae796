import os
import re
import sys

import numpy as np
import pytest
from pypower.api import case9, ppoption, runpf
from scipy.io import savemat

import pflow_jax as pf
from pflow_jax.io import builder, case, limits, mat_file
from pflow_jax.io.case import read_grid
from pflow_jax.io.matlab import parser
from pflow_jax.io.psse import records
from pflow_jax.io.text import read_text
from tests.io import referee
from tests.io.samples import DATA, assert_same_tables, refusal, sample

SAMPLES = ["five_bus.m", "five_bus.raw", "five_bus.cdf", "five_bus.pwf"]


@pytest.mark.parametrize("name", SAMPLES[1:])
def test_every_format_gives_the_same_grid(name, five_bus):
    # CDF has no active limits, and gives a generator on a PQ bus no reactive ones.
    lacking = ("p_max_mw", "q_min_mvar", "q_max_mvar") if name.endswith("cdf") else ()
    assert_same_tables(
        read_grid(DATA / name), five_bus, but=("gen.name", "branch.name", *lacking), rtol=1e-14
    )


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_line_ends_and_names_change_nothing(name, encoding, line_end, saved):
    path = saved(sample(name).replace("\n", line_end).encode(encoding), "case.txt")
    assert_same_tables(read_grid(path), read_grid(DATA / name))


def test_a_stray_byte_leaves_the_other_accents_alone(saved):
    assert read_text(saved("São Brás ".encode() + b"\x96\x1a")) == "São Brás –"


def test_content_outranks_a_wrong_extension(saved):
    assert read_grid(saved(sample("five_bus.raw"), "case.m")).n_branch == 6


def test_load_case_keeps_the_order_and_numbers_of_the_file():
    grid, point = pf.load_case(str(DATA / "five_bus.m"))
    assert grid.bus_ids.tolist() == [40, 7, 315, 12, 9]
    assert point.load_p_mw.tolist() == [0, 20, 90, 45, 30]


def test_pypower_dictionary_solves_as_in_pypower():
    solved = runpf(case9(), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))[0]["bus"]
    expected = solved[:, 7] * np.exp(1j * np.radians(solved[:, 8]))
    np.testing.assert_allclose(referee.voltage(read_grid(case9())), expected, atol=1e-9)


@pytest.mark.parametrize("loose", [False, True])
def test_mat_file_with_one_generator_and_names(loose, tmp_path):
    mpc = case9() | {"gen": case9()["gen"][:1], "bus_name": np.array([[f"B{n}"] for n in range(9)], object)}
    savemat(tmp_path / "case.mat", mpc if loose else {"any_name": mpc}, do_compression=True)
    grid = read_grid(tmp_path / "case.mat")
    assert_same_tables(grid, read_grid(mpc))
    assert grid.bus.name[8] == "B8"


def test_mat_files_that_are_refused(tmp_path, saved, monkeypatch):
    savemat(tmp_path / "case.mat", {"mpc": case9(), "padding": np.zeros(10**5)}, do_compression=True)
    data = (tmp_path / "case.mat").read_bytes()
    assert "not a readable .mat file" in refusal(read_grid, saved(data[:300], "cut.mat"))
    assert "-v7" in refusal(read_grid, saved(b"MATLAB 7.3 MAT-file" + bytes(200), "new.mat"))
    monkeypatch.setattr(mat_file, "MAX_FILE_BYTES", 10**5)
    assert "unpacks to more than" in refusal(read_grid, tmp_path / "case.mat")


def test_sources_that_are_no_case(tmp_path, saved):
    assert "did you mean ieee118?" in refusal(read_grid, "ieee18")
    assert "did you mean five_bus.raw?" in refusal(read_grid, DATA / "five_buss.raw")
    assert "a folder" in refusal(read_grid, tmp_path)
    assert "not int" in refusal(read_grid, 14)
    assert "the case has no gen" in refusal(read_grid, {"baseMVA": 100, "bus": [], "branch": []})
    assert "is empty" in refusal(read_grid, saved("\n", "empty.m"))
    assert "not a case in a known format" in refusal(read_grid, DATA / "units.csv")
    assert "export it as PSS/E RAW" in refusal(read_grid, saved(b"Fu\0\0\1\2\3", "case.sav"))


def test_limits_on_size_and_buses(saved, monkeypatch):
    path = saved("", "huge.m")
    os.truncate(path, limits.MAX_FILE_BYTES + 1)
    assert "larger than the limit of 256 MiB" in refusal(read_grid, path)
    for module in (case, parser, records, builder):
        monkeypatch.setattr(module, "MAX_BUSES", 4)
    assert "9 buses; the limit is 4" in refusal(read_grid, case9())
    for name in SAMPLES:
        assert re.search(r"line \d+: .* more than the limit of 4", refusal(read_grid, DATA / name))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        (
            "rows.m",
            sample("five_bus.m") + "mpc.gen = ones(2200000, 10);",
            "gen has 2,200,000 rows; the limit",
        ),
        ("lines.pwf", "DBAR" + "\n" * 2_000_001, "more than the limit of 2,000,000 lines"),
        (
            "line.raw",
            sample("five_bus.raw", ("'Vale    '", "1," * 6000)),
            "line 7: it is longer than the limit",
        ),
        ("lists.json", '{"a": [' + "[]" * 5_000_000, "more than the limit of 5,000,000 lists"),
    ],
    ids=lambda value: value[:10],
)
def test_what_is_past_a_limit_is_refused_by_it(name, text, cause, saved):
    assert cause in refusal(read_grid, saved(text, name))


def test_limits_on_values_and_on_a_scripts_length(monkeypatch):
    monkeypatch.setattr("pflow_jax.io.matlab.scanner.MAX_TOKENS", 20)
    assert "more than the limit of 20 names, signs and rows" in refusal(read_grid, DATA / "five_bus.m")
    monkeypatch.setattr("pflow_jax.io.formats.MAX_CELLS", 100)
    assert "more than the limit of 100 values" in refusal(read_grid, DATA / "five_bus.raw")


def test_a_pypsa_file_without_pypsa_says_what_to_install(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypsa", None)
    assert "pip install pypsa" in refusal(read_grid, saved(b"\x89HDF\r\n", "network.nc"))


def test_only_pypsa_has_snapshots():
    for source in ("ieee14", DATA / "five_bus.m"):
        assert "only a PyPSA network has snapshots" in refusal(read_grid, source, 3)
