"""The quantities that events and outputs measure."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pflow_jax.errors import gather
from pflow_jax.network.contingencies import Monitoring
from pflow_jax.network.grid import Grid, branch_label
from pflow_jax.network.point import checked
from pflow_jax.network.tables import Flags, Ints
from pflow_jax.powerflow.loading import margin_in
from pflow_jax.powerflow.solution import Solution, branch_flows, current_mva, pct_per_mva
from pflow_jax.powerflow.solve import Network, solve
from pflow_jax.scenarios import Outcome, Scenarios
from pflow_jax.study.elements import Place, find_areas, find_branches, find_buses
from pflow_jax.study.resolved import Study
from pflow_jax.study.spec import Quantity

UNITS = {"pu": "pu", "deg": "°", "mva": "MVA", "pct": "%", "mw": "MW", "mvar": "Mvar", "margin": ""}

_VOLTAGES = ("vm_pu", "vm_margin_pu")
_RATED = ("loading_pct", "current_pct")
_PER_BUS = (*_VOLTAGES, "va_deg", "gen_q_mvar")
_WHOLE_SYSTEM = ("slack_p_mw", "loss_mw", "shed_mw", "loading_margin")
_AC_ONLY = (*_VOLTAGES, "q_from_mvar", "q_to_mvar", "gen_q_mvar", "loss_mw", "loading_margin")
_OTHER_END = {"p_from_mw": "p_to_mw", "q_from_mvar": "q_to_mvar"}
_OTHER_END |= {far: near for near, far in _OTHER_END.items()}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Labels:
    """Only their number is compared, so that watching other elements does not recompile.

    So never read them from what a compiled function returned: they may be those of its first call.
    """

    size: int
    names: tuple[str, ...] = dataclasses.field(compare=False)


class MonitoredQuantity(eqx.Module):
    """A quantity at some elements. Calling it on an outcome gives one value for each of its `labels`."""

    quantity: str = eqx.field(static=True)
    _labels: _Labels
    index: Ints
    """Of its buses or branches."""
    reversed: Flags | None
    function: Callable[[Solution], Any] | None = eqx.field(static=True)
    """The user's own, of which `quantity` is then the stand-in name."""

    is_derived: ClassVar = True  # so a checkpoint's signature leaves it out

    def __init__(
        self,
        quantity: str,
        labels: tuple[str, ...],
        index: Any = (),
        reversed_: Any = (),
        function: Any = None,
    ) -> None:
        self.quantity, self._labels, self.index = quantity, _Labels(len(labels), labels), np.array(index, int)
        self.reversed, self.function = reversed_ if np.any(reversed_) else None, function

    @classmethod
    def of(cls, study: Study, asked: Quantity, key: str) -> "MonitoredQuantity":
        """Find the elements of the event or output at `key`, such as `event[2]`."""
        grid, place, quantity = study.grid, study.place(key), asked.quantity
        if (function := study.functions.get(quantity)) is not None:
            name, shape = _function_name(quantity), _shape_returned(study, asked, place)
            labels = tuple(f"{name}[{k}]" for k in range(shape[0])) if shape else ("system",)
            return cls(quantity, labels, function=function)
        if quantity in _AC_ONLY and study.spec.operation.network != "ac":
            raise place.at("quantity").error(f'{quantity} needs operation.network = "ac"')
        _check_elements_given(asked, place)
        if quantity in _WHOLE_SYSTEM:
            return cls(quantity, ("system",))
        if quantity in _PER_BUS:
            buses = _buses(study, asked, place)
            return cls(quantity, tuple(f"bus {n}" for n in grid.bus_ids[buses]), buses)
        branches, reversed_ = _branches(grid, asked, place)
        labels = tuple(branch_label(grid, k, back) for k, back in zip(branches, reversed_, strict=True))
        labels = ("interface",) if quantity == "interface_mw" else labels
        return cls(quantity, labels, branches, reversed_)

    @classmethod
    def each(cls, study: Study, asked: dict[str, Any]) -> list["MonitoredQuantity"]:
        """As `of`, for several by their keys. It reports the errors of them all."""
        return gather(*(functools.partial(cls.of, study, entry, key) for key, entry in asked.items()))

    @property
    def labels(self) -> tuple[str, ...]:
        return self._labels.names

    @property
    def unit(self) -> str:
        """By the end of the quantity's name, or of the function's."""
        return UNITS.get(_function_name(self.quantity).split(" ")[0].rpartition("_")[2], "")

    @property
    def element(self) -> str | None:
        """What each value belongs to: "bus", "branch", or None for the whole system and for a function."""
        if self.function is not None or self.quantity in (*_WHOLE_SYSTEM, "interface_mw"):
            return None
        return "bus" if self.quantity in _PER_BUS else "branch"

    @property
    def needs_solution(self) -> bool:
        """A loading margin is known without one: it is then negative. Where it is unknown, it is NaN."""
        return self.quantity != "loading_margin"

    @property
    def default_name(self) -> str:
        if self.element is None:
            return _function_name(self.quantity)
        several = f"{len(self.labels)} {'buses' if self.element == 'bus' else 'branches'}"
        return f"{self.quantity} of {self.labels[0] if len(self.labels) == 1 else several}"

    def __call__(self, outcome: Outcome, network: Network) -> Array:
        solution, index = outcome.solution, self.index
        if self.function is not None:
            return jnp.asarray(self.function(solution), float).reshape(len(self.labels))
        if self.quantity == "shed_mw":
            return outcome.shed_mw[None]
        if self.quantity == "loading_margin":
            return margin_in(network, checked(network.grid, outcome.scenario.point), None, True)[None]
        if self.quantity in _WHOLE_SYSTEM:
            return getattr(solution, self.quantity)[None]
        if self.quantity == "gen_q_mvar":
            return jax.ops.segment_sum(solution.gen_q_mvar, solution.grid.gen_bus, solution.grid.n_bus)[index]
        if self.quantity == "vm_margin_pu":
            limits, vm_pu = Monitoring.of_case(solution.grid), solution.vm_pu
            return jnp.minimum(vm_pu - limits.vm_min_pu, limits.vm_max_pu - vm_pu)[index]
        if self.quantity in _PER_BUS:
            return getattr(solution, self.quantity)[index]
        flows = branch_flows(solution, index)
        if self.quantity in _RATED:
            mva = flows["flow_mva"] if self.quantity == "loading_pct" else current_mva(solution, index)
            return mva * pct_per_mva(solution)[index]
        name = "p_from_mw" if self.quantity == "interface_mw" else self.quantity
        values = flows[name]
        if self.reversed is not None and name in _OTHER_END:
            values = jnp.where(self.reversed, flows[_OTHER_END[name]], values)
        return values.sum(keepdims=True) if self.quantity == "interface_mw" else values


def _function_name(quantity: str) -> str:
    """Return `lowest_vm_pu` for `<function lowest_vm_pu>`, and a built-in quantity's name as it is."""
    return quantity.removeprefix("<function ").removesuffix(">")


def _shape_returned(study: Study, asked: Quantity, place: Place) -> tuple[int, ...]:
    """Trace the user's function once, so that a mistake in it is reported under its key."""
    if given := _elements_given(asked) + ["exclude"] * bool(asked.exclude):
        raise place.at(given[0]).error("a function picks its own elements, so leave this out")
    model, function, place = Scenarios.of(study), study.functions[asked.quantity], place.at("quantity")
    solution = jax.eval_shape(lambda point: solve(model.grid, point, model.solver), model.point)
    try:
        returned = jax.eval_shape(lambda solved: jnp.asarray(function(solved)), solution)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        wanted = "a JAX function from a Solution to a number or a vector"
        raise place.error(f"{asked.quantity} must be {wanted}, but tracing it raised {cause}") from error
    if returned.dtype == bool:
        raise place.error(
            f"{asked.quantity} returns true or false; return the value, and give its limit apart"
        )
    if returned.ndim > 1 or not returned.size or returned.dtype.kind not in "iuf":
        found = f"{returned.dtype} of shape {returned.shape}"
        raise place.error(f"{asked.quantity} must return a real number or a vector of them, not {found}")
    return returned.shape


def _elements_given(asked: Quantity) -> list[str]:
    return [key for key in ("buses", "areas", "branches") if getattr(asked, key) is not None]


def _check_elements_given(asked: Quantity, place: Place) -> None:
    wanted = ["buses" if asked.quantity in _PER_BUS else "branches"] * (asked.quantity not in _WHOLE_SYSTEM)
    wanted += ["areas"] * (asked.quantity not in (*_WHOLE_SYSTEM, "interface_mw"))
    given = _elements_given(asked)
    if not wanted and (given or asked.exclude):
        raise place.at([*given, "exclude"][0]).error(
            f"{asked.quantity} belongs to the whole system, so leave this out"
        )
    if wanted and (len(given) != 1 or given[0] not in wanted):
        found = f", not {' and '.join(given)}" if given else ""
        raise place.error(f"{asked.quantity} needs {' or '.join(wanted)}{found}")


def _buses(study: Study, asked: Quantity, place: Place) -> Ints:
    grid = study.grid
    if asked.areas is not None:
        buses = find_areas(grid, asked.areas, place.at("areas"))
    else:
        buses = find_buses(grid, asked.buses or "all", place.at("buses"))
    if asked.quantity == "gen_q_mvar":
        generating = np.isin(buses, grid.gen_bus)
        if not generating.any() or (isinstance(asked.buses, list) and not generating.all()):
            raise place.error(f"there is no generator at bus {grid.bus_ids[buses[~generating][0]]}")
        buses = buses[generating]
    if asked.exclude is not None:
        if not all(isinstance(bus, int) for bus in asked.exclude):
            raise place.at("exclude").error("expected a list of bus numbers")
        buses = buses[~np.isin(buses, find_buses(grid, asked.exclude, place.at("exclude")))]  # type: ignore[arg-type]
    if not len(buses):
        raise place.error("it has no bus in service")
    return buses


def _branches(grid: Grid, asked: Quantity, place: Place) -> tuple[Ints, Flags]:
    at_from = "_from_" in asked.quantity or asked.quantity == "interface_mw"
    windings = (0,) if at_from else (1,) if "_to_" in asked.quantity else (0, 1, 2)
    branches, reversed_ = find_branches(grid, asked.branches or "all", place.at("branches"), windings)
    kept = np.ones(len(branches), bool) if isinstance(asked.branches, list) else grid.branch.on.copy()
    if asked.areas is not None:
        inside = find_areas(grid, asked.areas, place.at("areas"))
        kept &= np.isin(grid.branch_from, inside) | np.isin(grid.branch_to, inside)
    if asked.exclude is not None:
        kept &= ~np.isin(branches, find_branches(grid, asked.exclude, place.at("exclude"))[0])
    if not kept.any():
        raise place.error("it has no branch in service")
    if asked.quantity in _RATED:
        kept &= grid.branch.rating_mva[branches] > 0
        if not kept.any():
            remedy = "put a limit on flow_mva instead"
            raise place.error(f"none of its branches has a rating in {grid.name}; {remedy}")
    return branches[kept], reversed_[kept]
