"""`[design]`: moves set points to lower the events' risk."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pflow_jax.estimators.design import Design, lower_risk
from pflow_jax.estimators.events import Events
from pflow_jax.execution.runner import Runner
from pflow_jax.kinds.risk.problem import Parameters, parameters_of
from pflow_jax.kinds.risk.set_points import Moves, SetPoints
from pflow_jax.kinds.risk.spec import Control
from pflow_jax.network.tables import Flags, Floats
from pflow_jax.study.elements import Place, find_buses
from pflow_jax.study.resolved import Study

_WHY_FIXED = {
    "gen_vm_pu": 'it needs a generator that holds its voltage, and operation.network = "ac"',
    "gen_p_mw": 'it needs a generator with a range that is not the slack, and operation.dispatch = "case"',
}


class Bounds(NamedTuple):
    """Per bus, for one quantity."""

    free: Flags
    low: Floats
    high: Floats


def bounds_of(study: Study, set_points: dict[str, SetPoints]) -> dict[str, Bounds]:
    """Resolve the controls. A later one replaces an earlier one for the same bus and quantity."""
    bounds = {q: Bounds(np.zeros_like(x.movable), *np.tile(x.value, (2, 1))) for q, x in set_points.items()}
    for number, control in enumerate(study.spec.design.control, 1):
        place, points = study.place(f"design.control[{number}]"), set_points[control.quantity]
        buses, (free, low, high) = _buses(study, control, points, place), bounds[control.quantity]
        scale = study.spec.scale.generation if control.quantity == "gen_p_mw" else 1.0
        free[buses] = True
        low[buses] = points.low[buses] if control.min is None else scale * control.min
        high[buses] = points.high[buses] if control.max is None else scale * control.max
        for bus in buses[~np.isfinite(high - low)[buses] | (low > high)[buses]][:1]:
            cause = f"bus {study.grid.bus_ids[bus]} would range from {low[bus]:g} to {high[bus]:g}"
            raise place.error(f"{cause}; give a finite min and max, in that order")
    return bounds


def designed(
    study: Study, events: Events, set_points: dict[str, SetPoints], key: PRNGKeyArray, runner: Runner
) -> tuple[Design, list[dict[str, Any]]]:
    """Return the design, and an entry for each of its controls."""
    spec, bounds = study.spec, bounds_of(study, set_points)
    held = Parameters(*parameters_of(events.score))  # type: ignore[arg-type]
    vm_pu, p_mw = (np.array(bounds[quantity][1:]) - set_points[quantity].value for quantity in Moves._fields)
    lower, upper = (tuple(held._replace(vm_move_pu=vm_pu[end], p_move_mw=p_mw[end])) for end in range(2))
    settings: Any = {"steps": spec.design.steps, "goal": spec.design.goal, "runner": runner}
    design = lower_risk(events, parameters_of, lower, upper, key=key, **settings)
    moves = jax.device_get(design.events.score.moves._asdict())
    return design, [
        {
            "quantity": quantity,
            "bus": int(study.grid.bus_ids[bus]),
            "before": float(points.value[bus]),
            "after": float(points.value[bus] + moves[quantity][bus]),
            "min": float(bounds[quantity].low[bus]),
            "max": float(bounds[quantity].high[bus]),
        }
        for quantity, points in set_points.items()
        for bus in np.flatnonzero(bounds[quantity].free)
    ]


def _buses(study: Study, control: Control, points: SetPoints, place: Place) -> np.ndarray:
    buses = find_buses(study.grid, control.buses, place.at("buses"))
    if control.buses == "all":
        buses = buses[points.movable[buses]]
    fixed = [f"bus {number}" for number in study.grid.bus_ids[buses[~points.movable[buses]]]]
    if fixed or not len(buses):
        where = ", ".join(fixed) or "any bus"
        raise place.error(f"{control.quantity} cannot be set at {where}: {_WHY_FIXED[control.quantity]}")
    return buses
