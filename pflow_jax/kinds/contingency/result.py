"""The keys of a contingency analysis."""

from pflow_jax.report.record import Record
from pflow_jax.report.shared_keys import Contingency, StudyResult


class Violation(Record):
    """A limit that a state breaks."""

    kind: str
    """`overload`, `low voltage`, `high voltage`, `voltage drop`, `voltage rise` or `interface`."""
    name: str
    """The name of the branch, bus or interface."""
    branch: int | None
    """The branch's row, from 1."""
    bus: int | None
    """The bus's number."""
    unit: str
    """The unit of the three numbers: %, pu or MW."""
    value: float
    """The value in this state."""
    limit: float
    """The limit."""
    base: float
    """The value in the base case."""
    new: bool
    """Whether the base case is within this limit."""


class State(Contingency):
    """The base case or one contingency. What is unknown for lack of a solution is NaN or None.

    Of the fields of `Contingency`, it has only `name` and `branches`.
    """

    generators: list[int]
    """The generators that are out, by row from 1."""
    converged: bool
    """Whether the power flow converged."""
    status: str
    """The name of its `Status`, in lower case."""
    islands: int | None
    """The number of energized islands."""
    lost_load_mw: float
    """The load of the dead buses."""
    reference_excess_mw: float
    """What the slacks give beyond their capacity. An island that is short of generation shows here, and not
    as lost load."""
    worst_loading_pct: float
    """The highest loading of any branch, of its continuous rating."""
    worst_branch: int | None
    """That branch's row, from 1."""
    lowest_vm_pu: float
    """The lowest voltage of any energized bus."""
    lowest_bus: int | None
    """That bus's number."""
    violations: list[Violation]
    """The limits that it breaks."""


class Skipped(Record):
    """An entry of a list that was not run."""

    file: str
    """The file that it stands in."""
    line: int
    """Its line there."""
    name: str
    """Its name."""
    reason: str
    """Why it was not run."""


class Result(StudyResult):
    """The result of `contingency_analysis`, or of `pflow-jax contingency`."""

    base: State
    """The state with nothing taken out."""
    contingencies: list[State]
    """The contingencies, worst first."""
    skipped: list[Skipped]
    """The entries that name nothing in the case, or have an action that is not modelled."""
