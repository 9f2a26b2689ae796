"""The keys of `kind = "ranking"`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pflow_jax.kinds.reliability.spec import CompositeSpec, EnumeratingMethod
from pflow_jax.study.fields import Probability


class RankingMethod(EnumeratingMethod):
    """`name` and the target are those of the sampling run that finds the relevances."""

    name: Literal["auto", "monte-carlo", "cross-entropy"] = "auto"
    min_relevance: Probability = 0.005


class Spec(CompositeSpec):
    method: RankingMethod = Field(default_factory=RankingMethod)

    @model_validator(mode="after")
    def _can_be_enumerated(self) -> Self:
        self._refuse_continuous_inputs()
        return self
