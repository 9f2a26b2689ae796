"""Plain sampling."""

import dataclasses
from typing import Any, NamedTuple

from pflow_jax.estimators.events import Events
from pflow_jax.uncertainty.proposal import Proposal


class MonteCarloState(NamedTuple):
    proposal: Proposal
    finished: bool = True


@dataclasses.dataclass(frozen=True)
class MonteCarlo:
    """Plain sampling from the nominal inputs."""

    def init(self, events: Events, *, key: Any = None) -> MonteCarloState:
        """Return a finished state, whose `proposal` is the nominal one."""
        return MonteCarloState(events.nominal)

    def step(self, state: MonteCarloState, events: Events, *, key: Any = None) -> MonteCarloState:
        """Return the state unchanged."""
        return state
