"""Finds the separate causes of each event before any sampling, so that sampling cannot overlook them."""

from typing import Any, NamedTuple

import numpy as np

from pflow_jax.arrays import concatenate, take
from pflow_jax.estimators.methods.auto.covering import covering
from pflow_jax.estimators.methods.auto.group_tests import run_group_tests
from pflow_jax.estimators.methods.auto.linearising import Modes, linear_models
from pflow_jax.estimators.methods.auto.probe import Probe
from pflow_jax.estimators.methods.auto.screening import Screen
from pflow_jax.estimators.methods.auto.search import SAMPLES_PER_RATIO, Search
from pflow_jax.estimators.methods.auto.strata import Discrete, conditions_of
from pflow_jax.estimators.structure import Audit
from pflow_jax.uncertainty.components import MixtureComponents, components_of

_MOST_COMPONENTS = 448
_MOST_TILTS = 96  # these are only a start for the fit, whose rounds cost by the component
_MOST_NUMBERS = 600_000  # in all components
_SADDLES_PER_EVENT = 8
_SIDE_WEIGHT = 0.3  # for the guides, and for having no solution where that is no part of the events
_LEAST_REST_WEIGHT, _MOST_REST_WEIGHT = 0.01, 0.3
_USUAL_SAMPLES = 20_000


class Causes(NamedTuple):
    """Components that each aim at one cause. A weight is roughly the cause's part of its event."""

    components: MixtureComponents
    event: np.ndarray
    """The event of each, or the number of events for a cause of having no solution."""
    unmoved: np.ndarray
    """Per limit: whether no input was seen to move it."""
    found: np.ndarray
    """Per event: the probability of its causes, to first order."""
    rest: MixtureComponents
    """One component, for the states with more outages than were listed."""
    audit: Audit

    @property
    def is_design_point(self) -> np.ndarray:
        return self.components.sharpness > 0

    def plus(self, components: MixtureComponents, event: np.ndarray) -> "Causes":
        return self._replace(
            components=concatenate([self.components, components]), event=np.r_[self.event, event]
        )


def find_causes(probe: Probe, rng: np.random.Generator, numbers: Any = None, ceiling: Any = 1.0) -> Causes:
    """Return the causes of the events with these `numbers`, or of all. None is likelier than `ceiling`."""
    events, nominal = probe.events, components_of(probe.events.inputs)
    numbers = np.arange(len(events.sizes)) if numbers is None else numbers
    unmoved, (found, screened) = np.zeros(len(events.columns), bool), np.zeros((2, len(events.sizes)))
    if not len(numbers):
        return Causes(nominal.rows(slice(0)), numbers, unmoved, found, nominal.scaled(0), Audit(screened))
    own = Probe(events.only(*numbers))
    causes = _searched(own, rng, np.broadcast_to(ceiling, len(found))[numbers])
    probe.evaluations += own.evaluations
    unmoved[np.isin(events.columns, own.events.columns)] = causes.unmoved
    found[numbers], screened[numbers] = causes.found, causes.audit.screened
    event, audit = np.append(numbers, len(found))[causes.event], causes.audit._replace(screened=screened)
    return Causes(causes.components, event, unmoved, found, causes.rest, audit)


def _searched(probe: Probe, rng: np.random.Generator, ceiling: np.ndarray) -> Causes:
    """List the rare outages, and in each stratum tilt the common inputs, such as the units and the loads."""
    inputs, discrete = probe.events.inputs, Discrete.of(probe.events.inputs)
    conditions, variable = conditions_of(probe.structure, inputs.n_normal, rng), discrete.variable[:-1]
    is_random = np.isin(np.arange(len(discrete.table)), variable)
    is_rare = (
        np.r_[np.zeros(discrete.n_choice, bool), probe.structure.is_rare] & (discrete.mode == 0) & is_random
    )
    rare, is_common = np.flatnonzero(is_rare[variable]), is_random & ~is_rare

    search = Search(Screen(probe, discrete, conditions, is_common, rng), ceiling, rng)
    order = search.list_by_order(rare)
    unlisted = discrete.at_least(np.flatnonzero(is_rare))[order + 1]
    needed = SAMPLES_PER_RATIO * unlisted / search.least
    rest, coverage = _rest(discrete, is_rare, order + 1)
    weight = float(
        np.clip(_MOST_REST_WEIGHT * needed / _USUAL_SAMPLES, _LEAST_REST_WEIGHT, _MOST_REST_WEIGHT)
    )
    if needed > search.budget / 2:
        unlisted, weight = run_group_tests(search, rare, order + 1), _MOST_REST_WEIGHT / 4
    left = search.left[:-1] + search.fails * search.left[-1]
    audit, totals = Audit(left, unlisted, weight * coverage, order), search.totals

    most = int(np.clip(_MOST_NUMBERS / (inputs.n_normal + discrete.table.size), 64, _MOST_COMPONENTS))
    most = min(most, _MOST_TILTS) if is_common.any() else most
    parts = [_covered(search.screen, search.modes, totals, most)]
    if is_common.any() and not conditions:
        # A tilt adds up effects, so it cannot see that two units which fail together do more.
        singly = Search(Screen(probe, discrete, conditions, 0 * is_common > 0, rng), ceiling, rng)
        singly.budget /= 32
        singly.list_by_order(np.arange(len(variable)), most_order=2)
        parts.append(_covered(singly.screen, singly.modes, singly.totals, most // 3))
    if len(rare) > order + 1 and unlisted > search.least and not conditions:
        parts.append(_many_outages(search.screen, is_random))
    components, limits = concatenate(parts)
    moved = search.screen.moved[: len(probe.events.columns)]
    largest = np.array([search.screen.moved[span].max() for span in probe.spans])[probe.owner[: len(moved)]]
    unmoved = (moved < 1e-7 * largest) & (probe.owner[: len(moved)] < len(ceiling))
    return Causes(
        components, probe.owner[limits], unmoved, totals[:-1], rest.scaled(weight * (unlisted > 0)), audit
    )


def _covered(screen: Screen, found: list[Modes], totals: np.ndarray, most: int) -> tuple[Any, np.ndarray]:
    """Weigh each mode by its parts of its event's probability and of its expected excess."""
    if not sum(len(modes.limit) for modes in found):
        return screen.discrete.nominal.rows(slice(0)), np.zeros(0, int)
    modes = concatenate(found)
    event, is_side = screen.probe.owner[modes.limit], screen.probe.events.unsolved != "event"
    excess, totals = (
        modes.probability * modes.tilts.excess,
        totals.clip(min=max(screen.probe.structure.floor, 1e-300)),
    )
    own = np.bincount(event, modes.probability, len(totals))
    by_excess = (
        excess / np.bincount(event, excess).clip(min=1e-300)[event] * np.minimum(100 * own / totals, 1)[event]
    )
    weight = (modes.probability / np.maximum(totals, own)[event] + by_excess) / 2
    weight *= np.where(event == len(totals) - 1, _SIDE_WEIGHT if is_side else 2, 1)
    return covering(screen, modes, weight, most)


def _rest(discrete: Discrete, is_rare: np.ndarray, order: int) -> tuple[MixtureComponents, float]:
    """Raise the odds of all rare outages alike, until `order` are usual. Also return their least ratio."""
    table, failures = discrete.table.copy(), np.arange(discrete.table.shape[1])
    usual = (table[is_rare] @ failures).sum()
    factor = max(order / max(usual * (1 - order / max(is_rare.sum() + 1, order + 1)), 1e-100), 1)
    tilted = table[is_rare] * np.minimum(factor, 1e12) ** failures.clip(max=20)
    total = tilted.sum(1, keepdims=True)
    table[is_rare] = tilted / total
    ratio = np.exp(order * np.log(min(factor, 1e12)) - np.log(total).sum())
    return discrete.nominal._replace(**discrete.tables(table[None])), float(ratio)


def _many_outages(screen: Screen, is_random: np.ndarray) -> tuple[Any, np.ndarray]:
    """Tilt all inputs together toward the limits that they move most. These weights are only relative."""
    probe, discrete = screen.probe, screen.discrete
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.nan_to_num(screen.moved / -screen.at_mean, posinf=0)
    limits = np.concatenate([x.start + np.argsort(-reach[x])[:_SADDLES_PER_EVENT] for x in probe.spans[:-1]])
    intact, at_mean = discrete.strata(np.zeros((len(limits), 0), int), 0), np.zeros(len(limits), int)
    tilts = linear_models(screen, intact, limits, at_mean, is_random)[0]
    tilts, limits = take((tilts, limits), tilts.chance > 1e-100)
    table, event = np.tile(discrete.table, (len(limits), 1, 1)), probe.owner[limits]
    table[:, is_random] = tilts.table
    components = components_of(probe.events.inputs, shift=tilts.shift)._replace(**discrete.tables(table))
    return components._replace(weight=0.1 * tilts.chance / np.bincount(event, tilts.chance)[event]), limits
