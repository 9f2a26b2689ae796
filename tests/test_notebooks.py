"""Runs each notebook's cells in this process, and renders what they would show."""

import ast
import json
import re
import sys
from pathlib import Path

import pytest
from IPython.core.formatters import DisplayFormatter

pytestmark = pytest.mark.unoptimised

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(path):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


def quick_or_slow(path):
    return pytest.param(
        path,
        marks=pytest.mark.slow
        if path.stem.endswith(("tables", "samplers", "ranking", "sweep", "worth"))
        else (),
    )


def shown_by(source, names):
    """Run a cell, and return the forms in which Jupyter would show its last value."""
    cell = ast.parse(source)
    last = cell.body.pop() if isinstance(cell.body[-1], ast.Expr) else ast.parse("None").body[0]
    exec(compile(cell, "<cell>", "exec"), names)
    value = eval(compile(ast.Expression(last.value), "<cell>", "eval"), names)
    return {} if value is None else DisplayFormatter().format(value)[0]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_plots_and_no_error(path):
    for cell in code_cells(path):
        shown = [kind for output in cell["outputs"] for kind in output.get("data", [output.get("name")])]
        assert cell["execution_count"] and None not in shown and "stderr" not in shown
        assert ".plot(" not in "".join(cell["source"]) or "image/png" in shown
    assert path.stat().st_size < 800_000
    assert not re.search(r'["\s]/(home|tmp|Users|work)/', path.read_text("utf-8"))


@pytest.mark.parametrize("path", [quick_or_slow(path) for path in NOTEBOOKS], ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_its_results(path, monkeypatch, capsys):
    monkeypatch.chdir(path.parent)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names = {}
    for cell in code_cells(path):
        source = "".join(cell["source"])
        shown, printed = shown_by(source, names), capsys.readouterr()
        assert "Traceback" not in printed.err  # how IPython reports a form that failed
        assert not re.search(r"\bnan\b", printed.out)
        assert ".plot(" not in source or "image/png" in shown
        assert not shown or shown.keys() != {"text/plain"} or " at 0x" not in shown["text/plain"]
