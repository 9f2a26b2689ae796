"""Rare-event risk in power grids, on a batched and differentiable AC power flow.

Names are imported on first use, so that the command line starts without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pflow_jax import compiling as _compiling  # noqa: F401  (it notes the time of this import)

if TYPE_CHECKING:  # so that editors know the results' types
    from pflow_jax.contingency import contingency_analysis as contingency_analysis
    from pflow_jax.driver import run as run
    from pflow_jax.result import load_result as load_result

_HOMES = {
    "Auto": "estimators.methods.auto.method",
    "CrossEntropy": "estimators.methods.cross_entropy",
    "CustomInput": "study.resolved",
    "Dc": "powerflow.options",
    "Draw": "uncertainty.inputs",
    "Estimate": "estimate",
    "Events": "estimators.events",
    "Grid": "network.grid",
    "Growth": "powerflow.loading",
    "InputError": "errors",
    "Inputs": "uncertainty.inputs",
    "MonteCarlo": "estimators.methods.monte_carlo",
    "Newton": "powerflow.options",
    "OperatingPoint": "network.point",
    "PhaseShifter": "powerflow.controls.phase",
    "Proposal": "uncertainty.proposal",
    "RemoteControl": "powerflow.controls.plants",
    "Result": "result",
    "Scenarios": "scenarios",
    "Solution": "powerflow.solution",
    "Statcom": "powerflow.controls.plants",
    "Status": "powerflow.options",
    "Study": "study.resolved",
    "Svc": "powerflow.controls.plants",
    "SwitchedShunt": "powerflow.controls.shunts",
    "TapChanger": "powerflow.controls.taps",
    "Target": "estimators.stopping",
    "contingency_analysis": "contingency",
    "curtail_ac": "operation.ac",
    "curtail_dc": "operation.dc",
    "estimate_risk": "estimators.risk",
    "events_of": "kinds.risk.problem",
    "find_limit": "estimators.inverse",
    "find_sensitivities": "estimators.sensitivity",
    "limit_violation_pu": "operation.ac",
    "load_case": "io.case",
    "load_result": "result",
    "load_study": "loading",
    "loading_margin": "powerflow.loading",
    "lower_risk": "estimators.design",
    "nodal_margins": "powerflow.margins",
    "probability": "estimators.probability",
    "pv_curve": "powerflow.loading",
    "restore": "operation.ac",
    "run": "driver",
    "sensitivities": "powerflow.sensitivity",
    "shed_dc": "operation.dc",
    "solvability": "powerflow.loading",
    "solve": "powerflow.solve",
    "solve_batch": "powerflow.batch",
    "with_base": "network.point",
    "with_controls": "powerflow.controls.checks",
    "write_matpower": "io.matpower_writer",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
