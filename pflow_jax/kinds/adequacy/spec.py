"""The keys of `kind = "adequacy"`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.fields import Positive, Section
from pflow_jax.study.methods import Method, refuse_changed
from pflow_jax.study.spec import Operation, StudySpec


class AdequacyMethod(Method):
    name: Literal["auto", "convolution"] = "auto"


class AdequacyOperation(Operation):
    network: Literal["none"] = "none"


class FirmCapacity(Section):
    shortfall: float = Field(default=0.001, gt=0, lt=1)


class AddedUnit(Section):
    """A candidate whose load-carrying capability is wanted."""

    name: str | None = None
    capacity_mw: Positive
    count: int = Field(default=1, ge=1, le=1000)
    forced_outage_rate: float = Field(ge=0, lt=1)


class Spec(StudySpec):
    method: AdequacyMethod = Field(default_factory=AdequacyMethod)
    operation: AdequacyOperation = Field(default_factory=AdequacyOperation)
    firm_capacity: FirmCapacity = Field(default_factory=FirmCapacity)
    added_unit: list[AddedUnit] = []

    @model_validator(mode="after")
    def _has_only_what_convolution_uses(self) -> Self:
        if self.outages.units is None:
            raise ValueError(
                'outages.units: this key is missing; give "case", the path of a table, or rows such as '
                "[{ bus = 1, capacity_mw = 100, forced_outage_rate = 0.04 }]"
            )
        sampled = (
            'convolution cannot use this; kind = "reliability" with operation.network = "none" samples it'
        )
        refuse_changed(self, "", ("load", "wind", "solar", "correlation"), sampled)
        no_network = 'adequacy leaves out the network; remove this, or use kind = "reliability"'
        refuse_changed(self, "", ("impedance", "solver"), no_network)
        refuse_changed(self.outages, "outages.", ("branches", "compensators"), no_network)
        refuse_changed(self.operation, "operation.", AdequacyOperation.model_fields, no_network)
        refuse_changed(self.method, "method.", ("samples", "max_samples"), "convolution draws no samples")
        return self
