"""The keys that the results of several kinds have. docs/results.md says what they mean."""

from typing import Any

from pflow_jax.estimate import Estimate
from pflow_jax.report.record import Named, Record


class Seconds(Record):
    total: float
    compile: float


class Network(Record):
    buses: list[int]
    from_bus: list[int]
    to_bus: list[int]
    x: list[float] | None
    y: list[float] | None


class SweptElement(Record):
    event: str
    name: str
    share: Estimate


class SweepPoint(Record):
    reached_target: bool
    elements: list[SweptElement] | None
    indices: Named[Estimate]

    @property
    def values(self) -> Named[float]:  # type: ignore[override]
        """The swept keys' values. This hides the method of a mapping."""
        return Named(self["values"], float)


class Sweep(Record):
    paired: bool
    points: list[SweepPoint]
    difference_stderr: Named[list[list[float]]]


class StudyResult(Record):
    format: int
    kind: str
    title: str
    seed: int
    workers: int
    evaluations: int
    reached_target: bool
    warnings: list[str]
    seconds: Seconds
    network: Network | None
    names: Named[dict[str, str]] | None
    study: dict[str, Any]
    custom_inputs: list[str]
    hashes: dict[str, str]
    versions: dict[str, str]
    sweep: Sweep


class Enumeration(Record):
    contingencies: int
    states: int
    covered: float


class Contingency(Record):
    name: str
    branches: list[int]
    units: list[int]
    compensators: list[int]
    common_mode: list[int]
    share: Estimate


class Scenario(Record):
    file: str
    contingency: str


class Bound(Record):
    lower: float
    upper: float


class Quantity(Record):
    name: str
    quantity: str
    unit: str


class Loss(Record):
    lolp: Estimate
    epns_mw: Estimate
    eens_mwh: Estimate


class LossOfLoadIndices(Loss):
    lole_h: Estimate
    lolf_per_yr: Estimate | None
    lold_h: Estimate | None


class Yearly(Record):
    lole_h: Estimate
    eens_mwh: Estimate
    lolf_per_yr: Estimate | None
