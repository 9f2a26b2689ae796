"""The keys of `kind = "risk"`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.fields import Buses, Section
from pflow_jax.study.methods import Estimation
from pflow_jax.study.spec import Operation, Quantity, StudySpec


class Event(Quantity):
    above: float | None = None
    below: float | None = None
    each: bool | None = None
    floor: float | None = Field(default=None, ge=1e-30, lt=1)
    energized_only: bool | None = None

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if self.floor is not None and not self.each:
            raise ValueError("floor belongs to each = true")
        if self.energized_only and self.quantity not in ("vm_pu", "vm_margin_pu", "va_deg", "gen_q_mvar"):
            raise ValueError(f"energized_only passes over buses, and {self.quantity} is not measured at any")
        if self.above is None and self.below is None:
            raise ValueError("an event needs a limit: give above, below or both")
        if self.above is not None and self.below is not None and self.below > self.above:
            raise ValueError(
                f"every value is above {self.above:g} or below {self.below:g}; for a value outside a band, "
                "swap them"
            )
        return self


class Limit(Quantity):
    """The inverse question: the limit that is passed with this probability."""

    probability: float = Field(ge=1e-30, lt=1)
    side: Literal["above", "below"] = "above"


class Sensitivities(Section):
    samples: int = Field(default=20_000, ge=100, le=2**53)


class Control(Section):
    """Set points that a design may move. The bounds default to the case's."""

    quantity: Literal["gen_vm_pu", "gen_p_mw"]
    buses: Buses = "all"
    min: float | None = None
    max: float | None = None


class Design(Section):
    control: list[Control] = Field(min_length=1)
    steps: int = Field(default=30, ge=1, le=10_000)
    goal: float = Field(default=0.0, ge=0, lt=1)


class RiskOperation(Operation):
    curtailment: Literal["none", "pro-rata", "penalty"] = "none"
    network: Literal["ac", "dc"] = "ac"


class Spec(StudySpec):
    event: list[Event] = []
    output: list[Quantity] | None = None
    limit: list[Limit] = []
    sensitivities: Sensitivities | None = None
    design: Design | None = None
    operation: RiskOperation = Field(default_factory=RiskOperation)
    method: Estimation = Field(default_factory=Estimation)

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not self.event and (self.sensitivities or self.design or self.output or not self.limit):
            raise ValueError("event: a risk study needs at least one [[event]]")
        if not self.event and self.method.control_variates:
            raise ValueError("method: control_variates apply to events, and there is none")
        if self.method.enumerates and (self.limit or self.sensitivities or self.design):
            raise ValueError("method.name: [[limit]], [sensitivities] and [design] need a sampling method")
        uses_gradients = self.method.name == "auto" or self.method.control_variates or self.design
        if self.method.gradients != "auto" and not uses_gradients:
            raise ValueError(f'method.gradients: name = "{self.method.name}" takes no gradients')
        for section in ("event", "limit"):
            names = [entry.name for entry in getattr(self, section)]
            for number, name in enumerate(names):
                if name is not None and name in names[:number]:
                    raise ValueError(f"{section}[{number + 1}].name: {name!r} is used twice")
        return self
