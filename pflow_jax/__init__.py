"""Rare-event risk in power grids, on a batched and differentiable AC power flow.

Names are imported on first use, so that the command line starts without loading JAX.
"""

import importlib
from typing import Any

_HOMES = {
    "CustomInput": "study.resolved",
    "Dc": "powerflow.options",
    "Estimate": "estimate",
    "Grid": "network.grid",
    "InputError": "errors",
    "Newton": "powerflow.options",
    "OperatingPoint": "network.point",
    "Result": "result",
    "Scenarios": "analysis.scenarios",
    "Solution": "powerflow.solution",
    "Status": "powerflow.options",
    "Study": "study.resolved",
    "load_case": "io.case",
    "load_result": "result",
    "load_study": "loading",
    "run": "driver",
    "sensitivities": "powerflow.sensitivity",
    "solve": "powerflow.solve",
    "solve_batch": "powerflow.batch",
    "with_base": "network.point",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
