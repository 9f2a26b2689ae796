"""From a draw to a dispatched scenario, and on to its power flow."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from pflow_jax.arrays import array_module
from pflow_jax.compiling.programs import compiled_quickly
from pflow_jax.network.grid import Grid
from pflow_jax.network.point import OperatingPoint, in_service, stored_values, with_base
from pflow_jax.operation.dispatch import Fleet, dispatch
from pflow_jax.powerflow.dclines import with_dclines_carried
from pflow_jax.powerflow.newton import Base
from pflow_jax.powerflow.options import Solver
from pflow_jax.powerflow.solve import Network
from pflow_jax.precision import require_x64
from pflow_jax.scenarios.curtailment import Outcome, Scenario, solve_curtailed
from pflow_jax.scenarios.failures import Failures, build_failures, left_in_service
from pflow_jax.scenarios.generation import at_slack, host_units
from pflow_jax.scenarios.labels import InputLabels, InputRegister
from pflow_jax.scenarios.loads import Loads, build_loads
from pflow_jax.scenarios.variations import Conditions, Variation, build_variations
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw, Inputs
from pflow_jax.uncertainty.transforms import Copula

# Below this, what is left of a row's capacity is rounding.
_NO_CAPACITY_MW = 1e-9


class Rules(NamedTuple):
    dispatch: str
    curtailment: str
    ratings: str
    voltage_control: str


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Names:
    """Left out of comparisons: a sweep that changes a unit's size, and so its name, must not recompile."""

    labels: InputLabels = dataclasses.field(compare=False)
    warnings: tuple[str, ...] = dataclasses.field(compare=False)


class Scenarios(eqx.Module):
    """A study's random model, as a pytree. Every number is a leaf, so new values never recompile."""

    grid: Grid
    """The grid, with any generators that the listed units needed."""
    solver: Solver = eqx.field(static=True)
    rules: Rules = eqx.field(static=True)
    inputs: Inputs
    """The random inputs, which describe a `Draw`."""
    point: OperatingPoint
    """Gives the set points, shunts, switches and branch parameters."""
    copula: Copula | None
    loads: Loads
    variations: tuple[Variation, ...]
    failures: Failures
    fleet: Fleet
    host: Int[Array, " row"]
    unlimited: Bool[Array, " gen"]
    switch: Int[Array, " gen"] | None
    _names: _Names
    shares_by_capacity: bool = eqx.field(static=True, default=False)
    """Whether a distributed slack follows the available capacities, as the case has no factors."""
    base: Base | None = None
    static_mw: Float[Array, " gen"] | None = None
    """The output of the static generators that no listed unit stands for."""

    @classmethod
    def of(cls, study: Study, grid: Grid | None = None) -> "Scenarios":
        """Build a study's model. Given another model's `grid`, it shares that model's compiled code."""
        require_x64()
        register, hosting, operation = InputRegister(), host_units(study), study.spec.operation
        loads = build_loads(study, register)
        variations = tuple(build_variations(study, register, np.asarray(loads.mean[0])))
        failures = build_failures(study, hosting.grid, len(hosting.host), register)
        switching = operation.voltage_control == "available" and (hosting.switch >= 0).any()
        is_static = np.isin(np.arange(hosting.grid.n_gen), study.unlisted_static)
        model = cls(
            grid=hosting.grid,
            solver=study.solver,
            rules=Rules(*(getattr(operation, name) for name in Rules._fields)),
            inputs=register.inputs(),
            point=stored_values(hosting.grid),
            copula=register.copula(study),
            loads=loads,
            variations=variations,
            failures=failures,
            fleet=Fleet(hosting.installed_mw, hosting.scheduled_mw, at_slack(hosting.grid)[hosting.host]),  # type: ignore[arg-type]
            host=hosting.host,  # type: ignore[arg-type]
            unlimited=hosting.unlimited,  # type: ignore[arg-type]
            switch=hosting.switch if switching else None,  # type: ignore[arg-type]
            _names=_Names(register.labels(), hosting.warnings),
            shares_by_capacity=study.solver.distributed_slack and not hosting.grid.gen.participation.any(),
            static_mw=np.where(is_static, hosting.grid.gen.p_mw, 0) if is_static.any() else None,  # type: ignore[arg-type]
        )
        grid = grid or study.base_grid or with_base(hosting.grid, _nominal_point(_unloaded(model, study)))
        leaves, tree = jax.tree.flatten(dataclasses.replace(model, grid=grid))
        return jax.tree.unflatten(tree, jax.device_put(leaves))

    def for_compiling(self, study: Study) -> "Scenarios":
        """Return the same model with no load or output in its `grid`, so that other scales share its code."""
        unloaded = _unloaded(self, study)
        return dataclasses.replace(unloaded, base=unloaded.network.with_base(self.grid).base)

    @property
    def network(self) -> Network:
        return Network(self.grid, self.solver, self.base)

    @property
    def labels(self) -> InputLabels:
        """What each entry of a draw stands for."""
        return self._names.labels

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._names.warnings

    def nominal_draw(self) -> Draw:
        """Return the draw with every load at its mean, every other normal at 0 and everything in service."""
        choice, derated = self.inputs.choice_probabilities, self.failures.derated_choice
        xp = array_module(choice, derated)
        is_derated = (np.arange(len(choice))[:, None] == xp.asarray(derated)).any(1, keepdims=True)
        choice = xp.where(is_derated, np.arange(choice.shape[1]) == 0, choice)
        return jax.device_put(
            Draw(np.zeros(self.inputs.n_normal), choice, np.zeros(len(self.inputs.group_sizes)))
        )

    def state(self, draw: Draw) -> Scenario:
        """Return the draw's scenario: loads and outages, a pro-rata cut to the capacity, and the dispatch."""
        (point, injection_mw), available_mw = self.conditions(draw), self.available_mw(draw)
        limited_mw = self._on_hosts(available_mw)
        point = self.failures.switched(self.grid, point, draw)
        if self.switch is not None:
            has_units = limited_mw[self.switch] > _NO_CAPACITY_MW
            point = point.replace(gen_on=point.gen_on & (has_units | (self.switch < 0)))
        if self.shares_by_capacity:
            point = point.replace(gen_participation=limited_mw)
        capacity_mw = jnp.where(point.gen_on & self.unlimited, jnp.inf, limited_mw)

        netted = point.replace(load_p_mw=point.load_p_mw - injection_mw)
        scenario = Scenario(netted, capacity_mw, self._ratings(point), point.load_p_mw, injection_mw)
        if self.rules.curtailment == "pro-rata":
            scenario = scenario.cut(netted.load_p_mw.sum() - capacity_mw.sum())
        output_mw = dispatch(self.rules.dispatch, self.fleet, available_mw, scenario.point.load_p_mw.sum())
        point = scenario.point.replace(gen_p_mw=self._on_hosts(output_mw))
        return scenario._replace(point=with_dclines_carried(self.grid, point, capacity_mw))

    def solve(self, draw: Draw, where: ArrayLike = True) -> Outcome:
        """Return the draw's power flow, after the study's curtailment. `where` is that of `solve`."""
        wanted = jnp.asarray(where, bool)
        return solve_curtailed(self.rules.curtailment, self.network, self.state(draw), wanted)

    def available_mw(self, draw: Draw) -> Array:
        """Return the capacity that each row of units has left."""
        left_mw = self.fleet.installed_mw - self.failures.lost_mw(draw)
        if (members := self.failures.common_generators) is None:
            return left_mw
        return left_mw * left_in_service(draw, members, self.grid.n_gen)[self.host]

    def conditions(self, draw: Draw) -> Conditions:
        """Return the draw's demand, wind and sun, before any outage or cut."""
        if self.copula is not None:
            draw = draw._replace(normal=self.copula(draw.normal))
        p_mw, q_mvar = self.loads(draw)
        conditions = Conditions(self.point.replace(load_p_mw=p_mw, load_q_mvar=q_mvar), jnp.zeros_like(p_mw))
        if (static_mw := self.static_mw) is not None:
            if (members := self.failures.common_generators) is not None:
                static_mw *= left_in_service(draw, members, self.grid.n_gen)
            conditions = conditions.with_injected(jnp.asarray(self.grid.gen_bus), static_mw)
        for vary in self.variations:
            conditions = vary(conditions, draw.normal)
        return conditions

    def _on_hosts(self, per_row: Array) -> Array:
        return jax.ops.segment_sum(per_row, self.host, self.grid.n_gen)

    def _ratings(self, point: OperatingPoint) -> Array:
        branch = self.grid.branch
        long_mva = np.where(branch.rating_long_mva > 0, branch.rating_long_mva, branch.rating_mva)
        if self.rules.ratings == "long-term-after-outage":
            has_outage = (in_service(point, point.branch_on) != self.point.branch_on).any()
            return jnp.where(has_outage, long_mva, branch.rating_mva)
        return jnp.asarray(long_mva if self.rules.ratings == "long-term" else branch.rating_mva)


def _unloaded(model: Scenarios, study: Study) -> Scenarios:
    """Capacities only rank the generators that may become a reference, so their scale is left out too."""
    if study.has_custom_code:  # which may read anything from the grid
        return model
    gen, scale = model.grid.unloaded.gen, (study.base_grid is None and study.spec.scale.generation) or 1
    gen = gen.replace(p_max_mw=(gen.p_max_mw / scale).round(6))
    return dataclasses.replace(model, grid=dataclasses.replace(model.grid.unloaded, gen=gen))


@compiled_quickly
def _nominal_point(model: Scenarios) -> OperatingPoint:
    return model.state(model.nominal_draw()).point
