"""The clustering screen of Assis, Coelho, Rezende, Resende and Leite da Silva.

States are put into classes by three features, and a class in which no training state fails is taken as
safe. That can only lose failures. An audit evaluates a random share of the skipped states, weighted up by
that share, which makes the estimates unbiased again.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import concatenate
from pflow_jax.cases.merit_order import STATIONS_BY_MERIT
from pflow_jax.compiling.programs import compiled
from pflow_jax.estimators.adaptation import Plan
from pflow_jax.estimators.clustering import ALGORITHMS, nearest
from pflow_jax.execution.blocks import Block, cut_into_blocks
from pflow_jax.execution.cancellation import in_threads
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.estimation import Posed, stream
from pflow_jax.kinds.reliability.system import System
from pflow_jax.network.circuits import circuits_of
from pflow_jax.network.tables import Flags, Floats, Ints
from pflow_jax.powerflow.options import Dc
from pflow_jax.powerflow.solve import solve
from pflow_jax.study.elements import find_branches
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import Sampling, random_points
from pflow_jax.uncertainty.proposal import Proposal, Weighted

_PILOT_STREAM, _AUDIT_STREAM = 2, 3
_TRAINING_SHARE = 0.0025
_CRITICAL_LOADING = 0.8
_CRITICAL_LOADING_AT_WEAK_BUS = 0.5
_MOST_BRANCHES_AT_WEAK_BUS = 2
_HIGH_LOAD, _LOW_RESERVE = 0.8, 0.05
_LOW_LOAD, _HIGH_RESERVE = 0.7, 0.15


@compiled
def _features(system: System, critical_groups: Flags, draws: Draw) -> Array:
    """Return each state's load, its reserve and its critical branches out."""
    demand_mw, supply_mw = system.balances(draws)
    return jnp.stack([demand_mw, supply_mw - demand_mw, draws.count @ critical_groups], axis=1)


class Screened(eqx.Module):
    """Plain sampling that skips the states of the safe classes, but for an audit."""

    nominal: Proposal
    system: System
    critical_groups: Flags
    scale: Floats
    centres: Floats
    safe: Flags
    audit_key_data: Any
    nominal_weight: float = eqx.field(static=True)
    """The share that is audited."""

    skips: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, size: int, start: int = 0, sampling: Sampling = "random") -> Weighted:
        draws = self.nominal.sample(key, size, start, sampling)[0]
        return draws, self._log_weight(draws, np.asarray(start))

    @compiled
    def _log_weight(self, draws: Draw, start: Array) -> Array:
        features = _features(self.system, self.critical_groups, draws) / self.scale
        safe = self.safe[((features[:, None] - self.centres) ** 2).sum(2).argmin(1)]
        audited = random_points(self.audit_key_data, start, len(safe), 1)[:, 0] < self.nominal_weight
        return jnp.where(safe, jnp.where(audited, -jnp.log(self.nominal_weight), -jnp.inf), 0)


def train(posed: Posed, runner: Runner) -> tuple[Plan, dict[str, Any]]:
    """Cluster a few states from a pilot sample of its own, and evaluate them to find the safe classes."""
    study, events, method = posed.study, posed.problem.events, posed.study.spec.method
    system, size, nominal = events.score.system, events.block_rows, events.nominal
    critical, key = critical_branches(study, system), stream(study, _PILOT_STREAM)
    own = (circuits := circuits_of(study.grid)).of_rows(critical)
    modes = [k for k, entry in enumerate(study.outages.together) if np.isin(entry.branches, own).any()]
    rows: Any = {"branch": circuits.failing(own), "common_mode": modes}
    groups = np.array([x.element in rows.get(x.kind, ()) for x in system.model.labels.count], bool)

    def features(block: Block) -> Floats:
        return np.asarray(_features(system, groups, nominal.sample(key, size, block.start)[0]))[: block.size]

    def trained() -> tuple[Any, ...]:
        blocks = list(cut_into_blocks(0, method.pilot_samples, size))
        pilot = concatenate(in_threads(features, blocks))
        scale = np.append(np.abs(pilot[:, :2].max(axis=0)).clip(min=1e-9), 1)
        picked = _pick(pilot / scale, round(_TRAINING_SHARE * len(pilot)))

        def fails(number: int) -> Flags:
            wanted = np.isin(number * size + np.arange(size), picked)
            draws = nominal.sample(key, size, number * size)[0]
            return np.asarray(events.evaluate(draws, wanted))[wanted].max(1) > 0

        failed = concatenate(in_threads(fails, np.unique(picked // size).tolist()))
        points, rng = pilot[picked] / scale, np.random.default_rng(study.spec.seed)
        centres = ALGORITHMS[method.algorithm](points, method.clusters, rng)
        members, failures = (np.bincount(nearest(points, centres), x, len(centres)) for x in (None, failed))
        return scale, centres, (members > 0) & (failures == 0), len(picked)

    untrained = np.ones(3), np.zeros((1, 3)), np.zeros(1, bool), 0
    scale, centres, safe, states = runner.adapted("clustering", system, trained, untrained)
    audit_key_data = jax.random.key_data(stream(study, _AUDIT_STREAM))
    screened = Screened(nominal, system, groups, scale, centres, safe, audit_key_data, method.audit_fraction)
    summary = {"classes": len(safe), "safe_classes": int(safe.sum()), "training_states": int(states)}
    plan = Plan.of(events, screened)._replace(evaluations=states)
    return plan, summary | {"critical_branches": (critical + 1).tolist()}


def _pick(features: Floats, count: int) -> Ints:
    """Take likely failures, states with a critical branch out and likely successes, a third each.

    Where those run short, as likely successes do at a constant peak, any states make up the number.
    """
    load, reserve, critical_out = features.T
    failing = (load >= _HIGH_LOAD) & (reserve <= _LOW_RESERVE)
    kinds = failing, critical_out > 0, (load <= _LOW_LOAD) & (reserve >= _HIGH_RESERVE)
    picked = np.unique(np.concatenate([np.flatnonzero(kind)[: count // 3] for kind in kinds]))
    return np.union1d(picked, np.setdiff1d(np.arange(count), picked)[: count - len(picked)])


def critical_branches(study: Study, system: System) -> Ints:
    """Return the branches that the study lists, and those heavily loaded by the merit order at peak."""
    if system.network == "none":
        return np.zeros(0, np.int64)
    grid, point, given = system.model.grid, system.model.point, study.spec.method.critical_branches
    listed = () if given is None else find_branches(grid, given, study.place("method.critical_branches"))[0]
    point = point.replace(gen_p_mw=_merit_order_mw(study, system, float(np.sum(point.load_p_mw))))
    flow_mw, rating = np.abs(solve(grid, point, Dc()).p_from_mw), grid.branch.rating_mva
    ends = grid.bus_node[np.stack([grid.branch_from, grid.branch_to])]
    degree = np.bincount(ends[:, np.asarray(point.branch_on)].ravel(), minlength=grid.n_node)
    weak = (degree[ends] <= _MOST_BRANCHES_AT_WEAK_BUS).any(axis=0)
    limit_mw = rating * np.where(weak, _CRITICAL_LOADING_AT_WEAK_BUS, _CRITICAL_LOADING)
    return np.union1d(np.flatnonzero((rating > 0) & (flow_mw >= limit_mw)), listed).astype(np.int64)


def _merit_order_mw(study: Study, system: System, load_mw: float) -> Floats:
    """Return each generator's output. Rows are in merit order, but for a built-in system's own units."""
    installed_mw, units = np.asarray(system.model.fleet.installed_mw), study.outages.units
    order = np.arange(len(installed_mw))
    if units is not None and study.spec.outages.units == "case" and study.grid.name in STATIONS_BY_MERIT:
        order = np.argsort(list(map(STATIONS_BY_MERIT[study.grid.name].index, units.station)), stable=True)
    output_mw = np.diff(np.minimum(np.cumsum(installed_mw[order]), load_mw), prepend=0)
    return np.bincount(np.asarray(system.model.host)[order], output_mw, system.model.grid.n_gen).astype(float)
