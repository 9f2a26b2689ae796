"""The keys of `kind = "ranking"`."""

from typing import Literal

from pydantic import Field

from pflow_jax.kinds.reliability.spec import CompositeSpec
from pflow_jax.study.fields import Probability
from pflow_jax.study.methods import SAMPLERS, Estimation


class RankingMethod(Estimation):
    """`name` and the target are those of the sampling that finds the relevances. An enumeration follows."""

    name: Literal["auto", "monte-carlo", "cross-entropy"] = "auto"
    min_relevance: Probability = 0.005

    users = Estimation.users | dict.fromkeys(("max_order", "min_probability", "load_levels"), SAMPLERS)


class Spec(CompositeSpec):
    method: RankingMethod = Field(default_factory=RankingMethod)
