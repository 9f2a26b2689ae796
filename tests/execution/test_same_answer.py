"""One seed, one answer: on threads, devices and a real cluster, and across kills and resumptions."""

import json
import os
import signal
import subprocess
import threading
import time
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest

import pflow_jax as pf
from pflow_jax.compiling.programs import is_rehearsal
from pflow_jax.estimators.estimate import Sampler
from pflow_jax.execution.cancellation import Cancelled
from pflow_jax.execution.connection import Connection
from tests.commands import COMMAND, assert_same_result, command, json_of

STUDIES = Path(__file__).parents[2] / "studies"
STUDY = """
kind = "risk"
case = "ieee14"
load = [{ buses = "all", distribution = "normal", std_pct = 10 }]
outages.branches = [{ branch = "2-4", forced_outage_rate = 0.001 }]
operation.network = "dc"
event = [{ quantity = "flow_mva", branches = ["1-5"], above = 85 }]
method = { name = "cross-entropy", samples = 400_000 }
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "s.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def on_one_thread(study):
    result = pf.run(study, threads=1).to_dict()
    assert 0 < result["events"][0]["probability"]["stderr"] < 1e-4
    return result


@pytest.fixture(scope="module")
def client():
    with Connection("local:2") as connection:
        yield connection.client.result()


@pytest.mark.slow
def test_local_workers_take_a_gpus_memory_only_as_they_need_it(client):
    assert list(client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values()) == ["false"] * 2


def test_two_threads(study, on_one_thread):
    assert_same_result(pf.run(study, threads=2).to_dict(), on_one_thread)


def test_two_devices(study, on_one_thread):
    finished = command("run", study, "--json", JAX_NUM_CPU_DEVICES="2")
    assert_same_result(json_of(finished), on_one_thread)


def test_two_workers(study, on_one_thread, client):
    result = pf.run(study, cluster=client.scheduler.address)
    assert result["workers"] == 2
    assert_same_result(result.to_dict(), on_one_thread)


def test_a_local_cluster_listens_on_loopback_alone(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listening = {
        c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"
    }
    assert listening == {"127.0.0.1"}


def test_a_worker_killed_part_way(study, on_one_thread, client):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill_one(stage, progress):
        if 0.2 < progress.fraction < 0.8 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    assert_same_result(pf.run(study, cluster=client, on_progress=kill_one).to_dict(), on_one_thread)
    assert not victims


def saved_samples(folder):
    if not (folder / "checkpoint.json").exists():
        return 0
    with np.load(folder / "checkpoint.npz", allow_pickle=False) as arrays:
        return int(arrays.get("0/samples", 0))


def signalled_once_saved(study, folder, signal_number, *arguments, meanwhile=lambda process: None):
    """Start a run that would take hours, and signal it as soon as it has saved some samples."""
    line = [*COMMAND, "run", study, "--json", "--out", folder, "--set", "method.samples=4e9", *arguments]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            deadline = time.monotonic() + 300
            while not saved_samples(folder):
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.02)
            meanwhile(process)
            os.killpg(process.pid, signal_number)
            return *process.communicate(timeout=120), process.returncode
        finally:
            process.kill()


def test_a_run_holds_its_folder_until_it_is_killed_and_then_resumes_to_the_same_result(study, tmp_path):
    def second_run(first):
        first.send_signal(signal.SIGSTOP)  # or it takes samples that the comparison must take too
        refused = command("run", study, "--out", tmp_path)
        assert refused.returncode == 2 and "another run is using this folder" in refused.stderr

    assert signalled_once_saved(study, tmp_path, signal.SIGKILL, meanwhile=second_run)[2] == -signal.SIGKILL
    saved, fractions = saved_samples(tmp_path), []
    longer = {"method.samples": saved + 100_000}
    resumed = pf.run(
        study, longer, out=tmp_path, on_progress=lambda stage, progress: fractions.append(progress.fraction)
    )
    assert saved > 0 and fractions[0] == saved / (saved + 100_000)
    uninterrupted = pf.run(study, longer, threads=1).to_dict()
    assert_same_result(resumed.to_dict(), uninterrupted)
    assert_same_result(pf.load_result(tmp_path).to_dict(), uninterrupted)
    with pytest.raises(pf.InputError, match=r"another study: seed was 0 and is now 5.*--fresh"):
        pf.run(study, {"seed": 5}, out=tmp_path)


@pytest.mark.parametrize("method", ["auto", "cross-entropy"])
def test_a_resumed_run_does_not_adapt_again(study, tmp_path, monkeypatch, method):
    changes = {"method.name": method, "method.control_variates": True}
    uninterrupted = pf.run(study, changes | {"method.samples": 20_000}).to_dict()
    pf.run(study, changes | {"method.samples": 10_000}, out=tmp_path)
    for own in (pf.Auto, pf.CrossEntropy):
        monkeypatch.setattr(own, "init", lambda *_, **__: pytest.fail("it adapted again"))
    assert_same_result(
        pf.run(study, changes | {"method.samples": 20_000}, out=tmp_path).to_dict(), uninterrupted
    )


@pytest.mark.parametrize(
    "arguments",
    [(), pytest.param(("--cluster", "local:2"), marks=pytest.mark.slow)],
    ids=["threads", "cluster"],
)
def test_ctrl_c_prints_the_estimate_so_far(study, tmp_path, arguments):
    printed, complaints, status = signalled_once_saved(study, tmp_path, signal.SIGINT, *arguments)
    (event,) = json.loads(printed)["events"]
    assert (
        status == 1
        and not event["reached_target"]
        and "interrupted" in complaints
        and "Traceback" not in complaints
    )
    as_far = pf.run(study, {"method.samples": event["samples"]})["events"][0]["probability"]
    assert event["probability"] == pytest.approx(as_far.to_dict(), rel=1e-9, abs=0) and as_far.cov < 0.2


def test_max_seconds_ends_a_study_with_what_it_has(study, on_one_thread):
    result = pf.run(study, {"method.samples": 4e9, "method.max_seconds": 2})
    assert not result.reached_target and "max_seconds" in " ".join(result["warnings"])
    assert result["events"][0]["probability"].stderr > 0


def test_no_block_is_still_computing_when_a_study_returns(study, on_one_thread, monkeypatch):
    usual, second_started, in_hand = Sampler.__call__, threading.Event(), []

    def slow_after_the_first(self, params, block):
        if block.start:
            in_hand.append(block)
            second_started.set()
            time.sleep(1.5)
            in_hand.remove(block)
            raise Cancelled
        assert is_rehearsal() or second_started.wait(60)
        return usual(self, params, block)

    monkeypatch.setattr(Sampler, "__call__", slow_after_the_first)
    keys = tomllib.loads(STUDY) | {"method": {"name": "cross-entropy", "target_cov": 0.5}}
    assert pf.run(keys, threads=2).reached_target and second_started.is_set() and not in_hand


def test_a_folder_that_cannot_be_written_is_reported_beside_the_result(study, on_one_thread):
    result = pf.run(study, out=study / "under a file")
    assert result["events"][0]["probability"].to_dict() == on_one_thread["events"][0]["probability"]
    assert sum("could not be saved" in warning for warning in result["warnings"]) == 2


@pytest.mark.parametrize("cluster", ["local:0", "local", "somewhere"])
def test_a_bad_cluster_is_named(study, cluster):
    with pytest.raises(pf.InputError, match="cluster: expected tcp://host:port, or local:N"):
        pf.run(study, cluster=cluster)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("rts79-risk", {"method.target_cov": 0.05}),
        ("ieee14-overload", {"kind": "distribution", "method.samples": 50_000}),
        ("mrts79-reliability", {"method.target_cov": 0.05}),
        ("mrts79-reliability", {"method.name": "clustering", "method.samples": 500_000}),
        ("mrts79-ranking", {"method.target_cov": 0.05, "method.max_order": 2}),
        ("rts79-stability", {"method.target_cov": 0.2}),
        ("rts79-battery", {}),
    ],
)
def test_every_kind_gives_one_answer_on_a_thread_on_a_cluster_and_from_its_checkpoint(
    name, changes, client, tmp_path
):
    path = STUDIES / f"{name}.toml"
    expected = pf.run(path, changes, threads=1).to_dict()
    assert_same_result(pf.run(path, changes, cluster=client, out=tmp_path).to_dict(), expected)
    assert_same_result(pf.run(path, changes, out=tmp_path).to_dict(), expected)
