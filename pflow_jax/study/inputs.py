"""The sections that say what is uncertain."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pflow_jax.study.fields import (
    Branches,
    Buses,
    BusList,
    Coefficient,
    NonNegative,
    NonNegativePerBus,
    Number,
    PerBus,
    Positive,
    PositivePerBus,
    Probability,
    Section,
    expecting,
)

_PROBABILITY_SUM_TOLERANCE = 1e-6

CorrelationOrTable = Annotated[
    Coefficient | str | None, expecting("a number from -1 to 1, or the path of a table")
]
OutageSource = Annotated[
    str | Annotated[list[dict[str, Any]], Field(min_length=1)] | None,
    expecting('"case", "generic", the path of a table, or a list of rows'),
]


class Parametric(Section):
    """An entry whose members each follow one standard normal, so that a Gaussian copula can tie them."""

    name: str | None = None
    correlation: CorrelationOrTable = None


class NormalLoad(Parametric):
    distribution: Literal["normal"]
    buses: Buses
    quantity: Literal["p", "q"] = "p"
    std_pct: NonNegativePerBus
    mean: PerBus | None = None


class DiscreteLoad(Section):
    distribution: Literal["discrete"]
    buses: Buses
    quantity: Literal["p", "q"] = "p"
    values: list[float] = Field(min_length=1)
    probabilities: list[Probability]

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        if len(self.values) != len(self.probabilities):
            raise ValueError(
                f"there are {len(self.values)} values but {len(self.probabilities)} probabilities"
            )
        if abs((total := math.fsum(self.probabilities)) - 1) > _PROBABILITY_SUM_TOLERANCE:
            raise ValueError(f"the probabilities sum to {total:.10g}, not to 1")
        return self


Load = Annotated[NormalLoad | DiscreteLoad, Field(discriminator="distribution")]


class Wind(Parametric):
    """One farm at each bus: a Weibull wind speed through a power curve."""

    buses: BusList
    capacity_mw: NonNegativePerBus
    weibull_shape: PositivePerBus = 2.0
    weibull_scale_m_s: PositivePerBus
    cut_in_m_s: NonNegative = 3.0
    rated_m_s: Positive = 12.0
    cut_out_m_s: Positive = 25.0
    curve_exponent: Positive = 3.0

    @model_validator(mode="after")
    def _speeds_rise(self) -> Self:
        if not self.cut_in_m_s < self.rated_m_s <= self.cut_out_m_s:
            raise ValueError("the speeds must rise from cut_in_m_s through rated_m_s to cut_out_m_s")
        return self


class Solar(Parametric):
    """One plant at each bus, whose share of its capacity has a beta distribution."""

    buses: BusList
    capacity_mw: NonNegativePerBus
    alpha: PositivePerBus
    beta: PositivePerBus


class Impedance(Parametric):
    """One lognormal factor, of mean 1, on each branch's resistance and reactance."""

    branches: Branches
    std_pct: NonNegative


class Series(Section):
    """Measured MW. `buses` and `areas` say where each of the table's columns applies."""

    table: str
    quantity: Literal["load", "generation"]
    buses: dict[str, Number] = {}
    areas: dict[str, Number] = {}
    scale: NonNegative = 1.0

    @model_validator(mode="after")
    def _places_its_columns(self) -> Self:
        if not self.buses and not self.areas:
            raise ValueError('say where the columns apply, such as buses = { "column name" = 14 }')
        if self.areas and self.quantity == "generation":
            raise ValueError("generation enters at a bus: use buses, not areas")
        return self


class Correlation(Section):
    """The correlation between every member of one named entry and every member of another."""

    between: list[str] = Field(min_length=2)
    value: Coefficient


class OutageSources(Section):
    units: OutageSource = None
    branches: OutageSource = None
    compensators: OutageSource = None
    common_mode: OutageSource = None
    rate_scale: NonNegative = 1.0


class Demand(Section):
    profile: str = "peak"
    forecast_std_pct: NonNegative = 0.0
