"""At which elements a sweep's events happen."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pflow_jax.estimators.cut_sets import shares_by
from pflow_jax.estimators.estimate import Estimates
from pflow_jax.estimators.sampling import Source
from pflow_jax.kinds.estimation import Posed

_LISTED = 5


def worst_elements(points: Sequence[Posed], found: Sequence[Estimates]) -> tuple[dict[int, list[Any]], int]:
    """Return those of the first point and of the last, from a block of samples each; and the evaluations."""
    elements, spent = dict[int, list[Any]](), 0
    for number in sorted({0, len(points) - 1}) if points[0].limit_names else ():
        posed, own, events = points[number], found[number], points[number].problem.events
        samples = min(events.block_rows, own.samples)
        if not own.statistics.sums.hits[:, 0].any():
            continue
        _, log_weight, worst = jax.device_get(
            events.collect(Source.of(posed.key, own.plan.proposal), samples)
        )
        names, group = np.unique(
            np.array([*posed.limit_names, ("", "no solution")]), axis=0, return_inverse=True
        )
        elements[number], spent = [], spent + samples
        for part, span in enumerate(events.spans):
            if (hit := worst.score[:, part] > 0).any():
                shares = shares_by(own, part, group[worst.limit[hit, part]], np.exp(log_weight[hit]), samples)
                leading = sorted(zip(shares, names[:, 1].tolist(), strict=False), reverse=True)[:_LISTED]
                event = posed.limit_names[span.start][0]
                elements[number] += [
                    {"event": event, "name": name, "share": x} for x, name in leading if x.value > 0
                ]
    return elements, spent
