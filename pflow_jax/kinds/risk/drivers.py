"""What drives an event: how the inputs differ when it happens, and which elements it happens at."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from pflow_jax.estimate import Estimate
from pflow_jax.estimators.tally import GivenEvent
from pflow_jax.kinds.risk.scores import Watched
from pflow_jax.scenarios import InputLabel, Scenarios

_CLEAR = 4.0  # standard errors: among a thousand inputs, noise alone reaches 3


def drivers_of(model: Scenarios, given: GivenEvent) -> list[dict[str, Any]]:
    """Return every input, the most shifted first.

    Its mean given the event is the tilt that the cross-entropy method tends to. `shift` is the size of
    that tilt in standard deviations, and for a discrete input that of a normal with the same divergence.
    """
    if not given.b[0]:
        return []
    return sorted(_drivers(model, *given.means()), key=lambda row: (not row["clear"], -abs(row["shift"])))


def elements_of(watched: Watched, model: Scenarios, given: GivenEvent) -> list[dict[str, Any]]:
    """Return the elements and sides at which the event was seen, by their share of it."""
    measure, grid = watched.measure, model.grid
    (share, broken), (share_error, broken_error) = (np.split(x, 2) for x in given.means())
    rows = []
    for limit in np.flatnonzero(broken > 0):
        side, element = divmod(int(limit), len(measure.labels))
        row: dict[str, Any] = {"name": measure.labels[element], "side": list(watched.limits)[side]}
        if measure.element is not None:
            index = measure.index[element]
            row[measure.element] = int(grid.bus_ids[index]) if measure.element == "bus" else index + 1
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
    for label, true, seen in zip(labels.choice, options, choice.reshape(*options.shape, 2), strict=True):
        option = int(np.argmax(seen[:, 0] - true))
        size = _equivalent_shift(seen[:, 0], true)
        yield _row(label, f"chance of value {option + 1}", true[option], Estimate(*seen[option]), size)
    groups = zip(
        labels.count, np.asarray(inputs.group_sizes), np.asarray(inputs.failure_rates), count, strict=True
    )
    for label, items, true, seen in groups:
        rate = Estimate(*(seen / max(items, 1)))
        size = np.sqrt(items) * _equivalent_shift(
            np.array([rate.value, 1 - rate.value]), np.array([true, 1 - true])
        )
        row = _row(label, "outage rate", true, rate, np.copysign(size, rate.value - true))
        yield row | {"clear": row["clear"] and rate.value > 0}  # an outage never seen has no error to go by


def _equivalent_shift(seen: np.ndarray, true: np.ndarray) -> float:
    return float(np.sqrt(2 * max(special.rel_entr(seen.clip(min=0), true.clip(min=1e-300)).sum(), 0)))


def _row(label: InputLabel, measure: str, usual: float, given: Estimate, shift: float) -> dict[str, Any]:
    return {
        "name": label.name,
        "kind": label.kind,
        "measure": measure,
        "usual": float(usual),
        "in_event": Estimate(*map(float, given)),
        "shift": float(shift),
        "clear": bool(abs(given.value - usual) > max(_CLEAR * given.stderr, 1e-9)),
    }
