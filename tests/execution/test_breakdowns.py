"""The command ends with its answer whatever breaks, on clusters started with the documented commands."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import distributed
import psutil
import pytest

import pflow_jax as pf
from tests.commands import COMMAND, assert_same_result
from tests.execution.test_same_answer import STUDY, saved_samples

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs" / "long-studies.md").read_text("utf-8")
SCHEDULERS, WORKERS = (
    re.findall(rf"^(?:srun sh -c ')?(dask {name} [^'&\n]*)", PAGE, re.M) for name in ("scheduler", "worker")
)
ENDLESS = "--set", "method.samples=4e9"
# With the grace for a first block, the report and a loaded machine. The defects were waits without an end.
LATE_SECONDS = 30
ALWAYS_PAUSED = {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "0.0001"}
FROM_SAMPLE = """
import os, time
from pflow_jax.estimators.estimate import Sampler

def sample(self, params, block, usual=Sampler.__call__):
    if block.start >= {}:
        {}
    return usual(self, params, block)

Sampler.__call__ = sample
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (path := tmp_path_factory.mktemp("study") / "s.toml").write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def unbroken(study):
    return pf.run(study).to_dict()


@pytest.fixture
def start(tmp_path, unbroken):
    """Start a process in a group of its own, which ends with the test."""

    def end(process):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    def start(*line, output=subprocess.PIPE, **environment):
        options = {"stdout": output, "stderr": output, "text": True, "start_new_session": True}
        process = subprocess.Popen(map(str, line), env=os.environ | environment, **options)
        stack.callback(end, stack.enter_context(process))
        return process

    with contextlib.ExitStack() as stack:
        yield start


class Cluster:
    """The commands of one of the page's examples, with the loopback address in place of its own."""

    def __init__(self, start, example=0):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self._start, self._example, self.address = start, example, f"tcp://127.0.0.1:{port}"
        retries = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"}
        self.scheduler = self._dask(SCHEDULERS[example], "--port", port, **retries)
        self.wait_for(0)

    def add_worker(self, *arguments, **environment):
        worker = self._dask(WORKERS[self._example], *arguments, **environment)
        self.wait_for(1)
        return worker

    def wait_for(self, workers):
        with distributed.Client(self.address, timeout=120, set_as_default=False) as client:
            until(lambda: len(client.nthreads()) == workers)

    def _dask(self, line, *arguments, **environment):
        line = re.sub(r'tcp://10\.0\.0\.1:8786|"\$address"', self.address, line)
        line = re.sub(r'10\.0\.0\.\d|"\$\(hostname\)"', "127.0.0.1", line)
        # Without either, this test would itself listen on every interface.
        assert "--host 127.0.0.1 " in line and "--dashboard-address 127.0.0.1:" in line
        line = line.replace("--nworkers 8", "--nworkers 1")
        words = sys.executable, "-m", *shlex.split(line), *arguments
        return self._start(*words, output=subprocess.DEVNULL, **environment)


def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def run(start, study, tmp_path):
    def run(*arguments, command=COMMAND, **environment):
        return start(*command, "run", study, "--json", "--out", tmp_path / "out", *arguments, **environment)

    return run


@pytest.fixture
def ends(study, tmp_path, unbroken):
    def ends(process, *words, within=LATE_SECONDS):
        """Check the answer so far, what is said of it, and that it was saved. Return its samples."""
        printed, said = process.communicate(timeout=within)
        assert process.returncode == 1 and "Traceback" not in said, said
        result = json.loads(printed)
        assert all(word in " ".join(result["warnings"]) and word in said for word in words), said
        assert pf.load_result(tmp_path / "out").to_dict() == result
        samples = result["events"][0]["samples"]
        assert saved_samples(tmp_path / "out") == samples or not samples
        more = {"method.samples": samples + 10_000}
        assert_same_result(pf.run(study, more, out=tmp_path / "out").to_dict(), pf.run(study, more).to_dict())
        return samples

    return ends


@pytest.mark.parametrize("example", [0, 1], ids=["by hand", "SLURM"])
def test_the_documented_commands_listen_only_where_they_are_told(start, study, unbroken, example):
    cluster = Cluster(start, example)
    parents = [psutil.Process(process.pid) for process in (cluster.scheduler, cluster.add_worker())]
    processes = [process for parent in parents for process in (parent, *parent.children(recursive=True))]
    listening = [c.laddr.ip for x in processes for c in x.net_connections() if c.status == "LISTEN"]
    assert listening == ["127.0.0.1"] * 5  # scheduler, nanny and worker, and the HTTP of two of them
    assert_same_result(pf.run(study, cluster=cluster.address).to_dict(), unbroken)


def test_local_workers_are_not_paused(run, unbroken):
    printed, said = run("--cluster", "local:2", **ALWAYS_PAUSED).communicate(timeout=300)
    assert "Traceback" not in said
    assert_same_result(json.loads(printed), unbroken)


@pytest.mark.parametrize("cause", ["has no workers", "paused every worker"])
def test_a_cluster_that_takes_no_jobs_is_left_at_the_deadline(start, run, ends, cause):
    cluster = Cluster(start)
    if "paused" in cause:
        cluster.add_worker(**ALWAYS_PAUSED)
    process = run("--cluster", cluster.address, "--set", "method.max_seconds=15")
    assert ends(process, "max_seconds", cause, within=15 + LATE_SECONDS) == 0


def test_the_first_ctrl_c_ends_a_wait_for_workers(start, run, ends):
    process = run("--cluster", Cluster(start).address)
    assert any("Waiting" in line and "has no workers" in line for line in process.stderr)
    process.send_signal(signal.SIGINT)
    assert ends(process, "interrupted", "has no workers") == 0


def test_ctrl_c_while_local_workers_start(run, ends):
    process = run("--cluster", "local:2", *ENDLESS)
    until(lambda: len(psutil.Process(process.pid).children()) >= 2)
    os.killpg(process.pid, signal.SIGINT)
    ends(process, "interrupted")


def test_a_block_that_keeps_killing_workers_is_reported(start, run, ends, tmp_path):
    (script := tmp_path / "fatal.py").write_text(FROM_SAMPLE.format(200_000, "os._exit(1)"))
    cluster = Cluster(start)
    cluster.add_worker("--preload", script)
    samples = ends(
        run("--cluster", cluster.address), "A worker died each time that it had samples", within=300
    )
    assert 0 < samples < 250_000


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP], ids=lambda how: how.name)
def test_a_scheduler_that_is_lost_or_frozen(start, run, ends, tmp_path, how):
    cluster = Cluster(start)
    cluster.add_worker()
    process = run("--cluster", cluster.address, *ENDLESS)
    until(lambda: saved_samples(tmp_path / "out"))
    cluster.scheduler.send_signal(how)
    if how == signal.SIGSTOP:
        assert any("Waiting" in line and "does not answer" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
    assert ends(process, "does not answer" if how == signal.SIGSTOP else "was lost") > 0


@pytest.mark.parametrize("arguments", [(), ("--cluster", "local:2")], ids=["threads", "cluster"])
def test_slow_blocks_in_hand_do_not_hold_up_the_command(run, ends, tmp_path, arguments):
    slow = FROM_SAMPLE.format(1, "time.sleep(3600)")
    (script := tmp_path / "slow.py").write_text(slow)
    command = sys.executable, "-c", f"{slow}\nfrom pflow_jax.cli import main\nmain()"
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(script)])}
    process = run(*arguments, "--set", "method.max_seconds=20", command=command, **preload)
    ends(
        process, "max_seconds", within=20 + LATE_SECONDS
    )  # which waits for the workers too: they share its pipes
