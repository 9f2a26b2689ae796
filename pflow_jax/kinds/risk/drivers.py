"""What drives an event: how the inputs differ when it happens, and which elements it happens at."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.indices import Ratio
from pflow_jax.estimators.problem import REMEMBERED_SAMPLES
from pflow_jax.estimators.risk import RiskOutputs
from pflow_jax.estimators.sums import WeightedSums, Weights, pair_sums
from pflow_jax.kinds.risk.problem import MonitoredEvent
from pflow_jax.scenarios import InputLabel, Scenarios
from pflow_jax.uncertainty.inputs import Draw
from pflow_jax.uncertainty.transforms import Copula

_KEPT_SCORES = 8192
_MINOR = 1e-3  # of an event: with `each`, an element below this and the floor is not listed
_CLEAR = 4.0  # standard errors: among a thousand inputs, noise alone reaches 3


class Drivers(RiskOutputs):
    """Also sums, given each event: every input, whether each limit is the worst, and whether it is broken.

    The first few scores and weights are kept too: enough to draw a histogram.
    """

    copula: Copula | None
    readings: tuple[int, int] = eqx.field(static=True)
    """How many amounts and outputs end the values. Their sums come last."""

    remembered: ClassVar = REMEMBERED_SAMPLES

    @property
    def kept_scores(self) -> int:
        return max(_KEPT_SCORES // -(-len(self.events.sizes) // 8), 1024)

    def details(self, draws: Draw, values: Array, weights: Weights) -> Any:
        events, worst = self.events, self.events.worst(self.events.scores(values))

        def given(weights: Weights, rows: Any) -> tuple[WeightedSums, ...]:
            (normal, choice, count), values, worst = rows
            normal = normal if self.copula is None else jax.vmap(lambda z: self.copula(z))(normal)  # type: ignore[misc]
            limits, owner = np.arange(events.guides.start), np.arange(len(events.sizes)).repeat(events.sizes)
            blamed = worst.limit[:, owner] == limits, events.scores(values)[:, limits] > 0
            columns = jnp.hstack([normal, choice.reshape(len(count), -1), count, *blamed])
            last, hit = values[:, values.shape[1] - sum(self.readings) :], worst.score > 0
            amounts, outputs = jnp.split(last, [self.readings[0]], axis=1)
            known = jnp.isfinite(outputs).all(1, keepdims=True)
            tables = (columns, hit), (amounts, hit), (jnp.where(known, outputs, 0), hit & known)
            return tuple(weights.given(*table) for table in tables)

        sums, *readings = weights.in_chunks(given, (draws, values, worst), (worst.score > 0).any(1))
        row = jnp.arange(self.kept_scores) - weights.start
        own = (row >= 0) & (row < weights.samples)
        kept = jnp.where(own[:, None], worst.score[row], 0), jnp.where(own, weights.ratio[row], 0)
        return sums, *kept, *readings

    def empty_details(self) -> Any:
        events, kept = self.events, self.kept_scores
        sums = WeightedSums.empty(len(events.sizes), events.inputs.width + 2 * events.guides.start, 2)
        readings = (WeightedSums.empty(len(events.sizes), size, 2) for size in self.readings)
        return sums, np.zeros((kept, len(events.sizes))), np.zeros(kept), *readings

    def migrated(self, leaves: list[np.ndarray], samples: int, group: int) -> list[np.ndarray]:
        """Each event had five sums over the inputs, and five over its own limits. It had no readings."""
        events, (n, width, _) = self.events, self.empty_details()[0].mean.shape
        totals, both = np.zeros((3, n, width)), np.zeros((2, n, 1))
        for event, span in enumerate(events.spans):
            inputs, limits = (leaves[8 + 5 * k :][:5] for k in (event, n + event))
            own = events.inputs.width + np.r_[span] + [[0], [events.guides.start]]
            totals[:, event, : events.inputs.width], totals[:, event, own.ravel()] = inputs[:3], limits[:3]
            both[:, event] = inputs[3:]
        drivers = pair_sums(np.float64(samples), group, *totals, *both)
        return [*leaves[:8], *drivers, *leaves[-2:], *jax.tree.leaves(self.empty_details()[3:])]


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


def shares_of(found: Estimates, part: int) -> np.ndarray:
    """Return `[value or error, worst or broken, limit]`, given the event."""
    events = found.problem.events
    return _given(found, part)[:, events.inputs.width :].reshape(2, 2, -1)[..., events.spans[part]]


def elements_of(
    monitored: MonitoredEvent, model: Scenarios, found: Estimates, part: int, each: Any = None
) -> list[Any]:
    """Return the elements and sides at which the event was seen, by their share of it.

    Given `each`, the probabilities that were estimated apart by limit, all get one, and they go by that.
    """
    quantity, grid, shares, rows = monitored.quantity, model.grid, shares_of(found, part), []
    whole = found.part(part)["probability"]
    apart = {limit: own for limit, own in (each or {}).items() if own.value > 0}
    seen = np.flatnonzero(shares[0, 1] > _MINOR * bool(each))
    for limit in sorted({*seen.tolist(), *apart}):
        side, element = divmod(limit, len(quantity.labels))
        row: dict[str, Any] = {"name": quantity.labels[element], "side": list(monitored.limits)[side]}
        if quantity.element is not None:
            index = int(quantity.index[element])
            row[quantity.element] = int(grid.bus_ids[index]) if quantity.element == "bus" else index + 1
        row["share"], row["involved"] = (Estimate(*shares[:, k, limit].tolist()) for k in (0, 1))
        if each is not None:
            involved = row["involved"]
            stderr = involved.value * whole.stderr + involved.stderr * whole.value
            row["probability"] = apart.get(limit, Estimate(involved.value * whole.value, stderr))
        rows.append(row)
    return sorted(rows, key=lambda row: -row.get("probability", row["share"]).value)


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
