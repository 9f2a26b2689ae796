"""The keys of `kind = "reliability"`."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.fields import Branches
from pflow_jax.study.methods import SAMPLERS, Estimation, refuse_changed
from pflow_jax.study.spec import Operation, StudySpec

_CURTAILMENTS = {"dc": ("exact", "penalty"), "ac": ("penalty",), "none": ("exact", "pro-rata")}
"""What each network offers, its default first."""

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


class ReliabilityMethod(Estimation):
    name: Literal["auto", "monte-carlo", "cross-entropy", "enumeration", "clustering"] = "auto"  # type: ignore[assignment]
    algorithm: Literal["k-means", "k-medoids", "som"] = "k-means"
    clusters: Literal[9, 16, 25] = 16
    audit_fraction: float = Field(default=0.05, ge=0, le=1)
    pilot_samples: int = Field(default=400_000, ge=10_000, le=2_000_000)
    critical_branches: Branches | None = None

    users = Estimation.users | {
        **dict.fromkeys(("target_cov", "samples", "sampling"), (*SAMPLERS, "clustering")),
        **dict.fromkeys(_CLUSTERING_KEYS, ("clustering",)),
    }


class CompositeSpec(StudySpec):
    """What reliability and ranking studies share."""

    operation: ReliabilityOperation = Field(default_factory=ReliabilityOperation)

    @model_validator(mode="after")
    def _has_something_to_assess(self) -> Self:
        outages, network = self.outages, self.operation.network
        on_network = outages.branches or outages.compensators or outages.common_mode
        if outages.units is None and (network == "none" or not on_network):
            raise ValueError(
                'outages: there is no outage data; set units, branches or both to "case", "generic", the '
                "path of a table, or rows such as [{ bus = 1, capacity_mw = 100, forced_outage_rate = 0.04 }]"
            )
        if network != "ac":
            refuse_changed(self, "", ["solver"], 'this needs operation.network = "ac"')
        if network == "none":
            refuse_changed(self, "", ["impedance"], "there is no network")
        return self


class Spec(CompositeSpec):
    method: ReliabilityMethod = Field(default_factory=ReliabilityMethod)
