"""The keys of `kind = "stability"`."""

from typing import Self

from pydantic import Field, model_validator

from pflow_jax.study.methods import Estimation, refuse_changed
from pflow_jax.study.spec import Operation, SolverSettings, StudySpec


class StabilityOperation(Operation):
    @model_validator(mode="after")
    def _has_only_what_stability_uses(self) -> Self:
        refuse_changed(self, "", ["network"], "voltage stability needs the AC model")
        refuse_changed(self, "", ["curtailment"], "a state is judged as it stands, and then restored")
        refuse_changed(self, "", ["ratings"], "voltage stability enforces no flow limit")
        refuse_changed(self, "", ["unsolved"], "a state with no solution is always an unstable one")
        return self


class StabilitySolver(SolverSettings):
    q_limits: bool = True


class Spec(StudySpec):
    operation: StabilityOperation = Field(default_factory=StabilityOperation)
    solver: StabilitySolver = Field(default_factory=StabilitySolver)
    method: Estimation = Field(default_factory=Estimation)
