"""Runs a study from end to end: its workers, its checkpoint, its clock and its record."""

import contextlib
import dataclasses
import importlib.metadata
import os
import platform
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from pflow_jax.aside import move_aside
from pflow_jax.atomic import write_text
from pflow_jax.compiling.clock import CompileClock
from pflow_jax.errors import InputError
from pflow_jax.execution.blocks import Progress
from pflow_jax.execution.cancellation import is_cancelled
from pflow_jax.execution.checkpoint import Checkpoint
from pflow_jax.execution.lock import holding
from pflow_jax.execution.runner import Runner
from pflow_jax.execution.workers import LocalWorkers
from pflow_jax.io.result_file import FORMAT
from pflow_jax.kinds import part_of_kind
from pflow_jax.kinds.base_case import base_case_first
from pflow_jax.loading import StudySource, load_study
from pflow_jax.network.circuits import circuits_of
from pflow_jax.report.network import names_of, network_of
from pflow_jax.result import Result, scenarios_of
from pflow_jax.study.methods import SAMPLERS, Estimation
from pflow_jax.study.resolved import Study

# These say when to stop, not what is sampled, so a run with other values carries on from a checkpoint.
_STOPPING_KEYS = ("target_cov", "max_samples", "samples", "max_seconds")


def run(
    study: StudySource | Study,
    overrides: Mapping[str, Any] | None = None,
    *,
    method: Any = None,
    out: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    cluster: Any = None,
    threads: int | None = None,
    on_progress: Callable[[str, Progress], None] | None = None,
    wait: bool = True,
) -> Result:
    """Run a study: a file's path, its keys as a dictionary, or what `load_study` returned.

    `method`, such as `CrossEntropy()`, a `Proposal` or one of your own, replaces that of `[method]`.
    `out` is a folder for the result, the report and a checkpoint, from which the same call resumes.
    With `fresh` it starts again, and the run in that folder is moved aside.
    `cluster` is a Dask client, a scheduler's address or `"local:N"`; without one, local `threads` work.
    `on_progress` is told each stage's name and progress. Ctrl-C returns the estimates so far.
    With `wait` false, it returns without waiting for blocks that the study no longer needs.
    """
    started = time.monotonic()
    if isinstance(study, Study) and overrides:
        raise InputError("overrides", "a loaded study is fixed; pass them to load_study instead")
    if fresh and out is None:
        raise InputError("--fresh", "it starts again in the folder of --out, and none is given")
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        study = study if isinstance(study, Study) else load_study(study, overrides)
        if method is not None:
            if study.spec.method.name not in SAMPLERS or not isinstance(study.spec.method, Estimation):
                raise study.error("method", "a method from Python needs a study that samples, as auto does")
            study = dataclasses.replace(study, method=method)
        connection, workers = _workers(cluster, threads)
        if out is not None:
            stack.enter_context(holding(Path(out)))
            study = dataclasses.replace(study, exports=True)
            if fresh:
                move_aside(Path(out), study.hashes)
        analyse = _run_sweep if study.sweep else part_of_kind("study", study.spec.kind).run
        compiling = stack.enter_context(CompileClock())
        checkpoint = None
        if out is not None and not study.has_custom_code:
            checkpoint = Checkpoint(Path(out), _identity(study), _sampling_keys(type(study.spec.method)()))
        runner = Runner(
            workers=workers,
            checkpoint=checkpoint,
            deadline=started + (study.spec.method.max_seconds or float("inf")),
            on_progress=on_progress,
        )
        runner.revision = [-1] * (checkpoint is not None and _was_revised(study))
        if checkpoint is not None and (runner.revision or _was_another_model(study)):
            runner.samples_dropped = sum(stage.samples for stage in checkpoint.released.values())
            checkpoint.released.clear()
        stack.enter_context(runner.stopping_on_ctrl_c())
        stack.enter_context(connection)
        if cluster is not None:  # so that a wrong address shows before any adaptation
            runner.unless_stopped(lambda: workers.until_ready(is_cancelled), False)
        found = analyse(study, runner)
        seconds = {"total": time.monotonic() - started, "compile": compiling.seconds}
        cases = {x["file"]: x.pop("text") for x in scenarios_of(found)}
        result = Result(_document(study, found, runner, seconds))
        result = result if out is None else saved(result, Path(out), cases)
        if wait:
            runner.wind_up()
        return result


def _was_another_model(study: Study) -> bool:
    """Up to checkpoint format 2, a distributed slack followed the capacity installed, not that available."""
    by_capacity = study.solver.distributed_slack and not study.grid.gen.participation.any()
    return by_capacity and study.outages.units is not None


def _was_revised(study: Study) -> bool:
    """Whether earlier releases sampled another model.

    Their DC lines ignored outages, static generators were loads, each row of branches failed as one, and a
    table's totals and repeated rows counted as data.
    """
    grid, circuits = study.grid, circuits_of(study.grid)
    regrouped = (circuits.has_parallel or circuits.three_winding) and len(study.outages.branches)
    left_out = any("the totals at" in x or "repeat earlier ones" in x for x in study.warnings)
    return bool(grid.dcline.on.any() or grid.gen.fixed_q.any() or regrouped or left_out)


def _run_sweep(study: Study, runner: Runner) -> dict[str, Any]:
    from pflow_jax.sweep import run_sweep

    return run_sweep(study, runner)


def _workers(cluster: Any, threads: int | None) -> tuple[contextlib.AbstractContextManager[Any], Any]:
    """Return what must be open while they work, and local threads or the workers of a cluster."""
    if cluster is None:
        return contextlib.nullcontext(), LocalWorkers(threads)
    try:
        from pflow_jax.execution.cluster import ClusterWorkers
        from pflow_jax.execution.connection import Connection
    except ModuleNotFoundError as missing:
        raise InputError("cluster", f"{missing.name} is not installed; install the extra [cluster]") from None
    return (connection := Connection(cluster)), ClusterWorkers(connection)


def _document(
    study: Study, found: dict[str, Any], runner: Runner, seconds: dict[str, float]
) -> dict[str, Any]:
    spec = study.spec
    warnings = [*study.warnings, *found.get("warnings", ()), *runner.warnings]
    return {
        "format": FORMAT,
        "kind": spec.kind,
        "title": spec.title,
        "seed": spec.seed,
        "workers": runner.workers.processes_used,
        **found,
        "warnings": base_case_first(warnings),
        "seconds": seconds,
        "network": network_of(study.grid),
        "names": names_of(study.grid),
        "study": _keys(study),
        "custom_inputs": [given.name for given in study.custom_inputs],
        "hashes": dict(study.hashes),
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    packages = "pflow-jax", "jax", "jaxlib", "numpy", "scipy"
    return {"python": platform.python_version()} | {x: importlib.metadata.version(x) for x in packages}


def _keys(study: Study) -> dict[str, Any]:
    """The study with its defaults filled in. Given to `run`, it repeats the study."""
    keys = study.spec.model_dump(mode="json", exclude_none=True, by_alias=True)
    return keys | ({"sweep": study.sweep.section} if study.sweep else {})


def _identity(study: Study) -> dict[str, Any]:
    """What must be the same for a checkpoint to be resumed. The study file's comments and layout need not."""
    keys = _keys(study)
    keys["method"] = _sampling_keys(study.spec.method)
    del keys["title"]
    files = {name: digest for name, digest in study.hashes.items() if name != Path(study.source).name}
    if not study.spec.solver.controls:  # as in the checkpoints from before that key
        del keys["solver"]["controls"]
    return {"study": keys, "files": files}


def _sampling_keys(method: Any) -> dict[str, Any]:
    return method.model_dump(mode="json", exclude_none=True, exclude=set(_STOPPING_KEYS))


def saved(result: Result, folder: Path, others: Mapping[str, str]) -> Result:
    """A folder that cannot be written must not cost the user the result."""
    try:
        result.save(folder)
        for name, text in others.items():
            write_text(folder / name, text)
    except OSError as error:
        warning = f"The result could not be saved in {folder}: {error.strerror or error}."
        return Result({**result, "warnings": [*result["warnings"], warning], "saved": False})
    return result
