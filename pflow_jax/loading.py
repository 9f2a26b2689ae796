"""From a study file, or its keys, to a checked `Study`."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.study_file import StudyFile, plain
from pflow_jax.kinds import part_of_kind
from pflow_jax.study.overrides import overridden
from pflow_jax.study.resolved import Study
from pflow_jax.study.sweep import Sweep, swept_keys
from pflow_jax.study.validation import validated

StudySource = str | os.PathLike[str] | Mapping[str, Any]


def load_study(source: StudySource, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study: the path of a TOML file, or its keys as a dictionary.

    `overrides` changes keys by their dotted names, as `--set` does: `{"method.name": "monte-carlo"}`.
    In either, `case` may be a `Grid` or a `(grid, point)` pair, a table may be a pandas data frame, and a
    `quantity` may be a JAX function of a `Solution`.
    For a sweep, every point is checked. The study returned is the middle point, and `run` runs them all.
    """
    file = changed(_with_sweep_nested(StudyFile.open(source)), overrides or {}).with_stand_ins()
    if "sweep" not in file.keys:
        return resolved(file)
    sweep = Sweep.of(file.keys["sweep"], file.source)
    _check_all_apply(file, sweep, overrides or {})
    file = dataclasses.replace(file, keys={key: value for key, value in file.keys.items() if key != "sweep"})
    studies = tuple(_point(file, point) for point in sweep.points)
    return dataclasses.replace(studies[len(studies) // 2], sweep=sweep._replace(studies=studies))


def changed(file: StudyFile, overrides: Mapping[str, Any]) -> StudyFile:
    return dataclasses.replace(file, keys=overridden(file.keys, plain(overrides), file.source))


def resolved(file: StudyFile) -> Study:
    spec = part_of_kind("spec", file.keys.get("kind"), file.source).Spec
    return file.resolve(validated(spec, file.keys, file.source))


def _with_sweep_nested(file: StudyFile) -> StudyFile:
    """Spell the sweep's keys as tables within tables, so that an override finds them."""
    if not isinstance(section := file.keys.get("sweep"), Mapping):
        return file
    given = list(swept_keys(section, file.source))
    names = [key for key, _ in given]
    if twice := [key for key in names if names.count(key) > 1]:
        raise InputError(file.source, f"sweep.{twice[0]}: this key is swept twice")
    return dataclasses.replace(file, keys={**file.keys, "sweep": overridden({}, dict(given), file.source)})


def _check_all_apply(file: StudyFile, sweep: Sweep, overrides: Mapping[str, Any]) -> None:
    """Refuse a key that the sweep overwrites, in any spelling, such as `event.above` and `event[1].above`.

    The key is set to two different values. If the swept keys then make both studies equal, they overwrite it.
    """
    numbers = {key: value for key, value in plain(overrides).items() if isinstance(value, int | float)}
    fixed = [key for key in numbers if not key.startswith("sweep.")]
    for key in (*fixed, *sweep.axes):
        others = {other: 0 for other in sweep.axes if other != key or key in fixed}
        first, second = (changed(file, {key: marker}) for marker in (1, 2))
        if changed(first, others).keys == changed(second, others).keys:
            raise InputError(
                file.source, f"{key}: the sweep sets this key too, so one value would be ignored"
            )


def _point(file: StudyFile, values: Mapping[str, float]) -> Study:
    try:
        return resolved(changed(file, values))
    except InputError as error:
        where = ", ".join(f"{key} = {value:g}" for key, value in values.items())
        raise InputError(
            error.source, [f"{message} (in the sweep, at {where})" for message in error.errors]
        ) from None
