"""The order of blocks, stopping and checkpoints, on a task whose sums are known."""

import errno
import json
import os
import signal
import threading
import time

import numpy as np
import pytest

from pflow_jax import InputError
from pflow_jax.execution.blocks import Block, Progress, Stop, block_size_for
from pflow_jax.execution.cancellation import in_threads
from pflow_jax.execution.checkpoint import Checkpoint
from pflow_jax.execution.runner import Runner

IDENTITY = {"study": {"seed": 1, "load": [{"std_pct": 5}]}, "files": {"grid.m": "abc"}}


def total_of_indices(scale, block):
    time.sleep(0.003 * (block.start % 30 == 0))  # so that blocks finish out of order
    return {"total": scale * np.arange(block.start, block.start + block.size).sum()}


def accumulate(runner, enough=np.inf, max_samples=1000, task=total_of_indices, scale=1):
    return runner.accumulate(
        "stage",
        task,
        np.array(scale),
        empty={"total": np.array(0)},
        block_size=10,
        max_samples=max_samples,
        progress=lambda sums, samples: Progress(sums["total"] / enough),
        trace=lambda sums: [sums["total"]],
    )


def triangle(n):
    return n * (n - 1) // 2


def recording(starts):
    def task(scale, block):
        starts.append(block.start)
        return total_of_indices(scale, block)

    return task


@pytest.mark.parametrize("threads", [1, 4])
def test_the_stopping_rule_sees_blocks_in_index_order(threads):
    done = accumulate(Runner(threads), enough=triangle(333))
    assert (done.samples, done.sums["total"], done.stop) == (340, triangle(340), Stop.ENOUGH)
    assert done.trace[-1, 0] == 340 and (done.trace[:, 1] == triangle(done.trace[:, 0])).all()


def test_the_last_block_may_be_short():
    done = accumulate(Runner(), max_samples=25)
    assert (done.samples, done.sums["total"], done.stop) == (25, triangle(25), Stop.EXHAUSTED)


def test_a_tighter_target_carries_on_from_the_checkpoint(tmp_path):
    accumulate(Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)), enough=triangle(200))
    starts = []
    resumed = accumulate(
        Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)), triangle(500), task=recording(starts)
    )
    np.testing.assert_equal(resumed, accumulate(Runner(), triangle(500)))
    assert min(starts) == 200
    assert sorted(os.listdir(tmp_path)) == ["checkpoint.json", "checkpoint.npz"]


def test_saved_sums_are_used_only_where_they_fit(tmp_path):
    def resume(**arguments):
        return accumulate(Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)), **arguments).sums["total"]

    resume(max_samples=305)
    starts = []
    assert resume(max_samples=100) == triangle(100)
    assert resume(max_samples=400, task=recording(starts)) == triangle(400) and min(starts) == 305


def test_saved_sums_that_no_longer_fit_are_drawn_again_with_a_warning(tmp_path):
    accumulate(Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)), max_samples=300)
    runner = Runner(checkpoint=Checkpoint(tmp_path, IDENTITY))
    assert accumulate(runner, max_samples=400, scale=2).sums["total"] == 2 * triangle(400)
    assert "300 samples of the checkpoint were drawn again" in runner.warnings[0]


def test_a_run_that_is_out_of_time_before_it_samples_leaves_the_saved_sums_alone(tmp_path):
    accumulate(Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)))
    late = Runner(checkpoint=Checkpoint(tmp_path, IDENTITY), deadline=time.monotonic())
    assert accumulate(late, scale=2).samples == 10
    assert [saved.samples for saved in Checkpoint(tmp_path, IDENTITY).stages.values()] == [1000]


def test_an_adaptation_is_kept_if_it_is_whole_and_used_for_its_own_problem(tmp_path):
    def adapted(problem, found, **settings):
        runner = Runner(checkpoint=Checkpoint(tmp_path, IDENTITY), **settings)
        return runner.adapted("tilt", np.array(problem), lambda: [np.array(found)], [np.array(0)])

    assert adapted(1.0, found=1, deadline=0) == [0]
    assert adapted(1.0, found=2) == [2]
    assert adapted(1.0, found=3, deadline=0) == adapted(1 + 1e-12, found=4) == [2]
    assert adapted(1.1, found=5) == [5]


@pytest.mark.parametrize(
    ("identity", "reason"),
    [
        (IDENTITY | {"files": {"grid.m": "other"}}, "the file grid.m has changed"),
        (
            IDENTITY | {"study": {"seed": 1, "load": [{"std_pct": 6}]}},
            r"load\[1\].std_pct was 5 and is now 6",
        ),
    ],
)
def test_the_checkpoint_of_another_study_is_refused_with_the_reason(tmp_path, identity, reason):
    accumulate(Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)))
    with pytest.raises(InputError, match=reason):
        Checkpoint(tmp_path, identity)


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("checkpoint.npz", b"PK\x03\x04 cut short", "damaged"),
        ("checkpoint.npz", b"", "damaged"),
        ("checkpoint.json", b"[1]", "damaged"),
        ("checkpoint.json", json.dumps({"format": 4}).encode(), "reads formats 1 to 3, not 4"),
    ],
)
def test_a_damaged_or_later_checkpoint_is_refused_and_left_alone(tmp_path, name, content, reason):
    accumulate(Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)))
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=reason):
        Checkpoint(tmp_path, IDENTITY)
    assert (tmp_path / name).read_bytes() == content


def test_a_full_disk_is_reported_and_costs_neither_the_answer_nor_the_last_save(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    accumulate(Runner(checkpoint=Checkpoint(tmp_path, IDENTITY)), max_samples=100)
    monkeypatch.setattr(os, "fsync", full)
    runner = Runner(checkpoint=Checkpoint(tmp_path, IDENTITY))
    assert accumulate(runner).sums["total"] == triangle(1000)
    assert "No space left on device" in runner.warnings[0]
    assert [saved.samples for saved in Checkpoint(tmp_path, IDENTITY).stages.values()] == [100]
    assert len(os.listdir(tmp_path)) == 2


def test_ctrl_c_keeps_the_sums_so_far_and_a_second_one_raises():
    def press_at_half(stage, progress):
        if progress.fraction >= 0.5:
            signal.raise_signal(signal.SIGINT)

    runner = Runner(on_progress=press_at_half)
    with runner.stopping_on_ctrl_c():
        first, later = accumulate(runner), accumulate(runner)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert (first.samples, first.sums["total"], first.stop) == (500, triangle(500), Stop.INTERRUPTED)
    assert (later.samples, later.stop) == (0, Stop.INTERRUPTED) and "interrupted" in runner.warnings[0]


def test_a_stage_that_is_out_of_time_still_takes_one_block():
    runner = Runner(deadline=time.monotonic())
    done = accumulate(runner)
    assert (done.samples, done.stop) == (10, Stop.OUT_OF_TIME) and "max_seconds" in runner.warnings[0]


def test_blocks_shrink_to_the_memory_budget(monkeypatch):
    assert block_size_for(1000, 4096) == 4096
    monkeypatch.setenv("PFLOW_JAX_MEMORY_MB", "4")
    assert block_size_for(1000, 4096) == 1024 and block_size_for(10**9, 4096) == 1


def test_an_adaptation_is_written_once(tmp_path):
    runner = Runner(checkpoint=Checkpoint(tmp_path, IDENTITY))
    runner.adapted("tilt", np.array(1.0), lambda: [np.array(1)], [np.array(0)])
    written = (tmp_path / "checkpoint.adapted.npz").stat()
    accumulate(runner)
    assert (tmp_path / "checkpoint.adapted.npz").stat().st_ino == written.st_ino


def test_slow_work_is_abandoned_at_the_deadline_and_ends_at_its_next_check():
    ended = threading.Event()

    def endless():
        try:
            while True:
                in_threads(time.sleep, [0.01] * 4)
        finally:
            ended.set()

    runner = Runner(deadline=time.monotonic() + 0.2)
    assert runner.unless_stopped(endless, "default") == "default" and "max_seconds" in runner.warnings[0]
    assert ended.wait(60)


def test_winding_up_waits_for_the_blocks_in_hand_which_end_at_their_next_check():
    second_started, in_hand = threading.Event(), []

    def task(scale, block):
        if not block.start:
            assert second_started.wait(60)
            return total_of_indices(scale, block)
        in_hand.append(block)
        second_started.set()
        try:
            while True:
                in_threads(time.sleep, [0.3])
        finally:
            in_hand.remove(block)

    runner = Runner(2)
    assert accumulate(runner, enough=1, task=task).samples == 10
    runner.wind_up()
    assert not in_hand


def test_a_block_that_does_not_fit_in_memory_ends_the_study_with_the_blocks_before_it():
    def task(scale, block):
        return np.empty(2**60, np.int8) if block.start == 50 else total_of_indices(scale, block)

    runner = Runner()
    done, later = accumulate(runner, task=task), accumulate(runner)
    assert (done.samples, done.sums["total"], done.stop) == (50, triangle(50), Stop.WORKERS_FAILED)
    assert later.samples == 0 and "lower PFLOW_JAX_MEMORY_MB" in runner.warnings[1]


def test_an_adaptation_whose_workers_fail_is_not_kept(tmp_path):
    runner = Runner(checkpoint=Checkpoint(tmp_path, IDENTITY))

    def adapt():
        runner.map(lambda *_: np.empty(2**60, np.int8), None, [Block(0, 1)])
        return [np.array(1)]

    assert runner.adapted("tilt", np.array(1.0), adapt, [np.array(0)]) == [0]
    assert runner.stopped == Stop.WORKERS_FAILED and not os.listdir(tmp_path)


def test_a_first_block_that_outlasts_the_grace_is_given_up(monkeypatch):
    monkeypatch.setattr("pflow_jax.execution.runner._GRACE_SECONDS", 0.2)
    released = threading.Event()
    done = accumulate(Runner(deadline=time.monotonic()), task=lambda *_: released.wait(60))
    released.set()
    assert (done.samples, done.stop) == (0, Stop.OUT_OF_TIME)
