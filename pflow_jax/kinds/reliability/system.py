"""A study as a function from a batch of draws to the load that each must shed."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pflow_jax.compiling.programs import compiled
from pflow_jax.execution.blocks import block_size_for
from pflow_jax.kinds.reliability.frequency import NetRates, net_rates
from pflow_jax.network.tables import BusType, Flags
from pflow_jax.operation.ac import limit_violation_pu
from pflow_jax.operation.dc import exact, penalty
from pflow_jax.operation.dc.exact import SettledBy
from pflow_jax.operation.dc.problem import DcProblem, dc_problem, ratio, withdrawals_mw
from pflow_jax.powerflow.layout import layout_of
from pflow_jax.powerflow.options import Dc
from pflow_jax.scenarios import Scenario, Scenarios
from pflow_jax.scenarios.curtailment import curtail_after
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_BLOCK_SIZES = {"none": 16_384, "dc": 4096, "ac": 512}
_BYTES_PER_ELEMENT = 200
_AC_FEASIBLE_PU = 1e-6


class Balance(NamedTuple):
    """What a state has and needs, wherever in the network it stands."""

    demand_mw: Any
    supply_mw: Any
    """Without the generators that have no limit."""


class Assessment(NamedTuple):
    """A batch of states. Those that were not wanted shed nothing."""

    deficit_mw: Any
    """What would be shed even with no network, if it is above 0."""
    balance: Balance
    net_rate_per_h: Any
    load_mw: Float[Any, "state bus"]
    shed_share: Any = None
    settled_by: Any = None
    relevance: Any = None
    """For a ranking: `[state, component]`, and then the states that were solved again to find it."""
    repairs: Any = None

    @property
    def shed_mw(self) -> Any:
        return self.shed_share * self.load_mw


class System(eqx.Module):
    """A pytree: new numbers do not recompile."""

    model: Scenarios
    rates: NetRates | None
    network: str = eqx.field(static=True)

    @classmethod
    def of(cls, study: Study, model: Scenarios) -> "System":
        rates, network = jax.device_put(net_rates(study, model)), study.spec.operation.network
        solver = dataclasses.replace(model.solver, q_limits=True) if network == "ac" else Dc()  # type: ignore[arg-type]
        return cls(dataclasses.replace(model, solver=solver).for_compiling(study), rates, network)

    @property
    def block_size(self) -> int:
        grid, inputs = self.model.grid, self.model.inputs
        elements = 2 * grid.n_bus + grid.n_branch + len(inputs.group_sizes) + inputs.choice_probabilities.size
        return block_size_for(_BYTES_PER_ELEMENT * elements, _BLOCK_SIZES[self.network])

    def __call__(self, draws: Draw, wanted: Flags) -> Assessment:
        """Exact shedding may go on to HiGHS, so JAX cannot transform this."""
        if self.network != "dc":
            return _assess_in_jax(self, draws, wanted)
        # Posing and solving compile apart, so that all studies of a grid share the costly part.
        layout, (found, problems) = layout_of(self.model.grid), _pose(self, draws)
        tried: Any = exact.attempt(layout, problems, wanted)
        share, settled_by, gap_mw = tried
        if (left := np.asarray(settled_by) == SettledBy.NOTHING).any():
            if self.model.rules.curtailment == "exact" or len(layout.grid.dcline):
                share, settled_by = exact.finish(layout, problems, tried)
            else:
                near = left & (gap_mw <= penalty.TOLERANCE_MW)
                settled_by = jnp.where(near, SettledBy.BARRIER.value, settled_by)
        share = share if layout.grid.n_node == layout.grid.n_bus else share[:, layout.grid.bus_node]
        return found._replace(shed_share=share, settled_by=settled_by)

    def dc_problems(self, draws: Draw) -> DcProblem:
        return _pose(self, draws)[1]

    def balances(self, draws: Draw) -> Balance:
        """Return each state's demand and supply, which needs no network model."""
        return _balances(self, draws)

    def _pose(self, draw: Draw) -> tuple[Assessment, DcProblem]:
        """Wind and sun are supply that may be spilled. The programme itself cuts the DC lines' schedules."""
        layout, scenario = layout_of(self.model.grid), self.model.state(draw)
        point = scenario.point.replace(load_p_mw=scenario.demand_mw - jnp.minimum(scenario.injection_mw, 0))
        point = point.replace(dcline_p_mw=self.model.point.dcline_p_mw, dcline_on=self.model.point.dcline_on)
        problem = dc_problem(layout, point, scenario.capacity_mw, scenario.rating_mva)
        renewable = layout.sum_to_nodes(jnp.maximum(scenario.injection_mw, 0)) / layout.grid.base_mva
        problem = problem._replace(supply=problem.supply + renewable)
        deficit_mw = (problem.demand - problem.supply).sum() * layout.grid.base_mva
        load_mw = withdrawals_mw(layout, point)[0]
        return Assessment(deficit_mw, self._loads_mw(scenario)[1], self._net_rate(draw), load_mw), problem

    def _loads_mw(self, scenario: Scenario) -> tuple[Array, Balance]:
        live = self.model.grid.bus.type != BusType.ISOLATED
        load_mw = jnp.where(live, jnp.maximum(scenario.demand_mw, 0), 0)
        injected_mw = jnp.where(live, scenario.injection_mw + jnp.maximum(-scenario.demand_mw, 0), 0)
        limited_mw = jnp.where(jnp.isfinite(scenario.capacity_mw), scenario.capacity_mw, 0)
        return load_mw, Balance(load_mw.sum(), limited_mw.sum() + injected_mw.sum())

    def _net_rate(self, draw: Draw) -> Array:
        return jnp.zeros(()) if self.rates is None else self.rates(draw, self.model.inputs.group_sizes)

    def _assess_in_jax(self, draw: Draw, wanted: Array) -> Assessment:
        scenario = self.model.state(draw)
        load_mw, balance = self._loads_mw(scenario)
        deficit_mw = balance.demand_mw - balance.supply_mw
        if self.network == "ac":
            deficit_mw = jnp.where(jnp.isinf(scenario.capacity_mw).any(), 0, deficit_mw)
            shed_mw, settled_by = self._shed_ac(scenario, wanted)
            return Assessment(deficit_mw, balance, self._net_rate(draw), shed_mw, jnp.ones(1), settled_by)
        share = jnp.clip(ratio(deficit_mw * wanted, balance.demand_mw), 0, 1)[None]
        screened = jnp.asarray(SettledBy.SCREEN.value)
        return Assessment(deficit_mw, balance, self._net_rate(draw), load_mw, share, screened)

    def _shed_ac(self, scenario: Scenario, wanted: Array) -> tuple[Array, Array]:
        """Curtail only where the dispatch as it stands breaks a limit or cuts load off."""
        limits = scenario.capacity_mw, scenario.rating_mva
        first = self.model.network.solve(scenario.point, wanted)
        fine = (limit_violation_pu(first, *limits) <= _AC_FEASIBLE_PU) & (first.lost_load_mw <= 0)
        cut = curtail_after(first, scenario, wanted & ~fine)
        solved = cut.converged & (cut.violation_pu <= _AC_FEASIBLE_PU)
        curtailed = jnp.where(solved, SettledBy.BARRIER.value, SettledBy.NOTHING.value)
        return jnp.nan_to_num(cut.shed_mw), jnp.where(wanted & ~fine, curtailed, SettledBy.SCREEN.value)


@compiled
def _assess_in_jax(system: System, draws: Draw, wanted: Flags) -> Assessment:
    return jax.vmap(lambda *state: system._assess_in_jax(*state))(draws, wanted)


@compiled
def _pose(system: System, draws: Draw) -> tuple[Assessment, DcProblem]:
    return jax.vmap(lambda draw: system._pose(draw))(draws)


@compiled
def _balances(system: System, draws: Draw) -> Balance:
    return jax.vmap(lambda draw: system._loads_mw(system.model.state(draw))[1])(draws)
