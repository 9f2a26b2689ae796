"""What drives an event: how the inputs differ when it happens, and which elements it happens at."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.indices import Ratio
from pflow_jax.estimators.risk import RiskOutputs
from pflow_jax.estimators.sums import WeightedSums, Weights, pair_sums
from pflow_jax.kinds.risk.problem import MonitoredEvent
from pflow_jax.scenarios import InputLabel, Scenarios
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.transforms import Copula

_KEPT_SCORES = 8192
_CLEAR = 4.0  # standard errors: among a thousand inputs, noise alone reaches 3


class Drivers(RiskOutputs):
    """Also sums, given each event: every input, whether each limit is the worst, and whether it is broken.

    The first few scores and weights are kept too: enough to draw a histogram.
    """

    copula: Copula | None

    @property
    def kept_scores(self) -> int:
        return max(_KEPT_SCORES // -(-len(self.events.sizes) // 8), 1024)

    def details(self, draws: Draw, values: Array, weights: Weights) -> Any:
        events, worst = self.events, self.events.worst(self.events.scores(values))

        def given(weights: Weights, rows: Any) -> WeightedSums:
            (normal, choice, count), values, worst = rows
            normal = normal if self.copula is None else jax.vmap(lambda z: self.copula(z))(normal)  # type: ignore[misc]
            limits, owner = np.arange(events.guides.start), np.arange(len(events.sizes)).repeat(events.sizes)
            blamed = worst.limit[:, owner] == limits, events.scores(values)[:, limits] > 0
            columns = jnp.hstack([normal, choice.reshape(len(count), -1), count, *blamed])
            return weights.given(columns, worst.score > 0)

        sums = weights.in_chunks(given, (draws, values, worst), (worst.score > 0).any(1))
        row = jnp.arange(self.kept_scores) - weights.start
        own = (row >= 0) & (row < weights.samples)
        return sums, jnp.where(own[:, None], worst.score[row], 0), jnp.where(own, weights.ratio[row], 0)

    def empty_details(self) -> Any:
        events, kept = self.events, self.kept_scores
        sums = WeightedSums.empty(len(events.sizes), events.inputs.width + 2 * events.guides.start, 2)
        return sums, np.zeros((kept, len(events.sizes))), np.zeros(kept)

    def migrated(self, leaves: list[np.ndarray], samples: int, group: int) -> list[np.ndarray]:
        """Each event had five sums over the inputs, and five over its own limits."""
        events, (n, width, _) = self.events, self.empty_details()[0].mean.shape
        totals, both = np.zeros((3, n, width)), np.zeros((2, n, 1))
        for event, span in enumerate(events.spans):
            inputs, limits = (leaves[8 + 5 * k :][:5] for k in (event, n + event))
            own = events.inputs.width + np.r_[span] + [[0], [events.guides.start]]
            totals[:, event, : events.inputs.width], totals[:, event, own.ravel()] = inputs[:3], limits[:3]
            both[:, event] = inputs[3:]
        return [*leaves[:8], *pair_sums(np.float64(samples), group, *totals, *both), *leaves[-2:]]


def _given(found: Estimates, part: int) -> np.ndarray:
    """Return the conditional means and their errors, `[2, value]`. A share's floor does not bind a normal."""
    return np.array(Ratio(is_share=True).estimate(found.detail(found.details[0].part(part), part)))


def drivers_of(model: Scenarios, found: Estimates, part: int) -> list[dict[str, Any]]:
    """Return every input, the most shifted first.

    Its mean given the event is the tilt that the cross-entropy method tends to. `shift` is the size of
    that tilt in standard deviations, and for a discrete input that of a normal with the same divergence.
    """
    if not found.statistics.of("hits", "hit")[part]:
        return []
    rows = _drivers(model, *_given(found, part)[:, : model.inputs.width])
    return sorted(rows, key=lambda row: (not row["clear"], -abs(row["shift"])))


def elements_of(monitored: MonitoredEvent, model: Scenarios, found: Estimates, part: int) -> list[Any]:
    """Return the elements and sides at which the event was seen, by their share of it."""
    quantity, grid = monitored.quantity, model.grid
    given, rows = _given(found, part)[:, model.inputs.width :].reshape(2, 2, -1), []
    (share, broken), (share_error, broken_error) = given[..., found.problem.events.spans[part]]
    for limit in np.flatnonzero(broken > 0):
        side, element = divmod(int(limit), len(quantity.labels))
        row: dict[str, Any] = {"name": quantity.labels[element], "side": list(monitored.limits)[side]}
        if quantity.element is not None:
            index = int(quantity.index[element])
            row[quantity.element] = int(grid.bus_ids[index]) if quantity.element == "bus" else index + 1
        row["share"] = Estimate(float(share[limit]), float(share_error[limit]))
        row["involved"] = Estimate(float(broken[limit]), float(broken_error[limit]))
        rows.append(row)
    return sorted(rows, key=lambda row: -row["share"].value)


def _drivers(model: Scenarios, mean: np.ndarray, stderr: np.ndarray) -> Iterator[dict[str, Any]]:
    inputs, labels = model.inputs, model.labels
    options = np.asarray(inputs.choice_probabilities)
    ends = np.cumsum([inputs.n_normal, options.size])
    normal, choice, count = np.split(np.stack([mean, stderr], axis=1), ends)
    for label, (value, error) in zip(labels.normal, normal, strict=True):
        yield _row(label, "mean, σ", 0.0, Estimate(value, error), value)
    for label, nominal, seen in zip(labels.choice, options, choice.reshape(*options.shape, 2), strict=True):
        option = int(np.argmax(seen[:, 0] - nominal))
        size = _equivalent_shift(seen[:, 0], nominal)
        yield _row(label, f"chance of value {option + 1}", nominal[option], Estimate(*seen[option]), size)
    sizes, rates = np.asarray(inputs.group_sizes), np.asarray(inputs.failure_rates)
    for label, items, nominal, seen in zip(labels.count, sizes, rates, count, strict=True):
        rate = Estimate(*(seen / max(items, 1)))
        size = np.sqrt(items) * _equivalent_shift(*(np.array([q, 1 - q]) for q in (rate.value, nominal)))
        yield _row(label, "outage rate", nominal, rate, np.copysign(size, rate.value - nominal))


def _equivalent_shift(seen: np.ndarray, nominal: np.ndarray) -> float:
    return float(np.sqrt(2 * max(special.rel_entr(seen.clip(min=0), nominal.clip(min=1e-300)).sum(), 0)))


def _row(label: InputLabel, measure: str, usual: float, given: Estimate, shift: float) -> dict[str, Any]:
    clear = bool(abs(given.value - usual) > max(_CLEAR * given.stderr, 1e-9))
    row = {"name": label.name, "kind": label.kind, "measure": measure, "usual": float(usual)}
    return row | {"in_event": Estimate(*map(float, given)), "shift": float(shift), "clear": clear}
