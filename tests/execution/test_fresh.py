"""Starting again in a folder that holds another run."""

import hashlib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import pflow_jax as pf
from pflow_jax.aside import move_aside
from pflow_jax.cli import app
from tests.execution.test_same_answer import STUDY


def contents(folder):
    return {str(x.relative_to(folder)): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def test_an_edited_study_starts_again_and_the_earlier_run_is_kept_whole(tmp_path, caplog):
    (study := tmp_path / "s.toml").write_text(STUDY.replace("400_000", "20_000"))
    pf.run(study, out=(out := tmp_path / "out"), fresh=True)
    first = contents(out)
    assert {"checkpoint.adapted.npz", "report.html"} < set(first) and not caplog.messages
    assert {".csv", ".m"} < {Path(name).suffix for name in first}
    own = {"mine.csv": b"1", "scenarios/mine.m": b"2"}
    for name, content in own.items():
        (out / name).write_bytes(content)

    line = ["run", str(study), "--out", str(out), "--set", "seed=5"]
    assert "add --fresh" in str(CliRunner().invoke(app, line).exception)
    assert CliRunner().invoke(app, [*line, "--fresh"]).exit_code == 0
    assert contents(out / "earlier-1") == first and own.items() <= contents(out).items()
    assert pf.load_result(out).seed == 5 and f"The earlier run is now in {out / 'earlier-1'}." in caplog.text

    move_aside(out, {})
    assert pf.load_result(out / "earlier-2").seed == 5 and contents(out / "earlier-1") == first


def test_a_damaged_run_is_moved_with_every_table_and_an_input_stays_too(tmp_path):
    for name in ("checkpoint.json", "result.json", "events.csv", "units.csv"):
        (tmp_path / name).write_text(name)
    before = contents(tmp_path)
    move_aside(tmp_path, {"units.csv": hashlib.sha256(b"units.csv").hexdigest()})
    assert contents(tmp_path / "earlier-1") == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["earlier-1", "units.csv"]


def test_fresh_needs_a_folder():
    with pytest.raises(pf.InputError, match="--fresh: it starts again in the folder of --out"):
        pf.run("study.toml", fresh=True)
