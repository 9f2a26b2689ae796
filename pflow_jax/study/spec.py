"""The keys that every kind of study shares. A kind subclasses `StudySpec` and the sections it extends."""

import json
from typing import Annotated, Literal, Self

from pydantic import Field, WrapValidator, model_validator

from pflow_jax.powerflow.options import CONTROLS, ControlKind
from pflow_jax.study.fields import (
    Branches,
    Buses,
    NonNegative,
    Number,
    Positive,
    Section,
    expecting,
    is_stand_in,
)
from pflow_jax.study.inputs import (
    Correlation,
    Demand,
    Impedance,
    Load,
    OutageSources,
    Parametric,
    Series,
    Solar,
    Wind,
)
from pflow_jax.study.methods import Estimation, Method, refuse_changed

FORMAT = 1

_CONTROLS = expecting(f"true, false, or a list from {', '.join(map(json.dumps, CONTROLS))}")

QuantityName = Literal[
    "vm_pu",
    "vm_margin_pu",
    "va_deg",
    "flow_mva",
    "loading_pct",
    "current_pct",
    "p_from_mw",
    "q_from_mvar",
    "p_to_mw",
    "q_to_mvar",
    "interface_mw",
    "slack_p_mw",
    "gen_q_mvar",
    "loss_mw",
    "shed_mw",
    "loading_margin",
]


_OR_FUNCTION = WrapValidator(lambda value, check: value if is_stand_in(value, "function ") else check(value))


class Scale(Section):
    load: NonNegative = 1.0
    generation: NonNegative = 1.0


class Operation(Section):
    dispatch: Literal["case", "available", "proportional", "merit-order"] = "case"
    curtailment: Literal["none", "pro-rata", "penalty", "exact"] = "none"
    ratings: Literal["continuous", "long-term", "long-term-after-outage"] = "continuous"
    network: Literal["ac", "dc", "none"] = "ac"
    voltage_control: Literal["available", "always"] = "available"
    unsolved: Literal["event", "safe", "discard"] = "event"


class SolverSettings(Section):
    tol: Positive = 1e-8
    max_steps: int = Field(default=20, ge=1, le=10_000)
    q_limits: bool = False
    distributed_slack: bool = False
    controls: Annotated[bool | list[ControlKind], _CONTROLS] = False


class Quantity(Section):
    """Something to measure on each sample: the base of events and outputs."""

    name: str | None = None
    quantity: Annotated[QuantityName, _OR_FUNCTION]
    buses: Buses | None = None
    areas: list[Number] | None = Field(default=None, min_length=1)
    branches: Branches | None = None
    exclude: list[Number | str] | None = Field(default=None, min_length=1)


class StudySpec(Section):
    format: Literal[1] = 1
    kind: str
    case: str
    title: str = ""
    seed: int = Field(default=0, ge=0, lt=2**63)
    scale: Scale = Field(default_factory=Scale)
    load: list[Load] = []
    wind: list[Wind] = []
    solar: list[Solar] = []
    series: list[Series] = []
    impedance: list[Impedance] = []
    correlation: list[Correlation] = []
    outages: OutageSources = Field(default_factory=OutageSources)
    demand: Demand = Field(default_factory=Demand)
    operation: Operation = Field(default_factory=Operation)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    method: Method = Field(default_factory=Method)

    def parametric_entries(self) -> dict[str, Parametric]:
        """Return the entries that follow standard normals, by their keys, such as `wind[1]`."""
        return {
            f"{section}[{number}]": entry
            for section in ("load", "wind", "solar", "impedance")
            for number, entry in enumerate(getattr(self, section), 1)
            if isinstance(entry, Parametric)
        }

    @model_validator(mode="after")
    def _suits_its_method(self) -> Self:
        method = self.method
        if self.outages.common_mode is not None and self.kind == "adequacy":
            raise ValueError(
                'outages.common_mode: convolution needs independent units; use kind = "reliability"'
            )
        if method.forecast_classes is not None and not self.demand.forecast_std_pct:
            raise ValueError(
                "method.forecast_classes: there is no forecast error; set demand.forecast_std_pct"
            )
        if not (isinstance(method, Estimation) and method.enumerates):
            return self
        if self.demand.profile == "peak" and not self.series:
            refuse_changed(method, "method.", ["load_levels"], "the load is constant; set demand.profile")
        if entries := self.parametric_entries():
            kind = 'kind = "reliability" and ' * (self.kind == "ranking")
            raise ValueError(
                f"{', '.join(entries)}: a continuous distribution cannot be enumerated; give it as a "
                f'discrete load or a series, or sample it with {kind}method.name = "auto"'
            )
        return self

    @model_validator(mode="after")
    def _correlations_name_entries(self) -> Self:
        names = [entry.name for entry in self.parametric_entries().values()]
        for number, correlation in enumerate(self.correlation, 1):
            for name in correlation.between:
                if names.count(name) != 1 or correlation.between.count(name) != 1:
                    raise ValueError(
                        f"correlation[{number}].between: {name!r} must stand once here, and be the name of "
                        "exactly one normal load, wind, solar or impedance entry"
                    )
        return self
