"""The four states of voltage stability, as a problem for the estimators."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.events import Score
from pflow_jax.estimators.indices import Index, Mean, Probability
from pflow_jax.estimators.problem import REMEMBERED_SAMPLES, Outputs, Problem
from pflow_jax.estimators.sums import WeightedSums, Weights
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.base_case import unsolved_warnings
from pflow_jax.kinds.estimation import Posed, limit_state, stream
from pflow_jax.kinds.stability.system import Assessment, Restored, System, listed_buses
from pflow_jax.powerflow.loading import margin_in
from pflow_jax.scenarios import Scenarios
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

STATES = "marginal", "emergency", "collapse"

_LEAST_SHED_MW = 0.01
_NOMINAL_WEIGHT = 0.25  # the expected margins are those of common states
_NEAR_THE_NOSE = 1e-6


class States(Outputs):
    buses: np.ndarray
    """The file's PQ and PV buses."""
    in_area: np.ndarray
    """`[bus, area]`, for those."""
    base_margins: np.ndarray
    derated_choice: np.ndarray
    groups: np.ndarray

    names: ClassVar = "instability", *STATES, "shed_mw", "cut_off", "cut_off_mw", "unsolved"
    remembered: ClassVar = REMEMBERED_SAMPLES

    @classmethod
    def of(cls, system: System) -> "States":
        grid, derated = system.model.grid, np.asarray(system.model.failures.derated_choice)
        buses = np.flatnonzero(listed_buses(grid))
        in_area = 1.0 * (grid.bus.area[buses, None] == np.unique(grid.bus.area[buses]))
        return cls(buses, in_area, np.nan * buses, derated, np.asarray(system.model.inputs.group_sizes))

    def __call__(self, values: tuple[Assessment, Restored]) -> dict[str, Array]:
        """A state is `unsolved` here if continuation left it open, or if restoration failed."""
        state, restored = values
        emergency = state.unsolved & restored.succeeded & (restored.shed_mw < _LEAST_SHED_MW)
        cut_off_mw = jnp.where(state.unsolved, restored.cut_off_mw, state.cut_off_mw)
        states = state.unsolved | state.marginal, state.marginal, emergency, state.unsolved & ~emergency
        unsolved = state.unsolved & ~(state.refuted & restored.succeeded)
        outputs = *states, jnp.nan_to_num(restored.shed_mw), cut_off_mw > 0, cut_off_mw, unsolved
        return dict(zip(self.names, outputs, strict=True))

    def details(self, draws: Draw, values: tuple[Assessment, Restored], weights: Weights) -> Any:
        """Return the margins where they are known, and what is out given instability.

        The margins are each bus's, each area's, and each area's over those of the base case.
        """
        margins = values[0].margins[:, self.buses]
        ratios = margins, margins / self.base_margins
        own, relative = (jnp.stack([jnp.where(known := jnp.isfinite(x), x, 0), known], -1) for x in ratios)
        by_area = [jnp.einsum("sbk,ba->sak", pairs, self.in_area) for pairs in (own, relative)]
        out = jnp.hstack([draws.count > 0, draws.choice[:, self.derated_choice, :1].sum(2) == 0])
        unstable = self(values)["instability"][:, None]
        return weights.sums(jnp.concatenate([own, *by_area], 1)), weights.given(out, unstable)

    def empty_details(self) -> Any:
        (buses, areas), items = self.in_area.shape, len(self.groups) + len(self.derated_choice)
        return WeightedSums.empty(buses + 2 * areas, 2), WeightedSums.empty(1, items, 2)


class _Instability(Score):
    """The limit state: minus the loading margin, and above 0 for every unstable state.

    Its guide is the load that is cut off, so that the search looks for the causes of that too.
    """

    system: System

    def __call__(self, draw: Draw, where: Any = True) -> Array:
        model = self.system.model
        margin = margin_in(model.network, model.state(draw).point, None, where)
        return jnp.stack([-margin, 0.0])

    def batched(self) -> Callable[[Draw, Any], Array]:
        return lambda draws, wanted: _beyond_the_nose(self.system.assess(draws, wanted, with_margin=True))


@compiled
def _beyond_the_nose(state: Assessment) -> Array:
    beyond = jnp.nan_to_num(-state.loading_margin, nan=1.0).clip(min=_NEAR_THE_NOSE)
    score = jnp.where(state.unsolved | state.marginal, beyond, -state.loading_margin.clip(min=0))
    return jnp.stack([score, jnp.nan_to_num(state.cut_off_mw)], axis=1)


def pose(study: Study, runner: Runner) -> Posed:
    model = Scenarios.of(study)
    system, load_mw = System.of(study, model), float(np.asarray(model.loads.mean)[0].clip(min=0).sum())
    settings: Any = {"sizes": [1], "guides": 1, "unsolved": "safe", "slow": True, "costly": True}
    events = limit_state(study, model, _Instability(system), system.block_size, **settings)
    indices: dict[str, Index] = {
        "instability": Probability("instability", target="the instability risk"),
        "healthy": Probability("instability", scale=-1, offset=1),
        **{name: Probability(name, within="instability") for name in (*STATES, "unsolved")},
    }
    names = {name: (name, 0) for name in indices}
    indices |= {
        "cut_off": Probability("cut_off"),
        "cut_off_mw": Mean("cut_off_mw", largest=load_mw, within="cut_off"),
    }
    indices["shed_mw"] = Mean("shed_mw", largest=load_mw, within="instability")
    problem = Problem(
        events, system, States.of(system), indices, 1, _NOMINAL_WEIGHT, names, system.is_unstable
    )
    about_base = functools.partial(unsolved_warnings, system.model)
    return Posed(study, model, problem, stream(study, 0), model.warnings, base_warnings=about_base)
