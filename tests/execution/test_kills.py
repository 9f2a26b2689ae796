"""Runs of every kind are killed at random moments, and resume to the result of an unbroken run."""

import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import pflow_jax as pf
from pflow_jax.execution import checkpoint
from tests.commands import numbers_of

STUDIES = Path(__file__).parents[2] / "studies"
RUNS = {
    "risk": ("rts79-risk", {"method.target_cov": 0.05}),
    "distribution": ("ieee14-overload", {"kind": "distribution", "method.samples": 100_000}),
    "adequacy": ("rts79-adequacy", {}),
    "reliability": ("mrts79-reliability", {"method.target_cov": 0.02}),
    "ranking": ("mrts79-ranking", {"method.target_cov": 0.05, "method.max_order": 2}),
    "stability": ("rts79-stability", {"method.target_cov": 0.2}),
    "chronological": ("rts79-battery", {"method.target_cov": 0.003}),
    "sweep": ("ieee14-overload", {"method.samples": 50_000, "sweep": {"scale.load": [1.0, 1.02]}}),
}
# Saves after every block. From its `count`-th save of the files that `start` so, it has `delay` s to live:
# with 0 it dies with that file still a draft.
DOOMED = """
import json, os, signal, sys, threading
import pflow_jax as pf
from pflow_jax.execution import checkpoint

study, changes, out, start, count, delay = json.loads(sys.argv[1])
checkpoint._SECONDS_BETWEEN_SAVES, checkpoint._MOST_TIME_SAVING = 0, float("inf")

def replace(draft, path, usual=os.replace):
    global count
    count -= str(path).startswith(os.path.join(out, start))
    if count == 0 and not delay:
        os.kill(os.getpid(), signal.SIGKILL)
    usual(draft, path)
    if count == 0:
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()

os.replace = replace
pf.run(study, changes, out=out)
"""


def files_in(folder):
    """Those that hold no time."""
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {x.relative_to(folder): x.read_bytes() if x.suffix in (".csv", ".m") else None for x in paths}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_run_that_is_killed_again_and_again_ends_with_the_same_result(name, tmp_path, monkeypatch):
    study, changes = str(STUDIES / f"{RUNS[name][0]}.toml"), RUNS[name][1]
    whole, broken, saves, chance = tmp_path / "whole", tmp_path / "broken", [], random.Random(name)
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(checkpoint, "_MOST_TIME_SAVING", float("inf"))
    monkeypatch.setattr(os, "replace", lambda *x, usual=os.replace: saves.append(x[1].name) or usual(*x))
    expected = pf.run(study, changes, out=whole).to_dict()
    third = max(saves.count("checkpoint.npz") // 3, 1)
    while_sampling = [
        ("checkpoint", chance.randint(1, 3), 0),  # among the files of the first save
        ("checkpoint.npz", chance.randint(1, third) + 1, 0),
        ("checkpoint.npz", chance.randint(1, third), chance.uniform(0.001, 0.05)),
    ]
    at_the_end = chance.choice(["result.json", "report.html"]), 1, 0

    for moment in (*while_sampling * ("checkpoint.npz" in saves), at_the_end):  # an exact study saves none
        line = [sys.executable, "-c", DOOMED, json.dumps([study, changes, str(broken), *moment])]
        killed = subprocess.run(line, capture_output=True, text=True, timeout=900)
        assert killed.returncode == -signal.SIGKILL, (moment, killed.stderr)

    assert numbers_of(pf.run(study, changes, out=broken).to_dict()) == numbers_of(expected)
    assert files_in(broken) == files_in(whole)
