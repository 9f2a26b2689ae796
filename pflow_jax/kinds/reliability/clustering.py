"""The clustering screen of Assis, Coelho, Rezende, Resende and Leite da Silva.

States are put into classes by three features, and a class in which no training state fails is taken as
safe. That can only lose failures. An audit evaluates a random share of the skipped states, weighted up by
that share, which makes the estimates unbiased again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from pflow_jax.cases.merit_order import STATIONS_BY_MERIT
from pflow_jax.estimators.clustering import ALGORITHMS, nearest
from pflow_jax.estimators.sampling import Source, draw_block
from pflow_jax.execution.blocks import Block, cut_into_blocks
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.reliability.sampling import Stream, stream_key
from pflow_jax.kinds.reliability.system import System
from pflow_jax.kinds.reliability.terms import Scoring
from pflow_jax.network.tables import Flags, Floats, Ints
from pflow_jax.powerflow.options import Dc
from pflow_jax.powerflow.solve import solve
from pflow_jax.study.elements import find_branches
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.points import unit_points
from pflow_jax.uncertainty.proposal import Proposal

_TRAINING_SHARE = 0.0025
_CRITICAL_LOADING = 0.8
_CRITICAL_LOADING_AT_WEAK_BUS = 0.5
_MOST_BRANCHES_AT_WEAK_BUS = 2
_HIGH_LOAD, _LOW_RESERVE = 0.8, 0.05
_LOW_LOAD, _HIGH_RESERVE = 0.7, 0.15


@dataclasses.dataclass(frozen=True, eq=False)
class _Features:
    """A state's load, its reserve and its critical branches out, each over its `scale`."""

    system: System
    critical_groups: Flags
    scale: Floats

    def of(self, draws: Draw) -> Floats:
        demand_mw, supply_mw = self.system.balances(draws)
        critical_out = np.asarray(draws.count)[:, self.critical_groups].sum(axis=1)
        return np.column_stack([demand_mw, supply_mw - demand_mw, critical_out]) / self.scale

    def __call__(self, source: Source, block: Block) -> Floats:
        return self.of(draw_block(source, block, self.system.block_size)[0])[: block.size]


@dataclasses.dataclass(frozen=True)
class _Label:
    """The task that tells which of the picked states fail."""

    system: System
    scoring: Scoring

    def __call__(self, params: tuple[Source, Ints], block: Block) -> Flags:
        source, picked = params
        wanted = np.isin(block.start + np.arange(self.system.block_size), picked)
        return self.scoring.failed(
            self.system.assess(draw_block(source, block, self.system.block_size)[0], wanted)
        )[wanted]


@dataclasses.dataclass(frozen=True, eq=False)
class ClassGate:
    """Lets through the states of the classes that are not safe, and an audit of the others."""

    features: _Features
    centres: Floats
    safe: Flags
    audit_fraction: float
    audit_key_data: Any

    def __call__(self, draws: Draw, block: Block) -> Floats:
        safe = self.safe[nearest(self.features.of(draws), self.centres)]
        if not self.audit_fraction:
            return np.where(safe, 0.0, 1.0)
        lots = np.asarray(unit_points(self.audit_key_data, block.start, len(safe), 1))
        return np.where(safe, (lots[:, 0] < self.audit_fraction) / self.audit_fraction, 1)


class Trained(NamedTuple):
    gate: ClassGate
    critical_branches: Ints
    training_states: int


def train(study: Study, system: System, scoring: Scoring, runner: Runner) -> Trained:
    """Cluster a few states from a pilot sample of its own, and evaluate them to find the safe classes."""
    method, critical = study.spec.method, critical_branches(study, system)
    groups = np.array([x.kind == "branch" and x.element in critical for x in system.model.labels.count], bool)
    source = Source.of(stream_key(study, Stream.PILOT), Proposal.of(system.model.inputs))
    blocks = list(cut_into_blocks(0, method.pilot_samples, system.block_size))
    pilot = np.concatenate(runner.map(_Features(system, groups, np.ones(3)), source, blocks))
    scale = np.append(np.abs(pilot[:, :2].max(axis=0)).clip(min=1e-9), 1)
    picked = _pick(pilot / scale, round(_TRAINING_SHARE * len(pilot)))
    holding_any = [blocks[number] for number in np.unique(picked // system.block_size)]
    failed = np.concatenate(runner.map(_Label(system, scoring), (source, picked), holding_any))

    points = pilot[picked] / scale
    centres = ALGORITHMS[method.algorithm](points, method.clusters, np.random.default_rng(study.spec.seed))
    members, failures = (np.bincount(nearest(points, centres), x, len(centres)) for x in (None, failed))
    audit_key_data = np.asarray(jax.random.key_data(stream_key(study, Stream.AUDIT)))
    safe = (members > 0) & (failures == 0)
    gate = ClassGate(_Features(system, groups, scale), centres, safe, method.audit_fraction, audit_key_data)
    return Trained(gate, critical, len(picked))


def _pick(features: Floats, count: int) -> Ints:
    """Take likely failures, states with a critical branch out and likely successes, a third each.

    Where those run short, as likely successes do at a constant peak, any states make up the number.
    """
    load, reserve, critical_out = features.T
    kinds = (
        (load >= _HIGH_LOAD) & (reserve <= _LOW_RESERVE),
        critical_out > 0,
        (load <= _LOW_LOAD) & (reserve >= _HIGH_RESERVE),
    )
    picked = np.unique(np.concatenate([np.flatnonzero(kind)[: count // 3] for kind in kinds]))
    return np.union1d(picked, np.setdiff1d(np.arange(count), picked)[: count - len(picked)])


def critical_branches(study: Study, system: System) -> Ints:
    """Return the branches that the study lists, and those heavily loaded by the merit order at peak."""
    if system.network == "none":
        return np.zeros(0, np.int64)
    grid, given = system.model.grid, study.spec.method.critical_branches
    listed: Any = (
        [] if given is None else find_branches(grid, given, study.place("method.critical_branches"))[0]
    )
    point = system.model.point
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
    if units is not None and study.spec.outages.units == "case" and study.spec.case in STATIONS_BY_MERIT:
        order = np.argsort(
            [STATIONS_BY_MERIT[study.spec.case].index(s) for s in units.station], kind="stable"
        )
    output_mw = np.diff(np.minimum(np.cumsum(installed_mw[order]), load_mw), prepend=0)
    return np.bincount(np.asarray(system.model.host)[order], output_mw, system.model.grid.n_gen).astype(float)
