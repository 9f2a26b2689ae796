"""What stores are worth in firm MW, by Newton's method on log EENS with forward derivatives.

ELCC is the x with EENS(with them, load + x) = EENS(without them). EFC is the y with
EENS(without them, load − y) = EENS(with them). The two sides of each are simulated on the same histories.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.indices import Index, Mean, Means, Ratio, Statistics
from pflow_jax.estimators.problem import Outputs
from pflow_jax.estimators.stopping import Target
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.chronological.bound import CONTROLS
from pflow_jax.kinds.chronological.methods import Simulation
from pflow_jax.kinds.chronological.model import Model
from pflow_jax.kinds.chronological.problem import Posed
from pflow_jax.kinds.chronological.sampler import OUTPUTS, Draws, Sampler, Simulated
from pflow_jax.kinds.chronological.simulation import Change
from pflow_jax.kinds.estimation import stream, target_of

KEYS = "elcc_mw", "efc_mw", "eens_per_mw", "marginal"

_MOST_STEPS = 20
_ROUGH = Target(cov=0.05, max_samples=2**17)
_FINE = 1e-4  # of the credit, where it has no sampling error
_PAST_TIES_MW = 1e-3
_FLOOR = 0.02  # of the stores' power: a smaller credit needs only the error that this one would
_UNKNOWN = Estimate(math.nan, math.nan)
_ENERGY = OUTPUTS.index("mwh")


class _Pair(eqx.Module):
    """Simulates two models on one sampler's draws."""

    samplers: tuple[Sampler, Sampler]
    changes: tuple[Change, Change]

    def __call__(self, draws: Draws, wanted: Any) -> tuple[Simulated, ...]:
        return tuple(x(draws, wanted, change) for x, change in zip(self.samplers, self.changes, strict=True))


class _Energies(Outputs):
    names: ClassVar = "first", "first_slope", "second", "second_slope"
    controls: ClassVar = CONTROLS

    def stacked(self, pair: tuple[Simulated, ...]) -> Array:
        columns = [column for x in pair for column in (x.outputs[:, _ENERGY], x.slope_mwh)]
        return jnp.column_stack([*columns, pair[0].controls])[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class _NewtonStep(Index):
    """The step that brings the first energy to the second, if its logarithm is linear."""

    def value(self, means: Means) -> Any:
        step = np.log(means["second"] / means["first"]) * means["first"] / means["first_slope"]
        return np.where(np.isfinite(step), step, np.nan)

    def bounded(self, statistics: Statistics, value: Any, stderr: Any) -> tuple[Any, Any]:
        return value, stderr


class Credit(NamedTuple):
    estimates: dict[str, Estimate]
    evaluations: int
    reached: bool
    warnings: list[str]


def capacity_credit(simulation: Simulation, runner: Runner) -> Credit:
    """The flat load and the firm capacity stand in the stores' areas, in proportion to their power."""
    model, stores = simulation.model, simulation.system.stores
    named = np.array([x.name in simulation.study.spec.capacity_credit.of for x in stores]).reshape(-1, 1, 1)
    power_mw = np.bincount(model.stores.areas, (named * model.stores.power_mw).ravel(), len(model.added_mw))
    if not (total_mw := float(power_mw.sum())):
        nothing = dict.fromkeys(KEYS[:2], Estimate(0.0))
        return Credit(dict.fromkeys(KEYS, _UNKNOWN) | nothing, 0, True, [])
    solver = _Solver(simulation, runner, named, power_mw / total_mw, total_mw)
    found = {"elcc_mw": solver.root("ELCC", True), "efc_mw": solver.root("EFC", False), **solver.slopes()}
    unknown = "The capacity credit is not known: too few samples failed, or the stores changed none of them."
    warnings = [unknown] * (not runner.stopped and not all(math.isfinite(x.value) for x in found.values()))
    return Credit(found, solver.evaluations, solver.reached and not warnings, warnings)


@dataclasses.dataclass
class _Solver:
    simulation: Simulation
    runner: Runner
    named: Any
    shares: Any
    """Of each area."""
    power_mw: float
    evaluations: int = 0
    reached: bool = True

    def root(self, name: str, adds_load: bool) -> Estimate:
        """Find it roughly, and then from there to the target."""
        found = Estimate(self.power_mw / 2)
        for to_target in (False, True):
            found = (
                self._newton(name, adds_load, found.value, to_target) if math.isfinite(found.value) else found
            )
        self.reached &= math.isfinite(found.value)
        return found

    def _newton(self, name: str, adds_load: bool, mw: float, to_target: bool) -> Estimate:
        """Step on the same histories until a step is within its error. Bisect if one leaves the bracket."""
        model, sign, floor_mw = self.simulation.model, 1.0 if adds_load else -1.0, _FLOOR * self.power_mw
        low, high, direction = (
            -floor_mw,
            self.power_mw + floor_mw,
            Change(sign * self.shares, 0.0 * self.named),
        )
        for _ in range(_MOST_STEPS):
            raised_mw = max(sign * mw, 0)
            moved = model.varied(sign * mw * self.shares, raised_mw, self.named & (not adds_load))
            fixed = model.varied(0 * self.shares, raised_mw, self.named & adds_load)
            index = _NewtonStep("first", offset=mw, target=name, floor=floor_mw)
            found = self._sampled(name, (moved, fixed), (direction, direction), {"mw": index}, to_target)
            first, second = (float(found.statistics.of("mean", x)[0]) for x in ("first", "second"))
            answer = found.part()["mw"]
            if self.runner.stopped or not second > 0 or (first == second and math.isnan(answer.value)):
                break
            low, high = (low, mw) if sign * (first - second) > 0 else (mw, high)
            tolerance_mw = max(answer.stderr, (_FINE if to_target else _ROUGH.cov) * max(mw, floor_mw))
            if abs(answer.value - mw) <= tolerance_mw:
                self.reached &= not to_target or bool(found.reached.all())
                return answer
            mw = answer.value if low < answer.value < high else (low + high) / 2
        return _UNKNOWN

    def slopes(self) -> dict[str, Estimate]:
        """Whole MW make shortages tie with the stores' limits, where the two sides have different slopes."""
        model = self.simulation.model.varied(_PAST_TIES_MW * self.shares, _PAST_TIES_MW)
        still = Change(0 * self.shares, 0.0 * self.named)
        changes = still._replace(load_mw=self.shares), still._replace(size=self.named / self.power_mw)
        indices = {
            "eens_per_mw": Mean("first_slope", target="EENS per MW"),
            "marginal": Ratio("second_slope", "first_slope", scale=-1.0, resolution=0.0),
        }
        found = self._sampled("marginal credit", (model, model), changes, indices, True)
        self.reached &= bool(found.reached.all())
        return found.part()

    def _sampled(
        self, stage: str, models: tuple[Model, Model], changes: Any, indices: Any, to_target: bool
    ) -> Estimates:
        simulation, study = self.simulation, self.simulation.study
        sampler = simulation.sampler(models[0])
        pair = _Pair((sampler, dataclasses.replace(sampler, model=models[1])), changes)
        if to_target:
            indices = {
                k: dataclasses.replace(x, least_groups=sampler.least_samples) for k, x in indices.items()
            }
        found = Posed.of(simulation, sampler, pair, _Energies(), indices).estimate(
            self.runner,
            target=target_of(study) if to_target else _ROUGH,
            key=stream(study, 1 + to_target),
            stage=stage,
            depends_on=(models[0].added_mw, np.array(to_target)),
        )
        self.evaluations += 2 * found.samples
        return found
