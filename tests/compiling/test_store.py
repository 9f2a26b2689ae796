"""The folder of compiled code, on small entries."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from pflow_jax.compiling import store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PFLOW_JAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_an_entry_is_private_whatever_the_umask(folder):
    umask = os.umask(0)
    try:
        store.write("a", b"code")
    finally:
        os.umask(umask)
    assert store.read("a") == b"code" and store.read("b") is None
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:20], lambda x: x[:-1], lambda x: x[:-1] + b"!", lambda x: x + b"!"]
)
def test_a_damaged_entry_is_missing_until_it_is_written_again(folder, damage):
    store.write("a", b"code")
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert store.read("a") is None
    store.write("a", b"code")
    assert store.read("a") == b"code"


def test_an_entry_does_not_pass_for_another(folder):
    store.write("a", b"code")
    (path,) = folder.iterdir()
    path.rename(path.with_stem("b"))
    assert store.read("b") is None


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_not_used(folder, mode, caplog):
    store.write("a", b"code")
    folder.chmod(mode)
    store.write("b", b"code")
    assert store.read("a") is None and len(list(folder.iterdir())) == 1
    assert len(caplog.messages) == 1 and "another user can write" in caplog.text


def test_an_entry_that_others_can_write_or_own_is_not_read(folder, monkeypatch):
    for key in "ab":
        store.write(key, b"code")
    next(folder.glob("a.*")).chmod(0o666)
    assert store.read("a") is None and store.read("b") == b"code"
    store.write("a", b"code")
    assert store.read("a") == b"code"
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert store.read("b") is None


@pytest.mark.parametrize(("module", "name"), [(os, "open"), (os, "fsync"), (os, "replace")])
def test_a_full_or_read_only_disk_keeps_what_it_has(folder, monkeypatch, module, name):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    store.write("a", b"code")
    monkeypatch.setattr(module, name, refuse)
    monkeypatch.setattr(os, "utime", refuse)
    store.write("a", b"other")
    assert store.read("a") == b"code" and len(list(folder.iterdir())) == 1


def test_the_least_recently_used_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setenv("PFLOW_JAX_CACHE_MB", "1")
    folder.mkdir(0o700)
    (folder / "notes.txt").write_text("mine")
    for number in range(40):
        store.write(str(number), bytes(60_000))
        os.utime(next(folder.glob(f"{number}.*")), (number, number))
        assert store.read("0")
        assert sum(path.stat().st_size for path in folder.iterdir()) <= 2**20
    assert store.read("39") and not store.read("1") and (folder / "notes.txt").exists()


def test_a_reader_among_writers_sees_a_whole_entry(folder):
    contents = [bytes([k]) * 300_000 for k in range(4)]

    def rewrite(content):
        store.write("a", content)
        return store.read("a")

    with ThreadPoolExecutor(4) as pool:
        assert all(found in contents for found in pool.map(rewrite, contents * 20))


@pytest.mark.parametrize(
    ("settings", "used"),
    [
        ({}, "home/.cache/pflow-jax"),
        ({"XDG_CACHE_HOME": "xdg"}, "xdg/pflow-jax"),
        ({"XDG_CACHE_HOME": "xdg", "JAX_COMPILATION_CACHE_DIR": "jax"}, "jax"),
        ({"JAX_COMPILATION_CACHE_DIR": "jax", "PFLOW_JAX_CACHE": "own"}, "own"),
        ({"PFLOW_JAX_CACHE": "off"}, None),
        ({"JAX_ENABLE_COMPILATION_CACHE": "false"}, None),
        ({"PFLOW_JAX_CACHE": "file/below"}, None),
    ],
)
def test_where_it_is(tmp_path, monkeypatch, settings, used):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for name in ("PFLOW_JAX_CACHE", "JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    for name, value in (settings | {"HOME": str(tmp_path / "home")}).items():
        monkeypatch.setenv(name, value)
    store.write("a", b"code")
    assert [path.parent for path in tmp_path.rglob("a.*")] == ([tmp_path / used] if used else [])
