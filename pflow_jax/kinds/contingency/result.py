"""The keys of a contingency analysis."""

from pflow_jax.report.record import Record
from pflow_jax.report.shared_keys import Contingency, StudyResult


class Violation(Record):
    kind: str
    name: str
    branch: int | None
    bus: int | None
    unit: str
    value: float
    limit: float
    base: float
    new: bool


class State(Contingency):
    generators: list[int]
    converged: bool
    status: str
    islands: int | None
    lost_load_mw: float
    reference_excess_mw: float
    worst_loading_pct: float
    worst_branch: int | None
    lowest_vm_pu: float
    lowest_bus: int | None
    violations: list[Violation]


class Skipped(Record):
    file: str
    line: int
    name: str
    reason: str


class Result(StudyResult):
    base: State
    contingencies: list[State]
    skipped: list[Skipped]
