"""The loss-of-load indices, as a problem for the estimators."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.events import Score
from pflow_jax.estimators.indices import Index, Mean, Probability, Ratio
from pflow_jax.estimators.problem import REMEMBERED_SAMPLES, Outputs, Problem
from pflow_jax.estimators.sums import WeightedSums, Weights, pair_sums
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.base_case import at_base, unsolved_warnings
from pflow_jax.kinds.estimation import Posed, limit_state, stream
from pflow_jax.kinds.reliability.preparation import prepared
from pflow_jax.kinds.reliability.system import Assessment, System
from pflow_jax.operation.dc.exact import SettledBy
from pflow_jax.operation.dc.problem import FAILURE_MW
from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.chronology import period_hours, period_warnings
from pflow_jax.scenarios.generation import host_units
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

CAUSES = "generation", "network"

_BY_CAUSE = [f"{cause}_{name}" for cause in CAUSES for name in ("failed", "shed_mw")]
_NOMINAL_WEIGHT = 0.04


class Losses(Outputs):
    """A failure is the generation's if it would be one with no network. A *place* is a bus or an area."""

    in_area: np.ndarray
    """`[bus, area]`."""
    unsolved_fails: bool = eqx.field(static=True)
    components: int = eqx.field(static=True, default=0)
    """How many have their relevance scored."""

    names: ClassVar = "failed", "shed_mw", "frequency", *_BY_CAUSE, "unsolved"
    remembered: ClassVar = REMEMBERED_SAMPLES

    def __call__(self, found: Assessment) -> dict[str, Array]:
        unsolved, total_mw = found.settled_by == SettledBy.NOTHING, found.shed_mw.sum(1)
        failed = jnp.where(unsolved, self.unsolved_fails, total_mw > FAILURE_MW)
        total_mw, short = jnp.where(failed, total_mw, 0), failed & (found.deficit_mw > FAILURE_MW)
        deficit_mw = jnp.where(short, jnp.minimum(found.deficit_mw, total_mw), 0)
        further_mw = jnp.where(total_mw - deficit_mw > FAILURE_MW, total_mw - deficit_mw, 0)
        causes = short, deficit_mw, failed & ~short, further_mw
        outputs = failed, total_mw, failed * found.net_rate_per_h, *causes, unsolved
        return dict(zip(self.names, outputs, strict=True))

    def details(self, draws: Draw, found: Assessment, weights: Weights) -> Any:
        """Given a failure: whether and how much each place sheds, and the relevances. Then the solves."""

        def given_failure(weights: Weights, rows: tuple[Assessment, Array]) -> Any:
            shed_mw, failed = jnp.hstack([rows[0].shed_mw, rows[0].shed_mw @ self.in_area]), rows[1][:, None]
            places = jnp.stack([shed_mw > FAILURE_MW, shed_mw], axis=-1).reshape(len(failed), -1)
            scores = jnp.zeros((len(failed), 0)) if rows[0].relevance is None else rows[0].relevance
            return weights.given(places, failed), weights.given(scores, failed)

        failed, used = self(found)["failed"], weights.ratio > 0
        settled = used.astype(float) @ (found.settled_by[:, None] == np.arange(len(SettledBy)))
        repairs = jnp.zeros(()) if found.repairs is None else found.repairs.sum(dtype=float)
        return *weights.in_chunks(given_failure, (found, failed), failed), settled, repairs

    def empty_details(self) -> Any:
        tables = (WeightedSums.empty(1, size, 2) for size in (2 * sum(self.in_area.shape), self.components))
        return *tables, np.zeros(len(SettledBy)), np.zeros(())

    def migrated(self, leaves: list[np.ndarray], samples: int, group: int) -> list[np.ndarray]:
        """The places' sums did not have the failure beside them."""
        system, places = WeightedSums(*leaves[:8]), WeightedSums(*leaves[8:16])
        own = places.absolute, places.square, places.square * 0, system.absolute[0], system.square[0]
        return [*leaves[:8], *pair_sums(places.samples, 1, *own), *leaves[16:]]


class _Shortage(Score):
    """The limit states of the two causes: the shed in a failure, and otherwise minus the reserve.

    The shed is 0 until a state fails, so the reserve shows the way: toward high loads, with units out.
    """

    system: System
    losses: Losses
    spare_mw: np.ndarray
    """Stands for the capacity of the generators that have no limit."""

    def batched(self) -> Callable[[Draw, Any], Array]:
        return lambda draws, wanted: _shortages(self.losses, self.system(draws, wanted), self.spare_mw)


@compiled
def _shortages(losses: Losses, found: Assessment, spare_mw: Array) -> Array:
    outputs, short_mw = losses(found), found.balance.demand_mw - found.balance.supply_mw
    safe, shed_mw = jnp.minimum(short_mw - spare_mw, 0), jnp.maximum(outputs["shed_mw"], FAILURE_MW)
    return jnp.stack([jnp.where(outputs[f"{cause}_failed"], shed_mw, safe) for cause in CAUSES], axis=1)


def pose(study: Study, runner: Runner, keep_rows: bool = True) -> Posed:
    """With `keep_rows` identical units are not merged, so that the points of a sweep all draw alike."""
    study, warnings = prepared(study, keep_rows)
    # Only the AC power flow gains from a grid that stores the nominal state.
    is_ac, policy = study.spec.operation.network == "ac", study.spec.operation.unsolved
    model = Scenarios.of(study, None if is_ac else study.base_grid or host_units(study).grid)
    system, area = System.of(study, model), model.grid.bus.area
    losses = Losses(1.0 * (area[:, None] == np.unique(area)), policy == "event")
    load_mw = float(np.asarray(model.loads.mean)[0].clip(min=0).sum())
    score = _Shortage(system, losses, np.array(2 * load_mw * np.any(np.asarray(model.unlimited))))
    sizes = [1 if system.network == "none" else len(CAUSES)]
    settings: Any = dict.fromkeys(("flat", "costly"), system.network != "none") | {
        "autodiff": False,
        "slow": True,
    }
    events = limit_state(study, model, score, system.block_size, sizes=sizes, **settings)
    indices = _indices(period_hours(study), load_mw, policy, system.rates is not None)
    names = {name: (name, 0) for name in indices if not name.startswith(CAUSES)}
    problem = Problem(events, system, losses, indices, nominal_weight=_NOMINAL_WEIGHT, names=names)
    notes = *warnings, *model.warnings, *period_warnings(period_hours(study))
    about_base = functools.partial(_base_warnings, system, events.block_rows)
    return Posed(study, model, problem, stream(study, 0), notes, base_warnings=about_base)


def _base_warnings(system: System, rows: int) -> list[str]:
    if unsolved := unsolved_warnings(system.model):
        return unsolved
    shed_mw = float(at_base(system, system.model, rows).shed_mw.sum())
    shed = f"The base case already sheds {shed_mw:,.6g} MW, with everything in service."
    return [f"{shed} Check the loads, capacities and ratings."] * (shed_mw > FAILURE_MW)


def _indices(period_h: float, load_mw: float, policy: str, has_rates: bool) -> dict[str, Index]:
    discard = "unsolved" if policy == "discard" else None
    shed = functools.partial(Mean, largest=load_mw, within="failed", discard=discard)
    indices: dict[str, Index] = {
        "lolp": Probability("failed", discard=discard, target="LOLP"),
        "epns_mw": shed("shed_mw", target="EPNS"),
        "lole_h": Probability("failed", discard=discard, scale=period_h),
        "eens_mwh": shed("shed_mw", scale=period_h),
    }
    if has_rates:
        indices["lolf_per_yr"] = Mean("frequency", discard=discard, scale=period_h)
        indices["lold_h"] = Ratio("failed", "frequency")
    for cause in CAUSES:
        indices[f"{cause} lolp"] = Probability(f"{cause}_failed", within="failed", discard=discard)
        indices[f"{cause} epns_mw"] = shed(f"{cause}_shed_mw")
        indices[f"{cause} eens_mwh"] = shed(f"{cause}_shed_mw", scale=period_h)
    return indices | {"unsolved": Probability("unsolved", within="failed" if policy == "event" else None)}
