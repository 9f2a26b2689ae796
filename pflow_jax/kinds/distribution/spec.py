"""The keys of a `distribution` study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.methods import SAMPLERS, Estimation
from pflow_jax.study.spec import Operation, Quantity, StudySpec

QUICK_METHODS = ("convolution", "cumulants", "point-estimate")


class Output(Quantity):
    """Without limits of its own, a voltage or a flow has those of the case."""

    above: float | None = None
    below: float | None = None

    @model_validator(mode="after")
    def _limits_leave_room(self) -> Self:
        if self.above is not None and self.below is not None and self.below > self.above:
            raise ValueError(
                f"below ({self.below:g}) exceeds above ({self.above:g}): every value is beyond one"
            )
        return self


class Event(Output):
    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("an event needs a limit: above, below or both")
        return self


class DistributionMethod(Estimation):
    name: Literal[
        "auto", "monte-carlo", "cross-entropy", "enumeration", "convolution", "cumulants", "point-estimate"
    ] = "auto"  # type: ignore[assignment]
    points: int = Field(default=1, ge=1, le=25)
    order: int = Field(default=6, ge=2, le=12)
    scheme: Literal["2m", "2m+1", "4m+1"] = "2m+1"

    users = Estimation.users | {
        "target_cov": SAMPLERS,
        **dict.fromkeys(("max_samples", "forecast_classes"), (*SAMPLERS, "enumeration")),
        "points": ("convolution", "cumulants"),
        "order": ("cumulants",),
        "scheme": ("point-estimate",),
    }

    @property
    def is_quick(self) -> bool:
        return self.name in QUICK_METHODS


class DistributionOperation(Operation):
    curtailment: Literal["none", "pro-rata", "penalty"] = "none"
    network: Literal["ac", "dc"] = "ac"


class Spec(StudySpec):
    kind: Literal["distribution"]
    output: list[Output] = []
    event: list[Event] = []
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = Field(
        [0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999], min_length=1
    )
    operation: DistributionOperation = Field(default_factory=DistributionOperation)
    method: DistributionMethod = Field(default_factory=DistributionMethod)

    @property
    def has_own_quantiles(self) -> bool:
        return self.quantiles != type(self).model_fields["quantiles"].default

    @model_validator(mode="after")
    def _suits_a_quick_method(self) -> Self:
        if self.method.is_quick and self.operation.ratings == "long-term-after-outage":
            raise ValueError("operation.ratings: limits that change with the outages need a sampling method")
        if self.method.name == "point-estimate" and self.series:
            raise ValueError(
                "method.name: point-estimate would see only a few rows of the series; "
                "use convolution, cumulants or monte-carlo"
            )
        return self
