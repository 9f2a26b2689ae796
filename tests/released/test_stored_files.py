"""What earlier releases wrote still opens. Never write these folders again: add one for each new format."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import pflow_jax as pf
from tests.commands import assert_same_result, numbers_of

HEADLINE = re.compile(r"(events/\d+/|: )probability$|indices/|limit$")


def folders_with(name):
    folders = sorted(path.parent for path in Path(__file__).parent.glob(f"*/*/{name}"))
    assert folders
    return pytest.mark.parametrize("folder", folders, ids=lambda path: f"{path.parent.name}-{path.name}")


@folders_with("result.json")
def test_a_study_and_its_result_open_whole(folder):
    stored, result = json.loads((folder / "result.json").read_bytes()), pf.load_result(folder)
    assert result.to_dict() == stored
    assert result.tables()[0].title in repr(result) and result.charts()
    assert pf.load_study(folder / "study.toml").spec.kind == stored["kind"]


def by_name(node):
    """Drivers and outages are listed by their estimates and errors, so their order may change."""
    if isinstance(node, list) and all(isinstance(x, dict) and {"name", "kind"} <= x.keys() for x in node):
        return {entry["name"]: by_name(entry) for entry in node}
    if isinstance(node, list):
        return list(map(by_name, node))
    return {key: by_name(x) for key, x in node.items()} if isinstance(node, dict) else node


def estimates_of(document):
    numbers = numbers_of(by_name(document))
    places = [at.removesuffix("/stderr") for at in numbers if at.endswith("/stderr") and numbers[at]]
    return {at: (numbers[f"{at}/value"], numbers[f"{at}/stderr"]) for at in places}


def run_in(folder, changes):
    """Return the result, and the progress that each stage began with."""
    starts = {}
    result = pf.run(
        folder / "study.toml",
        changes,
        out=folder,
        on_progress=lambda stage, now: starts.setdefault(stage, now.fraction),
    )
    assert not any("drawn again" in warning or "disagree" in warning for warning in result["warnings"])
    return result.to_dict(), starts


@folders_with("checkpoint.npz")
def test_a_checkpoint_gives_its_result_again_and_carries_on(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    stored, method = (
        json.loads((folder / "result.json").read_bytes()),
        pf.load_study(folder / "study.toml").spec.method,
    )
    same, starts = run_in(tmp_path, {})
    assert min(starts.values()) == 1 and numbers_of(stored).keys() <= numbers_of(same).keys()
    again = estimates_of(same)
    for at, (value, stderr) in estimates_of(stored).items():
        # A sweep's standard deviations had no Bessel's correction, and this ratio had no control variates.
        slack = 1e-2 if at.endswith((": std", "conditional_excess")) else 1e-3
        assert again[at][0] == pytest.approx(value, rel=1e-6, abs=slack * stderr), at
        # An error may now allow for what few samples could not show.
        controlled = method.control_variates and at.endswith("conditional_excess")
        assert again[at][1] is None or again[at][1] >= (0.5 if controlled else 0.999) * stderr, at

    monkeypatch.setattr("pflow_jax.report.plots.as_svg", lambda *_: b"")  # the first run drew these charts
    count = "max_samples" if method.name == "enumeration" else "samples"
    changes = {f"method.{count}": 2 * getattr(method, count)}
    (longer, starts), fresh = run_in(tmp_path, changes), pf.run(folder / "study.toml", changes).to_dict()
    assert next(iter(starts.values())) >= 0.5
    assert_same_result(run_in(tmp_path, changes)[0], longer)
    if method.name == "enumeration":
        assert numbers_of(longer["indices"]) == pytest.approx(numbers_of(fresh["indices"]), rel=1e-9)
    # These draw the very samples that the release would have. Another processor rounds them differently.
    # Control variates come from the search for causes, as `auto`'s proposal does.
    same_samples = (method.name != "auto" and not method.control_variates) or stored["kind"] == "distribution"
    found, expected = estimates_of(longer), estimates_of(fresh)
    # The releases kept no sums for these, so they are of the new samples alone.
    expected = {at: x for at, x in expected.items() if "conditional_means" not in at}
    for at in filter(lambda at: at in expected and (same_samples or HEADLINE.search(at)), found):
        (value, stderr), (other, other_stderr) = found[at], expected[at]
        assert abs(value - other) <= (
            0.01 * stderr if same_samples else 4 * math.hypot(stderr, other_stderr)
        ), at
        assert not same_samples or stderr == pytest.approx(other_stderr, rel=0.01), at


@pytest.mark.parametrize("name", ["format-1/reliability", "format-2/sweep-reliability"])
def test_released_samples_that_disagree_with_the_new_ones_are_set_aside(name, tmp_path):
    shutil.copytree(Path(__file__).parent / name, tmp_path, dirs_exist_ok=True)
    with np.load(tmp_path / "checkpoint.npz") as file:
        arrays = dict(file)
    np.savez(tmp_path / "checkpoint.npz", **arrays | {"0/sums/2": 0.7 * arrays["0/sums/2"]})
    result = pf.run(tmp_path / "study.toml", {"method.samples": 65_536}, out=tmp_path)
    assert "32,768 samples, from an earlier release, disagree with the 32,768 new" in result["warnings"][0]
    value, stderr = (result.sweep.points[0] if "sweep" in result else result).indices["lolp"]
    assert abs(value - 0.084578) < 4 * stderr < 0.1 * value


def test_released_samples_of_a_slack_shared_by_installed_capacity_are_drawn_again(tmp_path):
    shutil.copytree(Path(__file__).parent / "distributed-slack-format-2", tmp_path, dirs_exist_ok=True)
    resumed, fresh = (pf.run(tmp_path / "study.toml", out=out) for out in (tmp_path, None))
    assert "4,096 samples of the checkpoint were drawn again" in resumed.warnings[-1]
    assert resumed.events[0].expected_excess == fresh.events[0].expected_excess


def test_a_grid_keeps_the_hash_that_its_checkpoints_know_it_by():
    grid, point = pf.load_case("ieee14")
    keys = {
        "kind": "adequacy",
        "outages": {"units": [{"bus": 1, "capacity_mw": 9, "forced_outage_rate": 0.1}]},
    }
    study = pf.load_study(keys | {"case": (grid, point.replace(load_p_mw=1.5 * point.load_p_mw))})
    assert study.hashes == {
        "<Grid ieee14>": "fb4367b4ba719f57421518048b46ba917cb4fa35859f1ac8f809c34624616ed0"
    }
