"""The kinds of study. Each is a folder, whose modules are imported when they are first needed."""

import importlib
from types import ModuleType
from typing import Any, Literal

from pflow_jax.errors import InputError
from pflow_jax.study.validation import nearest

KINDS = ("risk", "distribution", "adequacy", "reliability", "ranking", "stability", "chronological")
RESULT_KINDS = (*KINDS, "contingency")
"""A contingency analysis has a result and a report, but no study file."""


def part_of_kind(
    part: Literal["spec", "study", "result", "report"], kind: Any, source: str = "study"
) -> ModuleType:
    """Return the module with a kind's `Spec`, its `run`, its `Result`, or its `tables` and `charts`."""
    if kind not in (KINDS if part in ("spec", "study") else RESULT_KINDS):
        problem = "this key is missing" if kind is None else f"there is no kind {kind!r}"
        raise InputError(source, f"kind: {problem}; {nearest(kind or '', KINDS)}")
    return importlib.import_module(f"{__name__}.{kind}.{part}")
