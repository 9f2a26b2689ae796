"""The keys of `kind = "adequacy"`."""

from collections.abc import Iterable
from typing import Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.fields import Positive, Section
from pflow_jax.study.spec import Method, Operation, StudySpec

ForecastClasses = Literal[3, 5, 7, 9]


def refuse_changed(section: Section, prefix: str, keys: Iterable[str], cause: str) -> None:
    """Raise if any of the keys differs from its default."""
    fields = type(section).model_fields
    changed = [
        key for key in keys if getattr(section, key) != fields[key].get_default(call_default_factory=True)
    ]
    if changed:
        raise ValueError(f"{', '.join(prefix + key for key in changed)}: {cause}")


def check_forecast_classes(classes: int | None, std_pct: float) -> None:
    if classes is not None and not std_pct:
        raise ValueError("method.forecast_classes: there is no forecast error; set demand.forecast_std_pct")


class AdequacyMethod(Method):
    name: Literal["auto", "convolution"] = "auto"
    forecast_classes: ForecastClasses | None = None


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
        check_forecast_classes(self.method.forecast_classes, self.demand.forecast_std_pct)
        return self
