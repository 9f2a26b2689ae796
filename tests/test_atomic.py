"""The one way in which a file is written."""

import os
import re
import stat
from pathlib import Path

import pytest

import pflow_jax as pf
from pflow_jax.atomic import replacing, write_text


@pytest.mark.parametrize("mode", [0o600, 0o666, 0o444])
def test_a_file_keeps_its_mode_and_a_new_one_has_the_usual_mode(tmp_path, mode):
    path, usual = tmp_path / "new" / "a", tmp_path / "usual"
    usual.touch()
    write_text(path, "old")
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(mode)
    write_text(path, "new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


def test_the_file_is_synced_before_it_takes_its_place_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "a", []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, path.exists())))
    write_text(path, "text")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_write_that_fails_leaves_the_earlier_file_alone(tmp_path):
    write_text(path := tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_text(path, "text")
        assert reader.read() == "text" and path.is_fifo()


def test_nothing_else_in_the_package_writes_a_file():
    writing = re.compile(r"""\.write_(text|bytes)\(|open\(.*["'][wax]b?["']|os\.replace\(|mkstemp""")
    sources = Path(pf.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if writing.search(path.read_text("utf-8"))] == ["atomic.py"]
