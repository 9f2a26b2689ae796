"""From a study file, or its keys, to a checked `Study`."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from pflow_jax.io.study_file import StudyFile, plain
from pflow_jax.kinds import part_of_kind
from pflow_jax.study.overrides import overridden
from pflow_jax.study.resolved import Study
from pflow_jax.study.validation import validated

StudySource = str | os.PathLike[str] | Mapping[str, Any]


def load_study(source: StudySource, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study: the path of a TOML file, or its keys as a dictionary.

    `overrides` changes keys by their dotted names, as `--set` does: `{"method.name": "monte-carlo"}`.
    """
    return resolved(changed(StudyFile.open(source), overrides or {}))


def changed(file: StudyFile, overrides: Mapping[str, Any]) -> StudyFile:
    return dataclasses.replace(file, keys=overridden(file.keys, plain(overrides), file.source))


def resolved(file: StudyFile) -> Study:
    spec = part_of_kind("study", file.keys.get("kind"), file.source).Spec
    return file.resolve(validated(spec, file.keys, file.source))
