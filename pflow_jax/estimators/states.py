"""Selects the states that an enumeration visits.

A state is a *contingency* (how many of each group have failed, and which option each failing choice has
taken) under a *condition* (a class of each normal, and an option of every other choice). Contingencies
are selected, and each is taken under every condition.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pflow_jax.errors import InputError
from pflow_jax.execution.blocks import Block
from pflow_jax.execution.cancellation import check_cancelled
from pflow_jax.network.tables import Flags, Floats, Ints
from pflow_jax.uncertainty.components import count_probabilities
from pflow_jax.uncertainty.inputs import Draw, Inputs

MOST_CONTINGENCIES = 10_000_000
MOST_CONDITIONS = 1_000_000
_CLASS_SPAN = 3.5
# So that a state whose probability equals the least one is kept, however the logarithms round.
_LOG_ROUNDING = 1e-12


class Contingency(NamedTuple):
    """Failures by group and options by failing choice, both by index. What is not named works."""

    counts: Mapping[int, int]
    options: Mapping[int, int] = {}


def normal_classes(classes: int) -> tuple[Floats, Floats]:
    """Cut ±3.5σ into equal classes; return their midpoints and probabilities, the tails in the outer two."""
    width = 2 * _CLASS_SPAN / classes
    midpoints = (np.arange(classes) - (classes - 1) / 2) * width
    return midpoints, np.diff(special.ndtr([-np.inf, *(midpoints[:-1] + width / 2), np.inf]))


class _Contingencies(NamedTuple):
    """Each row names the few variables that differ from `usual`. Padding names one past the last."""

    usual: Ints
    variable: NDArray[np.int32]
    value: NDArray[np.int32]
    probability: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """The states to visit, in order. Build one with `select_states`."""

    inputs: Inputs
    failing_choices: Ints
    first_identical: Ints
    contingencies: _Contingencies
    condition_normal: Floats
    condition_option: Ints
    condition_probability: Floats

    @property
    def n_contingencies(self) -> int:
        return len(self.contingencies.probability)

    def likeliest(self, count: int) -> "StateSpace":
        """Keep at most so many contingencies, in their order."""
        columns: list[Any]
        usual, *columns = self.contingencies
        kept = np.sort(np.argsort(-self.contingencies.probability, kind="stable")[:count])
        return dataclasses.replace(self, contingencies=_Contingencies(usual, *(x[kept] for x in columns)))

    def __len__(self) -> int:
        return self.n_contingencies * len(self.condition_probability)

    def conditions(self, block: Block, size: int) -> Draw:
        """Return a block of the conditions, with nothing failed, filled up to `size` with copies."""
        nothing = _from_list([np.ones(1)] * len(self.contingencies.usual), [{}])
        return dataclasses.replace(self, contingencies=nothing).states(block, size)[0]

    def states(self, block: Block, size: int) -> tuple[Draw, Floats]:
        """Return a block's draws and probabilities, filled up to `size` with copies of probability 0."""
        draws, probability = self.at(block.start + np.minimum(np.arange(size), block.size - 1))
        return draws, np.where(np.arange(size) < block.size, probability, 0)

    def at(self, index: Ints) -> tuple[Draw, Floats]:
        row, condition = index // len(self.condition_probability), index % len(self.condition_probability)
        listed, n_groups = self.contingencies, len(self.inputs.group_sizes)
        values = np.tile(np.append(listed.usual, 0), (len(index), 1))
        np.put_along_axis(values, listed.variable[row], listed.value[row], axis=1)
        option = self.condition_option[condition]
        option[:, self.failing_choices] = values[:, n_groups:-1]
        choice = option[..., None] == np.arange(self.inputs.choice_probabilities.shape[1])
        # Of a run of identical units, the first ones stand for any that many.
        place = np.arange(n_groups) - self.first_identical
        count = (values[:, self.first_identical] - place).clip(0, np.asarray(self.inputs.group_sizes))
        fields: Any = (self.condition_normal[condition], choice.astype(float), count * 1.0)
        return Draw(*fields), listed.probability[row] * self.condition_probability[condition]


def select_states(
    inputs: Inputs,
    *,
    max_order: int | None = None,
    partial_orders: Sequence[tuple[Flags, int]] = (),
    min_probability: float = 0.0,
    listed: Sequence[Contingency] | None = None,
    classes: int = 7,
    failing_choices: Sequence[int] = (),
    may_fail: Flags | None = None,
    first_identical: Ints | None = None,
    normal_laws: Mapping[int, tuple[Floats, Floats]] | None = None,
) -> StateSpace:
    """Select the `listed` contingencies, or else all within `max_order` failures and `min_probability`.

    They go by increasing order, the likelier first. Any option but the first of one of the
    `failing_choices` counts as one failure. `may_fail` has a flag for each group and then each failing
    choice: one that is off never fails in a selected state, and its failures count as not covered.
    Each of the `partial_orders` has such flags too, and the most failures among those that are on.
    `normal_laws` gives some normals their own values and probabilities, in place of `classes`.
    Neighbouring groups of one item may be identical, so that only their number of failures counts.
    `first_identical` gives each group the first of its run, or itself.
    """
    failing = np.asarray(failing_choices, np.int64)
    options = np.asarray(inputs.choice_probabilities)
    groups = np.arange(len(inputs.group_sizes))
    first_identical = groups if first_identical is None or listed is not None else first_identical
    sizes = np.bincount(first_identical, inputs.group_sizes, len(groups))
    counts = count_probabilities(sizes, inputs.failure_rates, int(sizes.max(initial=0)))
    laws = [law[: size + 1] for law, size in zip(counts, sizes.astype(int), strict=True)]
    orders = [np.arange(len(law)) for law in laws] + [np.arange(options.shape[1]).clip(max=1)] * len(failing)
    laws += list(options[failing])
    if may_fail is not None:
        laws = [law if may else law[:1] for law, may in zip(laws, may_fail, strict=True)]
    if listed is None:
        limits = [(np.ones(len(laws), bool), math.inf if max_order is None else max_order), *partial_orders]
        counted, most = map(np.array, zip(*limits, strict=True))
        orders = [order[:, None] * flags for order, flags in zip(orders, counted.T, strict=True)]
        contingencies = _grow(laws, orders, most, min_probability)
    else:
        first = len(inputs.group_sizes)
        place = {choice: first + k for k, choice in enumerate(failing_choices)}
        named = [{**c.counts, **{place[k]: option for k, option in c.options.items()}} for c in listed]
        contingencies = _from_list(laws, named)
    normals = [(normal_laws or {}).get(k, normal_classes(classes)) for k in range(inputs.n_normal)]
    return StateSpace(inputs, failing, first_identical, contingencies, *_conditions(inputs, failing, normals))


def _conditions(inputs: Inputs, failing: Ints, normals: list[tuple[Floats, Floats]]) -> tuple[Any, ...]:
    """Return every combination's normals, options and probability."""
    options = np.array(inputs.choice_probabilities)
    options[failing] = np.arange(options.shape[1]) == 0
    laws = [probabilities for _, probabilities in normals] + list(options)
    possible = [np.flatnonzero(law) for law in laws]
    if math.prod(map(len, possible)) > MOST_CONDITIONS:
        counted = f"{inputs.n_normal} normal and {len(options) - len(failing)} discrete inputs"
        cause = f"{counted} have more than {MOST_CONDITIONS:,} combinations; sample them instead"
        raise InputError("enumeration", cause)
    taken = np.array(list(itertools.product(*possible)), np.int64)
    probability = np.ones(len(taken))
    for law, column in zip(laws, taken.T, strict=True):
        probability *= law[column]
    normal = np.empty((len(taken), inputs.n_normal))
    for k, (values, _) in enumerate(normals):
        normal[:, k] = values[taken[:, k]]
    return normal, taken[:, inputs.n_normal :], probability


def _from_list(laws: list[Floats], listed: list[dict[int, int]]) -> _Contingencies:
    """Return each distinct contingency once: a repeat would count its probability twice."""
    distinct = list(dict.fromkeys(tuple(sorted(item for item in c.items() if item[1])) for c in listed))
    pairs = np.full((len(distinct), max(map(len, distinct), default=0), 2), (len(laws), 0), np.int32)
    probability = np.empty(len(distinct))
    for row, failures in enumerate(distinct):
        pairs[row, : len(failures)] = np.reshape(failures, (-1, 2))
        values = dict(failures)
        probability[row] = math.prod(law[values.get(k, 0)] for k, law in enumerate(laws))
    return _Contingencies(np.zeros(len(laws), np.int64), pairs[..., 0], pairs[..., 1], probability)


def _grow(
    laws: list[Floats], orders: list[Ints], max_order: Floats, min_probability: float
) -> _Contingencies:
    """Grow a tree from the state of fewest failures, in which a child changes one more variable.

    Variables take their turns by falling odds, so a node that one of them cannot extend is finished.
    A variable's `orders` are `[value, limit]`: what each value adds toward each of `max_order`.
    """
    usual = np.array([np.argmax(law > 0) for law in laws], np.int64)
    if not all(law.any() for law in laws):
        return _from_list(laws, [])
    with np.errstate(divide="ignore"):
        log_odds = [np.log(law / law[first]) for law, first in zip(laws, usual, strict=True)]
        floor = np.log(min_probability) - _LOG_ROUNDING
    best = np.array([odds[k + 1 :].max(initial=-np.inf) for odds, k in zip(log_odds, usual, strict=True)])
    # The tree's columns: parent, variable, value, log-probability and the orders.
    root_order = sum((order[k] for order, k in zip(orders, usual, strict=True)), np.zeros(len(max_order)))
    root_log = sum(math.log(law[first]) for law, first in zip(laws, usual, strict=True))
    tree = [np.array([[0, len(laws), 0, root_log, *root_order]], float)]
    open_nodes, size = np.delete(tree[0], [1, 2], axis=1), 1
    gain_left = best.clip(min=0).sum()
    for variable in np.argsort(-best, kind="stable"):
        check_cancelled()
        gain_left = max(gain_left - max(best[variable], 0), 0)
        hopeful = open_nodes[:, 1] + best[variable] + gain_left >= floor
        open_nodes = parents = open_nodes[hopeful & (open_nodes[:, 2] < max_order[0])]
        for value in np.flatnonzero(laws[variable])[1:]:
            added = orders[variable][value] - orders[variable][usual[variable]]
            grown = parents + np.array([0, log_odds[variable][value], *added])
            grown = grown[(grown[:, 2:] <= max_order).all(1) & (grown[:, 1] + gain_left >= floor)]
            tree.append(np.insert(grown, [1, 1], [variable, value], axis=1))
            grown[:, 0] = size + np.arange(len(grown))
            open_nodes, size = np.concatenate([open_nodes, grown]), size + len(grown)
            if size > MOST_CONTINGENCIES:
                cause = f"there are over {MOST_CONTINGENCIES:,} contingencies"
                raise InputError("enumeration", f"{cause}; lower max_order or raise min_probability")
    return _flatten(np.concatenate(tree), usual, max_order, floor)


def _flatten(tree: Floats, usual: Ints, max_order: Floats, log_floor: float) -> _Contingencies:
    parent, variable, value = tree[:, :3].T.astype(np.int32)
    log_probability, order = tree[:, 3:5].T
    kept = np.flatnonzero((tree[:, 4:] <= max_order).all(1) & (log_probability >= log_floor))
    kept = kept[np.lexsort((-log_probability[kept], order[kept]))]
    lineage = [kept.astype(np.int32)]
    while parent[lineage[-1]].any():
        lineage.append(parent[lineage[-1]])
    nodes = np.stack(lineage, axis=1)
    return _Contingencies(usual, variable[nodes], value[nodes], np.exp(log_probability[kept]))
