"""The keys of `kind = "reliability"`."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from pflow_jax.kinds.adequacy.spec import ForecastClasses, check_forecast_classes, refuse_changed
from pflow_jax.study.fields import Branches, Count, Number, Section
from pflow_jax.study.spec import Method, Operation, StudySpec

_CURTAILMENTS = {"dc": ("exact", "penalty"), "ac": ("penalty",), "none": ("exact", "pro-rata")}
"""What each network offers, its default first."""

_ENUMERATION_KEYS = ("max_order", "min_probability", "load_levels", "states")
_CLUSTERING_KEYS = ("algorithm", "clusters", "audit_fraction", "pilot_samples", "critical_branches")


class ReliabilityOperation(Operation):
    dispatch: Literal["case", "available", "proportional", "merit-order"] = "proportional"
    curtailment: Literal["none", "pro-rata", "penalty", "exact"] = "exact"
    network: Literal["ac", "dc", "none"] = "dc"

    @model_validator(mode="before")
    @classmethod
    def _ac_takes_the_penalty(cls, keys: Any) -> Any:
        on_ac = isinstance(keys, dict) and keys.get("network") == "ac"
        return {"curtailment": "penalty", **keys} if on_ac else keys

    @model_validator(mode="after")
    def _suits_the_network(self) -> Self:
        if self.curtailment not in (offered := _CURTAILMENTS[self.network]):
            choices = " or ".join(f'"{name}"' for name in offered)
            raise ValueError(f'with network = "{self.network}", curtailment must be {choices}')
        if self.network != "ac" and self.dispatch in ("available", "merit-order"):
            raise ValueError(
                "every state is redispatched for the least shed, so dispatch would have no effect"
            )
        if self.network != "ac":
            refuse_changed(self, "", ["voltage_control"], 'this needs network = "ac"')
        if self.network == "none":
            refuse_changed(self, "", ["ratings"], "there is no network to rate")
        return self


class ListedState(Section):
    """What is out. A row of several units stands here once for each that is out."""

    units: list[Number | str] = []
    branches: list[Number | str] = []
    compensators: list[Number] = []


class EnumeratingMethod(Method):
    forecast_classes: ForecastClasses | None = None
    max_order: int | None = Field(default=None, ge=0)
    min_probability: float | None = Field(default=None, ge=0, le=1)
    load_levels: Count | None = None


class ReliabilityMethod(EnumeratingMethod):
    name: Literal["auto", "monte-carlo", "cross-entropy", "enumeration", "clustering"] = "auto"
    states: list[ListedState] | None = Field(default=None, min_length=1)
    algorithm: Literal["k-means", "k-medoids", "som"] = "k-means"
    clusters: Literal[9, 16, 25] = 16
    audit_fraction: float = Field(default=0.05, ge=0, le=1)
    pilot_samples: int = Field(default=400_000, ge=10_000, le=2_000_000)
    critical_branches: Branches | None = None

    @model_validator(mode="after")
    def _has_only_its_own_keys(self) -> Self:
        if self.name == "enumeration":
            refuse_changed(self, "", ("target_cov", "samples"), "enumeration draws no samples")
        else:
            refuse_changed(self, "", _ENUMERATION_KEYS, 'this needs name = "enumeration"')
        if self.name != "clustering":
            refuse_changed(self, "", _CLUSTERING_KEYS, 'this needs name = "clustering"')
        if self.states is not None:
            refuse_changed(
                self, "", ("max_order", "min_probability"), "a list of states leaves nothing to select"
            )
        return self


class CompositeSpec(StudySpec):
    """What reliability and ranking studies share."""

    method: EnumeratingMethod = Field(default_factory=EnumeratingMethod)
    operation: ReliabilityOperation = Field(default_factory=ReliabilityOperation)

    @model_validator(mode="after")
    def _has_something_to_assess(self) -> Self:
        outages, network = self.outages, self.operation.network
        if outages.units is None and (network == "none" or outages.branches is outages.compensators is None):
            raise ValueError(
                'outages: there is no outage data; set units, branches or both to "case", to the path of a '
                "table, or to rows such as [{ bus = 1, capacity_mw = 100, forced_outage_rate = 0.04 }]"
            )
        if network != "ac":
            refuse_changed(self, "", ["solver"], 'this needs operation.network = "ac"')
        if network == "none":
            refuse_changed(self, "", ["impedance"], "there is no network")
        if self.demand.profile == "peak" and not self.series:
            refuse_changed(
                self.method, "method.", ["load_levels"], "the load is constant; set demand.profile"
            )
        check_forecast_classes(self.method.forecast_classes, self.demand.forecast_std_pct)
        return self

    def _refuse_continuous_inputs(self) -> None:
        if entries := self.parametric_entries():
            raise ValueError(
                f"{', '.join(entries)}: a continuous distribution cannot be enumerated; give it as a "
                'discrete load or a series, or sample it with kind = "reliability" and method.name = "auto"'
            )


class Spec(CompositeSpec):
    method: ReliabilityMethod = Field(default_factory=ReliabilityMethod)

    @model_validator(mode="after")
    def _can_be_enumerated(self) -> Self:
        if self.method.name == "enumeration":
            self._refuse_continuous_inputs()
        return self
