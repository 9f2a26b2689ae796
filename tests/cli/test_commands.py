"""The command line, as a user meets it."""

import contextlib
import json
import subprocess
import sys
import time
import tomllib

import pytest

import pflow_jax as pf
from pflow_jax.cli import main
from pflow_jax.cli.console import progress_bar
from pflow_jax.cli.studies import parse_change
from pflow_jax.compiling.clock import compiling
from pflow_jax.kinds import KINDS
from pflow_jax.report.text import show_estimate
from tests.commands import command
from tests.powerflow.referees import CASE_FOLDER

pytestmark = pytest.mark.unoptimised

TWO_BUSES = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [7 3 0 0 0 0 1 1 0 100 1 1.1 0.9; 4 1 {load_mw} 0 0 0 1 1 0 100 1 1.1 0.9];
mpc.gen = [7 0 0 999 -999 1 100 1 500 0];
mpc.branch = [7 4 0 0.5 0 0 0 0 0 0 1 -360 360];
"""


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run a command in this process, in an empty folder. Return its status, its output and its complaints."""
    monkeypatch.chdir(tmp_path)
    # It would end the tests' process, if a program that the study did not need is still compiling.
    monkeypatch.setattr("pflow_jax.cli._leave_abandoned_work", lambda status: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pflow-jax", *arguments])
        with pytest.raises(SystemExit) as leaving:
            main()
        return leaving.value.code, *capsys.readouterr()

    return run


def test_help_loads_no_numerical_library_and_importing_changes_no_setting():
    imports = command("--help", PYTHONPROFILEIMPORTTIME="1")
    assert "solve" in imports.stdout and "typer" in imports.stderr and "numpy" not in imports.stderr
    script = (
        "import jax, pflow_jax as pf; v = dict(jax.config.values); [getattr(pf, n) for n in pf.__all__]; "
    )
    subprocess.run(
        [sys.executable, "-c", script + "assert v.items() <= jax.config.values.items()"], check=True
    )


def test_solve_answers_under_the_files_numbers_and_writes_the_solved_case(cli, tmp_path):
    (tmp_path / "two.m").write_text(TWO_BUSES.format(load_mw=96))
    status, printed, _ = cli("solve", "two.m", "--json", "--out", "solved.m")
    answer = json.loads(printed)
    assert status == 0 and answer["converged"] and answer["loss_mw"] == pytest.approx(0, abs=1e-9)
    assert [(bus["id"], round(bus["vm_pu"], 7)) for bus in answer["buses"]] == [(7, 1), (4, 0.8)]
    assert pf.load_case("solved.m")[0].bus.vm_pu[1] == pytest.approx(0.8)
    assert "The lowest voltage is 0.8000 pu, at bus 4" in cli("solve", "two.m")[1]


def test_a_power_flow_with_no_solution_exits_with_1_and_gives_no_voltages(cli, tmp_path):
    (tmp_path / "two.m").write_text(TWO_BUSES.format(load_mw=120))
    status, printed, _ = cli("solve", "two.m", "--json")
    assert (
        status == 1
        and not json.loads(printed)["converged"]
        and json.loads(printed)["buses"][1]["vm_pu"] is None
    )
    assert "did not converge" in cli("solve", "two.m")[1]


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        ("ieee14", "risk"),
        ("ieee14", "adequacy"),
        *(pytest.param("rts79", kind, marks=pytest.mark.slow) for kind in KINDS),
        *(
            pytest.param("ieee14", kind, marks=pytest.mark.slow)
            for kind in ("reliability", "ranking", "stability")
        ),
    ],
)
def test_a_new_study_runs_as_it_is(cli, tmp_path, case, kind):
    status, study, _ = cli("new", case, "--kind", kind)
    assert status == 0 and tomllib.loads(study)["kind"] == kind
    (tmp_path / "s.toml").write_text(study)
    assert f"{kind} study" in cli("check", "s.toml")[1]
    status, printed, _ = cli("run", "s.toml", "--json", "--set", "seed=7", "--out", "out")
    answer = json.loads(printed)
    assert status == 0 and (answer["format"], answer["kind"], answer["seed"], answer["workers"]) == (
        1,
        kind,
        7,
        1,
    )
    assert answer == json.loads((tmp_path / "out" / "result.json").read_text())
    assert pf.load_study(answer["study"]).spec == pf.load_study("s.toml", {"seed": 7}).spec
    assert any("are generic" in warning for warning in answer["warnings"]) == (case != "rts79")
    if kind == "risk":
        for event in answer["events"]:
            assert 0 < event["probability"]["value"] < 0.5 and event["reached_target"]
        changes = "method.name=monte-carlo", "method.max_samples=100", "title=a[red]\x1b[2J"
        status, printed, _ = cli("run", "s.toml", *(f"--set={change}" for change in changes))
        assert status == 1 and "a[red]\\x1b[2J" in printed and "±" in printed


def test_a_new_study_has_the_cases_limits_less_those_that_it_breaks(cli, tmp_path):
    """Bus 4 is at 0.95 pu."""
    case = TWO_BUSES.format(load_mw=59.3).replace("0 0.5 0 0 0", "0 0.5 0 740 0")
    (tmp_path / "two.m").write_text(case.replace("1.1 0.9];", "1.1 0.97];"))
    study = tomllib.loads(cli("new", str(tmp_path / "two.m"))[1])
    assert study["case"] == "two.m" and study["outages"] == {"units": "generic", "branches": "generic"}
    overload, voltage = study["event"]
    assert (overload["quantity"], overload["above"], "exclude" in overload) == ("loading_pct", 100, False)
    assert (voltage["quantity"], voltage["exclude"]) == ("vm_margin_pu", [4])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["risk", "reliability", "stability"])
def test_a_new_study_of_2000_buses_runs_as_it_is(cli, tmp_path, kind):
    (tmp_path / "s.toml").write_text(cli("new", str(CASE_FOLDER / "case_ACTIVSg2000.m"), "--kind", kind)[1])
    status, printed, _ = cli("run", "s.toml", "--json")
    assert status == 0 and not any("max_seconds" in warning for warning in json.loads(printed)["warnings"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "missing.toml"], "missing.toml"),
        (["run", "s.toml", "--set", "seed"], "--set: expected KEY=VALUE"),
        (["run", "s.toml", "--set", "sead=1"], "sead: unknown key; did you mean seed?"),
        (["solve", "ieee15"], "ieee15"),
        (["new", "ieee14", "--kind", "risky"], "did you mean risk?"),
        (["check", "s.toml"], "needs at least one [[event]]"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(cli, tmp_path, arguments, message):
    (tmp_path / "s.toml").write_text('kind = "risk"\ncase = "ieee14"\n')
    status, printed, complaint = cli(*arguments)
    assert (status, printed) == (2, "") and message in complaint


@pytest.mark.parametrize(
    ("change", "value"),
    [
        ("a=7", 7),
        ("a=monte-carlo", "monte-carlo"),
        ("a = [1, 2]", [1, 2]),
        ("a=true", True),
        ("a=x=y", "x=y"),
    ],
)
def test_set_takes_toml_or_a_bare_word(change, value):
    assert parse_change(change) == ("a", value)


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (1270.4, 43.2, "1270 ± 43"),
        (0.0075421, 7.49e-5, "0.007542 ± 0.000075"),
        (9.9996e-7, 8.7e-8, "1.000e-6 ± 8.7e-8"),
        (1.0, 1.2e-9, "1.00000 ± 0.00001"),
        (0.15654, 0.0012, "0.1565 ± 0.0012"),
        (601234.0, 5678.0, "601200 ± 5700"),
        (9.3941757, 0, "9.394176"),
    ],
)
def test_an_estimate_is_rounded_to_its_error(value, stderr, text):
    assert show_estimate(pf.Estimate(value, stderr)) == text


def test_the_terminal_says_when_it_compiles(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    for state, is_said in ((compiling, True), (contextlib.nullcontext, False)):
        with progress_bar(), state():
            time.sleep(0.5)
        shown = capsys.readouterr().err
        assert "preparing" in shown and ("compiling" in shown) == is_said
