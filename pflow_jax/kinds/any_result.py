"""For editors and type checkers, which cannot know a result's kind: the keys of all kinds together."""

from pflow_jax.kinds.adequacy import result as adequacy
from pflow_jax.kinds.chronological import result as chronological
from pflow_jax.kinds.contingency import result as contingency
from pflow_jax.kinds.distribution import result as distribution
from pflow_jax.kinds.ranking import result as ranking
from pflow_jax.kinds.reliability import result as reliability
from pflow_jax.kinds.risk import result as risk
from pflow_jax.kinds.stability import result as stability


class Histogram(risk.Histogram, distribution.Histogram): ...


class Event(risk.Event, distribution.Output):
    histogram: Histogram | None


class Indices(chronological.Indices, stability.Indices): ...


class Place(reliability.Place, stability.Place): ...


class AnyResult(
    contingency.Result,
    risk.Result,
    distribution.Result,
    adequacy.Result,
    ranking.Result,
    stability.Result,
    chronological.Result,
):
    events: list[Event]  # type: ignore[assignment]
    contingencies: list[contingency.State]  # type: ignore[assignment]
    indices: Indices
    buses: list[Place]  # type: ignore[assignment]
    areas: list[Place]  # type: ignore[assignment]
