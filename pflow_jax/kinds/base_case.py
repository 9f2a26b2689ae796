"""Warnings about a study's base case, which has its mean loads and everything in service.

A wrong unit or scale shows there, while the study itself would only find that its event is certain.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from pflow_jax.arrays import copies, take
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.scenarios import Scenarios

UNSOLVED = (
    "The base case has no solution, with mean loads and everything in service. Check the case, and that any "
    "scale is a factor such as 1.1 and not a percentage."
)


def at_base(evaluate: Callable[[Any, Any], Any], model: Scenarios, rows: int) -> Any:
    """Evaluate the base case as one of a block's `rows`, so that nothing more compiles."""
    return take(in_blocks(evaluate, copies(jax.device_get(model.nominal_draw()), 1), rows), 0)


def unsolved_warnings(model: Scenarios) -> list[str]:
    """For a model from `for_compiling`, which has solved its base case if it is AC."""
    return [UNSOLVED] * (model.base is not None and not np.asarray(model.base.solved).item())


def shortage_warnings(short_mw: float) -> list[str]:
    """For a study with no network: `short_mw` is the most by which the load exceeds all that is installed."""
    warning = (
        f"The base case lacks {short_mw:,.6g} MW at its peak, with everything in service. Check the units, "
        "and that any scale is a factor such as 1.1 and not a percentage."
    )
    return [warning] * bool(short_mw > 1e-6)


def broken_limit(
    event: str, elements: Sequence[str], value: float, unit: str, side: str, limit: float
) -> str:
    """The `value` is that of the first of the `elements` that break the limit."""
    others = f", and {len(elements) - 1:,} more" * (len(elements) > 1)
    found = f"{elements[0]} is {f'{value:.6g} {unit}'.strip()}, {side} {limit:g}{others}"
    return f'The base case already breaks the limit of "{event}": {found}. Check the limit and its unit.'


def base_case_first(warnings: Iterable[str]) -> list[str]:
    return sorted(dict.fromkeys(warnings), key=lambda warning: "The base case " not in warning)
