"""What a failure looks like in a planner's units: loads, available generation and a study's outputs."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from pflow_jax.arrays import concatenate, copies, take
from pflow_jax.estimate import Estimate
from pflow_jax.estimators.batches import in_blocks
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.events import Events
from pflow_jax.estimators.indices import Ratio
from pflow_jax.estimators.sampling import Source
from pflow_jax.estimators.stopping import upper_bound
from pflow_jax.network.tables import Ints
from pflow_jax.scenarios import Outcome, Scenarios
from pflow_jax.scenarios.quantities import MonitoredQuantity
from pflow_jax.study.resolved import Study
from pflow_jax.uncertainty.inputs import Draw

_PLAIN_SAMPLES = 4096

Label = tuple[str, str]
"""A name and its unit."""


class Readings(eqx.Module):
    """They follow the limits among a score's outputs: first the *amounts*, which need no power flow."""

    amounts: Ints
    """Places among each bus's P, then Q, then available generation, and then the totals of P and of that."""
    outputs: tuple[MonitoredQuantity, ...]

    is_derived: ClassVar = True  # so a checkpoint's signature leaves it out

    @classmethod
    def of(cls, study: Study, model: Scenarios) -> tuple["Readings", list[Label]]:
        grid, n = model.grid, model.grid.n_bus
        amounts = {
            label.element + n * is_q: (label.name, "Mvar" if is_q else "MW")
            for label in (*model.labels.normal, *model.labels.choice)
            if (is_q := label.kind == "load_q") or label.kind == "load_p"
        }
        if sum(place < n for place in amounts) > 1 or model.variations:
            amounts[3 * n] = "total load", "MW"
        buses = _generating(study, model)
        amounts |= {2 * n + bus: (f"available generation at bus {grid.bus_ids[bus]}", "MW") for bus in buses}
        if len(buses) > 1:
            amounts[3 * n + 1] = "total available generation", "MW"
        asked = {f"output[{number}]": x for number, x in enumerate(study.spec.output or (), 1)}
        outputs, labels = MonitoredQuantity.each(study, asked), list(amounts.values())
        for entry, output in zip(asked.values(), outputs, strict=True):
            name, alone = entry.name or output.default_name, len(output.labels) == 1
            labels += [
                (name if alone else f"{entry.name or output.quantity} of {x}", output.unit)
                for x in output.labels
            ]
        return cls(np.array(list(amounts), int), tuple(outputs)), labels

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.amounts), sum(len(output.labels) for output in self.outputs)

    def __call__(self, model: Scenarios, draw: Draw, outcome: Outcome) -> list[Array]:
        point, injection_mw = model.conditions(draw)
        supply_mw = injection_mw.at[jnp.asarray(model.grid.gen_bus)[model.host]].add(model.available_mw(draw))
        totals = jnp.stack([point.load_p_mw.sum(), supply_mw.sum()])
        amounts = jnp.concatenate([point.load_p_mw, point.load_q_mvar, supply_mw, totals])[self.amounts]
        return [
            amounts,
            *(jnp.where(outcome.solved, x(outcome, model.network), jnp.nan) for x in self.outputs),
        ]


def _generating(study: Study, model: Scenarios) -> list[int]:
    """Return the buses with listed units, generators that can fail, wind, sun or measured generation."""
    units, grid = study.outages.units, model.grid
    buses = [*(grid.bus_index(units.bus) if units else ()), *grid.gen_bus[study.outages.common_generators]]
    buses += [label.element for label in model.labels.normal if label.kind in ("wind", "solar")]
    return sorted({int(bus) for bus in (*buses, *(x.buses[0] for x in study.measured if not x.is_load))})


def usual_means(events: Events, key: PRNGKeyArray) -> tuple[np.ndarray, int]:
    """Return the mean and the error of each reading, `[2, reading]`, and the power flows that took.

    An amount is linear in each outage and each load, so those stand at their means, which is exact.
    """
    inputs, rows, (n_amounts, n_outputs) = events.inputs, events.block_rows, events.score.readings.sizes
    inputs, is_varied = jax.device_get(inputs), bool(events.score.model.variations)
    mean = Draw(
        np.zeros(inputs.n_normal), inputs.choice_probabilities, inputs.group_sizes * inputs.failure_rates
    )
    plain = averaged = copies(mean, 1)
    if inputs.is_random and (n_outputs or is_varied):
        source = Source.of(key, events.nominal)
        blocks = [jax.device_get(source.draw(start, rows)[0]) for start in range(0, _PLAIN_SAMPLES, rows)]
        plain = take(concatenate(blocks), slice(_PLAIN_SAMPLES))
        averaged = copies(mean, _PLAIN_SAMPLES)._replace(normal=plain.normal) if is_varied else averaged

    def means(draws: Draw, columns: slice, solve: bool) -> np.ndarray:
        values = in_blocks(lambda own, wanted: events.evaluate(own, wanted & solve), draws, rows)
        known = np.ma.masked_invalid(values[:, values.shape[1] - n_amounts - n_outputs :][:, columns])
        return np.ma.stack([known.mean(0), known.std(0).round(9) / np.sqrt(known.count(0))]).filled(np.nan)

    found = [means(averaged, slice(n_amounts), False)] if n_amounts else []
    found += [means(plain, slice(n_amounts, None), True)] if n_outputs else []
    return np.hstack([np.zeros((2, 0)), *found]), len(plain.count) * bool(n_outputs)


def conditional_means(labels: list[Label], usual: np.ndarray, found: Estimates, part: int) -> list[Any]:
    """An output's mean is over the samples with a solution."""
    if not found.details[3].hits[part, :, 1].any() and not found.details[4].hits[part, :, 1].any():
        return []
    given = []
    for sums, size in zip(
        found.details[3:], np.split(abs(usual[0]), [found.details[3].mean.shape[1]]), strict=True
    ):
        statistics = found.detail(sums.part(part), part)
        undrawn = upper_bound(statistics.of("effective_samples", "given")) / 2
        given.append(np.array(Ratio(resolution=undrawn * size).estimate(statistics)))
    return [
        {
            "name": name,
            "unit": unit,
            "usually": Estimate(*before),
            "in_the_event": Estimate(*after),
            "is_output": k >= given[0].shape[1],
        }
        for k, ((name, unit), before, after) in enumerate(
            zip(labels, usual.T.tolist(), np.hstack(given).T.tolist(), strict=True)
        )
    ]
