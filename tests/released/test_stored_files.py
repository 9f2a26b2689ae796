"""What earlier releases wrote still opens. Never write these folders again: add one for each new format."""

import json
import shutil
from pathlib import Path

import pytest

import pflow_jax as pf
from tests.commands import assert_same_result, numbers_of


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


@folders_with("checkpoint.npz")
def test_a_checkpoint_carries_on_to_the_result_of_an_uninterrupted_run(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    study = tmp_path / "study.toml"
    saved = pf.load_study(study).spec.method.samples

    def resumed(times):
        fractions = []
        result = pf.run(
            study,
            {"method.samples": times * saved},
            out=tmp_path,
            on_progress=lambda _, progress: fractions.append(progress.fraction),
        )
        return fractions[0], result.to_dict()

    start, same = resumed(1)
    stored = json.loads((folder / "result.json").read_bytes())
    assert start == 1 and numbers_of(stored).keys() <= numbers_of(same).keys()
    start, longer = resumed(2)
    assert start == 0.5
    assert_same_result(longer, pf.run(study, {"method.samples": 2 * saved}).to_dict())
