"""Solves a dispatched scenario under each rule of curtailment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pflow_jax.network.point import OperatingPoint, in_service
from pflow_jax.network.tables import BusType
from pflow_jax.operation.dispatch import share_served
from pflow_jax.powerflow.options import Dc, acting_kinds
from pflow_jax.powerflow.solution import Solution, either, frozen
from pflow_jax.powerflow.solve import Network

# Less than these is rounding.
_LEAST_SHED_MW = 1e-6
_LEAST_VIOLATION_PU = 1e-6


class Scenario(NamedTuple):
    """One sample, dispatched and ready to solve."""

    point: OperatingPoint
    """Its loads are what is served, less `injection_mw`."""
    capacity_mw: Float[Array, " gen"]
    """What each generator has available; infinite for one with no limit."""
    rating_mva: Float[Array, " branch"]
    """By the study's choice of ratings, and of all a branch's circuits; 0 means none."""
    demand_mw: Float[Array, " bus"]
    """The load before any curtailment."""
    injection_mw: Float[Array, " bus"]
    """From wind, sun and measured generation."""

    def cut(self, shortfall_mw: Array) -> "Scenario":
        """Return the scenario with every P and Q cut by the one share that makes up the shortfall."""
        point = self.point
        load_mw = point.load_p_mw + self.injection_mw
        served = share_served(load_mw.sum(), shortfall_mw)
        p_mw, q_mvar = point.load_p_mw - (1 - served) * load_mw, served * point.load_q_mvar
        return self._replace(point=point.replace(load_p_mw=p_mw, load_q_mvar=q_mvar))


class Outcome(NamedTuple):
    """A scenario after any curtailment, and its power flow."""

    scenario: Scenario
    solution: Solution
    solved: Bool[Array, ""]
    """Whether the power flow converged, and the curtailment too."""

    @property
    def shed_mw(self) -> Float[Array, ""]:
        """The demand that was curtailed or cut off."""
        scenario, grid = self.scenario, self.solution.grid
        served_mw = jnp.where(self.solution.energized, scenario.point.load_p_mw + scenario.injection_mw, 0)
        counted = (scenario.demand_mw > 0) & (grid.bus.type != BusType.ISOLATED)
        shed_mw = jnp.where(counted, jnp.clip(scenario.demand_mw - served_mw, 0, scenario.demand_mw), 0).sum()
        return jnp.where(shed_mw > _LEAST_SHED_MW, shed_mw, 0)


def solve_curtailed(rule: str, network: Network, scenario: Scenario, wanted: Array) -> Outcome:
    if rule == "pro-rata":
        return _pro_rata(network, scenario, wanted)
    solution = network.solve(scenario.point, wanted)
    plain = Outcome(scenario, solution, solution.converged)
    if rule == "none":
        return plain
    if rule != "penalty":
        raise ValueError(f"{rule!r} curtailment is not a JAX function")
    return (
        _dc_penalty(plain, network, wanted) if isinstance(network.solver, Dc) else _ac_penalty(plain, wanted)
    )


def _pro_rata(network: Network, scenario: Scenario, wanted: Array) -> Outcome:
    """Solve; where the slack is beyond its capacity, cut the loads by that much and solve once more."""
    first = network.solve(scenario.point, wanted)
    limit_mw = jnp.where(first.gen_at_reference, scenario.capacity_mw, 0).sum()
    again = first.converged & (first.slack_p_mw > limit_mw)
    cut = scenario.cut(jnp.where(again, first.slack_p_mw - limit_mw, 0))
    solution = either(again, network.solve(cut.point, again), first)
    return Outcome(cut, solution, solution.converged)


def _ac_penalty(plain: Outcome, wanted: Array) -> Outcome:
    from pflow_jax.operation.ac import limit_violation_pu

    scenario, first = plain.scenario, plain.solution
    violation_pu = limit_violation_pu(first, scenario.capacity_mw, scenario.rating_mva)
    curtailed = curtail_after(first, scenario, needed := wanted & (violation_pu > _LEAST_VIOLATION_PU))
    outcome = _after(curtailed, scenario, either(needed, curtailed.solution, frozen(first)))
    if not (acting_kinds(first.solver) and first.grid.controls):
        return outcome
    # A further solve of a curtailed point must leave the settings that the optimum has.
    on = (
        np.ones(len(first.grid.controls), bool)
        if scenario.point.control_on is None
        else scenario.point.control_on
    )
    point = curtailed.point.replace(control_on=on & ~needed)
    return outcome._replace(scenario=scenario._replace(point=point))


def curtail_after(first: Solution, scenario: Scenario, wanted: Array) -> Any:
    """Curtail with the controls that acted in the `first` solution. Phase shifters keep its angles."""
    from pflow_jax.operation.ac import curtail_ac

    point, controls = scenario.point, acting_kinds(first.solver)
    if "phase" in controls:
        shift_deg = jnp.where(first.converged, first.branch_shift_deg, point.branch_shift_deg)
        point = point.replace(branch_shift_deg=shift_deg)
    return curtail_ac(
        first.grid, point, scenario.capacity_mw, scenario.rating_mva, where=wanted, controls=controls
    )


def _dc_penalty(plain: Outcome, network: Network, wanted: Array) -> Outcome:
    from pflow_jax.operation.dc import curtail_dc

    scenario, first, grid = plain.scenario, plain.solution, plain.solution.grid
    rating_mw = in_service(scenario.point, scenario.rating_mva)
    overload_mw = jnp.where(rating_mw > 0, first.flow_mva - rating_mw, 0)
    output_mw, capacity_mw = (
        jax.ops.segment_sum(x, grid.gen_bus, grid.n_bus) for x in (first.gen_p_mw, scenario.capacity_mw)
    )
    excess_mw = jnp.concatenate([overload_mw, output_mw - capacity_mw, -output_mw]).max()
    needed = wanted & (~first.converged | (excess_mw > _LEAST_VIOLATION_PU * grid.base_mva))
    curtailed = curtail_dc(grid, scenario.point, scenario.capacity_mw, scenario.rating_mva, where=needed)
    return _after(curtailed, scenario, network.solve(curtailed.point, wanted))


def _after(cut: Any, scenario: Scenario, solution: Solution) -> Outcome:
    return Outcome(scenario._replace(point=cut.point), solution, solution.converged & cut.converged)
