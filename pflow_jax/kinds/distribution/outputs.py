"""What a distribution study monitors: one column for each element of each output, then one for each event."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.estimators.batches import Batched
from pflow_jax.execution.blocks import block_size_for
from pflow_jax.kinds.base_case import UNSOLVED, at_base, broken_limit
from pflow_jax.kinds.distribution.spec import Output
from pflow_jax.network.point import in_service
from pflow_jax.network.tables import Floats
from pflow_jax.scenarios import Scenarios
from pflow_jax.scenarios.quantities import MonitoredQuantity
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw


class Column(NamedTuple):
    name: str
    quantity: str
    unit: str
    bus: int | None = None
    branch: int | None = None
    """The row number, from 1."""


class Limits(NamedTuple):
    """Per column. An absent limit is infinite."""

    below: Floats
    above: Floats
    resolution: Floats
    """What the solver's tolerance leaves open. A set point that lies on its limit does not break it."""
    rated_branch: np.ndarray
    """The branch whose rating is the upper limit, or -1."""


class Reading(NamedTuple):
    values: Array
    beyond: Array
    solved: Array


class Monitor(eqx.Module):
    """Solves a draw and reads every column."""

    model: Scenarios
    outputs: tuple[MonitoredQuantity, ...]
    events: tuple[MonitoredQuantity, ...]
    limits: Limits

    def __call__(self, draw: Draw, where: Any = True) -> Reading:
        outcome, limits = self.model.solve(draw, where), self.limits
        parts = [monitored(outcome, self.model.network) for monitored in self.outputs]
        for column, monitored in enumerate(self.events, sum(map(len, parts))):
            # An event's column is its element that is furthest beyond the limits.
            found = monitored(outcome, self.model.network)
            excess = jnp.maximum(found - limits.above[column], limits.below[column] - found)
            parts.append(found[excess.argmax()][None])
        values, above = jnp.concatenate(parts), jnp.asarray(limits.above)
        point = outcome.scenario.point
        if self.model.rules.ratings == "long-term-after-outage" or point.branch_share is not None:
            rating_mva = jnp.append(in_service(point, outcome.scenario.rating_mva), 0)[limits.rated_branch]
            above = jnp.where(rating_mva > 0, rating_mva, above)
        beyond = jnp.maximum(values - above, limits.below - values) > limits.resolution
        needs_solution = any(monitored.needs_solution for monitored in (*self.outputs, *self.events))
        solved = (outcome.solved | (not needs_solution)) & jnp.isfinite(values).all()
        return Reading(jnp.where(solved, values, 0), solved & beyond, solved)

    @property
    def block_size(self) -> int:
        grid = self.model.grid
        return block_size_for(8 * (8 * len(self.limits.above) + 16 * (grid.n_bus + grid.n_branch)), 2048)


def build_monitor(study: Study, model: Scenarios) -> tuple[Monitor, list[Column]]:
    spec = study.spec
    outputs = spec.output or _every_voltage_and_flow(study)
    entries = {f"output[{n}]": output for n, output in enumerate(outputs, 1)}
    entries |= {f"event[{n}]": event for n, event in enumerate(spec.event, 1)}
    quantities = MonitoredQuantity.each(study, entries)
    columns, limits = [], []
    for number, (key, entry, monitored) in enumerate(zip(entries, entries.values(), quantities, strict=True)):
        if number < len(outputs):
            columns += _columns(study, entry, monitored)
            limits.append(_limits(study, entry, monitored, len(monitored.labels)))
            continue
        if len(monitored.labels) > 1 and spec.method.is_quick:
            cause = f"{spec.method.name} treats each element alone"
            raise study.error(key, f"{cause}; list them as an [[output]]")
        columns.append(Column(entry.name or monitored.default_name, monitored.quantity, monitored.unit))
        limits.append(_limits(study, entry, monitored, 1))
    joined = Limits(*map(np.concatenate, zip(*limits, strict=True)))
    split = tuple(quantities[: len(outputs)]), tuple(quantities[len(outputs) :])
    return Monitor(model.for_compiling(study), *split, joined), columns


def base_warnings(monitor: Monitor, columns: list[Column], rows: int) -> list[str]:
    base, limits = at_base(Batched(monitor), monitor.model, rows), monitor.limits
    warnings = [UNSOLVED] * (not base.solved)
    for k in range(len(columns) - len(monitor.events), len(columns)):
        (name, quantity, unit, *_), value = columns[k], base.values[k]
        side, limit = ("above", limits.above[k]) if value > limits.above[k] else ("below", limits.below[k])
        warnings += [broken_limit(name, [quantity], value, unit, side, limit)] * bool(base.beyond[k])
    return warnings


def _every_voltage_and_flow(study: Study) -> list[Output]:
    is_ac = study.spec.operation.network == "ac"
    flows = ("flow_mva", "p_from_mw", "q_from_mvar")[: 2 + is_ac] if study.grid.branch.on.any() else ()
    voltages = Output.model_validate({"quantity": "vm_pu" if is_ac else "va_deg", "buses": "all"})
    return [voltages, *(Output.model_validate({"quantity": flow, "branches": "all"}) for flow in flows)]


def _columns(study: Study, entry: Output, monitored: MonitoredQuantity) -> list[Column]:
    whole = Column(entry.name or monitored.default_name, monitored.quantity, monitored.unit)
    if monitored.element is None:
        labels = monitored.labels if len(monitored.labels) > 1 else ()
        return [whole._replace(name=f"{entry.name} of {x}" if entry.name else x) for x in labels] or [whole]
    index = monitored.index
    numbers = study.grid.bus_ids[index] if monitored.element == "bus" else index + 1
    names = [f"{entry.name or monitored.quantity} of {label}" for label in monitored.labels]
    return [
        whole._replace(name=name if len(names) > 1 else whole.name, **{monitored.element: number})
        for name, number in zip(names, numbers.tolist(), strict=True)
    ]


def _limits(study: Study, entry: Output, monitored: MonitoredQuantity, size: int) -> Limits:
    grid, index = study.grid, monitored.index
    below, above, rated_branch = np.full(size, -np.inf), np.full(size, np.inf), np.full(size, -1)
    if entry.above is not None or entry.below is not None:
        below[:] = -np.inf if entry.below is None else entry.below
        above[:] = np.inf if entry.above is None else entry.above
    elif monitored.quantity == "vm_pu":
        below, above = grid.bus.vm_min_pu[index], grid.bus.vm_max_pu[index]
    elif monitored.quantity in ("loading_pct", "current_pct"):
        above[:] = 100
    elif monitored.quantity == "flow_mva":
        rating_mva, long_mva = grid.branch.rating_mva[index], grid.branch.rating_long_mva[index]
        if study.spec.operation.ratings == "long-term":
            rating_mva = np.where(long_mva > 0, long_mva, rating_mva)
        above, rated_branch = np.where(rating_mva > 0, rating_mva, np.inf), index
    per_unit = 1.0 if monitored.unit in ("pu", "") else grid.base_mva
    return Limits(below, above, np.full(size, min(study.spec.solver.tol, 1e-8) * per_unit), rated_branch)
