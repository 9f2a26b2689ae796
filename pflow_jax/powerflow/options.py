"""The solvers that a caller can choose, and how a solve can end."""

import dataclasses
import enum
import math
import numbers
from collections.abc import Sequence
from typing import Literal, get_args

from pflow_jax.errors import InputError

ControlKind = Literal["remote", "taps", "shunts", "phase"]
CONTROLS: tuple[str, ...] = get_args(ControlKind)


@dataclasses.dataclass(frozen=True)
class Newton:
    """AC power flow by Newton-Raphson."""

    tol: float = 1e-8
    """The largest mismatch accepted at any bus, in per unit."""
    max_steps: int = 20
    """Steps allowed from each start, and after each change of the reactive limits that bind."""
    q_limits: bool = False
    """Let a bus give up its voltage when its generators reach their summed reactive limit."""
    distributed_slack: bool = False
    """Share each island's imbalance by `gen_participation`, instead of leaving it to the slack."""
    controls: bool | Sequence[str] = False
    """Let `grid.controls` act: all, or the kinds listed from "remote", "taps", "shunts" and "phase"."""

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, numbers.Real) and 0 < self.tol < math.inf):
            raise InputError("Newton", f"tol must be a number above 0, not {self.tol!r}")
        if not (isinstance(self.max_steps, numbers.Integral) and self.max_steps >= 1):
            raise InputError("Newton", f"max_steps must be a whole number from 1, not {self.max_steps!r}")
        if not isinstance(self.controls, bool):
            listed = [self.controls] if isinstance(self.controls, str) else self.controls
            if not isinstance(listed, list | tuple | set) or any(kind not in CONTROLS for kind in listed):
                wanted = f"True, False or a list from {', '.join(map(repr, CONTROLS))}"
                raise InputError("Newton", f"controls must be {wanted}, not {self.controls!r}")
            object.__setattr__(self, "controls", tuple(kind for kind in CONTROLS if kind in listed))


@dataclasses.dataclass(frozen=True)
class Dc:
    """DC power flow as in MATPOWER: no losses, voltages of 1 pu, and susceptances 1 / (x · tap)."""

    distributed_slack: bool = False
    """Share each island's imbalance by `gen_participation`, instead of leaving it to the slack."""


Solver = Newton | Dc


def acting_kinds(solver: Solver | None) -> tuple[str, ...]:
    controls = solver.controls if isinstance(solver, Newton) else False
    return CONTROLS * controls if isinstance(controls, bool) else tuple(controls)


class Status(enum.IntEnum):
    """How a scenario's solve ended. A failure does not prove that there is no solution."""

    CONVERGED = 0
    """No bus has a mismatch above `tol`."""
    MAX_STEPS = 1
    """The mismatch was still falling at the last step."""
    STALLED = 2
    """The mismatch stopped falling under damping: the load is probably beyond the nose."""
    SINGULAR = 3
    """The Jacobian has a zero pivot."""
    NONFINITE = 4
    """An input is NaN or infinite, or a branch in service has no impedance."""
    LIMITS_CYCLE = 5
    """No consistent set of binding reactive limits was found."""
    NO_GENERATION = 6
    """No generator is in service."""
    SKIPPED = 7
    """`where` was false."""
    LOW_ROOT = 8
    """Only a low-voltage root was found, which is no operating point."""

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the power flow converged",
    Status.MAX_STEPS: "the mismatch was still falling at the last step; raise max_steps or tol",
    Status.STALLED: "the mismatch stopped falling; the load is probably beyond what the grid can carry",
    Status.SINGULAR: "the Jacobian is singular; look for impedances that cancel or set points of 0",
    Status.NONFINITE: "an input is NaN or infinite, or a branch in service has no impedance",
    Status.LIMITS_CYCLE: "no set of reactive limits holds; the limits have probably caused a collapse",
    Status.NO_GENERATION: "no generator is in service, so all load is lost",
    Status.SKIPPED: "the caller did not ask for this scenario",
    Status.LOW_ROOT: "only a low-voltage root was found, which is no operating point; check the phase shifts",
}
