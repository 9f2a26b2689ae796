"""Estimates a kind's problem as the study's `[method]` asks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.adaptation import Plan, adapt
from pflow_jax.estimators.enumeration import enumerate_states
from pflow_jax.estimators.estimate import Estimates, Sampler, estimate
from pflow_jax.estimators.events import QUICK_BATCHES_PER_BLOCK, Events
from pflow_jax.estimators.methods.auto.method import Auto, rehearse_rounds
from pflow_jax.estimators.methods.cross_entropy import CrossEntropy
from pflow_jax.estimators.methods.monte_carlo import MonteCarlo
from pflow_jax.estimators.problem import Problem
from pflow_jax.estimators.sampling import Source, subkey
from pflow_jax.estimators.stopping import Target
from pflow_jax.execution.blocks import Block, block_size_for
from pflow_jax.execution.runner import Runner
from pflow_jax.powerflow.controls.checks import locked_warnings
from pflow_jax.powerflow.layout import layout_of
from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.contingencies import select
from pflow_jax.scenarios.structure import structure_of
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import GROUP_SIZES, seeded

# Up to here, differences take about a second in all. Autodiff would compile for several.
_MOST_DIFFERENCED_NORMALS = 128
_ADAPTING = 2**31, 0


class Posed(NamedTuple):
    """What a kind's `pose(study, runner)` returns."""

    study: Study
    model: Scenarios
    problem: Problem
    key: PRNGKeyArray
    """That of the samples."""
    warnings: tuple[str, ...] = ()
    auto: Any = Auto()
    """The method that "auto" stands for."""
    base_warnings: Callable[[], list[str]] = list
    """Solves the base case. A run calls it after sampling, which has compiled all that it needs."""
    limit_names: tuple[tuple[str, str], ...] = ()
    """The event and the element of each limit, where an event watches several."""

    @property
    def method(self) -> Any:
        return method_of(self.study, self.auto)

    def rehearse(self) -> None:
        """Make the calls of a block of samples, and those that the method is sure to make before."""
        events, method = self.problem.events, self.study.spec.method
        if not method.enumerates:
            plain = Source.of(self.key, events.nominal), Plan.of(events).controls
            Sampler.of(self.problem, method.sampling)(plain, Block(0, 1))
            self._rehearse_method()

    def _rehearse_method(self) -> None:
        if isinstance(self.method, Auto) and self.problem.events.inputs.is_random:
            rehearse_rounds(self.problem.events, self.key)

    def adapt(self, runner: Runner) -> list[Plan]:
        runner.rehearse(self._rehearse_method)
        settings: Any = {"runner": runner, "nominal_weight": self.problem.nominal_weight}
        settings["control_variates"] = self.study.spec.method.control_variates
        return adapt(self.problem.events, self.method, key=stream(self.study, *_ADAPTING), **settings)

    def estimate(self, runner: Runner, plan: Plan | None = None, **settings: Any) -> Estimates:
        method = self.study.spec.method
        if method.name == "enumeration":
            return self.enumerate(runner)
        if plan is None:
            runner.rehearse(self.rehearse)
            (plan, *_) = self.adapt(runner)
        settings |= {"key": self.key, "runner": runner, "sampling": method.sampling}
        found = estimate(self.problem, plan, target_of(self.study), **settings)
        self.count_locked(runner, plan.proposal)
        return found

    def count_locked(self, runner: Runner, proposal: Any) -> None:
        """Warn of the controls that hunt in the first block's samples."""
        devices, rows = layout_of(self.model.grid, self.model.solver).devices, self.problem.events.block_rows
        if devices is None or devices.is_plant.all() or runner.stopped:
            return
        draws = Source.of(self.key, proposal).draw(0, rows)[0]
        locked = np.asarray(_locked(self.model.for_compiling(self.study), draws, np.ones(rows, bool)))
        where = f" in {locked.any(axis=1).sum():,} of {rows:,} samples examined"
        runner.notes += locked_warnings(self.model.grid, locked.any(axis=0), where)

    def enumerate(self, runner: Runner, **selection: Any) -> Estimates:
        space = runner.unless_stopped(lambda: select(self.study, self.model, **selection), None, needed=True)
        listed = space or select(self.study, self.model, **selection, intact_only=True)
        found = enumerate_states(self.problem, listed, runner, self.study.spec.method.max_samples)
        self.count_locked(runner, self.problem.events.nominal)
        return dataclasses.replace(found, reached=found.reached & (space is not None))

    def record(self, found: Estimates) -> dict[str, Any]:
        """Return the keys of a result that say how it was found."""
        name, method = self.study.spec.method.name, self.study.method
        name = "monte-carlo" if name == "auto" and isinstance(self.auto, MonteCarlo) else name
        record = {"evaluations": found.evaluations, "reached_target": bool(found.reached.all())}
        if found.space is not None:
            return {"method": "enumeration", **record, "enumeration": found.enumeration}
        return {
            "method": name if method is None else type(method).__name__,
            "samples": found.samples,
        } | record


@compiled
def _locked(model: Scenarios, draws: Draw, wanted: Any) -> Any:
    def locked(draw: Draw, wanted: Any) -> Any:
        return model.network.solve(model.state(draw).point, wanted).control_locked

    return jax.vmap(locked)(draws, wanted)


def stream(study: Study, *path: int) -> PRNGKeyArray:
    """Return one of the study's independent keys."""
    return subkey(seeded(study.spec.seed), *path)


def method_of(study: Study, auto: Any = Auto()) -> Any:  # noqa: B008
    settings = study.spec.method
    if study.method is not None:
        return study.method
    if settings.name == "cross-entropy":
        return CrossEntropy(settings.round_samples, settings.elite_fraction, settings.smoothing)
    return auto if settings.name == "auto" else MonteCarlo()


def target_of(study: Study) -> Target:
    settings = study.spec.method
    return Target(settings.target_cov, settings.max_samples, settings.samples)


def is_slow(study: Study, read: list[Any]) -> bool:
    """Whether a sample may need an optimisation or a PV curve, each of which takes a hundred solves."""
    return study.spec.operation.curtailment == "penalty" or "loading_margin" in [x.quantity for x in read]


def limit_state(
    study: Study,
    model: Scenarios,
    score: Any,
    block_size: int,
    autodiff: bool = True,
    flat: bool = False,
    costly: bool = False,
    **settings: Any,
) -> Events:
    """Return the events of a score on the study's inputs.

    `autodiff` says whether it has a derivative, `flat` whether it stays level until the event happens, and
    `costly` whether it takes an optimisation or a PV curve.
    """
    method, structure = study.spec.method, structure_of(study, model, flat, costly)
    if method.gradients == "autodiff" and not autodiff:
        raise study.error("method.gradients", "the least shed has no derivative, so they are differences")
    many = model.inputs.n_normal - len(structure.rough) - bool(structure.hours) > _MOST_DIFFERENCED_NORMALS
    autodiff &= many if method.gradients == "auto" else method.gradients == "autodiff"
    block_size = max(block_size, GROUP_SIZES[method.sampling])
    # A study's score takes all of a block's batches at once.
    whole, sample_bytes = QUICK_BATCHES_PER_BLOCK * block_size, 200 * (model.grid.n_bus + model.grid.n_branch)
    settings["slow"] = settings.get("slow") or block_size_for(sample_bytes, whole) < whole
    events = Events.of(score, model.inputs, block_size=block_size, autodiff=autodiff, **settings)
    return dataclasses.replace(events, given_structure=structure)


def bounds(found: Estimates, lower: float, largest: float = 1.0) -> dict[str, float]:
    """Bound a mean of values from 0 to `largest`, given its sum over the states that were enumerated."""
    assert found.covered is not None
    lower = float(np.nan_to_num(lower))
    return {"lower": lower, "upper": lower + max(1 - found.covered, 0) * largest}


def coverage_warnings(study: Study, left_out: float, name: str, value: float, tolerated: float) -> list[str]:
    """Warn if the states left out could add more than the `tolerated` share to a probability."""
    if left_out <= max(tolerated * np.nan_to_num(value), 1e-9):
        return []
    hourly = (study.profile is not None or study.measured) and study.spec.method.load_levels is None
    return [
        f"The states left out have a probability of {left_out:.3g}, against {name} of {value:.3g} in those "
        "enumerated, so the indices may be far too low. Set method.max_order or method.min_probability to "
        f"take more contingencies{', and method.load_levels to spend fewer states on each' * bool(hourly)}."
    ]
