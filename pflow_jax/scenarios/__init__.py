"""A study as a pure function from a random draw to a solved power flow."""

from pflow_jax.scenarios.curtailment import Outcome, Scenario
from pflow_jax.scenarios.labels import InputLabel, InputLabels
from pflow_jax.scenarios.model import Scenarios

__all__ = ["InputLabel", "InputLabels", "Outcome", "Scenario", "Scenarios"]
