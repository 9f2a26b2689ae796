"""The keys of `kind = "chronological"`."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.fields import Count, NonNegative, Number, Positive, Probability, Section, expecting
from pflow_jax.study.inputs import Demand
from pflow_jax.study.methods import Method, refuse_changed
from pflow_jax.study.spec import Operation, StudySpec

Efficiency = Annotated[float, Field(gt=0, le=1)]


class ChronologicalMethod(Method):
    name: Literal["auto", "monte-carlo", "short-days"] = "auto"

    sampling: ClassVar = "random"
    control_variates: ClassVar = False
    """The other kinds' key, which would keep a sweep from pairing its points."""


class ChronologicalOperation(Operation):
    network: Literal["none", "transport"] | None = None  # type: ignore[assignment]


class ChronologicalDemand(Demand):
    added_mw: float = 0.0
    weather_years: Annotated[bool | Count, expecting("true, or the number of years in the rows")] = False


class Repairable(Section):
    mttf_h: Positive | None = None
    mttr_h: Positive | None = None

    @model_validator(mode="after")
    def _has_both_times(self) -> Self:
        if (self.mttf_h is None) != (self.mttr_h is None):
            raise ValueError("give both mttf_h and mttr_h, or neither if it never fails")
        return self


class Storage(Repairable):
    name: str | None = None
    bus: Number
    power_mw: NonNegative
    energy_mwh: NonNegative
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    initial_charge: Probability = 1.0
    self_discharge_per_h: Probability = 0.0


class Tie(Repairable):
    areas: list[Number] = Field(min_length=2, max_length=2)
    capacity_mw: NonNegative


class Maintenance(Section):
    """`units` says which row of units each of the table's columns gives the MW of."""

    table: str
    units: dict[str, Number | str] = Field(min_length=1)


class CapacityCredit(Section):
    of: list[str] = Field(min_length=1)


class Spec(StudySpec):
    method: ChronologicalMethod = Field(default_factory=ChronologicalMethod)
    operation: ChronologicalOperation = Field(default_factory=ChronologicalOperation)
    demand: ChronologicalDemand = Field(default_factory=ChronologicalDemand)
    storage: list[Storage] = []
    tie: list[Tie] = []
    maintenance: list[Maintenance] = []
    capacity_credit: CapacityCredit | None = None

    @model_validator(mode="after")
    def _has_only_what_the_simulation_uses(self) -> Self:
        no_order = "this has no order in time; give measured MW in [[series]]"
        refuse_changed(self, "", ("load", "wind", "solar", "correlation"), no_order)
        no_network = "a chronological study has no power flow; join areas by [[tie]]"
        refuse_changed(self, "", ("impedance", "solver"), no_network)
        refuse_changed(self.outages, "outages.", ("branches", "compensators", "common_mode"), no_network)
        refuse_changed(self.operation, "operation.", Operation.model_fields.keys() - {"network"}, no_network)
        refuse_changed(self.method, "method.", ["forecast_classes"], "the forecast error is drawn exactly")
        return self
