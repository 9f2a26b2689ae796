"""A base case that has no solution, or already breaks a limit, is the first thing said."""

import pytest

import pflow_jax as pf
from pflow_jax.cli.checks import check_file
from pflow_jax.kinds.chronological.study import pose

STUDY = """case = "ieee14"
load = [{ buses = "all", distribution = "normal", std_pct = 5 }]
event = [{ quantity = "vm_pu", buses = "all", below = LIMIT }]
method = { name = "monte-carlo", samples = 4096 }
"""
BROKEN = 'The base case already breaks the limit of "vm_pu of 14 buses": '

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", ["risk", "distribution"])
@pytest.mark.parametrize(
    ("scale", "limit", "start"), [(110, 0.95, "The base case has no solution"), (1, 95, BROKEN)]
)
def test_run_and_check_say_it_first(kind, scale, limit, start, saved, capsys):
    path = saved(
        f'kind = "{kind}"\nscale.load = {scale}\n' + STUDY.replace("LIMIT", str(limit)), "study.toml"
    )
    first = pf.run(path).warnings[0]
    assert first.startswith(start) and (scale > 1 or "is 1.01 pu, below 95" in first)
    check_file(str(path), None)
    assert f"Warning: {first}" in " ".join(capsys.readouterr().out.split())


def test_a_sweep_names_the_points_and_a_sound_base_case_gets_no_word(saved):
    path = saved('kind = "risk"\n' + STUDY.replace("LIMIT", "0.95"), "study.toml")
    assert not any("base case" in warning for warning in pf.run(path).warnings)
    first = pf.run(path, {"sweep.scale.load": [1, 1.1, 110]}).warnings[0]
    assert first.startswith("At point 3: The base case has no solution")


def test_a_base_case_that_sheds_load():
    study = {"kind": "reliability", "case": "rts79", "outages": {"units": "case"}, "scale": {"load": 1.2}}
    result = pf.run(study | {"method": {"name": "monte-carlo", "samples": 4096}})
    assert result.warnings[0].startswith(f"The base case already sheds {1.2 * 2850 - 3405:.0f} MW")


def test_a_load_beyond_all_the_units_is_said_first():
    keys = {"kind": "adequacy", "case": "rts79", "outages": {"units": "case"}, "scale": {"load": 110}}
    assert pf.run(keys).warnings[0].startswith("The base case lacks 310,095 MW")
    hourly = pose(pf.load_study(keys | {"kind": "chronological"}), None)
    assert hourly.warnings[0].startswith("The base case lacks 310,095 MW")
