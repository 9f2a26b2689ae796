"""The keys of a reliability study's result."""

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record
from pflow_jax.report.shared_keys import (
    Bound,
    Contingency,
    Enumeration,
    Loss,
    LossOfLoadIndices,
    Scenario,
    StudyResult,
    Yearly,
)


class Place(Loss):
    id: int


class Clustering(Record):
    classes: int
    safe_classes: int
    training_states: int
    critical_branches: list[int]
    evaluated_share: float


class Result(StudyResult):
    method: str
    samples: int
    period_h: float
    indices: LossOfLoadIndices
    yearly: Yearly | None
    causes: Named[Loss]
    contingencies: list[Contingency]
    scenarios: list[Scenario]
    buses: list[Place]
    areas: list[Place]
    unsolved: Estimate
    unexamined: float
    settled_by: Named[int]
    convergence: Named[list[float]]
    clustering: Clustering
    enumeration: Enumeration
    bounds: Named[Bound]
