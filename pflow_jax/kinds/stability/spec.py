"""The keys of `kind = "stability"`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pflow_jax.kinds.adequacy.spec import check_forecast_classes, refuse_changed
from pflow_jax.kinds.reliability.spec import EnumeratingMethod, ListedState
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


class StabilityMethod(EnumeratingMethod):
    name: Literal["auto", "monte-carlo", "cross-entropy", "enumeration"] = "auto"
    states: list[ListedState] | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _has_only_its_own_keys(self) -> Self:
        limits = ("max_order", "min_probability")
        if self.name == "enumeration":
            refuse_changed(self, "", ("samples",), "enumeration draws no samples")
        else:
            refuse_changed(self, "", (*limits, "load_levels", "states"), 'this needs name = "enumeration"')
        if self.states is not None:
            refuse_changed(self, "", limits, "a list of states leaves nothing to select")
        return self


class Spec(StudySpec):
    operation: StabilityOperation = Field(default_factory=StabilityOperation)
    solver: StabilitySolver = Field(default_factory=StabilitySolver)
    method: StabilityMethod = Field(default_factory=StabilityMethod)

    @model_validator(mode="after")
    def _suits_its_method(self) -> Self:
        check_forecast_classes(self.method.forecast_classes, self.demand.forecast_std_pct)
        if self.demand.profile == "peak" and not self.series:
            refuse_changed(
                self.method, "method.", ["load_levels"], "the load is constant; set demand.profile"
            )
        if self.method.name == "enumeration" and (entries := self.parametric_entries()):
            raise ValueError(
                f"{', '.join(entries)}: a continuous distribution cannot be enumerated; give it as a "
                'discrete load or a series, or sample it with method.name = "cross-entropy"'
            )
        return self
