"""What each state adds to the study's sums."""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pflow_jax.kinds.stability.system import System, Verdict
from pflow_jax.network.tables import BusType, Flags, Floats, Ints
from pflow_jax.study.elements import own_buses
from pflow_jax.uncertainty.inputs import Draw

_LEAST_SHED_MW = 0.01


class Term(enum.IntEnum):
    """The columns of the system-wide terms."""

    INSTABILITY = 0
    MARGINAL = enum.auto()
    EMERGENCY = enum.auto()
    COLLAPSE = enum.auto()
    SHED_MW = enum.auto()
    CUT_OFF = enum.auto()
    CUT_OFF_MW = enum.auto()
    UNSOLVED = enum.auto()
    """Continuation gave no verdict, or restoration failed."""


class Terms(NamedTuple):
    """For a batch of states, or their sums. A pair is the top and the bottom of a conditional mean."""

    system: Any
    margins: Any
    """Pairs: for each bus, for each area, and for each area relative to the base case."""
    outages: Any
    """Pairs, for each thing that can fail: whether it is out in an unstable state, and instability itself."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scoring:
    """Maps draws to their `Terms`, on the host."""

    system: System
    base_margins: Floats

    @functools.cached_property
    def buses(self) -> Ints:
        """The file's PQ and PV buses."""
        grid = self.system.model.grid
        return np.flatnonzero(own_buses(grid) & np.isin(grid.bus.type, (BusType.PQ, BusType.PV)))

    @functools.cached_property
    def areas(self) -> tuple[Ints, Ints]:
        """The areas' numbers, and which of them each of `buses` is in."""
        return np.unique(self.system.model.grid.bus.area[self.buses], return_inverse=True)

    def zeros(self) -> Terms:
        model = self.system.model
        n_outages = len(model.labels.count) + len(model.failures.derated_choice)
        n_margins = len(self.buses) + 2 * len(self.areas[0])
        return Terms(np.zeros(len(Term)), np.zeros((n_margins, 2)), np.zeros((n_outages, 2)))

    def __call__(self, draws: Draw, wanted: Flags | bool = True) -> Terms:
        verdict = self.system.judge(draws, wanted)
        system = system_terms(self.system, draws, verdict)
        derated = np.asarray(draws.choice)[:, np.asarray(self.system.model.failures.derated_choice), :1]
        out = np.column_stack([np.asarray(draws.count) > 0, derated.sum(axis=2) == 0])
        unstable = system[:, Term.INSTABILITY, None]
        return Terms(
            system, self._margins(verdict), np.stack(np.broadcast_arrays(out * unstable, unstable), -1)
        )

    def _margins(self, verdict: Verdict) -> Floats:
        margins, base = verdict.margins[:, self.buses], self.base_margins[self.buses]
        with np.errstate(divide="ignore", invalid="ignore"):
            own, relative = _pairs(margins), _pairs(margins / base)
        return np.concatenate([own, self._by_area(own), self._by_area(relative)], axis=1)

    def _by_area(self, pairs: Floats) -> Floats:
        (numbers, area), n = self.areas, len(self.buses)
        members = sparse.csr_array((np.ones(n), (np.arange(n), area)), shape=(n, len(numbers)))
        return np.stack([pairs[..., 0] @ members, pairs[..., 1] @ members], axis=-1)


def system_terms(system: System, draws: Draw, verdict: Verdict) -> Floats:
    """Restore the states that have no solution, and return `[state, Term]`."""
    unsolved, restored = verdict.unsolved, system.restore(draws, verdict.unsolved)
    emergency = unsolved & restored.succeeded & (restored.shed_mw < _LEAST_SHED_MW)
    cut_off_mw = np.where(unsolved, restored.cut_off_mw, verdict.cut_off_mw)
    terms = {
        Term.INSTABILITY: unsolved | verdict.marginal,
        Term.MARGINAL: verdict.marginal,
        Term.EMERGENCY: emergency,
        Term.COLLAPSE: unsolved & ~emergency,
        Term.SHED_MW: np.nan_to_num(restored.shed_mw),
        Term.CUT_OFF: cut_off_mw > 0,
        Term.CUT_OFF_MW: cut_off_mw,
        Term.UNSOLVED: unsolved & ~(verdict.refuted & restored.succeeded),
    }
    return np.column_stack([terms[term] for term in Term]).astype(float)


def _pairs(values: Floats) -> Floats:
    known = np.isfinite(values)
    return np.stack([np.where(known, values, 0), known], axis=-1)
