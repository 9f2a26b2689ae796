"""Contingency analysis, against PYPOWER."""

import copy
import json

import numpy as np
import pytest
from matpowercaseframes import CaseFrames

import pflow_jax as pf
from pflow_jax.kinds.contingency.result import Result
from tests.cli.test_commands import cli as cli
from tests.io.samples import refusal
from tests.powerflow.referees import CASE_FOLDER, pypower
from tests.report.test_typed_results import check_keys

pytestmark = pytest.mark.unoptimised

CASE39 = CASE_FOLDER / "case39.m"


def pypower_case(path):
    frames = CaseFrames(str(path))
    tables = {name: getattr(frames, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    return {"version": "2", "baseMVA": float(frames.baseMVA), **tables}


def loading_pct(solved):
    ends = (np.hypot(*solved["branch"][:, k : k + 2].T) for k in (13, 15))
    return 100 * np.maximum(*ends) / np.where(solved["branch"][:, 5] > 0, solved["branch"][:, 5], np.inf)


def without(case, entry):
    """PYPOWER would give a lost slack's job to the first generator, and we to the largest."""
    case = copy.deepcopy(case)
    case["branch"][np.array(entry["branches"], int) - 1, 10] = 0
    case["gen"][np.array(entry["generators"], int) - 1, 7] = 0
    if entry["generators"] == [2]:
        case["bus"][[30, 38], 1] = 1, 3
    return case


def test_the_single_outages_of_39_buses_agree_with_pypower(cli, tmp_path):
    status, printed, _ = cli("contingency", str(CASE39), "--json", "--out", "out")
    result, case, compared = json.loads(printed), pypower_case(CASE39), 0
    assert status == 0 and len(result["contingencies"]) == 56
    for entry in (result["base"], *result["contingencies"]):
        if (entry["islands"] or 1) > 1:
            continue
        solved = pypower(without(case, entry))
        assert entry["converged"] == (solved is not None), entry["name"]
        if solved is None:
            assert entry["worst_loading_pct"] is entry["lowest_vm_pu"] is entry["lost_load_mw"] is None
            continue
        loading, vm_pu, compared = loading_pct(solved), solved["bus"][:, 7], compared + 1
        assert entry["worst_loading_pct"] == pytest.approx(loading.max(), abs=1e-6)
        assert entry["lowest_vm_pu"] == pytest.approx(vm_pu.min(), abs=1e-8) and entry["lost_load_mw"] == 0
        broken = {("overload", k + 1, True) for k in np.flatnonzero(loading > 100)}
        broken |= {("low voltage", k + 1, True) for k in np.flatnonzero(vm_pu < 0.94)}
        broken |= {("high voltage", k + 1, k + 1 != 36) for k in np.flatnonzero(vm_pu > 1.06)}
        assert {(x["kind"], x.get("branch") or x["bus"], x["new"]) for x in entry["violations"]} == broken
    assert compared == 45
    assert [x["name"] for x in result["contingencies"][:2]] == ["generator 10 (bus 39)", "branch 35 (21-22)"]

    stored = pf.load_result(tmp_path / "out")
    check_keys(stored, Result, {})
    assert stored.to_dict() == result and stored.contingencies[1].violations[0].new
    assert "branch 38 (23-24) at 161.8%" in repr(stored) and "1 fails to converge" in repr(stored)
    assert len((tmp_path / "out" / "contingencies.csv").read_text().splitlines()) == 57
    assert "Overloads" in (tmp_path / "out" / "report.html").read_text()
    assert (tmp_path / "out" / "unsolved.csv").exists()
    pf.contingency_analysis(CASE39, [{"branches": [k]} for k in range(1, 40)], out=tmp_path / "out")
    assert not (tmp_path / "out" / "unsolved.csv").exists()


def test_a_list_with_its_own_limits_and_a_bad_entry(cli, tmp_path):
    blocks = "DISCONNECT BUS 4", "OPEN LINE FROM BUS 16 TO BUS 15", "REMOVE LOAD FROM BUS 4"
    text = "".join(f"CONTINGENCY C{k}\n{block}\nEND\n" for k, block in enumerate(blocks))
    (tmp_path / "a.con").write_text(text + "SINGLE BRANCH IN AREA 2\nEND\n")
    watched = "MONITOR VOLTAGE DEVIATION BUS 15 0.05\nMONITOR INTERFACE SOUTH RATING 200 MW\n15 14\nEND\n"
    (tmp_path / "b.mon").write_text(watched)
    status, printed, complaint = cli(
        "contingency", str(CASE39), "--list", "a.con", "--mon", "b.mon", "--json"
    )
    result = json.loads(printed)
    entries = {entry["name"]: entry for entry in result["contingencies"]}
    assert (
        status == 0
        and "a.con: line 8: 'REMOVE LOAD FROM BUS 4' is not modelled, so C2 is left out" in complaint
    )
    assert [x["line"] for x in result["skipped"]] == [8] and "C2" not in entries
    assert entries["C0"]["lost_load_mw"] == 500 and entries["C0"]["lowest_vm_pu"] > 0.9
    # Bus 15 then hangs on bus 14 alone, and draws 320 MW.
    drop, interface = entries["C1"]["violations"]
    base_pu = pypower(pypower_case(CASE39))["bus"][14, 7]
    assert (drop["kind"], drop["limit"]) == ("voltage drop", pytest.approx(base_pu - 0.05))
    assert (interface["name"], interface["value"]) == ("SOUTH", pytest.approx(-320))


def test_from_python_with_rows_and_another_point(tmp_path):
    grid, point = pf.load_case(CASE39)
    lighter = point.replace(load_p_mw=0.95 * point.load_p_mw)
    rows = [
        {"name": "pair", "branches": ["4-5"], "generators": [8]},
        *({"branches": [k]} for k in range(1, 40)),
    ]
    result = pf.contingency_analysis((grid, lighter), rows)
    (entry,) = (x for x in result.contingencies if x.name == "pair")
    case = without(pypower_case(CASE39), entry)
    case["bus"][:, 2] *= 0.95
    assert entry.worst_loading_pct == pytest.approx(loading_pct(pypower(case)).max(), abs=1e-6)

    assert "contingencies[1]: there is no branch 99" in refusal(
        pf.contingency_analysis, grid, [{"branches": [99]}]
    )
    (tmp_path / "checkpoint.json").write_text("{}")
    assert "would be lost" in refusal(lambda: pf.contingency_analysis(grid, out=tmp_path))


@pytest.mark.slow
def test_the_published_lists_of_large_grids():
    result = pf.contingency_analysis(CASE_FOLDER / "case_ACTIVSg200.m", CASE_FOLDER / "contab_ACTIVSg200.m")
    assert len(result.contingencies) == 245 and not result.skipped
    path = CASE_FOLDER / "case_ACTIVSg2000.m"
    entries = pf.contingency_analysis(path).contingencies
    assert len(entries) == 3206 + 432 and all(entry.converged for entry in entries)
    for entry in [x for x in entries if x.islands == 1 and not x.lost_load_mw][::400]:
        solved = pypower(without(pypower_case(path), entry))
        assert entry.worst_loading_pct == pytest.approx(loading_pct(solved).max(), abs=1e-4), entry.name
