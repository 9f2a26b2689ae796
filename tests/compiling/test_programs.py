"""What is traced and compiled, and when. `restart` stands for a new process."""

import collections
import dataclasses
import functools
import os
import pickle
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pflow_jax as pf
from pflow_jax.arrays import take
from pflow_jax.compiling import executables, keys, programs, store
from pflow_jax.compiling.programs import compiled, rehearsing
from pflow_jax.uncertainty.points import folded_in, seeded, standard_normal
from tests.commands import assert_same_result, command, json_of

UNIFORM = np.array([0.1, 0.5, 0.999])


@pytest.fixture
def work(monkeypatch):
    """Counts the programs that are traced and compiled, by name."""
    counts, trace, compile_ = collections.Counter(), programs._Program._trace, executables._compile

    def traced(program):
        bound = program._signature.bound
        counts.update(["traced", *(leaf for *_, leaf in bound.statics if isinstance(leaf, str))])
        return trace(program)

    monkeypatch.setattr(programs._Program, "_trace", traced)
    monkeypatch.setattr(executables, "_compile", lambda *x: counts.update(["compiled"]) or compile_(*x))
    return counts


@pytest.fixture
def restart(monkeypatch, tmp_path, work):
    """Starts with an empty cache."""

    def forget():
        monkeypatch.setattr(programs, "_programs", functools.cache(programs._Program))
        monkeypatch.setattr(executables, "_in_memory", weakref.WeakValueDictionary())
        work.clear()

    monkeypatch.setenv("PFLOW_JAX_CACHE", str(tmp_path))
    forget()
    return forget


def assert_normals():
    np.testing.assert_allclose(compiled(standard_normal)(UNIFORM), special.ndtri(UNIFORM), atol=1e-6)


def test_a_second_process_neither_traces_nor_compiles_and_changes_no_setting(restart, work):
    settings = dict(jax.config.values)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: jax.enable_x64(True)(assert_normals)(), range(4)))
    assert work == {"traced": 1, "compiled": 1}
    restart()
    assert_normals()
    assert not work and jax.config.values == settings


@pytest.mark.parametrize("entry", [0, 1])
@pytest.mark.parametrize("content", [None, b"no pickle", pickle.dumps((b"no code", None, None))])
def test_a_damaged_entry_is_made_again_once(restart, work, tmp_path, entry, content, recwarn):
    assert_normals()
    path = sorted(tmp_path.iterdir(), key=lambda path: path.stat().st_size)[entry]
    path.write_bytes(path.read_bytes()[:100]) if content is None else store.write(path.stem, content)
    restart()
    assert_normals()
    assert (work["traced"], work["compiled"]) == (1, entry)
    restart()
    assert_normals()
    assert not work and not recwarn


@pytest.mark.parametrize(("changed", "compiles"), [("_toolchain", 1), ("_source", 0)])
def test_another_machine_compiles_again_and_other_source_traces(
    restart, work, monkeypatch, changed, compiles
):
    assert_normals()
    restart()
    monkeypatch.setattr(keys, changed, lambda: "other")
    assert_normals()
    assert (work["traced"], work["compiled"]) == (1, compiles)


def test_unoptimised_code_never_stands_in_for_optimised_code(restart, work):
    for unoptimised in (True, False):
        jax.config.update("jax_disable_most_optimizations", unoptimised)
        assert_normals()
        assert work == {"traced": 1, "compiled": 1}
        restart()


class Scaled(eqx.Module):
    def __call__(self, x):
        return x * FACTORS


FACTORS = np.ones(5000)


def test_a_users_code_is_traced_again_and_compiles_only_if_it_has_changed(restart, work, monkeypatch):
    def last():
        return compiled(take)(compiled(Scaled.__call__)(Scaled(), np.ones(1)), -1)

    assert last() == 1
    restart()
    assert last() == 1 and work == {"traced": 1}
    restart()
    monkeypatch.setitem(globals(), "FACTORS", np.r_[FACTORS[1:], 2])
    assert last() == 2 and work == {"traced": 1, "compiled": 1}


def test_source_that_changed_after_the_import_names_no_code(restart, work, monkeypatch):
    monkeypatch.setattr(keys, "IMPORTED_AT", 0)
    assert keys._source.__wrapped__() is None
    assert_normals()
    restart()
    assert_normals()
    assert work == {"traced": 1}


def test_a_class_out_of_exec_is_foreign():
    exec("class Score(tuple): pass", names := {})
    assert keys.key_of_signature((1, 2)) and not keys.key_of_signature(names["Score"]((1, 2)))


def test_a_function_of_ours_is_named_by_its_place_and_its_defaults():
    source = "functions = [lambda x, k=k: k * x for k in (1, 2)] + [lambda x: x, lambda x: -x]"
    exec(source, ours := {"__name__": "pflow_jax.example"})
    exec(source, theirs := {"__name__": "example"})
    assert len({keys.key_of_signature((type(f), f)) for f in ours["functions"]} - {None}) == 4
    assert not any(keys.key_of_signature((type(f), f)) for f in theirs["functions"])


def test_a_failed_compilation_is_tried_again(restart, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(jax.stages.Lowered, "compile", lambda *_: 1 / 0)
        assert_normals()
    assert_normals()


def test_a_size_may_be_numpys():
    proposal = pf.Proposal.of(pf.Inputs.of(1))
    assert proposal.sample(seeded(0), np.int64(8))[1].shape == (8,)


def test_programs_that_differ_only_in_an_unused_argument_or_a_callback_stay_apart(restart):
    one, two = np.ones(2), np.full(2, 2.0)
    assert [compiled(f)(one, two)[0] for f in (lambda x, _: -x, lambda _, y: -y)] == [-1, -2]
    called = [
        compiled(functools.wraps(f)(lambda x, f=f: jax.pure_callback(f, x, x)))
        for f in (np.sign, np.negative)
    ]
    assert [f(two)[0] for f in called] == [1, -2]


def test_code_out_of_jaxs_own_cache_is_not_kept(tmp_path):
    script = """
import shutil, jax, numpy as np
from pflow_jax.compiling.programs import compiled
from pflow_jax.uncertainty.points import standard_normal
for run in range(3):
    print(compiled(standard_normal)(np.array([0.5, 0.1]))[0])
    jax.clear_caches()
    shutil.rmtree("ours") if not run else None
"""
    settings = {"PFLOW_JAX_CACHE": "ours", "JAX_COMPILATION_CACHE_DIR": "theirs"}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | settings)
    assert printed.split() == [b"0.0"] * 3 and len(list((tmp_path / "ours").iterdir())) == 1


def test_a_rehearsal_compiles_without_running(restart, work):
    with rehearsing():
        assert not compiled(standard_normal)(UNIFORM).any()
    assert work["traced"] == 1
    assert_normals()
    assert work == {"traced": 1, "compiled": 1}


def test_a_call_that_may_never_come_loads_kept_code_and_compiles_none(restart, work):
    def load():
        rehearsing(only_kept=True)(compiled(standard_normal))(UNIFORM)
        for thread in filter(lambda thread: thread.name == "pflow-jax-load", threading.enumerate()):
            thread.join()

    load()
    assert not work
    assert_normals()
    restart()
    load()
    assert len(executables._in_memory) == 1 and not work


def test_later_stages_compile_when_a_scenario_first_needs_them(restart, work):
    grid, point = pf.load_case("ieee14")

    def solved(scale, grid=grid):
        loads = np.outer([1, scale], point.load_p_mw)
        return pf.solve_batch(grid, point.replace(load_p_mw=loads))

    assert solved(1.05).converged.all() and not work["own factors"]
    assert solved(3.0).converged.all() and (work["own factors"], work["damped"]) == (1, 0)
    work.clear()
    heavier = dataclasses.replace(grid, bus=grid.bus.replace(load_p_mw=1.5 * grid.bus.load_p_mw))
    np.testing.assert_allclose(solved(3.0, heavier)._state.v_real, solved(3.0)._state.v_real, atol=1e-8)
    assert not work["own factors"]


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_keys_made_on_the_host_are_jaxs(seed):
    for number in (0, 3, 2**31, 2**32 - 1):
        theirs = jax.random.fold_in(jax.random.key(seed), number)
        assert jnp.array_equal(*map(jax.random.key_data, (folded_in(seeded(seed), number), theirs)))


STUDY = """
format = 1
kind = "risk"
case = "ieee14"
[[load]]
buses = "all"
distribution = "normal"
std_pct = 10
[[event]]
quantity = "vm_pu"
buses = [14]
below = 1.022
"""


def test_a_command_with_other_values_traces_nothing(tmp_path, monkeypatch):
    (path := tmp_path / "study.toml").write_text(STUDY)
    first = json_of(command("run", path, "--json", "--threads", 2))
    changes = {"event.buses": [13], "event.below": 1.0425, "load.std_pct": 11, "seed": 5}
    changes |= {"scale.load": 1.03, "scale.generation": 1.03}
    settings = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    again = command(
        "run", path, "--json", "--threads", 2, *settings, JAX_LOG_COMPILES="1", PYTHONPROFILEIMPORTTIME="1"
    )
    assert json_of(again)["seconds"]["compile"] == 0 and "Finished" not in again.stderr
    assert json_of(again)["events"][0]["probability"] != first["events"][0]["probability"]
    for unused in (
        "sweep.points",
        "kinds.distribution",
        "io.formats",
        "operation.ac",
        "highspy",
        "matplotlib",
    ):
        assert unused not in again.stderr
    # A function of the user's own gets the grid with its loads, so this shares none of that code.
    own = pf.run(path, changes | {"event.buses": None, "event.quantity": lambda solution: solution.vm_pu[12]})
    for key in ("probability", "expected_excess"):
        assert_same_result(json_of(again)["events"][0][key], own.to_dict()["events"][0][key])


def test_a_batch_that_only_passes_its_arrays_to_the_kernel_compiles_nothing_else(restart, work):
    grid, point = pf.load_case("ieee14")
    pf.solve_batch(grid, point.replace(load_p_mw=np.outer([1, 1.01], point.load_p_mw)))
    work.clear()
    load_q_mvar = np.outer([1, 1.01], point.load_q_mvar)
    solved = pf.solve_batch(grid, point.replace(load_q_mvar=load_q_mvar))
    assert work["compiled"] == 1 and solved.converged.all()
    vm_pu = solved.vm_pu
    restart()
    again = pf.solve_batch(grid, point.replace(load_q_mvar=load_q_mvar))
    assert np.array_equal(again.vm_pu, vm_pu) and not work
