"""A result's `scenarios`: failing states as MATPOWER cases, whose own power flows show the failure."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pflow_jax.arrays import copies, take
from pflow_jax.compiling.programs import compiled
from pflow_jax.io.matpower_writer import matpower_text
from pflow_jax.network.grid import Grid
from pflow_jax.powerflow.loading import Growth
from pflow_jax.powerflow.options import Dc
from pflow_jax.scenarios import Outcome, Scenarios
from pflow_jax.scenarios.curtailment import solve_curtailed
from pflow_jax.uncertainty.inputs import Draw

LOSS_OF_LOAD = (
    "load must be shed. None is shed here, so a limit is broken, a slack is beyond its capacity, or a load "
    "is cut off"
)

# Shares of an unsolved state's loads and outputs. Most lie near 1, as its nose usually does.
_LOADINGS = 1 - np.linspace(0, 1, 48, endpoint=False) ** 2


@dataclasses.dataclass(frozen=True)
class Exporter:
    model: Scenarios
    """The one that the samples were solved on, so that its compiled kernels serve."""
    grid: Grid
    """The same with its names, costs and limits."""
    rows: int
    """Of a block."""
    failure: str
    """What a reader should look for."""
    applies_ratings: bool = False

    def __call__(self, draw: Draw, stem: str, contingency: str) -> str:
        outcome, whole = self._solved(draw, np.ones(1))
        notes = [f"The likeliest state found with {contingency} in which {self.failure}."]
        notes += ["It is a state of the DC model: run a DC power flow."] * isinstance(self.model.solver, Dc)
        gen = self.grid.gen.replace(p_max_mw=whole.capacity_mw)
        gen = gen.replace(p_min_mw=np.minimum(gen.p_min_mw, gen.p_max_mw))
        branch = (
            self.grid.branch.replace(rating_mva=whole.rating_mva)
            if self.applies_ratings
            else self.grid.branch
        )
        grid = dataclasses.replace(self.grid, gen=gen, branch=branch)
        if outcome.solved:
            return matpower_text(stem, grid, outcome.scenario.point, outcome.solution, notes)[0]
        outcome, scenario = self._solved(draw, _LOADINGS[: self.rows])
        notes.append("Its power flow has no solution.")
        if not outcome.solved:
            return matpower_text(stem, grid, scenario.point, None, notes)[0]
        share = float(outcome.scenario.point.load_p_mw.sum() / scenario.point.load_p_mw.sum())
        notes.append(
            f"The voltages, settings and binding reactive limits are those at {share:.1%} of its load."
        )
        point = scenario.point
        if self.model.solver.distributed_slack:  # MATPOWER's one slack would take what all units share here
            point = point.replace(gen_p_mw=np.asarray(outcome.solution.gen_p_mw) / share)
        return matpower_text(stem, grid, point, outcome.solution, notes, start_only=True)[0]

    def _solved(self, draw: Draw, loadings: np.ndarray) -> Any:
        wanted = np.arange(self.rows) < len(loadings)
        arguments = jax.device_put((copies(draw, self.rows), np.resize(loadings, self.rows)))
        return jax.device_get(_first_solved(self.model, *arguments, wanted))


@compiled
def _first_solved(model: Scenarios, draws: Draw, loadings: Any, wanted: Any) -> Any:
    """Return the first outcome that has a solution, and its scenario at the full load."""

    def solved(draw: Draw, loading: Any, wanted: Any) -> tuple[Outcome, Any]:
        whole = model.state(draw)
        point = whole.point.replace(**{name: loading * getattr(whole.point, name) for name in Growth._fields})
        return solve_curtailed(
            model.rules.curtailment, model.network, whole._replace(point=point), wanted
        ), whole

    outcomes, scenarios = jax.vmap(solved)(draws, loadings, wanted)
    return take((outcomes, scenarios), jnp.argmax(outcomes.solved & wanted))


def uncurtailed(model: Scenarios) -> Scenarios:
    """After curtailment a loss of load would no longer show."""
    return dataclasses.replace(model, rules=model.rules._replace(curtailment="none"))
