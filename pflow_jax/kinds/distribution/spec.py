"""The keys of a `distribution` study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.spec import Method, Operation, Quantity, StudySpec

_SAMPLING_KEYS = ("target_cov", "max_samples", "samples", "max_seconds")
_KEYS_OF_METHOD = {
    "auto": _SAMPLING_KEYS,
    "monte-carlo": _SAMPLING_KEYS,
    "convolution": ("points",),
    "cumulants": ("points", "order"),
    "point-estimate": ("scheme",),
}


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


class DistributionMethod(Method):
    name: Literal["auto", "monte-carlo", "convolution", "cumulants", "point-estimate"] = "auto"
    points: int = Field(default=1, ge=1, le=25)
    order: int = Field(default=6, ge=2, le=12)
    scheme: Literal["2m", "2m+1", "4m+1"] = "2m+1"

    @property
    def is_sampling(self) -> bool:
        return self.name in ("auto", "monte-carlo")

    @model_validator(mode="after")
    def _uses_its_keys(self) -> Self:
        for key, field in type(self).model_fields.items():
            if key not in ("name", *_KEYS_OF_METHOD[self.name]) and getattr(self, key) != field.default:
                users = " and ".join(name for name, keys in _KEYS_OF_METHOD.items() if key in keys)
                raise ValueError(f"{key} belongs to {users}; {self.name} would ignore it")
        return self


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

    @model_validator(mode="after")
    def _suits_a_quick_method(self) -> Self:
        if not self.method.is_sampling and self.operation.ratings == "long-term-after-outage":
            raise ValueError("operation.ratings: limits that change with the outages need a sampling method")
        if self.method.name == "point-estimate" and self.series:
            raise ValueError(
                "method.name: point-estimate would see only a few rows of the series; "
                "use convolution, cumulants or monte-carlo"
            )
        return self
